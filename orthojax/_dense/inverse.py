"""Inverses that need no pivoting.

A CPU takes them all by one block elimination. An accelerator would launch kernels for every block,
and calls the batched Cholesky factorization and triangular solve instead.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from orthojax._core import thresholds
from orthojax._core.entries import join, split
from orthojax._core.loops import repeat
from orthojax._core.platform import by_platform
from orthojax._dense import lapack
from orthojax._dense.identity import batched_eye, eye_like, pad_with_identity
from orthojax._dense.parts import adjoint, entry_indices
from orthojax._dense.products import inner, matmul, sandwich


def inverse(m: Array) -> Array:
    """Invert m, whose Hermitian part is definite and whose condition number is under about 100."""
    return _inverse(m, _by_normal_equations)


def definite_inverse(h: Array) -> Array:
    """Invert a positive definite h."""
    return _inverse(h, _by_cholesky)


def triangular_inverse(r: Array) -> Array:
    """Invert an upper triangular r."""
    return _inverse(r, functools.partial(lapack.call, _substitute))


def inverse_cholesky_factor(h: Array) -> Array:
    """The upper triangular W with Wᴴ·h·W = I by library calls, or NaN if h is not definite."""
    return lapack.call(
        lambda h: _substitute(adjoint(lax.linalg.cholesky(h, symmetrize_input=False))), h
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _inverse(m: Array, by_library: Callable[[Array], Array]) -> Array:
    if m.shape[-1] <= thresholds.UNROLLED_INVERSE:
        return _by_entries(m)
    return by_platform(m, cpu=_by_blocks, accelerator=by_library)


@_inverse.defjvp
def _inverse_jvp(
    by_library: Callable[[Array], Array], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    r = _inverse(*primals, by_library)
    return r, -sandwich(r, *tangents)


def _substitute(r: Array) -> Array:
    return lax.linalg.triangular_solve(r, batched_eye(r, r.shape), left_side=True)


def _by_cholesky(h: Array) -> Array:
    w = inverse_cholesky_factor(h)
    return matmul(w, adjoint(w))


def _by_normal_equations(m: Array) -> Array:
    """These square the condition number, and a Newton step then squares their error."""
    r = matmul(_by_cholesky(inner(m, m)), adjoint(m))
    return r + matmul(r, eye_like(m) - matmul(m, r))


def _by_blocks(m: Array) -> Array:
    """Every pivot block inherits a definite Hermitian part, or the triangular form."""
    n = m.shape[-1]
    if n <= thresholds.UNROLLED_INVERSE:
        return _by_entries(m)
    block = thresholds.elimination_block(n)
    return _gauss_jordan(pad_with_identity(m, -n % block), block)[..., :n, :n]


def _by_entries(m: Array) -> Array:
    """Gauss-Jordan elimination in place, unrolled."""
    rows = split(m)
    for j in range(len(rows)):
        reciprocal = 1 / rows[j][j]
        pivot = [reciprocal if k == j else x * reciprocal for k, x in enumerate(rows[j])]
        rows = [
            [(0 if k == j else x) - row[j] * pivot[k] for k, x in enumerate(row)] for row in rows
        ]
        rows[j] = pivot
    return join(rows)


def _gauss_jordan(m: Array, block: int) -> Array:
    """Eliminate in place, with one update of rank `block` a step."""
    row, column = entry_indices(m)

    def eliminate(step: Array, m: Array) -> Array:
        start = step * block
        rows = lax.dynamic_slice_in_dim(m, start, block, m.ndim - 2)
        columns = lax.dynamic_slice_in_dim(m, start, block, m.ndim - 1)
        pivot = _by_blocks(lax.dynamic_slice_in_dim(rows, start, block, m.ndim - 1))
        # With ±I in the pivot's place, the same update also writes the pivot's rows and columns.
        unit = (column - start == row[..., :block, :]).astype(m.dtype)
        in_rows, in_columns = row // block == step, column // block == step
        rows = matmul(pivot, jnp.where(in_columns, unit, rows))
        columns = jnp.where(in_rows, -unit.mT, columns)
        return jnp.where(in_rows | in_columns, 0, m) - matmul(columns, rows)

    return repeat(eliminate, m, m.shape[-1] // block)
