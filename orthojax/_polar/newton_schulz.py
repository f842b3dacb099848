"""The Newton-Schulz iteration, which takes tall matrices to their polar factor.

A step X ← 1.5·Y − 0.5·Y·YᴴY, for a multiple Y of X, keeps the singular vectors and moves the
singular values towards 1. The multiple is the best for an interval that should hold them all (Chen
and Chow, 2014). The upper end of that interval is a bound, but the lower may be a guess. So the
steps come in rounds, and each round guesses again for what the last one left behind.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend import thresholds
from orthojax._backend.platform import by_platform, folds_vmap
from orthojax._core.dtypes import epsilon, tolerance
from orthojax._core.loops import any_in_batch, batch_size, iterate, max_in_batch
from orthojax._core.scalars import abs2, is_zero, scale
from orthojax._core.stragglers import PIECES, can_gather, replace_gathered
from orthojax._dense.parts import batched_eye, diagonal, eye_like, fixed_perturbation
from orthojax._dense.products import gram_matrix, matmul, sandwich, with_accurate_diagonal
from orthojax._polar.spectrum import Measured, interval, measure, of_order_one

# The widest interval to tune a step to. The best step for a wider one would send the largest
# singular value near zero, and so magnify rounding errors.
LEAST_RATIO = 0.1
# Enough steps to amplify eps² to 1 in float64.
MOST_STEPS = 120
# Five steps close the widest interval that a step is tuned to.
STRIDE = 5
# A round amplifies small singular values by at least 1000. Those that have not converged after an
# amplification of 1e9 are treated as zero. A singular float64 matrix needs up to 1e24, and room.
_ROUNDS_UNTIL_ZERO, _ROUNDS = 3, 16


def newton_schulz(m: Array, *, tuned: bool = False) -> Array:
    """The polar factor of tall matrices, without derivatives. Bad input gives NaN.

    Nearly orthogonal input takes no round, and so costs two products. If other input is expected,
    `tuned` is worth its longer program: very tall matrices then take a round on their Gram matrix,
    and a CPU finishes the worst of a large batch separately.
    """
    return _from_start(measure(of_order_one(m)), tuned=tuned)


@folds_vmap
def _from_start(start: Measured, *, tuned: bool) -> Array:
    on_gram = tuned and thresholds.is_very_tall(*start.x.shape[-2:])
    if on_gram or not (tuned and can_gather(start.x, thresholds.GATHERED_MATRICES)):
        return last_step(_in_rounds(start, jnp.int32(0), None, on_gram)[1])
    quarter = jnp.int32(start.mean.size // 4)
    left = by_platform(cpu=lambda: quarter, accelerator=lambda: 0 * quarter)
    count, end = _in_rounds(start, jnp.int32(0), left)

    def finish(piece: Measured) -> Array:
        return last_step(_in_rounds(piece, count)[1])

    def with_stragglers(q: Array) -> Array:
        return replace_gathered(q, end.unfinished, finish, end)

    return by_platform(last_step(end), cpu=with_stragglers, accelerator=lambda q: q)


def _in_rounds(
    start: Measured, count: Array, left: Array | None = None, on_gram: bool = False
) -> tuple[Array, Measured]:
    """Take rounds after the first `count`, until at most `left` matrices are unfinished."""
    closed = 1 - math.sqrt(epsilon(start.x))
    plain, shortcut = (functools.partial(f, target=closed) for f in (_steps, _steps_on_gram))

    def unfinished(state: tuple[Array, Measured]) -> Array:
        waiting = state[1].unfinished & (state[0] < _ROUNDS)
        return any_in_batch(waiting) if left is None else waiting.sum(dtype=jnp.int32) > left

    def one_round(state: tuple[Array, Measured]) -> tuple[Array, Measured]:
        count, now = state
        low, high = interval(now, _risk(now, left is not None), first=count == 0)
        # A round takes at least one step, because `closed` is not yet close enough for a large k.
        ends = jnp.minimum(low, closed**2 * high), high
        if on_gram:
            wide = any_in_batch((count > 0) | (low < LEAST_RATIO * high))
            now = measure(*lax.cond(wide, plain, shortcut, now.x, now.gram, *ends))
        else:
            now = measure(*plain(now.x, now.gram, *ends))
        # No step amplifies an exact zero, so it gets one more rounding error. A small singular
        # value has some rounds to converge without, but a column of zeros need not wait.
        stuck = now.unfinished & ((count >= _ROUNDS_UNTIL_ZERO) | is_zero(diagonal(now.gram)))
        size = jnp.where(stuck, epsilon(now.x) * jnp.sqrt(now.mean / now.x.shape[-2]), 0)
        return count + 1, now._replace(x=now.x + scale(fixed_perturbation(now.x, count), size))

    return lax.while_loop(unfinished, one_round, (count, start))


def _risk(now: Measured, gathers: bool) -> Array:
    """The share of the matrices for which a guess may be too high, which costs another round.

    A CPU allows as many as fill one gathered piece, or else one in three batches. An accelerator
    prefers three more steps.
    """
    share = 1 / batch_size(now.mean)
    on_cpu = 0.3 * share
    if gathers:
        # Short columns show that the batch is far from Gaussian. More rounds would cost it digits.
        short = diagonal(now.gram).real < 1e-4 * now.mean
        on_cpu = jnp.where(
            short.sum(dtype=jnp.int32) > now.mean.size // 4, 0 * share, 0.65 / PIECES
        )
    return by_platform(cpu=lambda: on_cpu, accelerator=lambda: 0.02 * share)


def _steps(x: Array, gram: Array, low: Array, high: Array, *, target: float) -> tuple[Array, Array]:
    """Take the singular values in [low, high] into [target·high, high]. Returns x and xᴴx."""
    steps, coefficients_of = schedule(low, high, target)

    def step(count: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, gram = state
        a, b = (c.astype(x.dtype) for c in coefficients_of(count))
        if x.shape[-1] <= thresholds.UNROLLED_TERMS:
            # The two terms nearly cancel. Small matrices have the tightest bound, and cancelling
            # before the product leaves them a third of the backward error.
            x = matmul(x, a * eye_like(gram) - b * gram)
        else:
            x = a * x - b * matmul(x, gram)
        return x, gram_matrix(x)

    return iterate(lambda _: True, step, (x, gram), steps, stride=STRIDE)


def _steps_on_gram(
    x: Array, gram: Array, low: Array, high: Array, *, target: float
) -> tuple[Array, Array]:
    """`_steps` for a very tall x, as one product X·Z with a Z from small products.

    Z magnifies the rounding errors of the Gram matrix. So this serves only once, and only for an
    interval so narrow that Z amplifies by at most 25.
    """
    steps, coefficients_of = schedule(low, high, target)

    def step(count: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        z, gram = state
        a, b = coefficients_of(count)
        factor = scale(eye_like(gram), a) - scale(gram, b)
        return matmul(z, factor), sandwich(factor, gram)

    z, _ = iterate(
        lambda _: True, step, (batched_eye(gram, gram.shape), gram), steps, stride=STRIDE
    )
    x = matmul(x, z)
    return x, gram_matrix(x)


def coefficients(ratio: Any) -> tuple[Any, Any]:
    """Those of the step for Y = aX, with the `a` that gives both ends of [ratio, 1] one image."""
    a = (3 / (1 + ratio + ratio * ratio)) ** 0.5
    return 1.5 * a, 0.5 * a**3


def schedule(
    low: Array, high: Array, target: float
) -> tuple[Array, Callable[[Array], tuple[Array, Array]]]:
    """How many steps take [low, high] into [target·high, high], and the coefficients of each.

    These come from one table, for a chain of ever narrower intervals. Each matrix joins that chain
    where it fits, and repeats the first step while its own interval is wider.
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

    def coefficients_of(count: Array) -> tuple[Array, Array]:
        row = jnp.take(rows, place[..., 0] + count, 0, mode="clip")
        return row[..., :1], row[..., 1:] * unit

    return max_in_batch((len(table) - place).astype(high.dtype)).astype(jnp.int32), coefficients_of


def last_step(now: Measured) -> Array:
    """The polar factor of a matrix that needs one more step, and NaN for any other."""
    valid = ~now.unfinished & jnp.isfinite(now.deviation)
    # The root of −1 is NaN.
    return _accurate_step(now.x, now.gram, lax.rsqrt(jnp.where(valid, now.mean, -1)))


def polish(q: Array) -> Array:
    """One Newton-Schulz step, which squares the orthogonality error of a tall q."""
    return _accurate_step(q, gram_matrix(q), 1.0)


def polish_if_needed(q: Array) -> Array:
    """`polish` without its second product, if q is within half the orthogonality bound."""
    gram = gram_matrix(q)
    error = abs2(with_accurate_diagonal(gram, q) - eye_like(gram))
    needed = any_in_batch(~(error < (tolerance(q.shape[-2], q.dtype) / 2) ** 2))
    return lax.cond(needed, lambda: _accurate_step(q, gram, 1.0), lambda: q)


def _accurate_step(x: Array, gram: Array, factor: Any) -> Array:
    """The step for Y = factor·X, with the least rounding."""
    gram = with_accurate_diagonal(gram, x)
    factor, identity = jnp.asarray(factor).astype(x.dtype), eye_like(gram)
    if x.shape[-1] <= thresholds.LONG_SUM:
        return matmul(x, 1.5 * factor * identity - 0.5 * factor**3 * gram)
    # In one product, many small terms would be added to a large one, and each would be rounded.
    return factor * (x + matmul(x, 0.5 * identity - 0.5 * factor**2 * gram))
