"""Transposes, parts, entries and norms of batched matrices, and constant ones that fit a batch."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend.reductions import total
from orthojax._core.scalars import abs2, reciprocal, safe_sqrt, scale


def adjoint(a: Array) -> Array:
    """The conjugate transpose aᴴ."""
    return a.mT.conj()


def skew_part(a: Array) -> Array:
    """(a − aᴴ)/2."""
    return 0.5 * a - 0.5 * adjoint(a)


def hermitian_part(a: Array) -> Array:
    """(a + aᴴ)/2."""
    return 0.5 * a + 0.5 * adjoint(a)


def as_tall(function: Callable[..., Array], x: Array, *others: Array) -> Array:
    """Apply a function of tall matrices to any: wide ones are transposed there and back."""
    if x.shape[-2] >= x.shape[-1]:
        return function(x, *others)
    return function(x.mT, *(other.mT for other in others)).mT


def entry_indices(x: Array) -> tuple[Array, Array]:
    """The row and column numbers of x's entries, at x's rank."""
    ones = (1,) * (x.ndim - 2)
    rows, columns = x.shape[-2:]
    return (
        lax.broadcasted_iota(jnp.int32, (*ones, rows, 1), x.ndim - 2),
        lax.broadcasted_iota(jnp.int32, (*ones, 1, columns), x.ndim - 1),
    )


def diagonal(x: Array) -> Array:
    """The diagonal of a square matrix, as a row."""
    n = x.shape[-1]
    flat = x.reshape(*x.shape[:-2], 1, n * n)
    return lax.slice_in_dim(flat, 0, n * n, n + 1, x.ndim - 1)


def upper_half(h: Array) -> Array:
    """The upper triangular U with U + Uᴴ = h, for a Hermitian h."""
    row, column = entry_indices(h)
    return jnp.where(row == column, 0.5 * h, jnp.triu(h))


def eye_like(x: Array) -> Array:
    """The n×k identity at x's rank and dtype."""
    row, column = entry_indices(x)
    return (row == column).astype(x.dtype)


def batched_eye(like: Array, shape: tuple[int, ...]) -> Array:
    """An identity for every matrix of `shape`, which unlike `eye_like` can start a loop."""
    zeros = jnp.zeros_like(like, shape=shape)
    return zeros + eye_like(zeros)


def pad_with_identity(m: Array, extra: int) -> Array:
    """The block diagonal of a square matrix and an identity of size `extra`."""
    if extra == 0:
        return m
    padded = jnp.pad(m, [(0, 0)] * (m.ndim - 2) + [(0, extra)] * 2)
    return jnp.where(entry_indices(padded)[0] < m.shape[-1], padded, eye_like(padded))


def squared_norm(x: Array) -> Array:
    """The squared Frobenius norm."""
    return total(abs2(x))


def mean_eigenvalue(h: Array) -> Array:
    """The trace of a Hermitian matrix over its size."""
    return total(diagonal(h.real) / h.shape[-1], (-1,))


def column_norms(x: Array) -> Array:
    """The length of each column, as a row, without derivatives."""
    return jnp.sqrt(total(abs2(lax.stop_gradient(x)), (-2,)))


def unit_rows(x: Array) -> Array:
    """Rows with entries of order 1, over their lengths. Zero stays zero."""
    length = safe_sqrt(total(abs2(x), (-1,)))
    return scale(x, reciprocal(length))


def fixed_perturbation(like: Array, seed: Array | int) -> Array:
    """A matrix without structure, with entries in [−1, 1], from a multiplicative hash."""
    row, column = entry_indices(like)
    bits = (row * like.shape[-1] + column + (seed + 1) * 7919).astype(jnp.uint32)
    for _ in range(3):
        bits = (bits ^ bits >> 15) * jnp.uint32(0x9E3779B1)
    return (bits >> 8).astype(like.dtype) * 2.0**-23 - 1
