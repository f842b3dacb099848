"""The density of the isotropic normal distribution on SO(3)."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from orthojax._backend.hints import materialize
from orthojax._closed.rotations import HALF_SINE, horner, rotvec_to_quat
from orthojax._core.arguments import Operand
from orthojax._core.dtypes import epsilon
from orthojax._core.entries import Vector, dot, times
from orthojax._core.nan import nan_unless
from orthojax._core.scalars import is_zero
from orthojax.so3._formula import Formula

# Below this σ the density is a Gaussian with two images, and above it a short series. What either
# leaves out is under float64's precision.
NARROW = 1.0
_TERMS = 9

# cosh(a) and sinh(a)/a in powers of a², for a up to 1.
_COSH = [1 / math.factorial(2 * k) for k in range(10)]
_SINHC = [1 / math.factorial(2 * k + 1) for k in range(10)]


def igso3_log_density(rotvec: Operand, sigma: Operand, /) -> Float[Array, "*batch"]:
    """Compute the log density of `igso3`, with respect to the uniform probability measure.

    At the angle ω the density is `Σ (2l+1)·exp(−l(l+1)σ²/2)·sin((l+½)ω)/sin(ω/2)`. The gradient of
    its logarithm with respect to `rotvec` is the score that diffusion models need. The logarithm
    and the score stay finite far in the tail.

    `sigma` broadcasts with the batch axes. If it is not positive, the result is NaN.

    Shapes: `rotvec` (..., 3), `sigma` (...) → (...).

    Examples:
        >>> print(oj.so3.igso3_log_density([[0, 0, 0], [0, 0, 3]], [1, 0.1]).round(2))
        [   1.74 -441.07]
    """
    return _log_density(rotvec, sigma)


def series_weights(sigma: Array) -> list[Array]:
    """(2l+1)·exp(−l(l+1)σ²/2) from l = 0, for σ from `NARROW` up."""
    decay = jnp.exp(-(jnp.minimum(sigma, 100) ** 2))
    return [(2 * order + 1) * decay ** (order * (order + 1) // 2) for order in range(_TERMS)]


def _by_series(v: Vector, sigma: Array) -> Array:
    # The characters sin((l+½)ω)/sin(ω/2) follow Chebyshev's recurrence in cos ω.
    twice_cosine = 4 * rotvec_to_quat(v)[3] ** 2 - 2
    last, character, rest = jnp.ones_like(sigma), 1 + twice_cosine, jnp.zeros_like(sigma)
    for weight in series_weights(sigma)[1:]:
        rest += weight * character
        last, character = character, twice_cosine * character - last
    return jnp.log1p(rest)


def shortest(v: Vector) -> Vector:
    """The rotation vector of the same rotation that is no longer than π."""
    square = dot(v, v)
    long = square > math.pi**2
    angle = jnp.sqrt(jnp.where(long, square, 1))
    return times(1 - 2 * math.pi * jnp.round(angle / (2 * math.pi)) / angle, v)


def _by_images(v: Vector, sigma: Array) -> Array:
    """Poisson's summation: √(2π)·exp(σ²/8)/σ³ · Σ ±(ω + 2πk)·exp(−(ω + 2πk)²/2σ²) / sin(ω/2)."""
    v = materialize(shortest(v))
    square, standard = dot(v, v), [x / sigma for x in v]
    # The images k = ±1, over the term k = 0. Below this floor they vanish but at ω = π.
    rate = 2 * math.pi / jnp.maximum(sigma, (4 * epsilon(sigma)) ** 0.5) ** 2
    small = square * rate**2 < 1
    near, angle = jnp.where(small, square * rate**2, 0), jnp.sqrt(jnp.where(small, 1, square))
    by_series = (
        2
        * jnp.exp(-math.pi * rate)
        * (2 * math.pi * rate * horner(_SINHC, near) - horner(_COSH, near))
    )
    one, other = (
        (2 * math.pi / angle + sign) * jnp.exp(-rate * (math.pi + sign * angle)) for sign in (-1, 1)
    )
    images = jnp.where(small, by_series, one - other)
    sine_over_angle = horner(HALF_SINE, square)
    constant = math.log(2 * math.pi) / 2 + sigma**2 / 8 - 3 * jnp.log(sigma)
    return constant - dot(standard, standard) / 2 + jnp.log((1 + images) / sine_over_angle)


def _formula(v: Vector, sigma: Array) -> Array:
    narrow, guard = sigma < NARROW, nan_unless((sigma > 0) & ~is_zero(sigma), sigma)
    by_images = _by_images(v, jnp.where(narrow, sigma, NARROW))
    return jnp.where(narrow, by_images, _by_series(v, jnp.where(narrow, NARROW, sigma))) * guard


_log_density = Formula("igso3_log_density", _formula, "number", rotvec="vector", sigma="number")
