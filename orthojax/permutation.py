"""Permutations as lists of indices: `p` stands for the map from `x` to `x[p]`.

Leading axes are batch axes. If a list is not a permutation of 0 … n−1, its floating-point results
are NaN, its index results are −1, and its sign is 0. The rest of the batch is not affected.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Inexact, Int, Shaped

from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.kernel import broadcast_batches
from orthojax._core.nan import nan_unless
from orthojax._core.sharding import keep_sharding

__all__ = ["apply", "compose", "from_matrix", "inverse", "sign", "to_matrix", "transpositions"]


def to_matrix(p: Operand, /, *, dtype: DTypeLike | None = None) -> Inexact[Array, "*batch n n"]:
    """Build the permutation matrix, for which `to_matrix(p) @ x == x[p]`.

    Its dtype is JAX's default float unless `dtype` is given.

    Shapes: `p` (..., n) → (..., n, n).

    Examples:
        >>> print(oj.permutation.to_matrix([1, 2, 0]) @ jnp.array([10.0, 20.0, 30.0]))
        [20. 30. 10.]
    """
    dtype = arguments.inexact_dtype("permutation.to_matrix", dtype)
    return _to_matrix(_list("to_matrix", "p", p), dtype=dtype)


def from_matrix(m: Operand, /) -> Int[Array, "*batch n"]:
    """Return the indices of a permutation matrix. Each entry may be off by less than 1/2.

    Shapes: `m` (..., n, n) → (..., n).

    Examples:
        >>> print(oj.permutation.from_matrix([[0, 1], [1, 0]]))
        [1 0]
    """
    return _from_matrix(arguments.square("permutation.from_matrix", "m", m))


def apply(p: Operand, x: Operand, /, *, axis: int = -1) -> Shaped[Array, "..."]:
    """Reorder `x` along `axis`, keeping its dtype. For a vector this is `x[p]`.

    The batch axes of `p` broadcast with the axes of `x` that come before `axis`. If `p` is not a
    permutation and `x` has integers, the result is −1, or the largest value of an unsigned dtype.

    Shapes: `p` (..., n), `x` (..., n) → (..., n), with n along `axis`.

    Examples:
        >>> print(oj.permutation.apply([1, 2, 0], [10, 20, 30]))
        [20 30 10]
    """
    p, x = _list("apply", "p", p), arguments.vectors("permutation.apply", "x", x)
    axis = arguments.axis("permutation.apply", axis, x.shape, "axes of `x`,")
    if x.shape[axis] != p.shape[-1]:
        raise ValueError(
            f"permutation.apply needs {p.shape[-1]} entries along axis {axis}, "
            f"but `x` has shape {x.shape}."
        )
    arguments.batches("permutation.apply", p=p.shape[:-1], x=x.shape[:axis])
    return _applier(x.ndim - axis)(p, x)


def compose(p: Operand, q: Operand, /) -> Int[Array, "*batch n"]:
    """Return the permutation that applies `q` and then `p`.

    Its matrix is `to_matrix(p) @ to_matrix(q)`.

    Shapes: `p` (..., n), `q` (..., n) → (..., n).

    Examples:
        >>> print(oj.permutation.compose([1, 2, 0], [1, 0, 2]))
        [0 2 1]
    """
    p = _list("compose", "p", p)
    q = _list("compose", "q", q, p.shape[-1])
    arguments.batches("permutation.compose", p=p.shape[:-1], q=q.shape[:-1])
    return _compose(p, q)


def inverse(p: Operand, /) -> Int[Array, "*batch n"]:
    """Return the permutation that undoes `p`.

    Shapes: `p` (..., n) → (..., n).

    Examples:
        >>> print(oj.permutation.inverse([1, 2, 0]))
        [2 0 1]
    """
    return _inverse(_list("inverse", "p", p))


def sign(p: Operand, /) -> Int[Array, "*batch"]:
    """Return the determinant of `to_matrix(p)`: 1 for an even permutation and −1 for an odd one.

    Shapes: `p` (..., n) → (...).

    Examples:
        >>> print(oj.permutation.sign([[1, 2, 0], [1, 0, 2]]))
        [ 1 -1]
    """
    return _sign(_list("sign", "p", p))


def transpositions(p: Operand, /) -> Int[Array, "*batch swaps 2"]:
    """Write `p` as n−1 swaps `(i, j)`. Swapping those entries of `x` in turn gives `x[p]`.

    Swap number i exchanges entry i with an entry j ≥ i. It has j = i if nothing needs to move. The
    number of swaps with j > i is as small as possible.

    Shapes: `p` (..., n) → (..., swaps, 2).

    Examples:
        >>> print(oj.permutation.transpositions([2, 1, 0]).tolist())
        [[0, 2], [1, 1]]
    """
    return _transpositions(_list("transpositions", "p", p))


def _list(function: str, name: str, value: Operand, length: int | None = None) -> Array:
    function = f"permutation.{function}"
    return arguments.vectors(
        function, name, arguments.integers(function, name, value), length=length
    )


def _each(*cores: int) -> Callable[[Callable[..., Array]], Callable[..., Array]]:
    """Compile a function of single items for batches that broadcast."""

    def decorate(function: Callable[..., Array]) -> Callable[..., Array]:
        def batched(*operands: Array, **options: Any) -> Array:
            batch, items = broadcast_batches(operands, cores)
            mapped: Callable[..., Array] = functools.partial(function, **options)
            for _ in batch:
                mapped = jax.vmap(mapped)
            return mapped(*items)

        @functools.partial(jax.jit, static_argnames="dtype")
        def run(*operands: Array, **options: Any) -> Array:
            return keep_sharding(functools.partial(batched, **options), operands, cores)

        return run

    return decorate


def _read(p: Array) -> tuple[Array, Array, Array]:
    """p as default integers, its inverse, and whether it is a permutation."""
    p, n = p.astype(int), len(p)
    places = jnp.full(n, -1).at[jnp.where(p < 0, n, p)].set(jnp.arange(n), mode="drop")
    return p, places, jnp.all(places >= 0)


@_each(1)
def _to_matrix(p: Array, *, dtype: jnp.dtype) -> Array:
    p, _, valid = _read(p)
    m = (p[:, None] == jnp.arange(len(p))[None]).astype(dtype)
    return jnp.where(valid, m, nan_unless(valid, m))


@_each(2)
def _from_matrix(m: Array) -> Array:
    m = m if jnp.issubdtype(m.dtype, jnp.inexact) else m.astype(float)
    ones = jnp.abs(m - 1) < 0.5
    p, _, valid = _read(jnp.where(ones, jnp.arange(len(m))[None], 0).sum(-1))
    clean = jnp.all(ones | (jnp.abs(m) < 0.5)) & jnp.all(ones.sum(-1) == 1)
    return jnp.where(valid & clean, p, -1)


@functools.cache
def _applier(core: int) -> Callable[..., Array]:
    @_each(1, core)
    def reorder(p: Array, x: Array) -> Array:
        p, _, valid = _read(p)
        if jnp.issubdtype(x.dtype, jnp.inexact):
            return x[p] * nan_unless(valid, x)
        return jnp.where(valid, x[p], jnp.array(-1).astype(x.dtype))

    return reorder


@_each(1, 1)
def _compose(p: Array, q: Array) -> Array:
    (p, _, first), (q, _, second) = _read(p), _read(q)
    return jnp.where(first & second, q[p], -1)


@_each(1)
def _inverse(p: Array) -> Array:
    _, places, valid = _read(p)
    return jnp.where(valid, places, -1)


@_each(1)
def _sign(p: Array) -> Array:
    # Each doubling of the stride doubles the part of its cycle whose least index an entry knows.
    p, _, valid = _read(p)
    least = own = jnp.arange(len(p))
    for _ in range(len(p).bit_length()):
        least, p = jnp.minimum(least, least[p]), p[p]
    return jnp.where(valid, 1 - 2 * (jnp.sum(least != own) % 2), 0)


@_each(1)
def _transpositions(p: Array) -> Array:
    p, _, valid = _read(p)
    own = jnp.arange(len(p))
    if len(p) < 2:
        return jnp.zeros((0, 2), p.dtype)

    def swap(state: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], Array]:
        entries, places = state
        j, displaced = places[p[i]], entries[i]
        return (entries.at[j].set(displaced), places.at[displaced].set(j)), jnp.stack([i, j])

    start = own + 0 * p
    return jnp.where(valid, lax.scan(swap, (start, start), own[:-1])[1], -1)
