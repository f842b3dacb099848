"""The Newton-Schulz iteration, which takes tall matrices to their polar factor.

A step X ← 1.5·Y − 0.5·Y·YᴴY, for a multiple Y of X, keeps the singular vectors and moves the
singular values towards 1. The multiple is the best for an interval that should hold them all (Chen
and Chow, 2014). The upper end of that interval is a bound, but the lower may be a guess. So the
steps come in rounds, and each round guesses again for what the last one left behind.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend import thresholds
from orthojax._backend.platform import by_platform, folds_vmap
from orthojax._backend.reductions import largest, total
from orthojax._core.dtypes import epsilon, tolerance
from orthojax._core.loops import any_in_batch, batch_size, iterate, max_in_batch
from orthojax._core.scalars import abs2, is_zero, magnitude, power_of_two, scale
from orthojax._dense.parts import (
    batched_eye,
    diagonal,
    eye_like,
    fixed_perturbation,
    mean_eigenvalue,
)
from orthojax._dense.products import (
    gram_matrix,
    matmul,
    sandwich,
    with_accurate_diagonal,
)

# Where the moments give no useful lower bound, a later round tries this share of the upper one.
_LATER_GUESS = 1e-3
# Twenty steps close the interval from here, which is as far as float32 tells anything from zero.
_LEAST_GUESS = 1.6e-7
# So many columns of the Gram matrix tell its variance to a few percent, if the columns are alike.
_SAMPLED_COLUMNS = 8


class Measured(NamedTuple):
    """A matrix x, its Gram matrix, and what that says about its singular values."""

    x: Array
    gram: Array
    mean: Array  # of the squared singular values
    deviation: Array  # ‖D‖²_F for D = gram − mean·I
    worst: Array  # the largest squared length of a column of D

    @property
    def spread(self) -> Array:
        """‖E‖_F for E = gram/mean − I."""
        return jnp.sqrt(self.deviation) / self.mean

    @property
    def unfinished(self) -> Array:
        """Whether a bound on the columns of 3E²/4, which a last step leaves, is too large."""
        return self.deviation * self.worst > (8 * epsilon(self.x) * self.mean**2) ** 2


def measure_gram(x: Array, gram: Array | None = None) -> Measured:
    """Measure a nonzero x with entries of order 1."""
    gram = gram_matrix(x) if gram is None else gram
    mean = mean_eigenvalue(gram)
    columns = total(abs2(gram - scale(eye_like(gram), mean)), (-2,))
    return Measured(x, gram, mean, *_total_and_largest(columns))


def singular_bounds(now: Measured) -> tuple[Array, Array]:
    """Bounds on the singular values from two moments; exact if all but one are equal."""
    reach = now.spread * math.sqrt(1 - 1 / now.x.shape[-1])
    return jnp.sqrt(now.mean * jnp.maximum(1 - reach, 0)), jnp.sqrt(now.mean * (1 + reach))


def interval(now: Measured, *, first: Array | bool) -> tuple[Array, Array]:
    """The interval to tune the `first` round to, or a later one. Its lower end may be a guess."""
    low, high = singular_bounds(now)
    guess = jnp.maximum(_gaussian_guess(now), _LEAST_GUESS * high)
    guess = jnp.where(first, guess, _LATER_GUESS * high)
    return jnp.where(low > 10 * _LATER_GUESS * high, low, guess), high


def _lower_bound_safety_factor() -> Array:
    """A guess that is too high costs a second round. An accelerator prefers three more steps."""
    return by_platform(cpu=lambda: jnp.float32(0.3), accelerator=lambda: jnp.float32(0.02))


def _gaussian_guess(now: Measured) -> Array:
    """The least singular value if the batch were Gaussian, with a safety factor.

    That is the edge of the Marchenko-Pastur law with the measured spread. Where the edge reaches
    zero, as for square matrices, the least of B matrices is about 1/(k·B) of the mean.
    """
    k = now.x.shape[-1]
    edge = 1 - now.spread / math.sqrt(k)
    least = _lower_bound_safety_factor().astype(edge.dtype) / (k * batch_size(now.mean))
    return jnp.sqrt(now.mean) * jnp.where(any_in_batch(edge < 0.1), least, 0.7 * edge)


def _total_and_largest(x: Array) -> tuple[Array, Array]:
    """Both along the last axis, in one launch, without derivatives."""
    if thresholds.unrolls_reduction(x.shape[-1]):
        return total(x, (-1,)), largest(x, (-1,))
    zero = jnp.zeros((), x.dtype)
    both = lax.reduce(
        (x, x), (zero, zero), lambda a, b: (a[0] + b[0], jnp.maximum(a[1], b[1])), (x.ndim - 1,)
    )
    return both[0][..., None], both[1][..., None]


# (x, xᴴx, linear, cubic) -> (linear·x − cubic·x·xᴴx, its Gram matrix)
Step: TypeAlias = Callable[[Array, Array, Array, Array], tuple[Array, Array]]
# What `close_interval` does, perhaps by another iteration
Closing: TypeAlias = Callable[..., tuple[Array, Array]]

# The widest interval to tune a step to. The best step for a wider one would send the largest
# singular value near zero, and so magnify rounding errors.
LEAST_RATIO = 0.1
# Enough steps to amplify eps² to 1 in float64.
MOST_STEPS = 120
# Five steps close the widest interval that a step is tuned to.
_STRIDE = 5
# A round amplifies small singular values by at least 1000. Those that have not converged after an
# amplification of 1e9 are treated as zero. A singular float64 matrix needs up to 1e24, and room.
_ROUNDS_UNTIL_ZERO, _ROUNDS = 3, 16


def cubic_step(x: Array, gram: Array, linear: Array, cubic: Array) -> tuple[Array, Array]:
    """The Newton-Schulz step X ← linear·X − cubic·X·XᴴX, and the new XᴴX."""
    if x.shape[-1] <= thresholds.UNROLLED_TERMS:
        # The two terms nearly cancel. Small matrices have the tightest bound, and cancelling before
        # the product leaves them a third of the backward error. Larger ones would take longer.
        x = _times_affine(x, linear, -cubic, gram)
    else:
        a, b = linear.astype(x.dtype), cubic.astype(x.dtype)
        x = a * x - b * matmul(x, gram)
    return x, gram_matrix(x)


def coefficients(ratio: Any) -> tuple[Any, Any]:
    """Those of the step for Y = aX, with the `a` that gives both ends of [ratio, 1] one image."""
    a = (3 / (1 + ratio + ratio * ratio)) ** 0.5
    return 1.5 * a, 0.5 * a**3


def close_interval(
    x: Array, gram: Array, low: Array, high: Array, *, target: float, step: Step = cubic_step
) -> tuple[Array, Array]:
    """Take the singular values in [low, high] into [target·high, high]. Returns x and xᴴx.

    The coefficients come from one table, for a chain of ever narrower intervals. Each matrix joins
    that chain where it fits, and repeats the first step while its own interval is wider.
    """
    ratios, table = [LEAST_RATIO], []
    while ratios[-1] < target:
        linear, cubic = coefficients(ratios[-1])
        table.append((linear, cubic))
        ratios.append(linear * ratios[-1] - cubic * ratios[-1] ** 3)
    ratio, gain = jnp.nan_to_num(low / high, nan=1), ratios[1] / ratios[0]
    early = jnp.ceil(jnp.log(jnp.maximum(LEAST_RATIO / ratio, 1)) / math.log(gain))
    place = sum((ratio >= bound).astype(jnp.int32) for bound in [*ratios[1:-1], target])
    place -= jnp.minimum(early, MOST_STEPS).astype(jnp.int32)
    # Past the end of the chain, a step changes nothing.
    rows, unit = jnp.array([*table, (1, 0)], high.dtype), 1 / high**2

    def advance(count: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        row = jnp.take(rows, place[..., 0] + count, 0, mode="clip")
        return step(*state, row[..., :1], row[..., 1:] * unit)

    steps = max_in_batch((len(table) - place).astype(high.dtype)).astype(jnp.int32)
    return iterate(lambda _: True, advance, (x, gram), steps, stride=_STRIDE)


def newton_schulz(m: Array, close: Closing = close_interval, *, on_gram: bool = False) -> Array:
    """The polar factor of tall matrices, without derivatives. Bad input gives NaN.

    Nearly orthogonal input takes no round, and so costs two products. With `on_gram`, a
    well-conditioned batch takes its first round on the Gram matrix.
    """
    return converge(measure_gram(of_order_one(m)), close, on_gram=on_gram)


def converge(start: Measured, close: Closing = close_interval, *, on_gram: bool = False) -> Array:
    """`newton_schulz` of matrices that are scaled and measured."""
    end = _in_rounds(start, close=close, on_gram=on_gram)
    valid = ~end.unfinished & jnp.isfinite(end.deviation)
    # The root of −1 is NaN.
    return _last_step(end.x, end.gram, lax.rsqrt(jnp.where(valid, end.mean, -1)))


@folds_vmap
def _in_rounds(start: Measured, *, close: Closing, on_gram: bool) -> Measured:
    closed = 1 - math.sqrt(epsilon(start.x))
    plain, shortcut = (functools.partial(f, target=closed) for f in (close, _close_on_gram))

    def one_round(count: Array, now: Measured) -> Measured:
        low, high = interval(now, first=count == 0)
        # A round takes at least one step, because `closed` is not yet close enough for a large k.
        state = now.x, now.gram, jnp.minimum(low, closed**2 * high), high
        if on_gram:
            wide = any_in_batch((count > 0) | (low < LEAST_RATIO * high))
            now = measure_gram(*lax.cond(wide, plain, shortcut, *state))
        else:
            now = measure_gram(*plain(*state))
        # No step amplifies an exact zero, so it gets one more rounding error. A small singular
        # value has some rounds to converge without, but a column of zeros need not wait.
        stuck = now.unfinished & ((count >= _ROUNDS_UNTIL_ZERO) | is_zero(diagonal(now.gram)))
        size = jnp.where(stuck, epsilon(now.x) * jnp.sqrt(now.mean / now.x.shape[-2]), 0)
        return now._replace(x=now.x + scale(fixed_perturbation(now.x, count), size))

    return iterate(lambda now: now.unfinished, one_round, start, _ROUNDS)


def _close_on_gram(x: Array, gram: Array, *ends: Array, target: float) -> tuple[Array, Array]:
    """`close_interval` for a very tall x, as one product X·Z with a Z from small products.

    Z magnifies the rounding errors of the Gram matrix. So this serves only once, and only for an
    interval so narrow that Z amplifies by at most 25.
    """

    def step(z: Array, gram: Array, linear: Array, cubic: Array) -> tuple[Array, Array]:
        factor = scale(eye_like(gram), linear) - scale(gram, cubic)
        return matmul(z, factor), sandwich(factor, gram)

    z = close_interval(batched_eye(gram, gram.shape), gram, *ends, target=target, step=step)[0]
    x = matmul(x, z)
    return x, gram_matrix(x)


def polish(q: Array) -> Array:
    """One Newton-Schulz step, which squares the orthogonality error of a tall q."""
    return _last_step(q, gram_matrix(q), 1.0)


def polish_if_needed(q: Array) -> Array:
    """`polish` without its second product, if q is within half the orthogonality bound."""
    gram = gram_matrix(q)
    error = abs2(with_accurate_diagonal(gram, q) - eye_like(gram))
    needed = any_in_batch(~(error < (tolerance(q.shape[-2], q.dtype) / 2) ** 2))
    return lax.cond(needed, lambda: _last_step(q, gram, 1.0), lambda: q)


def _last_step(x: Array, gram: Array, factor: Any) -> Array:
    """The step for Y = factor·X, with the least rounding."""
    gram = with_accurate_diagonal(gram, x)
    if x.shape[-1] <= thresholds.LONG_SUM:
        return _times_affine(x, 1.5 * factor, -0.5 * factor**3, gram)
    # In one product, many small terms would be added to a large one, and each would be rounded.
    return scale(x + _times_affine(x, 0.5, -0.5 * factor**2, gram), jnp.asarray(factor))


def of_order_one(m: Array, *, guarded: bool = False) -> Array:
    """m scaled exactly, or the identity for zero, as `measure_gram` needs it.

    A caller that is `guarded` against NaN spares an accelerator one launch.
    """
    size = magnitude(m)
    # A matrix of NaN alone can have size zero too, and must stay NaN.
    stand_in = eye_like(m) if guarded else eye_like(m) + m
    return jnp.where(is_zero(size), stand_in, scale(m, power_of_two(size)))


def _times_affine(x: Array, constant: Array | float, factor: Array | float, m: Array) -> Array:
    """x·(constant·I + factor·m), for real numbers."""
    constant, factor = (jnp.asarray(c).astype(x.dtype) for c in (constant, factor))
    return matmul(x, constant * eye_like(m) + factor * m)
