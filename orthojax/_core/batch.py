"""Keeping the matrices of a batch apart: their scales and their NaNs."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from orthojax._core.matrix import largest, scale, total


def nan_unless(valid: Array, like: Array) -> Array:
    """A factor of like's dtype: 1 where valid, else NaN. A valid batch never holds a NaN."""
    one = valid.astype(like.real.dtype)
    return (one / one).astype(like.dtype)


def is_finite(x: Array, core: int = 2) -> Array:
    """Whether each item, made of the last `core` axes, is finite. Those axes stay with length 1."""
    faults = (~jnp.isfinite(x)).astype(jnp.float32)
    return total(faults, tuple(range(-core, 0))) == 0


def power_of_two(size: Array) -> Array:
    """The power of two that scales `size` to between 1 and 2, within the normal numbers.

    Zero gets 1, since a huge factor would overflow its derivatives.
    """
    info = jnp.finfo(size.dtype)
    size = lax.stop_gradient(jnp.where(size == 0, 1, size))
    size = jnp.clip(size, float(info.tiny), 1 / float(info.tiny))
    bits = lax.bitcast_convert_type(size, jnp.dtype(f"int{info.bits}"))
    return 1 / lax.bitcast_convert_type(bits >> info.nmant << info.nmant, size.dtype)


def magnitude(x: Array, axes: tuple[int, ...] = (-2, -1)) -> Array:
    """The largest real or imaginary part of each item, and infinity if it holds a NaN."""
    x = lax.stop_gradient(x)
    parts = (x.real, x.imag) if jnp.iscomplexobj(x) else (x,)
    size = functools.reduce(jnp.maximum, map(jnp.abs, parts))
    return largest(jnp.where(jnp.isfinite(x), size, jnp.inf), axes)


def safe_sqrt(x: Array) -> Array:
    """The root of x ≥ 0, with derivative zero at zero."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def reciprocal(x: Array, valid: Array) -> Array:
    """1/x where valid, else zero."""
    return jnp.where(valid, 1 / jnp.where(valid, x, 1), 0)


def normalized(x: Array, axes: tuple[int, ...] = (-2, -1)) -> tuple[Array, Array]:
    """Scale each item exactly, so that squares neither overflow nor vanish. Returns the factor."""
    factor = power_of_two(magnitude(x, axes))
    return scale(x, factor), factor
