"""The methods that run only when a user names them: the SVD, Newton's and the Babylonian."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend.platform import by_platform
from orthojax._backend.reductions import largest
from orthojax._core.dtypes import epsilon, tolerance
from orthojax._core.loops import any_in_batch, batch_size, iterate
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
    squared_norm,
)
from orthojax._dense.pivoted import eliminate
from orthojax._dense.products import adjoint_times, gram_matrix, matmul
from orthojax._polar.newton_schulz import LEAST_RATIO, MOST_STEPS, newton_schulz, polish
from orthojax._polar.spectrum import interval, measure, of_order_one

# Scaled steps reach any condition number of float64 within this many.
_NEWTON_STEPS = 12


def svd(m: Array) -> Array:
    """U·Vᴴ from the library's SVD."""
    return polish(_by_library(of_order_one(m)))


def babylonian(m: Array) -> Array:
    """X ← 2Y(I + YᴴY)⁻¹ for Y = γX, the stable form of the Babylonian square root.

    γ suits singular values in [low, 1]. Newton-Schulz polishes, and finishes any that were smaller.
    """
    start = measure(of_order_one(m))
    low, high = interval(start, 0.02 / batch_size(start.mean), first=True)

    def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, low = state
        gamma = lax.rsqrt(jnp.maximum(low, LEAST_RATIO))
        y = scale(x, gamma)
        gram = gram_matrix(y)
        x = 2 * matmul(y, definite_inverse(eye_like(gram) + gram))
        return x, 2 * gamma * low / (1 + (gamma * low) ** 2)

    closed, state = 1 - epsilon(m) ** 0.75, (scale(start.x, 1 / high), low / high)
    return newton_schulz(iterate(lambda now: now[1] < closed, step, state, MOST_STEPS)[0])


def newton(m: Array) -> Array:
    """X ← (γX + X⁺ᴴ/γ)/2 with Frobenius scaling, and Newton-Schulz where X⁺ cannot be trusted.

    An inverse can still be far off, so the result is checked.
    """
    (n, k), start = m.shape[-2:], of_order_one(m)

    def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x = scale(state[0], lax.rsqrt(squared_norm(state[0]) / k))
        # A tall matrix gets its pseudoinverse from the Gram matrix, which squares the condition.
        inverse = eliminate(x if n == k else gram_matrix(x)).inverse
        trusted = jnp.sqrt(squared_norm(inverse) / k) < (0.01 / epsilon(x) if n == k else 16)
        dual = jnp.where(trusted, adjoint(inverse) if n == k else matmul(x, inverse), x)
        gamma = (squared_norm(dual) / k) ** 0.25
        new = jnp.where(trusted, scale(x, gamma / 2) + scale(dual, 0.5 / gamma), state[0])
        return new, gamma > 1 + epsilon(x) ** 0.75

    x, _ = iterate(lambda state: state[1], step, (start, is_finite(start)), _NEWTON_STEPS)
    q = newton_schulz(x)
    wrong = _is_wrong(q, start)
    return lax.cond(
        any_in_batch(wrong), lambda: jnp.where(wrong, polish(rescue(start)), q), lambda: q
    )


def rescue(m: Array) -> Array:
    """The polar factor for a branch that rarely runs. On a CPU the SVD compiles soonest.

    The caller polishes it, which also spreads any NaN over the whole matrix.
    """
    return by_platform(m, cpu=_by_library, accelerator=newton_schulz)


def _by_library(m: Array) -> Array:
    u, _, vh = lapack.svd(m)
    return matmul(u + 0 * m, vh)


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


def _is_definite(h: Array) -> Array:
    """Whether the Cholesky factorization of a finite h succeeds, with shape (..., 1, 1)."""
    factor = lapack.factorize(functools.partial(lax.linalg.cholesky, symmetrize_input=False), h)
    return is_finite(diagonal(factor))
