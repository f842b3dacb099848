"""The polar factor of skew matrices, which leaves their null space alone."""

import jax.numpy as jnp
from jax import Array, lax

from orthojax._core.dtypes import epsilon
from orthojax._core.loops import iterate
from orthojax._core.scalars import scale
from orthojax._dense.norms import squared_norm
from orthojax._dense.parts import skew_part
from orthojax._dense.products import matmul
from orthojax._factor.steps import newton_schulz

# Enough to lift eps² to 1 in float64.
_STEPS = 120


def skew_sign(a: Array, floor: Array | float) -> Array:
    """The polar factor of skew matrices with entries of order 1, without derivatives.

    Singular values from `floor` times the norm become 1, and zeros stay zero. Every iterate is
    made skew again, so that rounding cannot part the two directions of a plane.
    """
    norm = jnp.sqrt(squared_norm(a))
    x = lax.stop_gradient(scale(a, 1 / jnp.where(norm == 0, 1, norm)))
    one = jnp.ones_like(lax.stop_gradient(norm))

    def advance(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, low, _ = newton_schulz(state[0], -matmul(state[0], state[0]), state[1], one)
        return skew_part(x), low

    start = (x, lax.stop_gradient(floor * one))
    return iterate(lambda s: s[1] < 1 - 4 * epsilon(a), advance, start, _STEPS)[0]
