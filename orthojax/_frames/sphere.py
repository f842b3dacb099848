"""The von Mises-Fisher distribution on a sphere: its normalizer, and the derivative of a sample.

The density is exp(fᵀx) over F_ν(‖f‖²), where F_ν(u) = ₀F₁(; ν + 1; u/4) and ν = n/2 − 1. That is a
Bessel function, as a smooth function of u.
"""

import functools
import math
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Polynomial

from orthojax._backend.reductions import total
from orthojax._core.dtypes import common_dtype, epsilon, working_dtype
from orthojax._core.kernel import kernel
from orthojax._core.scalars import is_zero, reciprocal, scaled_exactly
from orthojax._dense.parts import eye_like, squared_norm

# From this order, so many terms of Debye's expansion are exact in float64.
_ORDER, _TERMS = 30, 11
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)


@jax.jit
def log_density(x: Array, f: Array) -> Array:
    """That of single columns. One f often serves a long batch, and is normalized only once."""
    return _log_density(x, f, _log_normalizer(f.astype(working_dtype(common_dtype(x, f)))))


@kernel("(n,k),(n,k),()", settings=1)
def _log_density(x: Array, f: Array, normalizer: Array) -> Array:
    return (x * f).sum((-2, -1)) - normalizer


@kernel("(n,k)")
def _log_normalizer(f: Array) -> Array:
    """log F_ν, from a high order down by F_{ν−1} = F_ν + u·F_{ν+1}/(4ν(ν + 1))."""
    u, order = squared_norm(f)[..., 0, 0], max(f.shape[-2], 1) / 2 - 1
    steps = max(math.ceil(_ORDER - order), 0)
    top = order + steps
    (root, rest), (next_root, next_rest) = _debye(top, u), _debye(top + 1, u)
    result = u / (root + top) + rest
    # The leading terms of the two orders would cancel, so their difference has its own formula.
    ratio = jnp.exp((2 * top + 1) / (root + next_root) - 1 + next_rest - rest)
    for order in top - np.arange(steps):
        excess = u * ratio / float(4 * order * (order + 1))
        result, ratio = result + jnp.log1p(excess), 1 / (1 + excess)
    return result


def _debye(order: float, u: Array) -> tuple[Array, Array]:
    """ρ = √(ν² + u), and the part of log F_ν(u) beyond ρ − ν (DLMF 10.41.3)."""
    root = jnp.sqrt(order**2 + u)
    excess, series = u / (order * (root + order)), jnp.zeros_like(u)
    for coefficient in _debye_series(order)[::-1]:
        series = series * (order / root) + coefficient
    return root, jnp.log(series) - order * jnp.log1p(excess / 2) - jnp.log1p(excess) / 2


@functools.cache
def _debye_series(order: float) -> list[float]:
    """The coefficients of Σ Uₖ(p)/νᵏ in p, scaled to the value 1 at p = 1 (DLMF 10.41.9)."""
    p, term, series = Polynomial([0, 1]), Polynomial([1]), Polynomial([1])
    for _ in range(_TERMS - 1):
        term = (p**2 * (1 - p**2) * term.deriv() / 2 + ((1 - 5 * p**2) * term).integ() / 8) / order
        series += term
    return [float(x) for x in series.coef / series(1)]


def mean_and_concentration(f: Array) -> tuple[Array, Array]:
    """The direction of a column and its length. The direction of zero is the first axis."""
    scaled, unit = scaled_exactly(f)
    length = jnp.sqrt(squared_norm(scaled))
    return jnp.where(is_zero(length), eye_like(f), scaled * reciprocal(length)), length / unit


@kernel("(n,k),(n,k)", propagates_nan=True)
def reparameterized(x: Array, f: Array) -> Array:
    """Samples x for the parameter f, with a derivative in f whose mean is that of the samples."""
    return _following(x, f)


@jax.custom_jvp
def _following(x: Array, f: Array) -> Array:
    return x


@_following.defjvp
def _following_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # The samples flow along a field v with div(p·v) = −dp, for their density p.
    (x, f), df, n = _no_second_derivative(primals), tangents[1], primals[0].shape[-2]
    mean, kappa = mean_and_concentration(f)
    cosine, along = total(mean * x), total(mean * df)
    outside, normal = x - cosine * mean, df - along * mean
    sine, overlap = jnp.sqrt(squared_norm(outside)), total(normal * x)
    southward = cosine * outside * reciprocal(sine) - sine * mean
    # The part of df that is normal to the mean turns the whole distribution. For a wide one that
    # would move the samples far, and a multiple a(fᵀx) of the gradient of its overlap serves too.
    wide = kappa < math.sqrt(n)
    t, a = jnp.where(wide, kappa * cosine, 0), jnp.zeros_like(kappa)
    for j in range(22, -1, -1):
        a = (1 - t * a) / (n - 1 + j)
    turn = jnp.where(wide, 0, reciprocal(kappa))
    a = jnp.where(wide, a, 0)
    across = (a + turn * cosine) * normal - (a * x + turn * mean) * overlap
    return x, across + _angle_slope(jnp.arctan2(sine, cosine), kappa, n) * southward * along


def _angle_slope(angle: Array, kappa: Array, n: int) -> Array:
    """dθ/dκ at a fixed quantile of the angle from the mean, whose density is exp(κ·cos t)·sinⁿ⁻²t.

    That is −∫₀^θ (cos t − E cos)·p(t) dt/p(θ). With the masses P and Q on the two sides of θ, and
    the integrals a and b of |cos t − cos θ| there, it is −(aQ + bP)/(P + Q), where nothing cancels.
    """
    width = lax.rsqrt(jnp.hypot(kappa, max(n - 2, 0.01)))
    mode = (
        jnp.arctan(jnp.sqrt((n - 2) * ((n - 2) / 2 + jnp.hypot(kappa, (n - 2) / 2))) / kappa)
        if n > 2
        else jnp.zeros_like(kappa)
    )
    # No sample lies further out, but the rounding of a very concentrated one can put it there.
    least = jnp.maximum(mode - 8 * width, epsilon(angle) * width)
    angle = jnp.clip(angle, least, jnp.minimum(mode + 8 * width, math.pi * (1 - epsilon(angle))))
    nodes, weights = (
        lax.broadcast_to_rank(jnp.asarray(x, angle.dtype), angle.ndim)
        for x in ((1 + _NODES) / 2, _WEIGHTS / 2)
    )

    def towards(end: Array) -> tuple[Array, Array]:
        step = (end - angle) * nodes
        change = -2 * jnp.sin(angle + step / 2) * jnp.sin(step / 2)
        logs = kappa * change
        if n > 2:
            logs += (n - 2) * jnp.log(jnp.abs(jnp.sin(angle + step) / jnp.sin(angle)))
        masses = jnp.abs(end - angle) * weights * jnp.exp(logs)
        return total(masses, (-1,)), total(masses * jnp.abs(change), (-1,))

    p, a = towards(jnp.maximum(jnp.minimum(mode, angle) - 8 * width, 0))
    q, b = towards(jnp.minimum(jnp.maximum(mode, angle) + 8 * width, math.pi))
    return -(a * (q / (p + q)) + b * (p / (p + q)))


@jax.custom_jvp
def _no_second_derivative(primals: tuple[Array, Array]) -> tuple[Array, Array]:
    return primals


@_no_second_derivative.defjvp
def _refuse(*_: object) -> NoReturn:
    raise NotImplementedError(
        "The samples of stiefel.von_mises_fisher have only a first derivative in `f`. Take a "
        "second one through von_mises_fisher_log_density."
    )
