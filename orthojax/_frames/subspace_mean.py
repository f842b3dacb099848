"""The leading eigenspace of a weighted sum of projectors, without forming an n×n matrix."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend.reductions import largest
from orthojax._core.dtypes import tolerance
from orthojax._core.kinks import smooth_where
from orthojax._core.linear import transpose_from_adjoint
from orthojax._core.nan import is_finite, nan_unless
from orthojax._core.scalars import reciprocal, scale
from orthojax._decompose.methods import eigenpairs, reduced_qr
from orthojax._dense.norms import column_norms
from orthojax._dense.parts import adjoint, hermitian_part
from orthojax._dense.products import inner, matmul
from orthojax._frames.subspaces import normal_part, turn_towards
from orthojax._group.means import scaled_terms
from orthojax._polar.newton_schulz import polish


def subspace_mean(x: Array, weights: Array) -> Array:
    """The mean of tall frames along axis −3, as its frame nearest to the one of largest weight."""
    *batch, count, n, k = x.shape
    x, weights = scaled_terms(x, weights)
    order = lax.broadcasted_iota(jnp.int32, weights.shape, x.ndim - 3)
    heaviest = order == jnp.argmax(weights.real, -3, keepdims=True).astype(jnp.int32)
    columns = jnp.moveaxis(x, -3, -2).reshape(*batch, n, count * k)
    row = jnp.broadcast_to(weights, (*batch, count, 1, k)).reshape(*batch, 1, count * k)
    u, values, _ = _leading(columns, row, k)
    valid = is_finite(columns) & is_finite(row)
    least, error = values[..., -k:][..., :1], tolerance(n, u.dtype) * largest(jnp.abs(values))
    apart = (least > values[..., :-k] + error).all(-1, keepdims=True)
    if values.shape[-1] < n:
        # Outside the span of the columns the eigenvalues are zero, which must not be the larger.
        valid &= least >= -error
        apart &= least > error
    # Its columns get back the unit length that `scaled_terms` took from them.
    first = jnp.where(heaviest, x, 0).sum(-3)
    first = scale(first, reciprocal(largest(column_norms(first))))
    turn, _, isolated = turn_towards(inner(first, u))
    frame = smooth_where(apart & isolated, polish(matmul(u, turn)))
    return frame * nan_unless(valid, frame)


def _times(columns: Array, row: Array, u: Array) -> Array:
    """C·U for C = B·diag(row)·Bᴴ."""
    return matmul(columns, row.mT * inner(columns, u))


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _leading(columns: Array, row: Array, k: int) -> tuple[Array, Array, Array]:
    """The k leading eigenvectors of C, and the eigenpairs of C on the span of B's columns.

    The derivative of the first omits the rotation within their span, and the others have none.
    """
    n, width = columns.shape[-2:]
    if isinstance(width, int) and width < n:
        basis, r = reduced_qr(columns)
        values, vectors = eigenpairs(hermitian_part(matmul(r * row, adjoint(r))))
        vectors = matmul(basis, vectors)
    else:
        values, vectors = eigenpairs(hermitian_part(matmul(columns * row, adjoint(columns))))
    return vectors[..., -k:], values, vectors


@_leading.defjvp
def _leading_jvp(
    k: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array, Array], tuple[Array, Array, Array]]:
    # With P the projector off U's span: dU·(UᴴCU) − P·C·P·dU = P·dC·U.
    u, values, vectors = results = _leading(*primals, k)
    image, change = jax.jvp(lambda b, w: _times(b, w, u), primals, tangents)
    own, others, rest = values[..., -k:], values[..., :-k].mT, vectors[..., :-k]
    gaps = own - others

    def equation(z: Array) -> Array:
        return matmul(z, inner(u, image)) - normal_part(u, _times(*primals, normal_part(u, z)))

    def solve(b: Array) -> Array:
        # Outside the span of the columns, C is zero.
        inside = scale(inner(rest, b), reciprocal(gaps) - reciprocal(own))
        return scale(b, reciprocal(own)) + matmul(rest, inside)

    transpose = transpose_from_adjoint(solve)
    du = lax.custom_linear_solve(
        equation, normal_part(u, change), lambda _, b: solve(b), lambda _, b: transpose(b)
    )
    return results, (du, jnp.zeros_like(values), jnp.zeros_like(vectors))
