"""Eigenvalues and eigenvectors of Hermitian matrices, without derivatives."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from orthojax._core import lapack, thresholds
from orthojax._core.loops import iterate, repeat
from orthojax._core.matrix import (
    abs2,
    diagonal,
    epsilon,
    eye_like,
    indices,
    inner,
    matmul,
    polish,
    scale,
    squared_norm,
    total,
)

# Sweeps converge quadratically; float64 at 8×8 needs about eight.
_SWEEPS = 30


def diagonalize(h: Array) -> tuple[Array, Array]:
    """The rising eigenvalues of h as a row, and its eigenvectors. Entries must be of order 1."""
    if h.shape[-1] <= thresholds.JACOBI:
        return _jacobi(lax.stop_gradient(h))
    vectors, values = lapack.factorize(
        functools.partial(lax.linalg.eigh, symmetrize_input=False), h
    )
    return values[..., None, :], vectors


def jacobi_rotation(app: Array, apq: Array, aqq: Array) -> tuple[Array, Array]:
    """The smaller turn G = [[c, s], [−s̄, c]] that makes G·[[app, apq], [āpq, aqq]]·Gᴴ diagonal."""
    gap = (app - aqq) / 2
    square = gap * gap + abs2(apq)
    root = jnp.sqrt(jnp.where(square == 0, 1, square))
    tangent = scale(apq, 1 / (gap + jnp.where(gap < 0, -root, root)))
    cosine = 1 / jnp.sqrt(1 + abs2(tangent))
    return cosine, scale(tangent, cosine)


def _tournament(n: int) -> tuple[list[tuple[int, int]], np.ndarray]:
    """Disjoint pairs of seats, and the move between rounds after which all indices have met."""
    circle = n - 1 + n % 2
    pairs = [(i, circle - 1 - i) for i in range(circle // 2)]
    if circle < n:
        pairs.append((circle // 2, n - 1))
    seats = np.arange(n)
    return pairs, np.where(seats < circle, (seats + 1) % circle, seats)


def _jacobi(h: Array) -> tuple[Array, Array]:
    """Cyclic Jacobi. A round turns disjoint pairs at once, and moves each index one seat on."""
    n = h.shape[-1]
    pairs, seat = _tournament(n)
    row, column = indices(h)
    cleared = np.zeros((n, n), bool)
    for p, q in pairs:
        cleared[seat[p], seat[q]] = cleared[seat[q], seat[p]] = True
    moves = np.eye(n, dtype=h.dtype)[seat].reshape(row.shape[:-1] + (n,))

    def one_round(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        h, vectors = state
        turn = jnp.asarray(moves)
        for p, q in pairs:
            app, apq, aqq = (h[..., i : i + 1, j : j + 1] for i, j in ((p, p), (p, q), (q, q)))
            c, s = jacobi_rotation(app.real, apq, aqq.real)
            for i, j, entry in ((p, p, c), (q, q, c), (q, p, s.conj()), (p, q, -s)):
                turn = jnp.where((row == i) & (column == int(seat[j])), entry.astype(h.dtype), turn)
        h = jnp.where(cleared.reshape(moves.shape), 0, inner(turn, matmul(h, turn)))
        return h, matmul(vectors, turn)

    target = epsilon(h) ** 2 * squared_norm(h)
    h, vectors = iterate(
        lambda state: squared_norm(jnp.where(row == column, 0, state[0])) > target,
        lambda _, state: repeat(one_round, state, n - 1 + n % 2),
        (h, jnp.zeros_like(h) + eye_like(h)),
        _SWEEPS,
    )
    values = diagonal(h.real).mT
    before = (values.mT < values) | ((values.mT == values) & (column < row))
    order = total(before.astype(jnp.int32), (-1,)) == column
    return total(jnp.where(order, values, 0), (-2,)), polish(matmul(vectors, order.astype(h.dtype)))
