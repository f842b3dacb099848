"""The polar factor of skew matrices, which leaves their null space alone."""

import jax.numpy as jnp
from jax import Array, lax

from orthojax._core.dtypes import epsilon
from orthojax._core.scalars import scale
from orthojax._dense.norms import squared_norm
from orthojax._dense.parts import skew_part
from orthojax._dense.products import matmul
from orthojax._factor.sweep import sweep


def skew_sign(a: Array, floor: Array | float) -> Array:
    """The polar factor of skew matrices with entries of order 1, without derivatives.

    Singular values from `floor` times the norm become 1, and zeros stay zero. Every iterate is
    made skew again, so that rounding cannot part the two directions of a plane.
    """
    norm = jnp.sqrt(squared_norm(a))
    x = lax.stop_gradient(scale(a, 1 / jnp.where(norm == 0, 1, norm)))
    one = jnp.ones_like(lax.stop_gradient(norm))

    low = lax.stop_gradient(floor * one)
    return sweep(*_with_gram(x), low, one, target=1 - 4 * epsilon(a), measure=_with_gram)[0]


def _with_gram(x: Array) -> tuple[Array, Array]:
    x = skew_part(x)
    return x, -matmul(x, x)
