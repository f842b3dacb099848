"""A rotation as a product of Givens rotations, one for each pair of axes.

Pairs i < j with equal i + j are disjoint, and turning them together keeps the order of any two
pairs that share an axis. So the product takes 2n − 3 rounds, in which row r meets row sum − r.

Tiles reduce that to about 2·log₂ n matrix products. Picture an n×n grid in which the row wire i
crosses the column wire j. Above the diagonal a crossing is the rotation of the pair (i, j). On it,
the column wire turns into the row wire, and below it nothing happens. So the axis j enters as
column j, meets the earlier axes, turns, meets the later ones and leaves as row j.

A rectangle of crossings is a matrix on its wires, [[P, Q], [R, S]] with the row wires first. Two
neighbours share one bundle of wires, and merge in one product.
"""

from __future__ import annotations

import functools
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from orthojax._backend.hints import materialize
from orthojax._backend.platform import by_platform, folds_vmap
from orthojax._backend.reductions import total
from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.dtypes import tolerance
from orthojax._core.kernel import kernel
from orthojax._core.linear import differentiable_if, linear_map
from orthojax._core.loops import fold
from orthojax._core.nan import nan_unless
from orthojax._core.scalars import is_zero
from orthojax._dense.parts import batched_eye, entry_indices
from orthojax._dense.products import matmul
from orthojax._group.skew import size_from_pairs
from orthojax._polar.factor import reorthogonalize
from orthojax._polar.newton_schulz import polish


def product(angles: Operand, /) -> Float[Array, "*batch n n"]:
    """Build the rotation `R₀₁·R₀₂·…·R₁₂·…` from n(n−1)/2 angles, one for each pair i < j.

    `Rᵢⱼ` rotates axis i towards axis j, so in those rows and columns it is
    `[[cos, −sin], [sin, cos]]`. The angles are in the order of the factors, which is a stored
    format. An empty list gives the 1×1 identity.

    Shapes: `angles` (..., n(n−1)/2) → (..., n, n).

    Examples:
        >>> print(oj.givens.product([0.5]).round(3))
        [[ 0.878 -0.479]
         [ 0.479  0.878]]
    """
    angles = arguments.vectors("givens.product", "angles", angles, real=True)
    return _product(angles, n=size_from_pairs("givens.product", "angles", angles))


def decompose(q: Operand, /) -> Float[Array, "*batch pairs"]:
    """Find the angles whose `product` is the rotation `q`. A determinant of −1 gives NaN.

    The angles of the pairs (i, i+1) lie in [−π, π], and the others in [−π/2, π/2]. If one of the
    others is ±π/2 up to rounding, which is gimbal lock, the angles are not unique and their
    derivative is NaN. `logm` is smooth there, unless `q` turns a plane by π.

    A `q` that is not orthogonal is first replaced by its nearest orthogonal matrix.

    Shapes: `q` (..., n, n) → (..., n(n−1)/2).

    Examples:
        >>> print(oj.givens.decompose([[0, -1], [1, 0]]).round(3))
        [1.571]
    """
    return _decompose(arguments.square("givens.decompose", "q", q, real=True))


def _rounds(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each round and row: its partner, their angle's place, and that angle's sign (or 0)."""
    rows = np.arange(n)
    partners = np.arange(1, 2 * n - 2)[:, None] - rows
    partners = np.where((partners >= 0) & (partners < n), partners, rows)
    i, j = np.minimum(rows, partners), np.maximum(rows, partners)
    places = np.where(i < j, i * (2 * n - i - 1) // 2 + j - i - 1, 0)
    return partners.astype(np.int32), places.astype(np.int32), np.sign(rows - partners)


def _by_round(angles: Array, n: int) -> Array:
    """Each row's signed angle, with shape (rounds, ..., n, 1)."""
    _, places, signs = _rounds(n)
    spread = angles[..., places] * signs.astype(angles.dtype)[(None,) * (angles.ndim - 1)]
    return jnp.moveaxis(spread, -2, 0)[..., None]


def _by_pair(table: Array) -> Array:
    """The entries of each pair's second row, from a table of shape (rounds, ..., n, 1)."""
    i, j = np.triu_indices(table.shape[-2], 1)
    return jnp.moveaxis(table[..., 0], 0, -2)[..., i + j - 1, j]


def _others(x: Array, partners: Array) -> Array:
    return jnp.take(x, partners, axis=-2, mode="clip")


def _turn(x: Array, partners: Array, angles: Array) -> Array:
    cosines, sines = materialize((jnp.cos(angles), jnp.sin(angles)))
    return cosines * x + sines * _others(x, partners)


def _multiply(angles: Array, n: int) -> Array:
    start = batched_eye(angles, (*angles.shape[:-1], n, n))
    items = (_rounds(n)[0], _by_round(angles, n))
    return fold(lambda item, q: _turn(q, *item), start, items, reverse=True)


@kernel("(p)")
def _product(angles: Array, *, n: int) -> Array:
    if n == 1:
        return jnp.ones_like(angles, shape=(*angles.shape[:-1], 1, 1))
    # Outside `jit`, reverse mode stores the work of both ways, whichever of them runs.
    by_tiles = jax.checkpoint(lambda a: polish(product_by_tiles(a, n)), prevent_cse=False)
    return by_platform(angles, cpu=lambda a: _rotation(a, n), accelerator=by_tiles)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _rotation(angles: Array, n: int) -> Array:
    return polish(folds_vmap(_multiply)(angles, n=n))


@_rotation.defjvp
def _rotation_jvp(n: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Reverse mode undoes the rounds instead of storing them.
    (angles,) = primals
    q = _rotation(angles, n)

    def undo(state: Any, item: tuple[Any, Array]) -> tuple[Any, Array]:
        (x, w), (partners, turns) = state, item
        torque = total(w * _others(x, partners) - _others(w, partners) * x, (-1,))
        return (_turn(x, partners, -turns), _turn(w, partners, -turns)), torque

    def backward(w: Array) -> Array:
        return _by_pair(lax.scan(undo, (q, w), (_rounds(n)[0], _by_round(angles, n)))[1])

    def forward(change: Array) -> Array:
        return jax.jvp(lambda angles: _multiply(angles, n), primals, (change,))[1]

    return q, linear_map(forward, backward, *tangents, result=q)


@kernel("(n,n)")
def _decompose(q: Array) -> Array:
    n = q.shape[-1]
    if n < 2:
        return q[..., :0, :].sum(-2)[..., :0]
    row, column = entry_indices(q)

    def clear(x: Array, partners: Array) -> tuple[Array, tuple[Array, Array]]:
        """Zero the entry (j, i) of each pair against the entry (i, i), unless both are zero."""
        partner = partners.reshape(row.shape)
        own = total(jnp.where(column == jnp.minimum(row, partner), x, 0), (-1,))
        first, other = row < partner, _others(own, partners)
        a, b = jnp.where(first, own, other), jnp.where(first, other, own)
        idle = (row == partner) | is_zero(a * a + b * b)
        angles = jnp.arctan2(jnp.where(idle, 0, b), jnp.where(idle, 1, a))
        locked = (row != partner) & (a * a + b * b < (tolerance(n, q.dtype) / 4) ** 2)
        return _turn(x, partners, jnp.where(first, angles, -angles)), (angles, locked)

    rest, found = lax.scan(clear, reorthogonalize(q), jnp.asarray(_rounds(n)[0]))
    angles, locked = found
    marks = differentiable_if(~jnp.any(locked, (0, -2))[..., None], q)[..., 0]
    return _by_pair(angles) * nan_unless(rest[..., -1, -1:] > 0, q) + marks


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
