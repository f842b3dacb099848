"""Work that only a few matrices of a large batch need.

A batch pays for its worst matrix. So a CPU gathers the unfinished ones, a share of the batch at a
time, and works on those alone. An accelerator pays for launches instead, and never gathers.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend.platform import batch_length, mesh_of

# A batch is gathered in pieces of one matrix in so many.
PIECES = 16


def can_gather(x: Array, least: int = 1) -> bool:
    """Whether x is a known number of matrices, at least `least`, and lies on no mesh."""
    return least <= batch_length(x) < math.inf and mesh_of(x).empty


def replace_gathered(
    result: Array, chosen: Array, function: Callable[..., Array], *xs: Any
) -> Array:
    """`where(chosen, function(*xs), result)`, computed for the chosen matrices and a few others.

    `chosen` has shape (..., 1, 1), and the other arrays have the same batch axes.
    """
    # `jit` can split a batch without showing it, so no piece crosses a possible border of devices.
    groups = math.gcd(chosen.size, jax.device_count())
    length = chosen.size // groups
    size = -(-length // PIECES)
    chosen = chosen.reshape(groups, length)
    whole, xs = jax.tree.map(lambda x: x.reshape(groups, length, *x.shape[-2:]), (result, xs))
    take = jax.vmap(lambda x, places: x.at[places].get(mode="clip"))
    put = jax.vmap(lambda x, places, new: x.at[places].set(new, mode="drop"))
    # The places of the chosen matrices, followed by places outside the batch.
    ranks, outside = jnp.cumsum(chosen, 1, jnp.int32), PIECES * size
    order = put(
        jnp.full((groups, outside), outside, jnp.int32),
        jnp.where(chosen, ranks - 1, outside),
        lax.broadcasted_iota(jnp.int32, chosen.shape, 1),
    )

    def one_piece(count: Array, whole: Array) -> Array:
        places = lax.dynamic_slice_in_dim(order, count * size, size, 1)
        return put(whole, places, function(*jax.tree.map(lambda x: take(x, places), xs)))

    pieces = -(-ranks[:, -1].max() // size)
    return lax.fori_loop(jnp.int32(0), pieces, one_piece, whole).reshape(result.shape)
