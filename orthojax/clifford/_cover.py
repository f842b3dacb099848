"""Between Pin(n) and the orthogonal matrices, in O(n²·2ⁿ) operations an item."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from orthojax._backend.reductions import largest, total
from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.dtypes import as_complex, tolerance
from orthojax._core.kernel import kernel
from orthojax._core.loops import fold
from orthojax._core.nan import nan_unless, taint, tainted
from orthojax._core.scalars import is_zero, phase, scaled_exactly
from orthojax._decompose.eigh import phases
from orthojax._dense.hermitian import diagonalize
from orthojax._dense.parts import (
    adjoint,
    batched_eye,
    diagonal,
    entry_indices,
    skew_part,
    squared_norm,
    unit_rows,
)
from orthojax._dense.products import matmul
from orthojax._dense.reflections import reflections_of
from orthojax._group.exponential import exponential
from orthojax._group.logarithm import logarithm, logarithm_change
from orthojax._polar.factor import reorthogonalize
from orthojax.clifford._algebra import (
    bivector_times,
    blade_times,
    check_dimension,
    dimension,
    grades,
    multivectors,
    signed,
    vector_times,
    with_axes,
)


def from_vectors(v: Operand, /) -> Float[Array, "*batch 2ⁿ"]:
    """Compute the geometric product of the rows of `v`, after scaling each to unit length.

    A row of zeros is skipped. `to_matrix(from_vectors(v))` equals `householder.product(v)`.

    Shapes: `v` (..., r, n) → (..., 2ⁿ).

    Examples:
        >>> print(oj.clifford.from_vectors([[1, 0], [3, 4]]).round(3) + 0)
        [0.6 0.  0.  0.8]
    """
    v = arguments.matrices("clifford.from_vectors", "v", v, real=True)
    check_dimension("clifford.from_vectors", "v", v.shape[-1])
    return _from_vectors(v)


def to_matrix(s: Operand, /) -> Float[Array, "*batch n n"]:
    """Return the orthogonal matrix of the map `x ↦ ±s·x·s⁻¹`, with the minus sign if `s` is odd.

    `s` and `−s` give the same matrix. `s` is normalized first, and zero gives NaN. The result is
    orthogonal even if rounding errors have moved `s` away from Pin(n).

    Shapes: `s` (..., 2ⁿ) → (..., n, n).

    Examples:
        >>> print(oj.clifford.to_matrix([2, 0, 0, -1]).round(3))
        [[ 0.6 -0.8]
         [ 0.8  0.6]]
    """
    return _to_matrix(multivectors("clifford.to_matrix", "s", s))


def from_matrix(q: Operand, /) -> Float[Array, "*batch 2ⁿ"]:
    """Return one of the two elements of Pin(n) that `to_matrix` maps to the orthogonal `q`.

    `q` may have either determinant. The sign is chosen so that the scalar part is positive. Where
    the scalar part is zero, as for rotations by π and for reflections, the largest entry is
    positive. The result is smooth in `q`, except where this sign jumps. There the derivative is
    that of the element that is returned.

    A `q` that is not orthogonal is first replaced by its nearest orthogonal matrix.

    Shapes: `q` (..., n, n) → (..., 2ⁿ).

    Examples:
        >>> print(oj.clifford.from_matrix([[1, 0], [0, -1]]).round(3) + 0)  # a reflection
        [0. 0. 1. 0.]
    """
    return _from_matrix(_square("clifford.from_matrix", "q", q))


def exp(a: Operand, /) -> Float[Array, "*batch 2ⁿ"]:
    """Compute the element `exp(½ Σ_{i<j} A[i, j]·eᵢeⱼ)` of Spin(n), for the skew part A of `a`.

    `to_matrix(exp(a))` equals `expm(a)`. A rotation by 2π in one plane gives −1.

    Shapes: `a` (..., n, n) → (..., 2ⁿ).

    Examples:
        >>> print(oj.clifford.exp(oj.hat([2 * jnp.pi])).round(3) + 0)
        [-1.  0.  0.  0.]
    """
    return _exp(_square("clifford.exp", "a", a))


def log(s: Operand, /) -> Float[Array, "*batch n n"]:
    """Find a skew matrix A with `exp(A) == s`, sign included, for `s` in Spin(n) with n ≥ 2.

    A is `logm(to_matrix(s))` if that gives the right sign. Otherwise its largest angle θ is
    replaced by θ − 2π. If the plane of that angle is not unique, as for `s = −1`, one plane is
    chosen and the derivative is NaN. An odd `s` gives NaN.

    Shapes: `s` (..., 2ⁿ) → (..., n, n).

    Examples:
        >>> print(oj.vee(oj.clifford.log(oj.clifford.exp(oj.hat([5.0])))).round(3))
        [5.]
    """
    s = multivectors("clifford.log", "s", s)
    if dimension(s) < 2:
        raise ValueError(
            f"clifford.log needs multivectors of length 4 or more, but `s` has shape {s.shape}."
        )
    return _log(s)


def _square(function: str, name: str, value: Operand) -> Array:
    m = arguments.square(function, name, value, real=True)
    check_dimension(function, name, m.shape[-1])
    return m


def _one(m: Array) -> Array:
    """The multivector 1, for each matrix of n columns."""
    return batched_eye(m, (*m.shape[:-2], 1, 2 ** m.shape[-1]))[..., 0, :]


def _rows_times(v: Array, s: Array) -> Array:
    """v₀·v₁·…·s, normalized, for rows with entries of order 1."""
    rows = jnp.moveaxis(unit_rows(v), -2, 0)
    ones = is_zero(largest(jnp.abs(rows), (-1,))).astype(v.dtype)

    def step(row: tuple[Array, Array], s: Array) -> Array:
        return row[0] * s + vector_times(row[1], s)

    return unit_rows(fold(step, s, (ones, rows), reverse=True, few=len(rows) <= v.shape[-1]))


@kernel("(r,n)")
def _from_vectors(v: Array) -> Array:
    return _rows_times(scaled_exactly(v, (-1,))[0], _one(v)) if v.size else _one(v)


@kernel("(b)", propagates_nan=True)
def _to_matrix(s: Array) -> Array:
    # With its odd part negated, s·eⱼ = Σᵢ Q[i, j]·eᵢ·s. And the eᵢ·s are orthonormal.
    s = unit_rows(scaled_exactly(s, (-1,))[0])
    s = s * nan_unless(~is_zero(total(s * s, (-1,))), s)
    images = with_axes(signed(s, (-1) ** grades(dimension(s))), on_left=False)
    return reorthogonalize(matmul(with_axes(s), images.mT))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _lift(q: Array, squared: bool) -> Array:
    """An element over q of either sign, or its square, which is one for both signs."""
    rows, r = reflections_of(q)
    mirrors, s = diagonal(r)[..., 0, :] < 0, _one(q)
    for _ in range(1 + squared):
        s = _rows_times(rows, blade_times(mirrors, s))
    return s


@_lift.defjvp
def _lift_jvp(squared: bool, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # ds = ½·B·s for the bivector B of dQ·Qᵀ.
    (q,), s = primals, _lift(*primals, squared)
    turn = skew_part(matmul(*tangents, q.mT))
    turn = turn + matmul(matmul(q, turn), q.mT) if squared else turn
    return s, bivector_times(turn / 2, s)


@kernel("(n,n)")
def _from_matrix(q: Array) -> Array:
    if not q.size:
        return _one(q)
    s = _lift(reorthogonalize(q), False)
    clear = jnp.abs(s[..., :1]) > tolerance(q.shape[-1], q.dtype)
    return s * jnp.where(clear, phase(s[..., :1]), phases(s[..., None])[..., 0])


@kernel("(n,n)")
def _exp(a: Array) -> Array:
    if not a.size:
        return _one(a)
    half = exponential(a / 2)
    return tainted(_lift(half, True), taint(half))


@kernel("(b)", propagates_nan=True)
def _log(s: Array) -> Array:
    return _branch(_to_matrix(s), scaled_exactly(s, (-1,))[0])


@jax.custom_jvp
def _branch(q: Array, s: Array) -> Array:
    """The logarithm of q whose lift has the sign of s."""
    a = logarithm(q)
    other_sign = total(_exp(a) * s, (-1,))[..., None] < 0
    # The identity has no plane of its own, and takes that of the first two axes.
    row, column = entry_indices(a)
    scaled = scaled_exactly(a)[0]
    first = jnp.where(row + column == 1, row - column, 0).astype(a.dtype)
    scaled = jnp.where(is_zero(squared_norm(scaled)), first, scaled)
    z = diagonalize(-1j * as_complex(scaled))[1][..., -1:]
    plane = -2 * skew_part(matmul(z, adjoint(z)).imag)
    return a - jnp.where(other_sign, 2 * jnp.pi * plane, 0)


@_branch.defjvp
def _branch_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    a = _branch(*primals)
    return a, logarithm_change(a, primals[0], tangents[0])
