"""Inverses and determinant signs of general matrices, by LU with row pivoting."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend.reductions import largest
from orthojax._core.dtypes import epsilon
from orthojax._core.loops import any_in_batch
from orthojax._core.scalars import abs2, phase
from orthojax._dense import lapack
from orthojax._dense.inverse import triangular_inverse
from orthojax._dense.parts import batched_eye, column_norms, diagonal, entry_indices, eye_like
from orthojax._dense.products import matmul, sandwich
from orthojax._dense.reflections import reflect, triangularize

# The error of an elimination goes with its largest entry. Over the longest column, that of a
# Gaussian matrix stays under about 4.
_GROWTH = 8.0


class Elimination(NamedTuple):
    """An inverse and, with shape (..., 1, 1), the determinant's phase and the largest pivot row."""

    inverse: Array
    sign: Array
    peak: Array


def eliminate(m: Array) -> Elimination:
    """Invert matrices with entries of order 1, without derivatives. The caller must check it.

    A singular matrix gets an inverse whose norm is at least of order 1/eps, or is not finite.
    """
    return lapack.factorize(_by_lu, m)


def stable_inverse(m: Array) -> Array:
    """The inverse of `eliminate`, or one from a QR factorization where the pivots have grown."""
    found = eliminate(m)
    grown = any_in_batch(found.peak > _GROWTH * largest(column_norms(m)))
    return lax.cond(grown, lambda: _by_reflections(m), lambda: found.inverse)


def determinant_sign(q: Array) -> Array:
    """The sign of a real, well-conditioned matrix's determinant, with shape (..., 1, 1)."""
    found = eliminate(q)

    def by_reflections() -> Array:
        # Each of the n reflections flips the sign.
        return (-phase(diagonal(triangularize(lax.stop_gradient(q))[1]))).prod(-1, keepdims=True)

    grown = any_in_batch(found.peak > epsilon(q) ** -0.5)
    return lax.cond(grown, by_reflections, lambda: found.sign)


def _nonzero(pivot: Array) -> Array:
    floor = epsilon(pivot) / 16
    return jnp.where(abs2(pivot) < floor**2, floor, pivot)


def _by_lu(m: Array) -> Elimination:
    lu, swaps = jax.scipy.linalg.lu_factor(m)
    identity = jnp.broadcast_to(eye_like(m), m.shape)
    found = jax.scipy.linalg.lu_solve((_with_nonzero_diagonal(lu), swaps), identity)
    signs = phase(diagonal(lu))
    sign = jnp.where(swaps[..., None, :] == entry_indices(m)[1], signs, -signs).prod(
        -1, keepdims=True
    )
    return Elimination(found, sign, largest(jnp.abs(jnp.triu(lu))))


def _by_reflections(m: Array) -> Array:
    rows, r = triangularize(lax.stop_gradient(m))
    q_adjoint = reflect(rows[..., ::-1, :], batched_eye(rows, m.shape))
    return matmul(triangular_inverse(_with_nonzero_diagonal(r.mT)), q_adjoint)


def _with_nonzero_diagonal(m: Array) -> Array:
    row, column = entry_indices(m)
    return jnp.where(row == column, _nonzero(m), m)


@jax.custom_jvp
def pivoted_inverse(m: Array) -> Array:
    """`stable_inverse` with derivatives."""
    return stable_inverse(m)


@pivoted_inverse.defjvp
def _pivoted_inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    r = pivoted_inverse(*primals)
    return r, -sandwich(r, *tangents)
