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
    """Whether x is a known number of matrices, at least `least`, and lies on no mesh.

    Under a mesh, merging the batch axes could move matrices between devices.
    """
    return least <= batch_length(x) < math.inf and mesh_of(x).empty


def possible_shards(count: int) -> int:
    """Into how many parts `jit` may split so many matrices over devices, without showing it."""
    return math.gcd(count, jax.device_count())


def replace_gathered(
    result: Array, chosen: Array, function: Callable[..., Array], *xs: Any
) -> Array:
    """`where(chosen, function(*xs), result)`, computed for the chosen matrices and a few others.

    `chosen` has shape (..., 1, 1), and the other arrays have the same batch axes.
    """
    # No matrix crosses a possible border of devices.
    groups = possible_shards(chosen.size)
    length = chosen.size // groups
    size = -(-length // PIECES)
    chosen = chosen.reshape(groups, length)
    whole, xs = jax.tree.map(lambda x: x.reshape(groups, length, *x.shape[-2:]), (result, xs))
    take = jax.vmap(lambda x, places: x.at[places].get(mode="clip"))
    put = jax.vmap(lambda x, places, new: x.at[places].set(new, mode="drop"))

    def one_piece(state: tuple[Array, Array]) -> tuple[Array, Array]:
        whole, waiting = state
        # The places of the first that wait, followed by places outside the batch.
        ranks = jnp.cumsum(waiting, 1, jnp.int32)
        places = put(
            jnp.full((groups, size), length, jnp.int32),
            jnp.where(waiting, ranks - 1, size),
            lax.broadcasted_iota(jnp.int32, waiting.shape, 1),
        )
        piece = function(*jax.tree.map(lambda x: take(x, places), xs))
        return put(whole, places, piece), waiting & (ranks > size)

    whole, _ = lax.while_loop(lambda state: state[1].any(), one_piece, (whole, chosen))
    return whole.reshape(result.shape)
