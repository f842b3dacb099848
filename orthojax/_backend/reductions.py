"""Sums and maxima over the axes of each item.

One number per matrix is kept with shape (..., 1, 1), so that it broadcasts at equal rank.
"""

import functools
import math
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend import thresholds


def slices(x: Array, axis: int) -> list[Array]:
    """Cut x along an axis, which stays with length 1."""
    return [lax.slice_in_dim(x, i, i + 1, axis=x.ndim + axis) for i in range(x.shape[axis])]


@functools.partial(jax.jit, static_argnums=(0, 1, 3))
def _reduce(
    pairwise: Callable[[Array, Array], Array],
    whole: Callable[..., Array],
    x: Array,
    axes: tuple[int, ...],
) -> Array:
    count = math.prod(x.shape[axis] for axis in axes)
    if not thresholds.unrolls_reduction(count):
        # A first value takes a pass of its own, and only an empty maximum needs one.
        first = None if isinstance(count, int) and count else 0
        return whole(x, axis=axes, keepdims=True, initial=first).astype(x.dtype)
    for axis in axes:
        x = functools.reduce(pairwise, slices(x, axis))
    return x


def total(x: Array, axes: tuple[int, ...] = (-2, -1)) -> Array:
    """The sum over axes, which stay with length 1."""
    return _reduce(operator.add, jnp.sum, x, axes)


def largest(x: Array, axes: tuple[int, ...] = (-2, -1)) -> Array:
    """The maximum of non-negative entries over axes, which stay with length 1."""
    return _reduce(jnp.maximum, jnp.max, x, axes)
