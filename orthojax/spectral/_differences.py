"""Divided differences that keep their digits at any gap.

The quotient f[a, b] = (f(a) − f(b))/(a − b) loses its digits where a and b are close on the scale
of f, which is unknown. It is also the mean of f′ between them, and Gauss's rule for that mean is
accurate just there. So the mean is taken wherever it agrees with the quotient to within the
quotient's own rounding error.

A table has a on its last axis, and b on the axis before.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from orthojax._backend.hints import materialize
from orthojax._backend.reductions import largest, total
from orthojax._core.dtypes import epsilon
from orthojax._core.nan import nan_unless
from orthojax._core.scalars import is_zero, reciprocal
from orthojax._dense.parts import diagonal
from orthojax.spectral._elementwise import rounding_error

# An elementwise function of the values of each matrix, which have shape (..., n).
Function: TypeAlias = Callable[[Array], Array]

# Gauss's rule on [−1, 1].
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def derivative(f: Function) -> Function:
    """The derivative of an elementwise function."""
    return lambda x: jax.jvp(f, (x,), (jnp.ones_like(x),))[1]


class Ends(NamedTuple):
    """Points, with the values of f there, their rounding errors and the slopes."""

    x: Array
    value: Array
    error: Array
    slope: Array


def ends_of(f: Function, row: Array, *, from_right: bool = False) -> Ends:
    """The points of a row. If f has a kink at zero, its slope there may be taken `from_right`."""
    x = row[..., 0, :]
    error, (value, slope) = rounding_error(f, x), jax.jvp(f, (x,), (jnp.ones_like(x),))
    if from_right:
        beside = derivative(f)(jnp.maximum(x, float(jnp.finfo(x.dtype).tiny)))
        slope = jnp.where(jnp.isfinite(slope), beside, slope)
    return Ends(row, *materialize([y[..., None, :] for y in (value, error, slope)]))


class Pairs(NamedTuple):
    """The pairs of a row of points and a column of points."""

    f: Function
    a: Ends
    b: Ends
    doubt: Array  # the gap within which rounding decides the order of the two
    mirrored: bool = False  # b is the negative of a value, and f is continued there as −f(−x)
    signed: bool = False  # a value may be negative

    @property
    def gap(self) -> Array:
        """a − b."""
        return self.a.x - self.b.x


class Tables(NamedTuple):
    """What a second derivative needs."""

    first: Array  # f[a, b]
    second: Array  # f[a, a, b]
    error: Array  # that of `first`, without derivatives
    kink_gap: Array  # |a − b| where f has a kink between the two, and else infinity


def first_differences(pairs: Pairs) -> Array:
    """f[a, b], without derivatives. It is NaN where f jumps between tied points."""
    a, b, mean = pairs.a, pairs.b, _mean_slope(pairs)
    agrees, rounding = _agrees(pairs, mean)
    steepest = jnp.maximum(jnp.abs(a.slope), jnp.abs(b.slope))
    jumps = jnp.abs(a.value - b.value) > 4 * (rounding + steepest * pairs.doubt)
    tied = jnp.abs(pairs.gap) <= pairs.doubt
    return jnp.where(agrees, mean, _quotient(pairs)) * nan_unless(~(tied & jumps), mean)


def tables(pairs: Pairs, fixed: Pairs) -> Tables:
    """The differences, with derivatives in the parameters of f. `fixed` has no such derivatives."""

    def integrals(pairs: Pairs, used: Array | None = None) -> tuple[Array, Array]:
        return _mean_slope(pairs, used), _integral(derivative(derivative(pairs.f)), pairs, used, 1)

    a, b, gap, eps = fixed.a, fixed.b, fixed.gap, epsilon(fixed.gap)
    mean, second = integrals(fixed)
    close, rounding = _agrees(fixed, mean)
    # A symmetry of f can make the mean right by chance, but not this expansion too.
    close &= jnp.abs(a.value - b.value - (a.slope - second * gap) * gap) <= 2 * rounding
    close |= is_zero(gap)
    if pairs is not fixed:
        # Between two distant points f may be NaN, which would reach the derivative.
        mean, second = integrals(pairs, close)
    # Over a wide gap the mean may be correct for f, and yet wrong for its change with a parameter.
    exact = a.error + b.error
    wide = (8 * jnp.abs(gap) > jnp.abs(a.x) + jnp.abs(b.x)) & (
        exact <= 16 * eps * jnp.abs(a.value - b.value)
    )
    first = jnp.where(close & ~wide, mean, _quotient(pairs))
    second = jnp.where(close, second, (pairs.a.slope - first) * reciprocal(gap))
    error = eps * (2 * jnp.abs(first) + jnp.abs(a.x * second))
    error += jnp.where(close & ~wide, 0, exact * reciprocal(jnp.abs(gap)))
    return Tables(first, second, lax.stop_gradient(error), jnp.where(close, jnp.inf, jnp.abs(gap)))


def is_near(found: Tables, values: Array) -> Array:
    """The pairs of values for which f[λᵢ, λⱼ, x] is best taken as a mean over the two.

    The quotient (f[λᵢ, x] − f[λⱼ, x])/(λᵢ − λⱼ) divides the error of the first differences by the
    gap. The mean of f[λᵢ, λᵢ, x] and f[λⱼ, λⱼ, x] has an error of second order in the gap. The mean
    wins if the quotient would keep under about half the digits, and fewer than the mean does at
    x = λᵢ and x = λⱼ. The gap must also be far smaller than any over which f has a kink.
    """
    second = lax.stop_gradient(found.second)
    error, size = (largest(jnp.abs(x), (-2,)) for x in (found.error, second))
    second = second[..., : values.shape[-1], :]
    miss = jnp.abs(second - (diagonal(second) + second.mT) / 2)
    allowed = jnp.maximum(6 * epsilon(values) ** (2 / 3) * (size + size.mT), miss + miss.mT)
    gaps, reach = jnp.abs(values - values.mT), found.kink_gap.min(-2, keepdims=True)
    smooth = gaps <= epsilon(values) ** 0.2 * jnp.minimum(reach, reach.mT)
    return is_zero(gaps) | (smooth & (gaps * allowed <= 2 * (error + error.mT)))


def _mean_slope(pairs: Pairs, used: Array | None = None) -> Array:
    # Where f has two slopes at one point, as a truncation has at rank loss, this is a subgradient.
    at_tie = jnp.where(pairs.a.slope > pairs.b.slope, pairs.a.slope, pairs.b.slope)
    return jnp.where(is_zero(pairs.gap), at_tie, _integral(derivative(pairs.f), pairs, used))


def _integral(f: Function, pairs: Pairs, used: Array | None = None, order: int = 0) -> Array:
    """The integral of (1 − t)^order·f(a + t·(b − a)) from 0 to 1, where it is `used`."""
    a, b = pairs.a.x, pairs.b.x
    if not pairs.mirrored:
        return _gauss(f, a, b if used is None else jnp.where(used, b, a), order)
    # The continuation is not smooth at zero, so each side of it gets its own rule.
    zero = jnp.zeros_like(a)
    start = zero if used is None else jnp.where((used | used.mT).any(-2, keepdims=True), zero, a)
    whole, share = _gauss(f, start, a, 0), a * reciprocal(a - b)
    if order == 0:
        found = share * whole + (1 - share) * whole.mT
    else:
        inner = _gauss(f, start, a, 1)
        found = share * (whole - share * inner) - (1 - share) ** 2 * inner.mT
    if not pairs.signed:
        return found
    # A negative value lies on one side of zero with the mirror images of the others.
    together = (a < 0) != (b > 0)
    direct = _integral(f, pairs._replace(mirrored=False), together if used is None else used, order)
    return jnp.where(together, direct, found)


def _gauss(f: Function, a: Array, b: Array, order: int) -> Array:
    a, b = (jnp.moveaxis(x, -2, 0)[None] for x in (a, b))
    t = (1 + _NODES.reshape(-1, *[1] * (a.ndim - 1))) / 2
    weights = (_WEIGHTS.reshape(t.shape) / 2 * (1 - t) ** order).astype(a.dtype)
    # f sees the shape of the values, so that arrays in it broadcast with them. On short rows, a CPU
    # vectorizes it only in a pass of its own.
    at_nodes = materialize(jax.vmap(jax.vmap(f))(materialize(a + t.astype(a.dtype) * (b - a))))
    return jnp.moveaxis(total(weights * at_nodes, (-a.ndim,))[0], 0, -2)


def _quotient(pairs: Pairs) -> Array:
    return (pairs.a.value - pairs.b.value) / jnp.where(is_zero(pairs.gap), 1, pairs.gap)


def _agrees(pairs: Pairs, mean: Array) -> tuple[Array, Array]:
    """Whether the mean slope explains f(a) − f(b), and the rounding error of that difference."""
    a, b, eps = pairs.a, pairs.b, epsilon(mean)
    rounding = 2 * (a.error + b.error + eps * (jnp.abs(a.x) + jnp.abs(b.x)) * jnp.abs(mean))
    rounding += 4 * float(jnp.finfo(mean.dtype).tiny)
    mismatch = jnp.abs(a.value - b.value - mean * pairs.gap)
    return ((mismatch <= rounding) & jnp.isfinite(mean)) | is_zero(pairs.gap), rounding
