"""The equation HΩ + ΩH = C for Hermitian H and skew C, behind the polar factor's derivative."""

import jax.numpy as jnp
from jax import Array, lax

from orthojax._closed import polar as closed
from orthojax._core import thresholds
from orthojax._core.batch import magnitude, power_of_two
from orthojax._core.entries import join, split
from orthojax._core.hermitian import diagonalize
from orthojax._core.inverse import inverse
from orthojax._core.linear import transpose_from_adjoint
from orthojax._core.loops import anywhere, iterate
from orthojax._core.matrix import (
    adjoint,
    epsilon,
    eye_like,
    inner,
    matmul,
    mean_eigenvalue,
    scale,
    skew_part,
    squared_norm,
)

# Below this ‖H/mean − I‖_F the series takes fewer products than an inverse and its doublings.
_NEAR = 0.25


def solve_lyapunov(h: Array, c: Array, *, definite: bool) -> Array:
    """The skew Ω for the skew part of c, differentiable in both. Entries of h are of order 1.

    Unless `definite`, h may have one negative eigenvalue, the smallest in size.
    """

    def solve(c: Array) -> Array:
        if thresholds.has_closed_form(h.shape, h.dtype):
            return join(closed.solve_lyapunov(split(h), split(c)))
        return (_by_products if definite else _by_eigenvectors)(h, skew_part(c))

    return lax.custom_linear_solve(
        lambda omega: 2 * skew_part(matmul(h, skew_part(omega))),
        c,
        solve=lambda _, c: solve(c),
        transpose_solve=lambda _, c: transpose_from_adjoint(solve)(c),
    )


def _by_eigenvectors(h: Array, c: Array) -> Array:
    values, vectors = diagonalize(h)
    sums = jnp.maximum(values + values.mT, epsilon(h) * values[..., -1:])
    omega = scale(skew_part(inner(vectors, matmul(c, vectors))), 1 / sums)
    return matmul(matmul(vectors, omega), adjoint(vectors))


def _by_products(h: Array, c: Array) -> Array:
    unit = 1 / mean_eigenvalue(h)
    error = scale(h, unit) - eye_like(h)
    spread = jnp.sqrt(squared_norm(error))
    return lax.cond(anywhere(spread > _NEAR), _smith, _series, error, scale(c, unit), spread)


def _series(error: Array, c: Array, spread: Array) -> Array:
    """For H = I + E, iterate Ω ← C/2 − (EΩ + ΩE)/2. Each step gains a factor ‖E‖ or more."""

    def refine(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        omega, remainder = state
        return 0.5 * c - skew_part(matmul(error, omega)), remainder * spread

    target = 4 * epsilon(c)
    return iterate(lambda state: state[1] > target, refine, (0.5 * c, spread), 32)[0]


def _smith(error: Array, c: Array, spread: Array) -> Array:
    """Smith's method: Ω = Σ Kʲ·Ω₀·Kʲ for K = (H − p)(H + p)⁻¹, doubling the terms each step."""
    identity = eye_like(c)
    # About the geometric mean of the extreme eigenvalues, both near I and for a Gaussian matrix.
    shift = lax.rsqrt(1 + spread * spread)
    resolvent = inverse(error + scale(identity, 1 + shift))
    first = scale(skew_part(matmul(matmul(resolvent, c), resolvent)), 2 * shift)
    # Squares of tiny or huge cotangents must not vanish or overflow in the stopping test.
    unit = power_of_two(magnitude(first))

    def double(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        omega, power, active = state
        term = skew_part(matmul(matmul(power, omega), power))
        omega, power = omega + term, matmul(power, power)
        size = squared_norm(power)
        moving = squared_norm(scale(term, unit)) > epsilon(c) ** 2 * squared_norm(
            scale(omega, unit)
        )
        # Rounding can push an eigenvalue of K past −1 if H is singular; stop before it grows.
        active &= moving & (size > epsilon(c)) & (size < 2 * c.shape[-1])
        return omega, scale(power, active), active

    start = (first, identity - scale(resolvent, 2 * shift), jnp.isfinite(spread))
    return iterate(lambda state: state[2], double, start, jnp.finfo(c.dtype).nmant + 4)[0]
