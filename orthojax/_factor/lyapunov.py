"""The equation HΩ + ΩH = C for Hermitian H and skew C, behind the polar factor's derivative."""

import jax.numpy as jnp
from jax import Array, lax

from orthojax._closed import polar as closed
from orthojax._core import thresholds
from orthojax._core.dtypes import epsilon
from orthojax._core.entries import join, split
from orthojax._core.linear import transpose_from_adjoint
from orthojax._core.loops import any_in_batch, batch_size, iterate
from orthojax._core.scalars import scale
from orthojax._dense.hermitian import diagonalize
from orthojax._dense.identity import eye_like
from orthojax._dense.inverse import inverse
from orthojax._dense.norms import mean_eigenvalue, squared_norm
from orthojax._dense.parts import adjoint, skew_part
from orthojax._dense.products import inner, matmul, sandwich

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
    return lax.cond(any_in_batch(spread > _NEAR), _far, _series, error, scale(c, unit), spread)


def _far(error: Array, c: Array, spread: Array) -> Array:
    if c.shape[-1] < thresholds.POLAR_BY_LAPACK:
        return _smith(error, c, spread)
    return lax.platform_dependent(
        cpu=lambda: _by_eigenvectors(error + eye_like(c), c),
        default=lambda: _smith(error, c, spread),
    )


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
    # About the geometric mean of the extreme eigenvalues, near I and for the worst of a Gaussian
    # batch.
    shift = lax.rsqrt(1 + spread * spread * batch_size(spread) ** 0.25)
    resolvent = inverse(error + scale(identity, 1 + shift))
    first = scale(skew_part(sandwich(resolvent, c)), 2 * shift)

    def double(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        omega, power, size, active = state
        omega, power = omega + skew_part(sandwich(power, omega)), matmul(power, power)
        # What is left of the sum goes with products of two eigenvalues of the power. A real skew
        # matrix has no diagonal, so only distinct pairs count, and a singular H converges too.
        new_size = squared_norm(power)
        left = new_size if jnp.iscomplexobj(c) else (size * size - new_size) / 2
        # Rounding can push an eigenvalue of K past −1 if H is singular; stop before it grows.
        active &= (left > 4 * epsilon(c)) & (new_size < 2 * c.shape[-1])
        return omega, scale(power, active), new_size, active

    power = identity - scale(resolvent, 2 * shift)
    start: tuple[Array, ...] = (first, power, squared_norm(power), jnp.isfinite(spread))
    return iterate(lambda state: state[3], double, start, jnp.finfo(c.dtype).nmant + 4)[0]
