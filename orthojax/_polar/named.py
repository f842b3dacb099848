"""The methods that run only when a user names them: the SVD, Newton's and the Babylonian."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend.platform import by_platform
from orthojax._backend.reductions import largest
from orthojax._core.dtypes import epsilon, tolerance
from orthojax._core.entries import choose
from orthojax._core.loops import any_in_batch, iterate
from orthojax._core.nan import is_finite
from orthojax._core.scalars import scale
from orthojax._dense import lapack
from orthojax._dense.inverse import definite_inverse
from orthojax._dense.parts import (
    adjoint,
    column_norms,
    diagonal,
    eye_like,
    hermitian_part,
    mean_eigenvalue,
    squared_norm,
)
from orthojax._dense.pivoted import eliminate
from orthojax._dense.products import adjoint_times, gram_matrix, matmul
from orthojax._polar.newton_schulz import (
    LEAST_RATIO,
    MOST_STEPS,
    coefficients,
    cubic_step,
    measure_gram,
    newton_schulz,
    of_order_one,
    polish,
    singular_bounds,
)


def svd(m: Array) -> Array:
    """U·Vᴴ from the library's SVD."""
    return polish(_by_library(of_order_one(m)))


def babylonian(m: Array) -> Array:
    """The Babylonian iteration."""
    return newton_schulz(m, functools.partial(_close_by, _babylonian_step))


def newton(m: Array) -> Array:
    """Newton's iteration. An inverse can be far off, so the result is checked."""
    q, x = newton_schulz(m, functools.partial(_close_by, _newton_step)), of_order_one(m)
    wrong = _is_wrong(q, x)
    return lax.cond(any_in_batch(wrong), lambda: jnp.where(wrong, polish(rescue(x)), q), lambda: q)


def rescue(m: Array) -> Array:
    """The polar factor for a branch that rarely runs. On a CPU the SVD compiles soonest.

    The caller polishes it, which also spreads any NaN over the whole matrix.
    """
    return by_platform(m, cpu=_by_library, accelerator=newton_schulz)


def _by_library(m: Array) -> Array:
    u, _, vh = lapack.svd(m)
    return matmul(u + 0 * m, vh)


def _close_by(step: Callable[..., Any], *start: Array, target: float) -> tuple[Array, Array]:
    """`close_interval` by a step that maps x, xᴴx and the ends of their interval to the same."""
    x, gram, *_ = iterate(
        lambda now: now[2] < target * now[3], lambda _, now: step(*now), start, MOST_STEPS
    )
    return x, gram


def _babylonian_step(
    x: Array, gram: Array, low: Array, high: Array
) -> tuple[Array, Array, Array, Array]:
    """X ← 2Y(I + YᴴY)⁻¹ for Y = γX, the stable form of the Babylonian square root."""
    gamma = lax.rsqrt(jnp.maximum(low / high, LEAST_RATIO)) / high
    factor = definite_inverse(eye_like(gram) + scale(gram, gamma * gamma))
    x = matmul(x, scale(factor, 2 * gamma))
    return x, gram_matrix(x), 2 * gamma * low / (1 + (gamma * low) ** 2), jnp.ones_like(high)


def _is_wrong(q: Array, x: Array) -> Array:
    """Whether an orthogonal q fails the definition for a finite x: X = QH with H semidefinite."""
    along = adjoint_times(q, x)
    h = hermitian_part(along)
    residual = along - h if x.shape[-2] == x.shape[-1] else x - matmul(q, h)
    allowed = tolerance(x.shape[-2], x.dtype) * largest(column_norms(x))
    holds = (largest(column_norms(residual)) <= allowed) & _is_definite(
        h + scale(eye_like(h), allowed)
    )
    return ~holds & is_finite(x)


def _newton_step(
    x: Array, gram: Array, low: Array, high: Array
) -> tuple[Array, Array, Array, Array]:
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
    new = measure_gram(scale(unit, gamma / 2) + scale(jnp.where(trusted, dual, 0), 0.5 / gamma))
    own = (new.x, new.gram, jnp.ones_like(low), singular_bounds(new)[1])
    linear, cubic = coefficients(jnp.maximum(low / high, LEAST_RATIO))
    cubic /= high**2
    return choose(
        trusted, own, (*cubic_step(x, gram, linear, cubic), linear * low - cubic * low**3, high)
    )


def _is_definite(h: Array) -> Array:
    """Whether the Cholesky factorization of a finite h succeeds, with shape (..., 1, 1)."""
    factor = lapack.factorize(functools.partial(lax.linalg.cholesky, symmetrize_input=False), h)
    return is_finite(diagonal(factor))
