"""The singular value decomposition."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Inexact

from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.dtypes import common_dtype, epsilon
from orthojax._core.kernel import kernel
from orthojax._core.scalars import is_zero, magnitude, reciprocal, scale, scaled_exactly
from orthojax._core.undefined import nudged, once_differentiable, undefined
from orthojax._decompose import ties
from orthojax._decompose.eigh import phase_change, phases, value_change
from orthojax._decompose.methods import tall_svd
from orthojax._dense.parts import adjoint, entry_indices, fixed_perturbation
from orthojax._dense.products import adjoint_times, matmul
from orthojax._polar.factor import is_reflection

Factors = tuple[Array, Array, Array]


class SVD(NamedTuple):
    """The result of `svd`.

    The columns of `u` are the left singular vectors, `s` holds the singular values in descending
    order, and `vh` is the conjugate transpose of the matrix of right singular vectors.
    """

    u: Inexact[Array, "*batch n r"]
    s: Float[Array, "*batch r"]
    vh: Inexact[Array, "*batch r k"]


def svd(m: Operand, /, *, special: bool = False, invariant: bool = False) -> SVD:
    """Compute the thin singular value decomposition `m = u @ diag(s) @ vh`, with `s` descending.

    `u` and `vh` are orthogonal whatever the rank of `m`. The signs are fixed by the shorter
    singular vectors, or the right ones if `m` is square: the largest entry of each is real and
    positive.

    Singular values tie if they are equal within their rounding errors. The derivatives of their
    vectors are then NaN, and so are their own second derivatives. Unless `m` is real and square,
    the same holds for a zero singular value and its longer vector. All other derivatives are
    unaffected. `spectral.map_singular_values`, `spectral.truncate` and `polar` are differentiable
    at ties.

    Shapes: `m` (..., n, k) → `u` (..., n, r), `s` (..., r), `vh` (..., r, k); r = min(n, k).

    Args:
        m: Matrices of shape `(..., n, k)`.
        special: Make `u` and `vh` rotations, by reversing their last vectors where needed. The last
            singular value then has the sign of the determinant. `m` must be real and square.
        invariant: State that the loss does not change when tied columns of `u` and rows of `vh` are
            rotated together, as for `u @ vh` or a projector. Its derivative is then finite at ties.
            The two sides of zero singular values rotate separately. A product of the vectors with
            their values is not such a loss.

    Examples:
        >>> print(oj.svd([[3, 0], [4, 5]]).s.round(3))
        [6.708 2.236]
    """
    special = arguments.flag("svd", "special", special)
    m, invariant = (
        arguments.factorable("svd", m, special),
        arguments.flag("svd", "invariant", invariant),
    )
    return _svd(m, special=special, invariant=invariant, dtype=common_dtype(m))


@kernel("(n,k)")
def _svd(m: Array, *, special: bool, invariant: bool, dtype: jnp.dtype) -> SVD:
    x, unit = scaled_exactly(m)
    u, s, v = singular_factors(x, special=special, invariant=invariant, dtype=dtype)
    return SVD(u, (s / unit)[..., 0, :], adjoint(v))


def as_rotations(u: Array, s: Array, v: Array) -> Factors:
    """The same real square matrix as U·diag(s)·Vᵀ, with U and V of determinant +1."""
    if not u.size:
        return u, s, v
    last = entry_indices(s)[1] == s.shape[-1] - 1
    mirrors = is_reflection(lax.stop_gradient(jnp.stack([u, v], -3)))
    left, right = (jnp.where(last & x, -1, jnp.ones_like(s)) for x in jnp.unstack(mirrors, axis=-3))
    return u * left, s * left * right, v * right


def singular_factors(
    m: Array, *, special: bool = False, invariant: bool = False, dtype: jnp.dtype | None = None
) -> Factors:
    """U, a row s and V with m = U·diag(s)·Vᴴ, for a result in `dtype`. Entries are of order 1."""
    if m.shape[-2] < m.shape[-1]:
        return singular_factors(adjoint(m), invariant=invariant, dtype=dtype)[::-1]
    if not m.size:
        return m, m.real.sum(-2, keepdims=True), m[..., : m.shape[-1], :]
    u, s, v = tall_svd(lax.stop_gradient(m))
    error, signs = ties.uncertainty(m, u, s, v), phases(v)
    pairs, near, null = ties.tied_pairs(s, error), ties.has_near_tie(s, error), s <= error
    offsets = ties.spread(s, error, 1 - ties.places(pairs, s), dtype or m.dtype)
    u, s, v = _following(m, u * signs, s, v * signs, pairs, null)
    tied, zero_matrix = ties.has_tie(pairs), is_zero(magnitude(m))
    s = nudged(s, jnp.where(tied | _is_loose(m, null), offsets, 0))
    # An invariant loss may use a loose column of U if only its phase is free.
    loose = null if m.shape[-2] > m.shape[-1] else _is_loose(m, null) & (not invariant)
    u = nudged(u, scale(epsilon(u) / 2 * fixed_perturbation(u, 0), loose))
    if special:
        u, s, v = as_rotations(u, s, v)
    if invariant:
        u, v = (once_differentiable(x, m, near) for x in (u, v))
        # A reversed vector does not rotate together with those that it ties with.
        tied &= (s[..., -1:] < 0) & pairs[..., -1:, :] & ~null
    return undefined(u, tied | loose, zero_matrix), s, undefined(v, tied, zero_matrix)


def _is_loose(m: Array, null: Array) -> Array:
    """The zero singular values of a tall m whose left vector has more freedom than its sign."""
    return null & (m.shape[-2] > m.shape[-1] or jnp.iscomplexobj(m))


@jax.custom_jvp
def _following(m: Array, u: Array, s: Array, v: Array, pairs: Array, null: Array) -> Factors:
    """The given factors of a tall m, with the derivatives by which they follow it.

    The vectors of tied `pairs` do not rotate together, and those of `null` values not at all among
    themselves.
    """
    return u, s, v


@_following.defjvp
def _following_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Factors, Factors]:
    # Write dU = U·L + Z and dV = V·R, for skew L and R and a Z outside U. Then L·S − S·R is
    # E = Uᴴ·dM·V. So Lᵢⱼ = (sⱼEᵢⱼ + sᵢĒⱼᵢ)/(sⱼ² − sᵢ²), and Rᵢⱼ = (sᵢEᵢⱼ + sⱼĒⱼᵢ)/(sⱼ² − sᵢ²). At a
    # tie, L = −R is the skew part of E over sᵢ + sⱼ. One unknown holds L from its diagonal up, and
    # R below. R has no diagonal, so that a small value does not magnify the errors of its v.
    m, _, fixed, _, pairs, null = primals
    u, s, v = factors = _following(*primals)
    row, column = entry_indices(pairs)
    upper, tall = row <= column, u.shape != v.shape
    irregular = ties.has_tie(pairs) | _is_loose(m, null)
    sums, inverse = reciprocal(fixed + fixed.mT, ~(null & null.mT)), reciprocal(fixed, ~null)
    apart, tied = ties.inverse_gaps(fixed, pairs), jnp.where(upper, sums, -sums) / 2
    tied = jnp.where(row == column, 0, tied)
    own = jnp.where(pairs, tied, apart * (sums * jnp.where(upper, fixed, fixed.mT)))
    other = jnp.where(pairs, -tied, apart * (sums * jnp.where(upper, fixed.mT, fixed)))

    def rotations(x: Array) -> tuple[Array, Array]:
        right = jnp.where(row == column, 0, jnp.where(upper, -adjoint(x), x))
        return jnp.where(upper, x, -adjoint(x)), right

    def parts(x: Array) -> list[Array]:
        """The part of x along U in its coordinates, and for a tall matrix the rest."""
        along = adjoint_times(u, x)
        return [along, x - matmul(u, along)] if tall else [along]

    def equation(x: list[Array]) -> list[Array]:
        """Uᴴ·M·V is diagonal and M·V lies along U, and so do their derivatives away from ties."""
        (c, *rest), (left, right) = parts(matmul(m, v)), rotations(x[0])
        c, rest = jnp.where(pairs, c, 0), [jnp.where(null, y, 0) for y in rest]
        # The product's diagonal would lose the derivative of a small value to rounding.
        c = jnp.where((row == column) & ~irregular, s, c)
        inside = matmul(left, c) - matmul(c, right)
        if not tall:
            return [inside]
        return [inside - adjoint_times(x[1], *rest), matmul(x[1], c) - matmul(*rest, right)]

    def phase_of_u(b: Array) -> Array:
        return jnp.where(row == column, scale(b - b.conj(), sums), 0)

    def solve(_: object, b: list[Array]) -> list[Array]:
        inside = scale(b[0], own) + scale(adjoint(b[0]), other) + phase_of_u(b[0])
        return [inside, *(scale(x, inverse) for x in b[1:])]

    def transposed(_: object, b: list[Array]) -> list[Array]:
        inside = scale(b[0], own) + adjoint(scale(b[0], other)) + phase_of_u(b[0])
        return [inside, *(scale(x, inverse) for x in b[1:])]

    moved = matmul(tangents[0], v)
    x, *outside = lax.custom_linear_solve(equation, parts(moved), solve, transposed)
    left, right = rotations(x)
    du, dv = sum(outside, matmul(u, left)), matmul(v, right)
    ds = value_change(m, u, moved, irregular).real
    rephasing = phase_change(v, dv)
    return factors, (du + u * rephasing, ds, dv + v * rephasing)
