"""The iterations for the polar factor of tall matrices, and the driver that they share.

Each step maps singular values towards a common one and keeps the singular vectors. It is tuned
to an interval that should hold them all. The upper end is a bound, the lower may be a guess: the
driver runs in rounds, and guesses again for whatever a round left behind.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from orthojax._core.batch import nan_unless
from orthojax._core.entries import choose
from orthojax._core.inverse import inverse
from orthojax._core.loops import anywhere, iterate, population
from orthojax._core.matrix import (
    abs2,
    adjoint,
    epsilon,
    eye_like,
    indices,
    inner,
    largest,
    matmul,
    mean_eigenvalue,
    scale,
    skew_part,
    squared_norm,
    total,
)
from orthojax._core.pivoted import eliminate

# A later round gains a factor of 1000, and a singular float64 matrix needs up to 1e24.
_LATER_GUESS = 1e-3
_ROUNDS = 16
_STEPS_PER_ROUND = 40


class _Measured(NamedTuple):
    """A matrix x, its Gram matrix, and what that says about its singular values."""

    x: Array
    gram: Array
    mean: Array  # of the squared singular values
    spread: Array  # ‖gram/mean − I‖_F
    unfinished: Array


# (x, its Gram matrix, lower end, upper end) -> (next x, its lower end, its upper end)
Step: TypeAlias = Callable[[Array, Array, Array, Array], tuple[Array, Array, Array]]


def newton_schulz(x: Array, gram: Array, low: Array, high: Array) -> tuple[Array, Array, Array]:
    """X ← 1.5·Y − 0.5·Y·YᴴY for Y = aX, with the best `a` for the interval."""
    ratio = _ratio(low, high)
    a = jnp.sqrt(3 / (1 + ratio + ratio * ratio)) / high
    factor = scale(eye_like(gram), 1.5 * a) - scale(gram, 0.5 * a**3)
    return matmul(x, factor), 1.5 * a * low - 0.5 * (a * low) ** 3, jnp.ones_like(high)


def babylonian(x: Array, gram: Array, low: Array, high: Array) -> tuple[Array, Array, Array]:
    """X ← 2Y(I + YᴴY)⁻¹ for Y = γX, the stable form of the Babylonian square root."""
    gamma = lax.rsqrt(_ratio(low, high)) / high
    factor = inverse(eye_like(gram) + scale(gram, gamma * gamma))
    lifted = 2 * gamma * low / (1 + (gamma * low) ** 2)
    return matmul(x, scale(factor, 2 * gamma)), lifted, jnp.ones_like(high)


def _ratio(low: Array, high: Array) -> Array:
    """The interval to tune a step to. The best step for a wider one would send the largest
    singular value near zero, and so magnify rounding errors."""
    return jnp.maximum(low / high, 0.1)


def newton(x: Array, gram: Array, low: Array, high: Array) -> tuple[Array, Array, Array]:
    """X ← (γX + X⁺ᴴ/γ)/2 with Frobenius scaling, or Newton-Schulz while X⁺ cannot be trusted."""
    n, k = x.shape[-2:]
    mean = mean_eigenvalue(gram)
    unit = scale(x, lax.rsqrt(mean))
    # A tall matrix gets its pseudoinverse from the Gram matrix, which squares the condition number.
    inverted = eliminate(unit if n == k else scale(gram, 1 / mean)).inverse
    dual = adjoint(inverted) if n == k else matmul(unit, inverted)
    trusted = jnp.sqrt(squared_norm(inverted) / k) < (0.01 / epsilon(x) if n == k else 16)
    size = jnp.sqrt(squared_norm(dual) / k)
    gamma = jnp.sqrt(jnp.where(trusted, size, 1))
    result = scale(unit, gamma / 2) + scale(jnp.where(trusted, dual, 0), 0.5 / gamma)
    own = (result, jnp.ones_like(low), _bounds(_measure(result))[1])
    return choose(trusted, own, newton_schulz(x, gram, low, high))


def _lift_by_inverses(x: Array, gram: Array, low: Array, high: Array) -> tuple[Array, ...]:
    """Narrow a wide interval by Newton steps, each of which takes the root of its width.

    The scaling is that of Byers and Xu. A matrix that is too near singular stays as it is.
    """

    def advance(count: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, low, high, _ = state
        inverted = eliminate(scale(x, 1 / high)).inverse
        size = jnp.sqrt(squared_norm(inverted))
        width = jnp.where(count == 0, size, jnp.minimum(size, high / low))
        trusted = size < 1 / epsilon(x)
        root = jnp.sqrt(jnp.where(trusted, width, 1))
        lifted = scale(x, 0.5 * root / high) + scale(adjoint(inverted), 0.5 / root)
        new = (lifted, jnp.ones_like(low), (root + 1 / root) / 2)
        return *choose(trusted, new, (x, low, high)), trusted & (new[2] > 2)

    def lift() -> tuple[Array, ...]:
        start: tuple[Array, ...] = (x, low, high, high > 0)
        state = iterate(lambda state: state[3], advance, start, _ROUNDS)
        return state[0], inner(state[0], state[0]), *state[1:3]

    return lax.cond(anywhere(low < 0.01 * high), lift, lambda: (x, gram, low, high))


def orthonormalize(x: Array, step: Step = newton_schulz, *, inverses: bool = False) -> Array:
    """The polar factor of nonzero tall matrices with entries of order 1, without derivatives.

    Nearly orthogonal input costs two products. A matrix that is not finite gives NaN. With
    `inverses`, a CPU may start on square matrices with Newton steps.
    """
    closed = 1 - math.sqrt(epsilon(x))

    def advance(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, low, high = step(*state)
        return x, inner(x, x), low, high

    def one_round(count: Array, now: _Measured) -> _Measured:
        low, high = _bounds(now)
        guess = jnp.where(count == 0, _first_guess(now), _LATER_GUESS * high)
        low = jnp.where(low > 10 * _LATER_GUESS * high, low, guess)
        # A round takes at least one step, because `closed` is not yet close enough for a large k.
        start: tuple[Array, ...] = (now.x, now.gram, jnp.minimum(low, closed**2 * high), high)
        if inverses:
            start = lax.platform_dependent(*start, cpu=_lift_by_inverses, default=lambda *s: s)
        x, gram, *_ = iterate(lambda s: s[2] < closed * s[3], advance, start, _STEPS_PER_ROUND)
        now = _measure(x, gram)
        # No step lifts an exact zero, so the stragglers get one more rounding error.
        nudge = jnp.where(now.unfinished, epsilon(x) * jnp.sqrt(now.mean / x.shape[-2]), 0)
        return now._replace(x=x + scale(scatter(x, count), nudge))

    now = iterate(lambda now: now.unfinished, one_round, _measure(x), _ROUNDS)
    factor = lax.rsqrt(now.mean) * nan_unless(~now.unfinished & jnp.isfinite(now.spread), now.mean)
    last = scale(eye_like(now.gram), 1.5 * factor) - scale(now.gram, 0.5 * factor / now.mean)
    return matmul(now.x, last)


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
    return iterate(lambda s: s[1] < 1 - 4 * epsilon(a), advance, start, 3 * _STEPS_PER_ROUND)[0]


def _measure(x: Array, gram: Array | None = None) -> _Measured:
    gram = inner(x, x) if gram is None else gram
    mean = mean_eigenvalue(gram)
    columns = total(abs2(scale(gram, 1 / mean) - eye_like(gram)), (-2,))
    spread, worst = jnp.sqrt(total(columns, (-1,))), jnp.sqrt(largest(columns, (-1,)))
    # A last plain step leaves 3E²/4 of an error E, and this bounds every column of E².
    return _Measured(x, gram, mean, spread, spread * worst > 8 * epsilon(x))


def _bounds(now: _Measured) -> tuple[Array, Array]:
    """Bounds on the singular values from two moments; exact if all but one are equal."""
    reach = now.spread * math.sqrt(1 - 1 / now.x.shape[-1])
    return jnp.sqrt(now.mean * jnp.maximum(1 - reach, 0)), jnp.sqrt(now.mean * (1 + reach))


def _first_guess(now: _Measured) -> Array:
    """The least singular value if the batch were Gaussian.

    That is the edge of the Marchenko-Pastur law with the measured spread. Where the edge reaches
    zero, as for square matrices, the least of B matrices is about 1/(k·B) of the mean.
    """
    k = now.x.shape[-1]
    edge = 1 - now.spread / math.sqrt(k)
    least = 0.3 / (k * population(now.mean))
    return jnp.sqrt(now.mean) * jnp.where(anywhere(edge < 0.1), least, 0.7 * edge)


def scatter(like: Array, seed: Array | int) -> Array:
    """A matrix without structure, with entries in [−1, 1], from a multiplicative hash."""
    row, column = indices(like)
    bits = (row * like.shape[-1] + column + (seed + 1) * 7919).astype(jnp.uint32)
    for _ in range(3):
        bits = (bits ^ bits >> 15) * jnp.uint32(0x9E3779B1)
    return (bits >> 8).astype(like.dtype) * 2.0**-23 - 1
