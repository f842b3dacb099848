"""NaN in place of a derivative that does not exist, beside a value that does."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from orthojax._core.linear import variation
from orthojax._core.nan import nan_unless
from orthojax._core.scalars import is_zero, scale


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def smooth_where(valid: Array, x: Array, order: int = 1) -> Array:
    """x, whose derivatives from this order on are NaN where it is not valid.

    Only derivatives read `valid`, so the compiler drops its work from other calls.
    """
    return x


@smooth_where.defjvp
def _smooth_where_jvp(
    order: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    valid, x = primals
    if order == 1:
        one = nan_unless(valid, x)
    else:
        one = smooth_where(valid, 1 + 0 * variation(x), order - 1)
    return smooth_where(valid, x, order), tangents[1] * one


def distance_from_square(square: Array, x: Array, y: Array) -> Array:
    """The distance of the matrices x and y, from its square as a 1×1 matrix.

    Between equal ones it is zero with the subgradient zero, and has no second derivative.
    """
    apart = ~(is_zero(square) | (x == y).all((-2, -1), keepdims=True))
    # Products keep a NaN that `where` would drop.
    square = scale(smooth_where(apart, square, 2), apart)
    return scale(jnp.sqrt(square + (~apart).astype(square.dtype)), apart)[..., 0, 0]
