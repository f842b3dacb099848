"""The isotropic normal distribution on SO(3): its samples and its density.

The angle comes from inverting its distribution function by a few steps of Newton's method. So
there is no loop on data, and a sample is differentiable in σ.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Float

from orthojax._backend.hints import materialize
from orthojax._closed.rotations import HALF_COSINE, HALF_SINE, horner, rotvec_to_quat
from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.dtypes import common_dtype, epsilon, working_dtype
from orthojax._core.entries import Vector, dot, join, times
from orthojax._core.kernel import kernel
from orthojax._core.nan import nan_unless
from orthojax._core.random import gaussian, positions, seed_of, uniforms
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


_NAME = "so3.igso3"
# Beyond this squared radius, one Gaussian draw in ten million, the correction stays as it is here.
_FARTHEST = 36.0


def igso3(
    key: ArrayLike,
    sigma: Operand,
    shape: Sequence[int] | None = None,
    dtype: DTypeLike | None = None,
) -> Float[Array, "*shape 3"]:
    """Draw rotation vectors from the isotropic Gaussian distribution on SO(3).

    Each vector has a length of at most π. This is the distribution of a Brownian motion at time σ².
    It approaches N(0, σ²I) for small `sigma`, and the uniform distribution for large `sigma`. The
    values drawn for a given key may change between releases.

    Shapes: `key` (), `sigma` (...) → (..., 3).

    Args:
        key: One JAX random key.
        sigma: Real numbers that broadcast to `shape`. They may be traced, and the samples are
            differentiable with respect to them. Zero gives a zero vector, and a negative number
            gives NaN.
        shape: The batch shape of the result. The default is the shape of `sigma`.
        dtype: A real floating dtype. The default is that of `sigma`, or else JAX's default float.

    Examples:
        >>> v = oj.so3.igso3(jax.random.key(0), 0.1, (10_000,))
        >>> print(v.shape, f"{v.std():.2f}")
        (10000, 3) 0.10
    """
    sigma = arguments.array(_NAME, "sigma", sigma, real=True)
    sizes = arguments.sample_shape(_NAME, shape, "sigma", sigma.shape)
    dtype = arguments.inexact_dtype(
        _NAME, common_dtype(sigma) if dtype is None else dtype, real=True
    )
    return _igso3(arguments.key(_NAME, key), sigma, sizes, dtype)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _igso3(key: Array, sigma: Array, shape: tuple[int, ...], dtype: jnp.dtype) -> Array:
    sigma = jnp.broadcast_to(sigma.astype(working_dtype(dtype)), shape)
    return _sample(sigma, seed_of(key)).astype(dtype)


@kernel("(),int", propagates_nan=True)
def _sample(sigma: Array, seed: Array) -> Array:
    item, dtype = positions(sigma.shape), sigma.dtype
    z = materialize([math.sqrt(2) * gaussian(seed, item, jnp.uint32(i), dtype) for i in range(3)])
    u = materialize(uniforms(seed, item, jnp.uint32(3), dtype)[0])
    square, narrow = dot(z, z), sigma < NARROW
    small, large = jnp.where(narrow, sigma, NARROW), jnp.where(narrow, NARROW, sigma)
    factor = jnp.where(
        narrow, small * _shrinkage(square, small), _angle(u, large) / jnp.sqrt(square)
    )
    factor = materialize(factor * nan_unless((sigma >= 0) & jnp.isfinite(sigma), sigma))
    return join(shortest(times(factor, z)))


def _shrinkage(square: Array, sigma: Array) -> Array:
    """The ρ for which ρ·r has the same quantile among the angles over σ as r among Gaussian radii.

    Before angles past π are folded back, theirs has the density x²·exp(−x²/2)·sinc(σx/2), up to a
    mass of 1e-8. Term by term of sinc, its integral up to X is the Gaussian one plus
    X³·exp(−X²/2)·P(X²). That excess must equal the Gaussian mass between X and r.
    """
    steps, terms, points = (3, 7, 4) if sigma.dtype == jnp.float32 else (5, 12, 8)
    square, quarter = jnp.minimum(square, _FARTHEST), -(sigma**2) / 4
    nodes, weights = np.polynomial.legendre.leggauss(points)
    growth = materialize(jnp.exp(sigma**2 / 8))
    ratio = materialize(1 / jnp.sqrt(1 + sigma**2 / 12))
    for _ in range(steps):
        x2 = square * ratio**2
        # The integral of x^(2j+2)·exp(−x²/2) is a multiple of the first, less X³·exp(−X²/2)·p.
        p = excess = jnp.zeros_like(x2)
        for j in range(1, terms):
            p = (2 * j + 1) * p + x2 ** (j - 1)
            excess -= quarter**j / float(math.factorial(2 * j + 1)) * p
        places = [ratio + (1 - ratio) * float(node + 1) / 2 for node in nodes]
        heights = [t * t * jnp.exp((x2 - square * t * t) / 2) for t in places]
        between = (1 - ratio) * sum(float(w) / 2 * h for w, h in zip(weights, heights, strict=True))
        slope = ratio**2 * growth * 2 * horner(HALF_SINE, sigma**2 * x2)
        ratio = materialize((ratio * slope + between - growth * ratio**3 * excess) / slope)
    return ratio


def _angle(u: Array, sigma: Array) -> Array:
    """The quantile u of the angle, whose distribution function is (ω + Σ cₘ·sin(mω)/m)/π.

    The cube root of that function is concave, so Newton's method rises to the root from below.
    """
    steps, terms = (6, 7) if sigma.dtype == jnp.float32 else (8, 9)
    weights = series_weights(sigma)[:terms]
    changes = [b - a for a, b in zip(weights, [*weights[1:], 0 * u], strict=True)]
    peak = sum((2 * order + 1) * weight for order, weight in enumerate(weights))
    angle = materialize(jnp.exp(jnp.log(6 * math.pi * u / peak) / 3))
    for _ in range(steps):
        half_sine = angle * horner(HALF_SINE, angle**2)
        sines = [jnp.zeros_like(u), 2 * half_sine * horner(HALF_COSINE, angle**2)]
        twice_cosine, characters = 2 - 4 * half_sine**2, [-jnp.ones_like(u), jnp.ones_like(u)]
        for _ in range(terms - 1):
            sines.append(twice_cosine * sines[-1] - sines[-2])
            characters.append(twice_cosine * characters[-1] - characters[-2])
        mass = angle + sum(c * sines[m] / m for m, c in enumerate(changes, 1))
        density = 2 * half_sine**2 * dot(weights, characters[1:])
        # (2q + 1)/(q + 2) stands in for the cube root of the ratio q of the masses.
        target = math.pi * u
        step = 3 * mass * (target - mass) / (density * (target + 2 * mass))
        angle = materialize(jnp.minimum(angle + step, math.pi))
    return angle
