"""The Q of a QR factorization through its Gram matrix, and the derivative of any such Q."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend.reductions import total
from orthojax._core.dtypes import tolerance
from orthojax._core.loops import iterate
from orthojax._core.scalars import is_zero, reciprocal, scale, scaled_exactly
from orthojax._core.undefined import undefined_change
from orthojax._dense.inverse import triangular_inverse, whitening
from orthojax._dense.parts import (
    adjoint,
    column_norms,
    diagonal,
    entry_indices,
    eye_like,
    squared_norm,
    upper_half,
)
from orthojax._dense.products import adjoint_times, gram_matrix, matmul
from orthojax._polar.factor import reorthogonalize

# A shifted pass gains a factor of about 1/√eps in condition number, less for large matrices.
_PASSES = 8


class Pass(NamedTuple):
    """One pass of Cholesky QR on X: the factors of X = QR, and whether X was far from orthogonal.

    If it was not, Q is orthogonal.
    """

    q: Array
    r: Array
    far_from_orthogonal: Array


def cholesky_pass(x: Array, *, shifted: bool = True) -> Pass:
    """Factor a tall x, with entries of order 1, through its Gram matrix.

    That squares the condition number. So the Gram matrix is `shifted` by its rounding error (Fukaya
    and others, 2020), which keeps it definite, and leaves Q short where x is near zero.
    """
    gram = gram_matrix(x)
    far_from_orthogonal = squared_norm(gram - eye_like(gram)) > 0.25
    if shifted:
        size = jnp.maximum(jnp.sqrt(squared_norm(lax.stop_gradient(gram))), 1)
        gram += scale(
            eye_like(gram),
            jnp.where(far_from_orthogonal, tolerance(x.shape[-2], x.dtype) * size, 0),
        )
    w = whitening(gram)
    return Pass(matmul(x, w), adjoint_times(w, gram), far_from_orthogonal)


@jax.custom_jvp
def cholesky_qr(m: Array) -> Array:
    """Q with m = QR and a non-negative diagonal of R, for tall m."""

    def one_pass(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        found = cholesky_pass(state[0])
        return found.q, found.far_from_orthogonal

    x = scaled_exactly(m)[0]
    x = iterate(lambda state: state[1], one_pass, (x, ~is_zero(squared_norm(x))), _PASSES)[0]
    # Columns that depend exactly on earlier ones are still zero; the polar factor fills them in.
    return reorthogonalize(x)


def log_volume(q: Array, m: Array) -> Array:
    """log det(MᵀM)/2 for a real tall M = QR, from the diagonal of R."""
    return jnp.log(jnp.abs(total(q * m, (-2,)))).sum((-2, -1))


def dependent_columns(q: Array, m: Array, level: float) -> Array:
    """The row of the columns of a tall m = QR that lie within `level` of the span of earlier ones.

    The diagonal of R alone would miss a column that is a small difference of large ones.
    """
    q, m = lax.stop_gradient((q, scaled_exactly(m, (-2,))[0]))
    r = scale(adjoint_times(q, m), reciprocal(column_norms(m)))
    small = ~(diagonal(r).real > level)
    return small | ~(column_norms(_inverse_without(r, small)) * level < 1)


def q_derivative(q: Array, m: Array, dm: Array, dependent: Array) -> Array:
    """The change of Q in m = QR for tall m, with the `dependent` columns of m left out.

    That is the derivative of the columns before the first of those, and keeps Q orthogonal.
    """
    x, units = scaled_exactly(m, (-2,))
    # With B = dM·R⁻¹: dQ = B − Q·U, where U is upper triangular with QᴴB − U skew.
    b = matmul(
        scale(dm, jnp.where(dependent, 0, units)), _inverse_without(adjoint_times(q, x), dependent)
    )
    along = adjoint_times(q, b)
    return b - matmul(q, upper_half(along + adjoint(along)))


def from_first(marked: Array) -> Array:
    """A row that is true from its first true entry on."""
    row, column = entry_indices(marked)[1].mT, entry_indices(marked)[1]
    return total((marked.mT & (row <= column)).astype(jnp.int32), (-2,)) > 0


def _inverse_without(r: Array, columns: Array) -> Array:
    """The inverse of the triangle of r, with these columns replaced by those of I."""
    return triangular_inverse(jnp.where(columns, eye_like(r), jnp.triu(r)))


@cholesky_qr.defjvp
def _cholesky_qr_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (m,), q = primals, cholesky_qr(*primals)
    dependent = dependent_columns(q, m, tolerance(m.shape[-2], m.dtype))
    change = q_derivative(q, m, *tangents, dependent)
    return q, undefined_change(change, from_first(dependent))
