"""The loop that takes tall matrices to their polar factor.

The upper end of the interval of singular values is a bound, but the lower may be a guess. So the
loop runs in rounds, and guesses again for whatever a round left behind.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from orthojax._core.dtypes import epsilon
from orthojax._core.entries import choose
from orthojax._core.loops import any_in_batch, iterate
from orthojax._core.nan import nan_unless
from orthojax._core.scalars import scale
from orthojax._dense.identity import eye_like
from orthojax._dense.noise import hashed_noise
from orthojax._dense.norms import squared_norm
from orthojax._dense.parts import adjoint
from orthojax._dense.pivoted import eliminate
from orthojax._dense.products import inner, matmul
from orthojax._factor.interval import Measured, first_guess, measure_gram, singular_bounds
from orthojax._factor.steps import Step, newton_schulz

# A later round gains a factor of 1000, and a singular float64 matrix needs up to 1e24.
_LATER_GUESS = 1e-3
_ROUNDS = 16
_STEPS_PER_ROUND = 40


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

    return lax.cond(any_in_batch(low < 0.01 * high), lift, lambda: (x, gram, low, high))


def orthonormalize(x: Array, step: Step = newton_schulz, *, inverses: bool = False) -> Array:
    """The polar factor of nonzero tall matrices with entries of order 1, without derivatives.

    Nearly orthogonal input costs two products. A matrix that is not finite gives NaN. With
    `inverses`, a CPU may start on square matrices with Newton steps.
    """
    closed = 1 - math.sqrt(epsilon(x))

    def advance(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, low, high = step(*state)
        return x, inner(x, x), low, high

    def one_round(count: Array, now: Measured) -> Measured:
        low, high = singular_bounds(now)
        guess = jnp.where(count == 0, first_guess(now), _LATER_GUESS * high)
        low = jnp.where(low > 10 * _LATER_GUESS * high, low, guess)
        # A round takes at least one step, because `closed` is not yet close enough for a large k.
        start: tuple[Array, ...] = (now.x, now.gram, jnp.minimum(low, closed**2 * high), high)
        if inverses:
            start = lax.platform_dependent(*start, cpu=_lift_by_inverses, default=lambda *s: s)
        x, gram, *_ = iterate(lambda s: s[2] < closed * s[3], advance, start, _STEPS_PER_ROUND)
        now = measure_gram(x, gram)
        # No step lifts an exact zero, so the stragglers get one more rounding error.
        nudge = jnp.where(now.unfinished, epsilon(x) * jnp.sqrt(now.mean / x.shape[-2]), 0)
        return now._replace(x=x + scale(hashed_noise(x, count), nudge))

    now = iterate(lambda now: now.unfinished, one_round, measure_gram(x), _ROUNDS)
    factor = lax.rsqrt(now.mean) * nan_unless(~now.unfinished & jnp.isfinite(now.spread), now.mean)
    last = scale(eye_like(now.gram), 1.5 * factor) - scale(now.gram, 0.5 * factor / now.mean)
    return matmul(now.x, last)
