"""Samples from the Haar measure."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Inexact

from orthojax._backend import thresholds
from orthojax._backend.hints import materialize
from orthojax._backend.platform import by_platform, folds_vmap, mesh_of
from orthojax._backend.reductions import total
from orthojax._closed import quaternions
from orthojax._closed.rotations import plane_rotation, quat_to_matrix
from orthojax._core import arguments
from orthojax._core.dtypes import working_dtype
from orthojax._core.entries import dot, join, times
from orthojax._core.random import counters, gaussian, positions, seed_of
from orthojax._core.scalars import abs2, phase, scale
from orthojax._core.sharding import checked_sharding, create_sharded, on_mesh
from orthojax._dense.parts import diagonal, entry_indices, eye_like
from orthojax._dense.reflections import frame_by_library, reflect_staircase


def haar(
    key: ArrayLike,
    shape: Sequence[int],
    dtype: DTypeLike | None = None,
    *,
    special: bool = False,
    out_sharding: NamedSharding | PartitionSpec | None = None,
) -> Inexact[Array, "*batch n k"]:
    """Draw independent orthogonal matrices from the uniform (Haar) distribution.

    The values drawn for a given key may change between releases. The distribution will not.

    Shapes: `key` () → (..., n, k).

    Args:
        key: One JAX random key.
        shape: `(*batch, n, k)`. A square shape gives samples of O(n), or of U(n) for a complex
            dtype. Otherwise the columns (if tall) or the rows (if wide) are orthonormal.
        dtype: A floating or complex dtype. The default is JAX's default float.
        special: Draw from SO(n) or SU(n), so that the determinant is +1. The shape must be square.
        out_sharding: The sharding of the result. Each device draws its own shard.

    Examples:
        >>> q = oj.haar(jax.random.key(0), (1000, 5, 3))
        >>> print(q.shape, oj.is_orthogonal(q).all())
        (1000, 5, 3) True
    """
    shape, special = _checked_shape(shape), arguments.flag("haar", "special", special)
    if special and shape[-1] != shape[-2]:
        raise ValueError(f"haar needs a square `shape` for special=True, but got {shape}.")
    out_sharding = checked_sharding("haar", out_sharding)
    dtype = arguments.inexact_dtype("haar", dtype)
    key = on_mesh(arguments.key("haar", key), out_sharding)
    return _haar(key, shape, dtype, special, out_sharding)


def _checked_shape(shape: Sequence[int]) -> tuple[Any, ...]:
    symbolic = jax.export.is_symbolic_dim
    sizes = arguments.sizes(shape) or ()
    known = [1 if symbolic(size) else size for size in sizes]
    if len(sizes) < 2 or any(map(symbolic, sizes[-2:])):
        raise ValueError(
            f"haar needs `shape` to be static sizes (*batch, n, k), but got {shape!r}."
        )
    if math.prod(known[:-2]) >= 2**32 or math.prod(known[-2:]) >= 2**31:
        raise ValueError(
            f"haar needs fewer than 2³² matrices of fewer than 2³¹ entries each, but `shape` is "
            f"{sizes}. To rotate vectors this long without the matrix, call structured.haar."
        )
    return sizes


@functools.partial(jax.jit, static_argnums=(1, 2, 3, 4))
def _haar(
    key: Array,
    shape: tuple[int, ...],
    dtype: jnp.dtype,
    special: bool,
    sharding: NamedSharding | PartitionSpec | None,
) -> Array:
    batch, (n, k), working = shape[:-2], shape[-2:], working_dtype(dtype)

    def sample(seed: Array) -> Array:
        if not math.prod(shape):
            return jnp.zeros(shape, dtype)
        if 2 <= max(n, k) <= thresholds.BY_QUATERNIONS and dtype.kind != "c":
            return _by_formula(seed, batch, max(n, k), working, special)[..., :n, :k].astype(dtype)
        return haar_frames(*counters(seed, batch), n=n, k=k, dtype=dtype, special=special)

    return create_sharded(sample, seed_of(key), sharding)


def _by_formula(
    seed: Array, batch: tuple[int, ...], n: int, dtype: jnp.dtype, special: bool
) -> Array:
    """A Gaussian direction is uniform on the circle, or among unit quaternions. Two such, p and q,
    give the uniform rotation x ↦ p·x·q of four dimensions."""
    # One array a number keeps the batch as the vectorized axis, under `vmap` too.
    item, entries = positions(batch), map(jnp.uint32, range(2 ** (n - 1) + 1))
    *direction, coin = materialize([gaussian(seed, item, entry, dtype) for entry in entries])
    if n == 2:
        rotation = plane_rotation(*times(lax.rsqrt(dot(direction, direction)), direction))
    elif n == 3:
        rotation = quat_to_matrix(direction)
    else:
        p, q = direction[:4], direction[4:]
        q = materialize(times(lax.rsqrt(dot(q, q) * dot(p, p)), q))
        rotation = quaternions.rotation_of_pair(p, q)
    return join(rotation if special else [times(phase(coin), rotation[0]), *rotation[1:]])


@functools.partial(jax.jit, static_argnames=("n", "k", "dtype", "special"))
@folds_vmap
def haar_frames(*words: Array, n: int, k: int, dtype: jnp.dtype, special: bool = False) -> Array:
    """One matrix for each pair of seed words and position in the batch."""
    q = _by_reflections(_staircase(words, min(n, k), max(n, k), working_dtype(dtype)), special)
    return (q if n >= k else q.mT).astype(dtype)


def _staircase(words: Sequence[Array], k: int, n: int, dtype: jnp.dtype) -> Array:
    """k Gaussian rows of length n, of which row j starts with j zeros."""
    *seed, item = (x[..., None] for x in words)
    # Rows j and k − 1 − j take the two ends of one row of noise, so that none is wasted.
    shape = -(-k // 2), 2 * n - k + 1
    # On one flat axis the noise vectorizes at every size.
    entry = positions((*(1,) * (item.ndim - 1), math.prod(shape)))
    noise = materialize(gaussian(seed, item, entry, dtype)).reshape(*item.shape[:-1], *shape)
    upper, lower = noise[..., n - k + 1 :], jnp.flip(noise[..., : k // 2, :n], (-2, -1))
    return materialize(jnp.triu(jnp.concatenate([upper, lower], -2)))


def _by_reflections(x: Array, special: bool) -> Array:
    """Stewart's method: the Q of a Gaussian matrix's QR, without the factorization.

    The reflection along x + phase(x₀)·‖x‖·e₀ takes e₀ to −x/(phase(x₀)·‖x‖). Without the signs
    that undo this factor, the result would be orthogonal but not uniform.
    """
    k, n = x.shape[-2:]
    corner = x[..., :k]
    signs, (row, column) = phase(diagonal(corner)), entry_indices(corner)
    step = scale(signs.mT, jnp.sqrt(total(abs2(x), (-1,))))
    corner = jnp.where(row == column, corner + step, corner)
    if special:
        # The determinant is the product of the signs; the last one cancels the others.
        others = phase(signs[..., :-1].prod(-1, keepdims=True))
        signs = jnp.where(row.mT == k - 1, others.conj(), signs)

    def by_products(rows: Array) -> Array:
        return reflect_staircase(rows, eye_like(rows.mT) * -signs)

    medium = thresholds.SMALL_SIDE <= n <= thresholds.COMPLEX_REFLECTIONS
    by_lapack = medium and jnp.iscomplexobj(x) and mesh_of(x).empty
    return by_platform(
        lax.dynamic_update_slice_in_dim(x, corner, 0, x.ndim - 1),
        cpu=(lambda rows: frame_by_library(rows) * -signs) if by_lapack else by_products,
        accelerator=by_products,
    )
