"""Applying a pseudoinverse through its SVD, with derivatives that need no singular vectors.

The derivative is Golub and Pereyra's, which is smooth at tied singular values:
dP = −P·dA·P + P·Pᴴ·dAᴴ·(I − A·P) + (I − P·A)·dAᴴ·Pᴴ·P.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend.reductions import total
from orthojax._core.linear import linear_map, transpose_from_adjoint, variation
from orthojax._core.nan import nan_unless
from orthojax._core.scalars import reciprocal, scale
from orthojax._decompose.svd import singular_factors
from orthojax._dense.parts import adjoint, hermitian_part, skew_part
from orthojax._dense.products import inner, matmul
from orthojax._dense.rounding import rounding_level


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
    change = forward.solve(db - matmul(da, x) + backward.solve(inner(da, residual)))
    change += backward.residual(inner(da, backward.solve(x)))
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
        along = inner(u, b)
        if u.shape[-2] != u.shape[-1]:
            return b - matmul(u, scale(along, kept)) + change
        # A square U spans everything, so at full rank the residual is exactly zero.
        return matmul(u, scale(along, ~kept)) + scale(change, ~kept.all(-2, keepdims=True))


def _by_factors(a: Array, factors: TruncatedSVD, b: Array) -> Array:
    """P·b, with one step of refinement, which takes out most of the error of the factors."""

    def solve(b: Array) -> Array:
        return matmul(factors.v, scale(inner(factors.u, b), factors.inverted.mT))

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
        return matmul(matmul(v, weighted(adjoint(inner(u, matmul(da, v))))), adjoint(u))

    def its_adjoint(w: Array) -> Array:
        return matmul(matmul(u, adjoint(weighted(inner(v, matmul(w, u))))), adjoint(v))

    def by_equation(da: Array) -> Array:
        drops = total((inverted == 0).astype(jnp.int32)) > 0
        d, ph = scale(a - _chain(a, p, a), drops), adjoint(p)

        def both_sides(y: Array, z: Array) -> Array:
            first, second = _chain(y, z, adjoint(d)), _chain(adjoint(d), z, y)
            return _chain(p, ph, first) + _chain(second, ph, p)

        def solve(y: Array) -> Array:
            ratio = jnp.where(mixed, low * kept, 0) ** 2
            inside = scale(inner(v, matmul(y, u)), ratio * reciprocal(1 - ratio))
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
