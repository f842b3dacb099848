"""The QR factorization."""

from __future__ import annotations

import functools
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Inexact

from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.dtypes import epsilon, tolerance
from orthojax._core.kernel import kernel
from orthojax._core.linear import linear_map
from orthojax._core.scalars import magnitude, phase, scale, scaled_exactly
from orthojax._core.undefined import first_order_only, nudged, undefined
from orthojax._decompose.cholesky_qr import dependent_columns, from_first, q_derivative
from orthojax._decompose.methods import qr_by_reflections, reduced_qr
from orthojax._dense.parts import (
    adjoint,
    batched_eye,
    column_norms,
    diagonal,
    entry_indices,
    hermitian_part,
    skew_part,
)
from orthojax._dense.products import adjoint_times, matmul, outer


class QR(NamedTuple):
    """The result of `qr`: an orthogonal factor `q` and an upper triangular factor `r`."""

    q: Inexact[Array, "*batch n r"]
    r: Inexact[Array, "*batch r k"]


def qr(
    m: Operand, /, *, mode: Literal["reduced", "complete"] = "reduced", invariant: bool = False
) -> QR:
    """Factor `m = q @ r`, where `r` is upper triangular with a real, non-negative diagonal.

    `q` is orthogonal whatever the rank of `m`. If a column of `m` depends on earlier ones, up to
    rounding, the derivatives of the columns of `q` and the rows of `r` are NaN from there on. Use
    `spectral.truncate` to cut a matrix to a low rank, and `polar` for an orthogonal factor whose
    derivative needs no order of the columns.

    With `mode="complete"`, the extra columns of `q` are one choice among many. They are
    discontinuous where a pivot changes sign, as for `[[t], [1]]` at t = 0.

    Shapes: `m` (..., n, k) → `q` (..., n, r), `r` (..., r, k), with r = min(n, k) or n.

    Args:
        m: Matrices of shape `(..., n, k)`.
        mode: With `"reduced"`, `q` has min(n, k) columns. With `"complete"`, it has n.
        invariant: State that the loss uses the rows of `r`, from the first dependent column on,
            only through their Gram matrix, as a square-root filter does. Its first derivative is
            then finite at any rank. Those rows change below the diagonal too, so do not cut them
            with `triu`.

    Examples:
        >>> print(oj.qr([[3, 0], [4, 5]]).r.round(3))
        [[5. 4.]
         [0. 3.]]
    """
    arguments.option("qr", "mode", mode, ("reduced", "complete"))
    invariant = arguments.flag("qr", "invariant", invariant)
    return _qr(arguments.matrices("qr", "m", m), mode=mode, invariant=invariant)


@kernel("(n,k)")
def _qr(m: Array, *, mode: str, invariant: bool) -> QR:
    *batch, n, k = m.shape
    rank, width = min(n, k), n if mode == "complete" else min(n, k)
    if not m.size:
        return QR(batched_eye(m, (*batch, n, width)), m[..., :width, :])
    x, units = scaled_exactly(m, (-2,))
    q, r = _factor(lax.stop_gradient(x), width)
    # An invariant loss cancels terms of size 1/pivot, and needs some digits left.
    level = max(tolerance(n, m.dtype), epsilon(m) ** 0.75 * invariant)
    dependent = dependent_columns(q[..., :rank], x[..., :rank], level)
    # Its second derivative cancels terms of size 1/pivot², in the units of the whole matrix.
    pivots = diagonal(r[..., :rank, :rank]).real / units[..., :rank]
    fragile = dependent | (pivots <= 6 * epsilon(m) ** 0.5 * magnitude(m))
    q, r = _following(x, q, r, dependent, fragile, invariant)
    late, (row, column) = _padded(from_first(dependent), width, "edge"), entry_indices(r)
    offsets = epsilon(m) * jnp.maximum(column_norms(x), epsilon(m) ** 2)
    r = nudged(r, jnp.where(late.mT & (row == column), offsets, 0).astype(r.dtype))
    r = r if invariant else undefined(r, late.mT & (row <= column))
    return QR(undefined(q, late), scale(r, 1 / units))


def _factor(m: Array, width: int) -> tuple[Array, Array]:
    rank = min(m.shape[-2:])
    # The derivative of a complete Q relies on our own choice of reflections.
    q, r = qr_by_reflections(m, width) if width > rank else reduced_qr(m)
    signs = _padded(phase(diagonal(r[..., :rank, :rank])), width, constant_values=1)
    return q * signs, _triangle(r * adjoint(signs))


def _padded(row: Array, width: int, mode: str = "constant", **options: int) -> Array:
    return jnp.pad(row, [(0, 0)] * (row.ndim - 1) + [(0, width - row.shape[-1])], mode, **options)


def _triangle(r: Array) -> Array:
    row, column = entry_indices(r)
    return jnp.where(row == column, r.real.astype(r.dtype), jnp.triu(r))


@functools.partial(jax.custom_jvp, nondiff_argnums=(5,))
def _following(
    m: Array, q: Array, r: Array, dependent: Array, fragile: Array, invariant: bool
) -> tuple[Array, Array]:
    """The given factors of m, with the derivatives by which they follow it."""
    return q, r


@_following.defjvp
def _following_jvp(
    invariant: bool, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    m, dm, dependent, rank = primals[0], tangents[0], primals[3], min(primals[0].shape[-2:])
    q, r = _following(*primals, invariant)
    dq = q_derivative(q[..., :rank], m[..., :rank], dm[..., :rank], dependent)
    if (width := q.shape[-1]) > rank:
        # The last columns are those of the reflections, which depend on the first columns alone.
        rest = jax.jvp(lambda q: qr_by_reflections(q, width)[0], (q[..., :rank],), (dq,))[1]
        dq = jnp.concatenate([dq, rest[..., rank:]], axis=-1)
    if not invariant:
        return (q, r), (dq, _triangle(adjoint_times(dq, m) + adjoint_times(q, dm)))
    # R = QᴴM has the Gram matrix of M to first order, but a dependent column leaves the triangle.
    late = _padded(from_first(primals[4]), width, "edge").mT
    along = adjoint_times(q, first_order_only(dm, m, late[..., -1:, :]))
    return (q, r), (
        dq,
        jnp.where(late, along, adjoint_times(q, dm)) - _rotation_of_rows(adjoint_times(q, dq), r),
    )


def _rotation_of_rows(omega: Array, r: Array) -> Array:
    """Ω·R for a skew Ω, which is huge where a pivot is small.

    A loss that uses the Gram matrix of some rows gives their rotation a cotangent that is only
    rounding. Reverse mode takes that as zero, and so loses no digits to the pivot.
    """

    def its_adjoint(w: Array) -> Array:
        found, terms = skew_part(outer(w, r)), hermitian_part(outer(jnp.abs(w), jnp.abs(r)))
        return jnp.where(jnp.abs(found) < 2 * tolerance(r.shape[-1], r.dtype) * terms, 0, found)

    return linear_map(lambda x: matmul(skew_part(x), r), its_adjoint, omega, result=r)
