"""Inverses without pivoting, for matrices whose Hermitian part is positive definite."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from orthojax._core import thresholds
from orthojax._core.entries import join, split
from orthojax._core.loops import repeat
from orthojax._dense.identity import pad_with_identity
from orthojax._dense.parts import entry_indices
from orthojax._dense.products import matmul, sandwich


@jax.custom_jvp
def inverse(m: Array) -> Array:
    """Invert by block elimination. Every pivot block inherits a definite Hermitian part."""
    n = m.shape[-1]
    if n <= thresholds.UNROLLED_INVERSE:
        return _by_entries(m)
    block = thresholds.elimination_block(n)
    return _gauss_jordan(pad_with_identity(m, -n % block), block)[..., :n, :n]


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    r = inverse(*primals)
    return r, -sandwich(r, *tangents)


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
        pivot = inverse(lax.dynamic_slice_in_dim(rows, start, block, m.ndim - 1))
        # With ±I in the pivot's place, the same update also writes the pivot's rows and columns.
        unit = (column - start == row[..., :block, :]).astype(m.dtype)
        in_rows, in_columns = row // block == step, column // block == step
        rows = matmul(pivot, jnp.where(in_columns, unit, rows))
        columns = jnp.where(in_rows, -unit.mT, columns)
        return jnp.where(in_rows | in_columns, 0, m) - matmul(columns, rows)

    return repeat(eliminate, m, m.shape[-1] // block)
