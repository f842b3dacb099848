"""Pseudoinverses and tests of Hermitian matrices that should have no negative eigenvalue."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend import thresholds
from orthojax._backend.platform import by_platform
from orthojax._backend.reductions import largest
from orthojax._core.dtypes import epsilon
from orthojax._core.loops import any_in_batch
from orthojax._core.nan import is_finite, nan_unless
from orthojax._core.scalars import reciprocal, scale
from orthojax._dense import lapack
from orthojax._dense.graded import diagonalize_graded, is_graded
from orthojax._dense.identity import eye_like
from orthojax._dense.inverse import SAFE_CONDITION, definite_inverse
from orthojax._dense.norms import mean_eigenvalue, squared_norm
from orthojax._dense.parts import adjoint, diagonal
from orthojax._dense.products import matmul, sandwich
from orthojax._dense.rounding import value_error


@jax.custom_jvp
def semidefinite_inverse(h: Array, error: Array) -> Array:
    """The inverse of a nonzero h, less the eigenvalues within the `error` of its columns."""
    # The shift is at the level of rounding, and keeps the inverse of a singular h finite.
    plain = definite_inverse(h + scale(eye_like(h), epsilon(h) * mean_eigenvalue(h)))
    worst = jnp.maximum(largest(error, (-1,)), 4 * epsilon(h) * jnp.sqrt(squared_norm(h)))
    trusted = (jnp.sqrt(squared_norm(plain)) * worst < 0.25) & ~is_graded(h)
    if h.shape[-1] > thresholds.UNROLLED_INVERSE:
        condition = jnp.sqrt(squared_norm(h)) * largest(jnp.abs(diagonal(plain)))
        trusted = by_platform(
            cpu=lambda: trusted & (condition < SAFE_CONDITION), accelerator=lambda: trusted
        )

    def by_eigenvectors() -> Array:
        values, vectors = diagonalize_graded(h)
        kept = values > value_error(h, vectors, values, vectors, error)
        found = matmul(scale(vectors, reciprocal(values, kept)), adjoint(vectors))
        return found * nan_unless(is_finite(h), h)

    return lax.cond(any_in_batch(~trusted), by_eigenvectors, lambda: plain)


@semidefinite_inverse.defjvp
def _semidefinite_inverse_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    r = semidefinite_inverse(*primals)
    return r, -sandwich(r, tangents[0])


def is_definite(h: Array) -> Array:
    """Whether the Cholesky factorization of a finite h succeeds, with shape (..., 1, 1)."""
    factor = lapack.factorize(functools.partial(lax.linalg.cholesky, symmetrize_input=False), h)
    return is_finite(diagonal(factor))
