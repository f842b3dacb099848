"""Which method factorizes which matrices. All take entries of order 1, and have no derivatives.

| Factorization | On a CPU                              | On an accelerator                        |
|---------------|---------------------------------------|------------------------------------------|
| QR            | our reflections, up to 144 entries    | the batched reflections, or Cholesky QR  |
| SVD           | a polar factor and eigh, to 4 columns | the same, once a side is longer than 32  |
|               | Jacobi to 3×3, unless real and square | Jacobi rotations, up to 3×3              |

For a long batch of real matrices, a CPU's own SVD goes up to 8 columns. The library's routine takes
all other sizes, and on a CPU a batch of only a few matrices. It would gather a matrix whose rows
are split over devices, so under a mesh a very tall matrix takes Cholesky QR or a polar factor,
which sum only small squares.
"""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend import thresholds
from orthojax._backend.platform import batch_length, by_platform, folds_vmap, mesh_of
from orthojax._backend.reductions import total
from orthojax._core.dtypes import tolerance
from orthojax._core.loops import any_in_batch
from orthojax._core.nan import is_finite
from orthojax._core.scalars import abs2
from orthojax._decompose.cholesky_qr import cholesky_pass
from orthojax._dense import jacobi, lapack
from orthojax._dense.hermitian import diagonalize, is_long_batch
from orthojax._dense.parts import adjoint, batched_eye, diagonal, entry_indices, hermitian_part
from orthojax._dense.products import adjoint_times, matmul
from orthojax._dense.reflections import factor_by_library, reflect_staircase, triangularize
from orthojax._polar.factor import polar_factor
from orthojax._polar.newton_schulz import polish, polish_if_needed


def qr_by_reflections(m: Array, width: int) -> tuple[Array, Array]:
    """`width` columns of Q, and R, with any signs."""
    rows, r = triangularize(m)
    q = reflect_staircase(rows, batched_eye(m, (*m.shape[:-1], width)))
    # The reflections add their terms one by one, which loses digits on long columns.
    return polish(q), r.mT[..., :width, :]


@folds_vmap
def reduced_qr(m: Array) -> tuple[Array, Array]:
    """The reduced Q and R, with any signs."""
    if _may_split_rows(m):
        return qr_by_cholesky(m, rescue=_qr_by_sums)
    rank = min(m.shape[-2:])
    small = m.shape[-2] * m.shape[-1] <= thresholds.HOUSEHOLDER_QR**2
    own = small and batch_length(m) >= thresholds.FEW_MATRICES
    cpu = (lambda m: qr_by_reflections(m, rank)) if own else _qr_by_library
    return by_platform(m, cpu=cpu, accelerator=_batched_qr)


@folds_vmap
def tall_svd(m: Array) -> tuple[Array, Array, Array]:
    """U, the descending singular values as a row, and V, with any phases."""
    if _may_split_rows(m):
        return _svd_by_polar_factor(m)
    n, k = m.shape[-2:]
    narrow = k <= thresholds.JACOBI and batch_length(m) >= thresholds.FEW_MATRICES
    narrow |= is_long_batch(m)
    batched = _svd_by_library if n <= thresholds.BATCHED_SVD else _svd_by_polar_factor
    tiny = n <= thresholds.CLOSED_FORM
    # Rotations are faster and more accurate than a polar factor that must iterate.
    iterates = not thresholds.has_closed_form(m.shape, m.dtype)
    by_products = functools.partial(_svd_by_polar_factor, by_jacobi=True)
    own = _svd_by_rotations if tiny and iterates else by_products
    return by_platform(
        m,
        cpu=own if narrow else _svd_by_library,
        accelerator=_svd_by_rotations if tiny else batched,
    )


def eigenpairs(h: Array) -> tuple[Array, Array]:
    """The ascending eigenvalues of a Hermitian h as a row, and its eigenvectors."""
    values, vectors = diagonalize(h)
    if h.shape[-1] <= thresholds.JACOBI:
        return values, by_platform(vectors, cpu=lambda exact: exact, accelerator=polish)
    return values, _polished(vectors, large=lambda exact: exact)


def _may_split_rows(m: Array) -> bool:
    """Whether m is very tall and under a mesh. A traced array does not know its automatic split."""
    mesh = mesh_of(m)
    devices = math.prod(mesh.shape[axis] for axis in mesh.auto_axes)
    return devices > 1 and thresholds.is_very_tall(*m.shape[-2:])


def _qr_by_sums(m: Array) -> tuple[Array, Array]:
    """Our reflections, with an R that is a sum over the rows, since a slice would move them."""
    q = qr_by_reflections(m, m.shape[-1])[0]
    return q, jnp.triu(adjoint_times(q, m))


def _qr_by_library(m: Array) -> tuple[Array, Array]:
    q, r = lapack.qr(m)
    return _checked(q), r


def _svd_by_rotations(m: Array) -> tuple[Array, Array, Array]:
    u, s, v = jacobi.singular_factors(m)
    return u, s, polish(v)


def _svd_by_polar_factor(m: Array, *, by_jacobi: bool = False) -> tuple[Array, Array, Array]:
    q = polar_factor(m)
    h = hermitian_part(adjoint_times(q, m))
    if by_jacobi or h.shape[-1] <= 2:
        values, v = eigenpairs(-h)
    else:
        # The library finds the small eigenvalues of a graded matrix only if its diagonal descends.
        order = _sorting_matrix(-diagonal(h).real).astype(h.dtype)
        values, v = eigenpairs(-adjoint_times(order, matmul(h, order)))
        v = matmul(order, v)
    # A negative singular value is a rounding error. Made zero, it would lose its derivative.
    return polish(matmul(q, v)), lax.cummin(jnp.abs(values), values.ndim - 1), v


def _svd_by_library(m: Array) -> tuple[Array, Array, Array]:
    # The routine finds the small singular values of graded columns only if their lengths descend.
    order = jnp.argsort(-total(abs2(m), (-2,)))
    u, s, vh = lapack.svd(jnp.take_along_axis(m, order, -1, mode="promise_in_bounds"))
    vh = jnp.take_along_axis(vh, jnp.argsort(order), -1, mode="promise_in_bounds")
    return _polished(u, large=_checked), s, _polished(adjoint(vh), large=_checked)


def _polished(vectors: Array, large: Callable[[Array], Array]) -> Array:
    """A library's vectors, within the orthogonality bound. A CPU passes `large` ones to that."""
    needed = vectors.shape[-1] <= thresholds.POLISHED_VECTORS
    return by_platform(vectors, cpu=polish if needed else large, accelerator=polish)


def _checked(q: Array) -> Array:
    """The vectors of LAPACK's QR and SVD can miss the bound if they have many equal entries."""
    return polish_if_needed(q) if q.shape[-2] > thresholds.LONG_SUM else q


def _sorting_matrix(values: Array) -> Array:
    """The permutation P for which the row `values @ P` ascends. Ties keep their order."""
    order = jnp.argsort(values).astype(jnp.int32)
    return (order == entry_indices(values)[1].mT).astype(values.dtype)


def _batched_qr(m: Array) -> tuple[Array, Array]:
    """Q and R on an accelerator, whose library would loop over a batch of long matrices."""
    n, k = m.shape[-2:]
    if n < k:
        q, r = _batched_qr(m[..., :n])
        return q, jnp.concatenate([r, adjoint_times(q, m[..., n:])], axis=-1)
    if n <= thresholds.BATCHED_QR or n < 2 * k:
        return _qr_by_batched_reflections(m)
    return qr_by_cholesky(m, rescue=_qr_by_batched_reflections)


def _qr_by_batched_reflections(m: Array) -> tuple[Array, Array]:
    q, r = factor_by_library(m)
    return polish(q), r


def qr_by_cholesky(m: Array, rescue: Callable[[Array], tuple[Array, Array]]) -> tuple[Array, Array]:
    """Two passes of Cholesky QR on a tall m, or the `rescue` if they are not accurate."""
    q, _, far_from_orthogonal = cholesky_pass(cholesky_pass(m, shifted=False).q, shifted=False)
    r, allowed = jnp.triu(adjoint_times(q, m)), tolerance(m.shape[-2], m.dtype)
    excess = total(abs2(m - matmul(q, r)) - (allowed / 4) ** 2 * abs2(m), (-2,))
    accurate = ~far_from_orthogonal & jnp.all(excess <= 0, axis=-1, keepdims=True)
    return lax.cond(any_in_batch(~accurate & is_finite(m)), rescue, lambda _: (q, r), m)
