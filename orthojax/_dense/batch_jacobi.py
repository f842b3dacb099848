"""Cyclic Jacobi for a long batch of real matrices on a CPU, as a short program on whole arrays.

The batch is the last axis, so that it fills the vector registers. The first axis lists the entries
of V, or those of H from its diagonal up, and a round picks from it by fixed indices.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from orthojax._backend import thresholds
from orthojax._backend.hints import materialize
from orthojax._core.loops import iterate, repeat
from orthojax._core.stragglers import possible_shards
from orthojax._dense.jacobi import (
    MOST_SWEEPS,
    is_coupled,
    jacobi_tangent,
    tournament,
    without_noise,
)

Pair = tuple[Array, Array]


def eigenpairs(h: Array) -> Pair:
    """The ascending eigenvalues of a real symmetric h as a row, and the eigenvectors."""
    count, n = math.prod(h.shape[:-2]), h.shape[-1]
    parts, groups = count // thresholds.MANY_MATRICES, possible_shards(count)
    # Each part takes as many matrices from every device, so that a split batch stays split.
    length = count // groups
    padded = jnp.pad(h.reshape(groups, length, n * n), [(0, 0), (0, -length % parts), (0, 0)])
    dealt = padded.reshape(groups, parts, -1, n * n).swapaxes(0, 1).reshape(parts, -1, n * n)

    def collected(x: Array) -> Array:
        x = x.reshape(parts, groups, -1, x.shape[-1]).swapaxes(0, 1)
        return x.reshape(groups, -1, x.shape[-1])[:, :length]

    values, vectors = map(collected, lax.map(_part, dealt))
    return values.reshape(*h.shape[:-2], 1, n), vectors.reshape(h.shape)


def _part(matrices: Array) -> Pair:
    """`eigenpairs` of flattened matrices, which are few enough to stay in the cache."""
    flat, n = matrices.T, math.isqrt(matrices.shape[-1])
    (i, j), (p, q), each = np.triu_indices(n), np.triu_indices(n, 1), np.arange(n)

    def unfinished(state: Pair) -> Array:
        return jnp.any(is_coupled(*_blocks(state[0], p, q)), 0, keepdims=True)

    def sweep(_: Array, state: Pair) -> Pair:
        # A round cannot work in place, but the second of two can write where the first has read.
        return repeat(lambda _, state: _round(*_round(*state)), state, n // 2)

    start = _pick(flat, i * n + j), _where(np.eye(n, dtype=bool), jnp.ones_like(flat), 0)
    upper, vectors = iterate(unfinished, sweep, start, MOST_SWEEPS)
    values, vectors = _sorted(_entries(upper, each, each), vectors.reshape(n, n, flat.shape[1]))
    failed, found = unfinished((upper, vectors)), (values, vectors.reshape(flat.shape))
    values, vectors = materialize([jnp.where(failed, jnp.nan, x).T for x in found])
    return values, vectors


def _pick(x: Array, indices: np.ndarray) -> Array:
    return jnp.take(x, indices.astype(np.int32), 0, mode="clip")


def _where(condition: np.ndarray, x: Array, y: Array | int) -> Array:
    return jnp.where(condition.reshape(-1, 1), x, y)


def _entries(h: Array, rows: np.ndarray, columns: np.ndarray) -> Array:
    """Entries of the symmetric matrix whose upper triangle is h."""
    n, i, j = math.isqrt(2 * len(h)), np.minimum(rows, columns), np.maximum(rows, columns)
    return _pick(h, i * n - i * (i + 1) // 2 + j)


def _round(h: Array, vectors: Array) -> Pair:
    """H ← G·H·Gᵀ and V ← V·Gᵀ. Row i of G has cᵢ in column aᵢ, and cᵢtᵢ in its partner bᵢ."""
    n = math.isqrt(len(vectors))
    (pairs, seats), pair = tournament(n), np.zeros(n, int)
    p, q = np.transpose(pairs)
    pair[p] = pair[q] = range(len(pairs))
    a, pair = np.array(seats), pair[seats]
    # For odd n, one index is its own partner.
    b = np.where(a == p[pair], q[pair], np.where(a == q[pair], p[pair], a))
    tangents = materialize(jacobi_tangent(*without_noise(*_blocks(h, p, q))))
    cosines = materialize(lax.rsqrt(1 + tangents * tangents))

    def c(i: np.ndarray) -> Array:
        return _where(a[i] != b[i], _pick(cosines, pair[i]), 1)

    def t(i: np.ndarray) -> Array:
        return _pick(tangents, pair[i]) * np.sign(b - a)[i, None].astype(h.dtype)

    i, j = np.triu_indices(n)
    own, other = (_entries(h, x[i], a[j]) + t(j) * _entries(h, x[i], b[j]) for x in (a, b))
    h = _where((a[i] != b[j]) | (i == j), c(i) * c(j) * (own + t(i) * other), 0)
    i, j = np.divmod(np.arange(n * n), n)
    own, other = (_pick(vectors, i * n + x[j]) for x in (a, b))
    return materialize((h, c(j) * (own + t(j) * other)))


def _blocks(h: Array, p: np.ndarray, q: np.ndarray) -> list[Array]:
    return [_entries(h, p, p), _entries(h, p, q), _entries(h, q, q)]


def _sorted(values: Array, vectors: Array) -> Pair:
    """Both in the order of ascending values, by selects, since a sort would not vectorize."""
    place = lax.broadcasted_iota(jnp.int32, values.shape, 0)
    ahead = (jnp.where(k < place, x <= values, x < values) for k, x in enumerate(values[:, None]))
    ranks = materialize(sum(x.astype(jnp.int32) for x in ahead))
    found = values, vectors
    for k in range(len(values)):
        here = ranks[k : k + 1] == place
        found = (
            jnp.where(here, values[k : k + 1], found[0]),
            jnp.where(here[None], vectors[:, k : k + 1], found[1]),
        )
    return materialize(found)
