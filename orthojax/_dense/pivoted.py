"""Inverses and determinant signs of general matrices, by elimination with row pivoting."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from orthojax._core import thresholds
from orthojax._core.dtypes import epsilon
from orthojax._core.loops import repeat
from orthojax._core.reductions import largest, total
from orthojax._core.scalars import abs2, phase
from orthojax._dense import lapack
from orthojax._dense.identity import eye_like
from orthojax._dense.parts import entry_indices


class Elimination(NamedTuple):
    """An inverse, and the phase of the determinant with shape (..., 1, 1)."""

    inverse: Array
    sign: Array


def eliminate(m: Array) -> Elimination:
    """Invert matrices with entries of order 1, without derivatives.

    A singular matrix gets an inverse whose norm is at least of order 1/eps, or is not finite.
    """
    if m.shape[-1] <= thresholds.PIVOTED_ELIMINATION:
        return _gauss_jordan(lax.stop_gradient(m))
    return lapack.factorize(_by_lu, m)


def _nonzero(pivot: Array) -> Array:
    floor = epsilon(pivot) / 16
    return jnp.where(abs2(pivot) < floor**2, floor, pivot)


def _gauss_jordan(m: Array) -> Elimination:
    n = m.shape[-1]
    row = entry_indices(m)[0]

    def clear(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        tableau, sign = state
        column = lax.dynamic_slice_in_dim(tableau, j, 1, m.ndim - 1)
        size = jnp.where(row >= j, abs2(column), -1)
        best = largest(jnp.where(size == largest(size, (-2,)), row, j), (-2,))
        chosen = total(jnp.where(row == best, tableau, 0), (-2,))
        displaced = lax.dynamic_slice_in_dim(tableau, j, 1, m.ndim - 2)
        tableau = jnp.where(row == best, displaced, tableau)
        column = lax.dynamic_slice_in_dim(tableau, j, 1, m.ndim - 1)
        pivot = _nonzero(lax.dynamic_slice_in_dim(chosen, j, 1, m.ndim - 1))
        chosen = chosen / pivot
        sign = jnp.where(best == j, sign, -sign) * phase(pivot)
        return jnp.where(row == j, chosen, tableau - column * chosen), sign

    tableau = jnp.concatenate([m, jnp.broadcast_to(eye_like(m), m.shape)], axis=-1)
    start = (tableau, jnp.ones_like(m[..., :1, :1]))
    tableau, sign = repeat(clear, start, n)
    return Elimination(tableau[..., n:], sign)


def _by_lu(m: Array) -> Elimination:
    lu, swaps = jax.scipy.linalg.lu_factor(m)
    row, column = entry_indices(m)
    lu = jnp.where(row == column, _nonzero(lu), lu)
    signs = phase(jnp.diagonal(lu, axis1=-2, axis2=-1))[..., None, :]
    sign = jnp.where(swaps[..., None, :] == column, signs, -signs).prod(-1, keepdims=True)
    identity = jnp.broadcast_to(eye_like(m), m.shape)
    return Elimination(jax.scipy.linalg.lu_solve((lu, swaps), identity), sign)
