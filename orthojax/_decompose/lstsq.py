"""Least squares and the pseudoinverse, from the SVD.

The derivative is Golub and Pereyra's, which is smooth at tied singular values:
dP = −P·dA·P + P·Pᴴ·dAᴴ·(I − A·P) + (I − P·A)·dAᴴ·Pᴴ·P.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Inexact

from orthojax._backend.reductions import total
from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.dtypes import common_dtype, tolerance
from orthojax._core.kernel import kernel
from orthojax._core.linear import linear_map, transpose_from_adjoint, variation
from orthojax._core.nan import nan_unless
from orthojax._core.scalars import reciprocal, scale, scaled_exactly
from orthojax._decompose.svd import singular_factors
from orthojax._dense.parts import adjoint, hermitian_part, skew_part
from orthojax._dense.products import adjoint_times, matmul
from orthojax._dense.rounding import rounding_level


def lstsq(
    a: Operand, b: Operand, /, *, rtol: Operand | None = None
) -> Inexact[Array, "*batch k m"]:
    """Find the `x` that minimizes `‖a @ x − b‖`.

    If `a` is rank deficient, the solution of smallest norm is returned.

    Shapes: `a` (..., n, k), `b` (..., n, m) → (..., k, m).

    Args:
        a: Matrices of shape `(..., n, k)`.
        b: Matrices of shape `(..., n, m)`.
        rtol: The cutoff for small singular values, as in `pinv`.

    Examples:
        >>> print(oj.lstsq([[1, 0], [1, 1], [1, 2]], [[1], [2], [4]]).T.round(3))
        [[0.833 1.5  ]]
    """
    a, b = arguments.matrices("lstsq", "a", a), arguments.matrices("lstsq", "b", b)
    if a.shape[-2] != b.shape[-2]:
        raise ValueError(
            f"lstsq needs equal row counts, but `a` has shape {a.shape} and `b` has {b.shape}."
        )
    return _lstsq(a, b, _cutoff("lstsq", rtol, a=a, b=b))


def pinv(a: Operand, /, *, rtol: Operand | None = None) -> Inexact[Array, "*batch k n"]:
    """Compute the Moore-Penrose pseudoinverse.

    The derivative is that of the pseudoinverse with the same number of singular values kept. It is
    NaN if `rtol` cuts through equal values.

    Shapes: `a` (..., n, k), `rtol` (...) → (..., k, n).

    Args:
        a: Matrices of shape `(..., n, k)`.
        rtol: Singular values below `rtol` times the largest are treated as zero. The default is the
            tolerance of `is_orthogonal`.

    Examples:
        >>> print(oj.pinv([[1, 1], [1, 1]]).round(3))
        [[0.25 0.25]
         [0.25 0.25]]
    """
    a = arguments.matrices("pinv", "a", a)
    return _pinv(a, _cutoff("pinv", rtol, a=a))


def _cutoff(function: str, rtol: Operand | None, **operands: Array) -> Array:
    if rtol is None:
        shape = operands["a"].shape
        arguments.known_sizes(function, "a", shape, shape[-2:])
        rtol = tolerance(max(shape[-2:]), common_dtype(*operands.values()))
    rtol = arguments.non_negative(function, "rtol", rtol)
    arguments.batches(function, **{n: x.shape[:-2] for n, x in operands.items()}, rtol=rtol.shape)
    return rtol


@kernel("(n,k),()", settings=1)
def _pinv(a: Array, rtol: Array) -> Array:
    a, unit = scaled_exactly(a)
    return scale(pseudoinverse(a, truncated_svd(a, rtol)), unit)


@kernel("(n,k),(n,m),()", settings=1)
def _lstsq(a: Array, b: Array, rtol: Array) -> Array:
    a, unit = scaled_exactly(a)
    return scale(minimum_norm_solution(a, b, truncated_svd(a, rtol)), unit)


class TruncatedSVD(NamedTuple):
    """U, the row s, V, and 1/s with zeros for the singular values that do not count."""

    u: Array
    s: Array
    v: Array
    inverted: Array


def truncated_svd(a: Array, rtol: Array) -> TruncatedSVD:
    """The factors of matrices with entries of order 1, without derivatives."""
    u, s, v = singular_factors(lax.stop_gradient(a))
    kept = s >= lax.stop_gradient(rtol).real[..., None, None] * s[..., :1]
    return TruncatedSVD(u, s, v, reciprocal(s, kept))


@jax.custom_jvp
def pseudoinverse(a: Array, factors: TruncatedSVD) -> Array:
    """The matrix P."""
    return matmul(scale(factors.v, factors.inverted), adjoint(factors.u))


@pseudoinverse.defjvp
def _pseudoinverse_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    (a, factors), da = primals, tangents[0]
    p = pseudoinverse(a, factors)
    return p, _at_constant_rank(a, p, da) + _of_dropped(a, p, factors, da)


@jax.custom_jvp
def minimum_norm_solution(a: Array, b: Array, factors: TruncatedSVD) -> Array:
    """P·b. Only the factors applied one after the other leave a small residual."""
    return _by_factors(a, factors, b)


@minimum_norm_solution.defjvp
def _solution_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    # Forming dP first would cost a factor of the condition number: its terms cancel on b.
    (a, b, factors), (da, db, _) = primals, tangents
    x, p = minimum_norm_solution(a, b, factors), pseudoinverse(a, factors)
    u, s, v, inverted = factors
    forward = _Solver(a, p, factors)
    backward = _Solver(adjoint(a), adjoint(p), TruncatedSVD(v, s, u, inverted))
    # The residual too loses fewer digits if it follows x than if it follows P.
    residual = forward.residual(b, variation(b - matmul(a, x)))
    change = forward.solve(db - matmul(da, x) + backward.solve(adjoint_times(da, residual)))
    change += backward.residual(adjoint_times(da, backward.solve(x)))
    return x, change + matmul(_of_dropped(a, p, factors, da), b)


class _Solver(NamedTuple):
    """P and I − A·P as maps, with the values of fixed factors and the derivatives of A and P."""

    a: Array
    p: Array
    fixed: TruncatedSVD

    def solve(self, b: Array) -> Array:
        return _by_factors(self.a, self.fixed, b) + matmul(variation(self.p), b)

    def residual(self, b: Array, change: Array | None = None) -> Array:
        """`change` is the variation of the result, if the caller has a more accurate one."""
        u, kept = self.fixed.u, self.fixed.inverted.mT != 0
        if change is None:
            change = -matmul(self.a, matmul(variation(self.p), b))
            change -= matmul(variation(self.a), matmul(lax.stop_gradient(self.p), b))
        else:
            b = lax.stop_gradient(b)
        along = adjoint_times(u, b)
        if u.shape[-2] != u.shape[-1]:
            return b - matmul(u, scale(along, kept)) + change
        # A square U spans everything, so at full rank the residual is exactly zero.
        return matmul(u, scale(along, ~kept)) + scale(change, ~kept.all(-2, keepdims=True))


def _by_factors(a: Array, factors: TruncatedSVD, b: Array) -> Array:
    """P·b, with one step of refinement, which takes out most of the error of the factors."""

    def solve(b: Array) -> Array:
        return matmul(factors.v, scale(adjoint_times(factors.u, b), factors.inverted.mT))

    x = solve(b)
    return x + solve(b - matmul(lax.stop_gradient(a), x))


def _at_constant_rank(a: Array, p: Array, da: Array) -> Array:
    """Golub and Pereyra's dP."""
    change = _through(p, a, da) + adjoint(_through(adjoint(p), adjoint(a), adjoint(da)))
    return change - _chain(p, da, p)


def _of_dropped(a: Array, p: Array, factors: TruncatedSVD, da: Array) -> Array:
    """What dP gains from the dropped part D = A − A·P·A, which the formula takes for zero.

    With Y for the formula's result, the whole dP solves
    dP − P·Pᴴ·dP·D·Dᴴ − Dᴴ·D·dP·Pᴴ·P = Y + P·Pᴴ·P·dA·Dᴴ + Dᴴ·dA·P·Pᴴ·P.
    A first derivative takes the solution in the basis of the factors. A second needs the equation,
    since tied vectors have no derivative.
    """
    u, s, v, inverted = factors
    mixed, kept = (inverted == 0) != (inverted.mT == 0), inverted + inverted.mT
    high, low = jnp.maximum(s, s.mT), jnp.minimum(s, s.mT)
    # A cutoff within a tie leaves no derivative.
    weight = low * kept * kept * nan_unless(~mixed | (high - low > rounding_level(high)), s)

    def weighted(x: Array) -> Array:
        apart, added = (weight * reciprocal(y, mixed) for y in (high - low, high + low))
        return scale(hermitian_part(x), apart) - scale(skew_part(x), added)

    def in_basis(da: Array) -> Array:
        return matmul(matmul(v, weighted(adjoint(adjoint_times(u, matmul(da, v))))), adjoint(u))

    def its_adjoint(w: Array) -> Array:
        return matmul(matmul(u, adjoint(weighted(adjoint_times(v, matmul(w, u))))), adjoint(v))

    def by_equation(da: Array) -> Array:
        drops = total((inverted == 0).astype(jnp.int32)) > 0
        d, ph = scale(a - _chain(a, p, a), drops), adjoint(p)

        def both_sides(y: Array, z: Array) -> Array:
            first, second = _chain(y, z, adjoint(d)), _chain(adjoint(d), z, y)
            return _chain(p, ph, first) + _chain(second, ph, p)

        def solve(y: Array) -> Array:
            ratio = jnp.where(mixed, low * kept, 0) ** 2
            inside = scale(adjoint_times(v, matmul(y, u)), ratio * reciprocal(1 - ratio))
            return y + matmul(matmul(v, inside), adjoint(u))

        plain, transposed = _at_constant_rank(a, p, da), transpose_from_adjoint(solve)
        whole = lax.custom_linear_solve(
            lambda y: y - both_sides(y, d),
            plain + both_sides(p, da),
            lambda _, y: solve(y),
            lambda _, y: transposed(y),
        )
        return whole - plain

    return linear_map(in_basis, its_adjoint, da, result=p, differentiable=by_equation)


def _chain(a: Array, b: Array, c: Array) -> Array:
    """a·b·c for shapes k×n, n×k and k×n, through the smaller square."""
    if a.shape[-2] <= a.shape[-1]:
        return matmul(matmul(a, b), c)
    return matmul(a, matmul(b, c))


def _through(p: Array, a: Array, da: Array) -> Array:
    """P·Pᴴ·dAᴴ·(I − A·P)."""
    term = _chain(p, adjoint(p), adjoint(da))
    return term - _chain(term, a, p)
