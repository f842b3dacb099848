"""Single numbers: functions that stay smooth at zero, and exact scaling by powers of two."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend.reductions import largest
from orthojax._core.dtypes import epsilon


def scale(x: Array, factor: Array) -> Array:
    """x times a factor that may be real or boolean where x is not."""
    return x * factor.astype(x.dtype)


def abs2(x: Array) -> Array:
    """|x|², smooth at zero."""
    return x.real * x.real + x.imag * x.imag if jnp.iscomplexobj(x) else x * x


def is_zero(x: Array) -> Array:
    """Whether x is zero or subnormal. A CPU flushes subnormal numbers, and a GPU keeps them."""
    return jnp.abs(x) < float(jnp.finfo(x.dtype).tiny)


def phase(x: Array) -> Array:
    """x/|x|, and 1 at zero."""
    if jnp.iscomplexobj(x):
        x = jnp.where(is_zero(x), 1, x)
        return scale(x, 1 / jnp.abs(x))
    return jnp.where(x < 0, -1, jnp.ones_like(x))


def safe_sqrt(x: Array) -> Array:
    """The root of x ≥ 0, with derivative zero at zero."""
    zero = is_zero(x)
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, x)))


def reciprocal(x: Array, valid: Array | bool = True) -> Array:
    """1/x where x is valid and not zero, else zero."""
    valid = valid & ~is_zero(x)
    return jnp.where(valid, 1 / jnp.where(valid, x, 1), 0)


def power_of_two(size: Array) -> Array:
    """The power of two that scales `size` to between 1 and 2, within the normal numbers.

    Zero gets 1, since a huge factor would overflow its derivatives.
    """
    info = jnp.finfo(size.dtype)
    size = lax.stop_gradient(jnp.where(is_zero(size), 1, size))
    size = jnp.minimum(size, 1 / float(info.tiny))
    bits = lax.bitcast_convert_type(size, jnp.dtype(f"int{info.bits}"))
    return 1 / lax.bitcast_convert_type(bits >> info.nmant << info.nmant, size.dtype)


def magnitude(x: Array, axes: tuple[int, ...] = (-2, -1)) -> Array:
    """The largest real or imaginary part of each item. A NaN may or may not show in it."""
    x = lax.stop_gradient(x)
    parts = (x.real, x.imag) if jnp.iscomplexobj(x) else (x,)
    return largest(functools.reduce(jnp.maximum, map(jnp.abs, parts)), axes)


def scaled_exactly(x: Array, axes: tuple[int, ...] = (-2, -1)) -> tuple[Array, Array]:
    """Scale each item exactly, so that squares neither overflow nor vanish. Returns the factor."""
    factor = power_of_two(magnitude(x, axes))
    return scale(x, factor), factor


def scaled_exactly_over(
    x: Array, counts: Array, axes: tuple[int, ...] = (-2, -1)
) -> tuple[Array, Array]:
    """`scaled_exactly` by the entries that count. The others become zero if they could overflow.

    Harmless ones stay, since the derivative in a weight of zero needs them.
    """
    factor = power_of_two(magnitude(jnp.where(counts, x, 0), axes))
    x = scale(x, factor)
    return jnp.where(counts | (jnp.abs(lax.stop_gradient(x)) < epsilon(x) ** -2), x, 0), factor
