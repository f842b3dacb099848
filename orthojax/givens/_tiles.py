"""The product of all Givens rotations in about 2·log₂ n batched matrix products.

Picture an n×n grid in which the row wire i crosses the column wire j. Above the diagonal a crossing
is the rotation of the pair (i, j). On it, the column wire turns into the row wire, and below it
nothing happens. So the axis j enters as column j, meets the earlier axes, turns, meets the later
ones and leaves as row j.

A rectangle of crossings is a matrix on its wires, [[P, Q], [R, S]] with the row wires first. Two
neighbours share one bundle of wires, and merge in one product.
"""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from orthojax._dense.products import matmul

Tiles: TypeAlias = tuple[Array, Array, Array, Array]


def product_by_tiles(angles: Array, n: int) -> Array:
    """`givens.product`, in O(n³) time."""
    size = 1 << (n - 1).bit_length()
    i, j = (index[..., None, None] for index in np.indices((size, size), np.int32))
    inside = (i < j) & (j < n)
    places = np.where(inside, i * (2 * n - i - 1) // 2 + j - i - 1, 0)
    batch = (None,) * (angles.ndim - 1)
    grid = jnp.where(inside[batch], angles[..., places], 0)
    cosine, sine, turning = jnp.cos(grid), jnp.sin(grid), (i == j)[batch]
    straight = jnp.where(turning, 0, cosine)
    tiles = straight, jnp.where(turning, 1, -sine), jnp.where(turning, 1, sine), straight
    while tiles[0].shape[-3] > 1:
        # Exchanging the two bundles turns a merge of upper and lower into one of left and right.
        tiles = _merge(_merge(tiles, -3)[::-1], -4)[::-1]
    return tiles[2][..., 0, 0, :n, :n]


def _merge(tiles: Tiles, axis: int) -> Tiles:
    """Multiply neighbours along an axis of the grid, which share their first bundle of wires."""
    (p1, q1, r1, s1), (p2, q2, r2, s2) = (
        [lax.slice_in_dim(x, start, None, 2, x.ndim + axis) for x in tiles] for start in (0, 1)
    )
    shared = p1.shape[-1]
    both = matmul(jnp.concatenate([p1, r1], -2), jnp.concatenate([p2, q2], -1))
    upper, lower = both[..., :shared, :], both[..., shared:, :]
    return (
        upper[..., :shared],
        jnp.concatenate([q1, upper[..., shared:]], -1),
        jnp.concatenate([lower[..., :shared], r2], -2),
        jnp.block([[s1, lower[..., shared:]], [jnp.zeros_like(s1), s2]]),
    )
