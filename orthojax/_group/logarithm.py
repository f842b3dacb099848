"""The logarithm of orthogonal matrices."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Inexact

from orthojax._backend import thresholds
from orthojax._backend.reductions import total
from orthojax._closed import quaternions, rotations
from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.dtypes import as_complex, tolerance
from orthojax._core.entries import Matrix, entrywise
from orthojax._core.kernel import kernel
from orthojax._core.linear import transpose_from_adjoint
from orthojax._core.nan import is_finite, nan_unless
from orthojax._dense.hermitian import diagonalize
from orthojax._dense.parts import adjoint, entry_indices, skew_part
from orthojax._dense.products import inner, matmul
from orthojax._group.exponential import exponential
from orthojax._group.planes import planes
from orthojax._polar.factor import reorthogonalize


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
        inside = inner(vectors, matmul(as_complex(c), vectors)) * factor
        result = matmul(matmul(vectors, inside), adjoint(vectors))
        return skew_part(result if jnp.iscomplexobj(q) else result.real)

    transpose = transpose_from_adjoint(lambda c: multiply(factor.conj(), c))
    dexp = jax.linearize(exponential, a)[1]
    return lax.custom_linear_solve(
        lambda e: skew_part(inner(q, dexp(e))),
        skew_part(inner(q, dq)),
        solve=lambda _, c: multiply(factor, c),
        transpose_solve=lambda _, c: transpose(c),
    )
