"""Cyclic Jacobi for small matrices, as formulas on their entries.

A round rotates disjoint pairs of indices at once, and moves each index to its next seat. In a sweep
of rounds all pairs meet. For eigenvalues a CPU goes on until it has converged. An accelerator takes
only matrices up to 3×3, runs a fixed number of sweeps, and so never waits. The SVD does the same on
every device.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from orthojax._backend import thresholds
from orthojax._backend.hints import materialize
from orthojax._backend.platform import by_platform, folds_vmap
from orthojax._core.dtypes import epsilon
from orthojax._core.entries import Matrix, choose, dot, join, split
from orthojax._core.loops import iterate, repeat
from orthojax._core.scalars import abs2, is_zero, phase, scale

State = TypeVar("State")

# Sweeps converge quadratically; float64 at 4×4 needs about six.
MOST_SWEEPS = 30
# In float32, four sweeps were enough for each of 600,000 hard 3×3 matrices, and three were not.
# One more is a margin, and float64 gets another.
_FIXED_SWEEPS = {32: 5, 64: 6}


def jacobi_rotation(app: Array, apq: Array, aqq: Array) -> tuple[Array, Array]:
    """The smaller rotation G = [[c, s], [−s̄, c]] with G·[[app, apq], [āpq, aqq]]·Gᴴ diagonal."""
    tangent = jacobi_tangent(app, apq, aqq)
    cosine = 1 / jnp.sqrt(1 + abs2(tangent))
    return cosine, scale(tangent, cosine)


def jacobi_tangent(app: Array, apq: Array, aqq: Array) -> Array:
    """s/c for `jacobi_rotation`."""
    gap = (app - aqq) / 2
    square = gap * gap + abs2(apq)
    root = jnp.sqrt(jnp.where(is_zero(square), 1, square))
    return scale(apq, 1 / (gap + jnp.where(gap < 0, -root, root)))


def is_coupled(app: Array, apq: Array, aqq: Array) -> Array:
    """A pair is judged by its own diagonal, so that small eigenvalues get their vectors too."""
    eps = epsilon(app)
    return abs2(apq) > (eps / 4) ** 2 * (jnp.abs(app * aqq) + eps**2)


def without_noise(app: Array, apq: Array, aqq: Array) -> tuple[Array, Array, Array]:
    """The same entries, with an apq at the level of rounding made zero.

    Between equal eigenvalues it would ask for a large rotation in every sweep. That moves other
    entries out of the way of their own rotations, so that they vanish only slowly.
    """
    return app, jnp.where(abs2(apq) > (epsilon(app) / 4) ** 2 * jnp.abs(app * aqq), apq, 0), aqq


def tournament(n: int) -> tuple[list[tuple[int, int]], list[int]]:
    """Disjoint pairs of seats, and the move between rounds after which all indices have met."""
    circle = n - 1 + n % 2
    pairs = [(i, circle - 1 - i) for i in range(circle // 2)]
    if circle < n:
        pairs.append((circle // 2, n - 1))
    return pairs, [(i + 1) % circle if i < circle else i for i in range(n)]


def _rotate_columns(rows: list[list[Array]], p: int, q: int, c: Array, s: Array) -> None:
    """Multiply by Gᴴ from the right, in place."""
    for row in rows:
        row[p], row[q] = c * row[p] + s.conj() * row[q], c * row[q] - s * row[p]


def _fixed_sweeps(one_round: Callable[[Array, State], State], state: State, like: Array) -> State:
    """The state passes between sweeps as one array, so that a GPU runs a sweep as one kernel."""
    n, (leaves, tree) = like.shape[-1], jax.tree.flatten(state)

    def sweep(count: Array, packed: Array) -> Array:
        state = jax.tree.unflatten(tree, split(packed, 1))
        for _ in range(math.comb(n, 2)):
            state = one_round(count, state)
        return join(jax.tree.leaves(state))

    # One rotation diagonalizes a 2×2 matrix, and a second removes its rounding errors.
    sweeps = _FIXED_SWEEPS[jnp.finfo(like.dtype).bits] if n == 3 else 2
    return jax.tree.unflatten(tree, split(repeat(sweep, join(leaves), sweeps), 1))


def _sorted(keys: Sequence[Array], rows: Matrix) -> tuple[Sequence[Array], list[list[Array]]]:
    """The keys in ascending order, and the matrix with its columns in that order."""
    columns = list(zip(keys, zip(*rows, strict=True), strict=True))
    for i, j in itertools.combinations(range(len(keys)), 2):
        a, b = columns[i], columns[j]
        columns[i], columns[j] = choose(a[0] > b[0], (b, a), (a, b))
    keys, entries = zip(*columns, strict=True)
    return keys, [*map(list, zip(*entries, strict=True))]


def _identity(zero: Array, n: int) -> list[list[Array]]:
    return [[zero + int(i == j) for j in range(n)] for i in range(n)]


@folds_vmap
def eigenpairs(matrix: Array) -> tuple[Array, Array]:
    """The ascending eigenvalues of a Hermitian matrix as a row, and the eigenvectors."""
    n = matrix.shape[-1]
    pairs, seats = tournament(n)
    upper = list(itertools.combinations_with_replacement(range(n), 2))
    zero = jnp.zeros_like(matrix[..., 0, 0])

    @jax.jit
    def one_round(_: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
        known, vectors = state
        h = [[known[i, j] if i <= j else known[j, i].conj() for j in range(n)] for i in range(n)]
        for p, q in pairs:
            c, s = jacobi_rotation(*without_noise(h[p][p].real, h[p][q], h[q][q].real))
            c = c.astype(s.dtype)
            _rotate_columns(vectors, p, q, c, s)
            _rotate_columns(h, p, q, c, s)
            h = [[row[j].conj() for row in h] for j in range(n)]
            _rotate_columns(h, p, q, c, s)
            h[p][q] = h[q][p] = zero
        moved = {(i, j): h[seats[i]][seats[j]] for i, j in upper}
        return moved, [[row[seat] for seat in seats] for row in vectors]

    def unfinished(state: tuple[Any, Any]) -> Array:
        h, pairs = state[0], itertools.combinations(range(n), 2)
        left = (is_coupled(h[i, i].real, h[i, j], h[j, j].real) for i, j in pairs)
        return functools.reduce(operator.or_, left, zero != 0)

    def until_converged(start: tuple[Any, Any]) -> tuple[Any, Any]:
        return iterate(unfinished, one_round, start, MOST_SWEEPS * n)

    def fixed(start: tuple[Any, Any]) -> tuple[Any, Any]:
        return _fixed_sweeps(one_round, start, matrix)

    entries = split(matrix)
    h, vectors = by_platform(
        ({(i, j): entries[i][j] for i, j in upper}, _identity(zero, n)),
        cpu=until_converged,
        accelerator=fixed if n <= thresholds.CLOSED_FORM else until_converged,
    )
    values, vectors = _sorted([h[j, j].real for j in range(n)], vectors)
    return materialize((join([values]), join(vectors)))


def singular_factors(matrix: Array) -> tuple[Array, Array, Array]:
    """U, the descending singular values as a row, and V, for a tall matrix up to 3×3.

    Rotations from the right make the columns orthogonal (Hestenes, 1958). A QR factorization then
    gives U, which is orthogonal at any rank.
    """
    n, k = matrix.shape[-2:]
    pairs, seats = tournament(k)
    zero = jnp.zeros_like(matrix[..., 0, 0])

    def product(rows: Matrix, p: int, q: int) -> Array:
        return dot([row[p].conj() for row in rows[:n]], [row[q] for row in rows[:n]])

    def one_round(_: Array, rows: list[list[Array]]) -> list[list[Array]]:
        for p, q in pairs:
            squares = product(rows, p, p).real, product(rows, q, q).real
            c, s = jacobi_rotation(squares[0], product(rows, p, q), squares[1])
            _rotate_columns(rows, p, q, c.astype(s.dtype), s)
        return [[row[seat] for seat in seats] for row in rows]

    # V stands below the matrix, and takes the same rotations.
    rows = _fixed_sweeps(one_round, [*split(matrix), *_identity(zero, k)], matrix)
    rows = _sorted([-product(rows, j, j).real for j in range(k)], rows)[1]
    u, diagonal = _qr(rows[:n])
    values = list(itertools.accumulate(map(jnp.abs, diagonal), jnp.minimum))
    u = [[x * phase(r) for x, r in zip(row, diagonal, strict=False)] for row in u]
    return join(u), join([values]), join(rows[n:])


def _qr(m: Matrix) -> tuple[Matrix, list[Array]]:
    """The square Q and the diagonal of R, by plane rotations."""
    n, k = len(m), len(m[0])
    # Rotating the columns of mᴴ and of I alike turns them into Rᴴ and Q.
    rows = [[row[j].conj() for row in m] for j in range(k)] + _identity(jnp.zeros_like(m[0][0]), n)
    for p, q in [pair for pair in itertools.combinations(range(n), 2) if pair[0] < k]:
        a, b = rows[p][p], rows[p][q]
        vanishes = is_zero(square := abs2(a) + abs2(b))
        unit = 1 / jnp.sqrt(jnp.where(vanishes, 1, square))
        c = jnp.where(vanishes, 1, jnp.abs(a) * unit).astype(a.dtype)
        _rotate_columns(rows, p, q, c, scale(phase(a).conj() * b, unit))
    return rows[k:], [rows[j][j].conj() for j in range(k)]
