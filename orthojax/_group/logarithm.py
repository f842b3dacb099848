"""The logarithm of orthogonal matrices.

In the eigenbasis of Q's Hermitian part, whose eigenvalues are cos θ, let K be Q's skew part. The
logarithm is K·θ/sin θ. That factor is smooth in cos θ, so mixed eigenvectors of close angles do no
harm, except near half turns. There it is πJ − K·(π − θ)/sin θ, for the polar factor J of K.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Inexact

from orthojax._backend import thresholds
from orthojax._backend.reductions import largest, total
from orthojax._closed import quaternions, rotations
from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.dtypes import as_complex, epsilon, tolerance
from orthojax._core.entries import Matrix, entrywise
from orthojax._core.kernel import kernel
from orthojax._core.linear import transpose_from_adjoint
from orthojax._core.nan import is_finite, nan_unless
from orthojax._core.scalars import scale
from orthojax._decompose.methods import eigenpairs
from orthojax._dense.hermitian import diagonalize
from orthojax._dense.parts import (
    adjoint,
    entry_indices,
    eye_like,
    fixed_perturbation,
    hermitian_part,
    skew_part,
)
from orthojax._dense.products import adjoint_times, matmul
from orthojax._group.exponential import exponential
from orthojax._polar.factor import reorthogonalize
from orthojax._polar.skew_sign import skew_sign


def logm(q: Operand, /) -> Inexact[Array, "*batch n n"]:
    """Compute the principal logarithm of an orthogonal matrix.

    The result is the skew matrix with rotation angles of at most π that `expm` maps to `q`. It is
    real if `q` is real. A real `q` of determinant −1 gives NaN.

    At an angle of π the logarithm jumps. One of its values is returned, with the derivative of that
    branch, as `arctan2` does. If one angle is π and another −π, there is no such branch, and the
    derivative is NaN. For a real `q`, that is when two planes turn by π. `squared_distance` still
    has a gradient there.

    A `q` that is not orthogonal is first replaced by its nearest orthogonal matrix.

    Shapes: `q` (..., n, n) → (..., n, n).

    Examples:
        >>> print(oj.vee(oj.logm([[0, -1], [1, 0]])).round(3))  # a rotation by 90°
        [1.571]
    """
    return _logm(arguments.square("logm", "q", q))


@kernel("(n,n)", propagates_nan=True)
def _logm(q: Array) -> Array:
    return logarithm(reorthogonalize(q))


def logarithm(q: Array) -> Array:
    """`logm` for orthogonal matrices of a working dtype."""
    if thresholds.has_closed_form(q.shape, q.dtype):
        return entrywise(_by_formula, 2)(q)
    return _by_planes(q) if q.size else q


def _by_formula(q: Matrix) -> Matrix:
    if len(q) == 3:
        return rotations.hat(quaternions.matrix_to_rotvec(q))
    sine, cosine = q[1][0] - q[0][1], q[0][0] + q[1][1]
    return rotations.hat([jnp.arctan2(sine, cosine) * nan_unless(sine**2 + cosine**2 > 2, sine)])


@jax.custom_jvp
def _by_planes(q: Array) -> Array:
    basis, inside, _, far = planes(q, everywhere=False)
    valid = is_finite(q)
    if not jnp.iscomplexobj(q):
        valid &= total(far.astype(jnp.int32)) % 2 == 0
    return skew_part(matmul(matmul(basis, inside), adjoint(basis))) * nan_unless(valid, q)


@_by_planes.defjvp
def _by_planes_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    a = _by_planes(*primals)
    return a, logarithm_change(a, *primals, *tangents)


def logarithm_change(a: Array, q: Array, dq: Array) -> Array:
    """The change of a logarithm a of q. Its largest angle and the next add up to at most 2π.

    This solves Qᴴ·dexp(dA) = QᴴdQ. In A's eigenbasis the left side multiplies each entry by
    e^(−iδ/2)·sinc(δ/2), for the difference δ of two angles. That is 1 at ties, and 0 at δ = 2π,
    where there is no derivative.
    """
    angles, vectors = diagonalize(-1j * as_complex(lax.stop_gradient(a)))
    half = (angles.mT - angles) / 2
    if not jnp.iscomplexobj(q):
        # A real change has nothing between the two eigenvectors of one plane, and near a half turn
        # the factor would magnify that entry's rounding. It takes its neighbour's instead.
        row, column = entry_indices(half)
        nearer = half[..., :1, -2:-1] if q.shape[-1] > 1 else half
        half = jnp.where(abs(row - column) == q.shape[-1] - 1, jnp.sign(half) * abs(nearer), half)
    sinc = jnp.sinc(half / jnp.pi)
    size = nan_unless(sinc > tolerance(q.shape[-1], q.dtype), sinc) / sinc
    factor = lax.complex(size * jnp.cos(half), size * jnp.sin(half))

    def multiply(factor: Array, c: Array) -> Array:
        inside = adjoint_times(vectors, matmul(as_complex(c), vectors)) * factor
        result = matmul(matmul(vectors, inside), adjoint(vectors))
        return skew_part(result if jnp.iscomplexobj(q) else result.real)

    transpose = transpose_from_adjoint(lambda c: multiply(factor.conj(), c))
    dexp = jax.linearize(exponential, a)[1]
    return lax.custom_linear_solve(
        lambda e: skew_part(adjoint_times(q, dexp(e))),
        skew_part(adjoint_times(q, dq)),
        solve=lambda _, c: multiply(factor, c),
        transpose_solve=lambda _, c: transpose(c),
    )


# The cosines between which to part the two formulas. Both are well conditioned there.
_LOWEST, _HIGHEST = -0.9, -0.3


class Planes(NamedTuple):
    """The eigenbasis, and in it the logarithm and J."""

    basis: Array
    logarithm: Array
    quarter_turn: Array
    far: Array  # a row that marks the directions near half turns


def planes(q: Array, *, everywhere: bool) -> Planes:
    """Take q apart, without derivatives. J covers the far directions, or all if `everywhere`.

    Where a real q has an odd number of far or of near directions, one of them is in no plane,
    and J and the logarithm are zero on it.
    """
    cosines, basis = eigenpairs(hermitian_part(q))
    sines = skew_part(adjoint_times(basis, matmul(skew_part(q), basis)))
    far = cosines < widest_gap(cosines)
    # A nudge at the level of rounding pairs up exact half turns; complex ones go to +π.
    if jnp.iscomplexobj(q):
        nudge = 1j * tolerance(q.shape[-1], q.dtype) / 4 * eye_like(q)
    else:
        nudge = epsilon(q) / q.shape[-1] * skew_part(fixed_perturbation(q, 0))
    covered = far == far.mT if everywhere else far & far.mT
    # The cosines bound the least sine, unless it is lost in their rounding.
    room = 1 - (largest(jnp.abs(cosines)) if everywhere else largest(jnp.maximum(-cosines, 0)))
    known = room > 4 * tolerance(q.shape[-1], q.dtype)
    least = jnp.where(known, jnp.sqrt(jnp.abs(room) / (2 * q.shape[-1])), epsilon(q) ** 2)
    quarter_turn = skew_sign(jnp.where(covered, sines + nudge, 0), least)

    angles = jnp.arccos(jnp.clip(jnp.where(far, -cosines, cosines), -1, 1))
    ratios = jnp.where(far, -1, jnp.ones_like(angles)) / jnp.sinc(angles / jnp.pi)
    logarithm = scale(sines, (ratios + ratios.mT) / 2) + jnp.pi * scale(quarter_turn, far)
    return Planes(basis, logarithm, quarter_turn, far)


def widest_gap(cosines: Array) -> Array:
    """The middle of the widest gap between ascending cosines, within the allowed range."""
    sides = [(0, 0)] * (cosines.ndim - 1) + [(1, 1)]
    ends = [(0, 0)] * (cosines.ndim - 1) + [(-1, 1)]
    edges = jnp.clip(jnp.pad(cosines, sides, constant_values=ends), _LOWEST, _HIGHEST)
    below, widths = edges[..., :-1], jnp.diff(edges)
    widest = jnp.argmax(widths, -1, keepdims=True).astype(jnp.int32) == entry_indices(widths)[1]
    return total(jnp.where(widest, below + widths / 2, 0), (-1,))
