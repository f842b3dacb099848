"""How one leaf is read as stacks of matrices."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec

from orthojax._core.sharding import spec_of


@dataclasses.dataclass(frozen=True)
class Layout:
    """The axes of a leaf that form its matrices, and the multiple of an orthogonal one they are.

    `parts` holds the widths into which the columns are cut, if they are. Neighbouring parts of
    equal width form one stack, with the part as its last batch axis.
    """

    shape: tuple[int, ...]
    rows: tuple[int, ...]
    columns: tuple[int, ...]
    scale: float
    parts: tuple[int, ...] | None

    @property
    def batch_axes(self) -> tuple[int, ...]:
        """The axes that are neither rows nor columns."""
        return tuple(i for i in range(len(self.shape)) if i not in self.rows + self.columns)

    @property
    def batch(self) -> tuple[int, ...]:
        """Their sizes."""
        return tuple(self.shape[i] for i in self.batch_axes)

    @property
    def height(self) -> int:
        """The number of rows."""
        return math.prod(self.shape[i] for i in self.rows)

    @property
    def runs(self) -> list[tuple[int, int]]:
        """For each stack, how many parts it holds and their width."""
        widths = self.parts or [math.prod(self.shape[i] for i in self.columns)]
        return [(len([*run]), width) for width, run in itertools.groupby(widths)]

    @property
    def longest_side(self) -> int:
        """That of any of the matrices."""
        return max(self.height, *(width for _, width in self.runs))

    def joined(self, leaf: Array) -> Array:
        """The leaf with shape (*batch, rows, columns), not cut into parts."""
        return merged(leaf, self._groups())

    def from_joined(self, matrices: Array, model: Array) -> Array:
        """The inverse of `joined`, sharded like `model`."""
        return unmerged(matrices, self._groups(), model)

    def to_matrices(self, leaf: Array, *, tall: bool = True) -> list[Array]:
        """The leaf as stacks of tall matrices, or else of matrices that lie as they do in memory.

        An array with one number for each matrix is cut alike.
        """
        if leaf.ndim < len(self.shape):
            ends = np.cumsum([count for count, _ in self.runs])
            return jnp.split(leaf, ends[:-1], -1) if len(ends) > 1 else [leaf]
        whole = self.joined(leaf)
        return self._transposed(column_blocks(whole, self.runs) if self.parts else [whole], tall)

    def from_matrices(self, stacks: Sequence[Array], model: Array, *, tall: bool = True) -> Array:
        """The inverse of `to_matrices`, sharded like `model`."""
        if stacks[0].ndim == len(self.batch) + bool(self.parts):
            return jnp.concatenate(stacks, -1) if len(stacks) > 1 else stacks[0]
        stacks = self._transposed(stacks, tall)
        return self.from_joined(joined_blocks(stacks) if self.parts else stacks[0], model)

    def spread(self, values: Sequence[float]) -> np.ndarray:
        """One number for each stack, as an array that broadcasts against the leaf."""
        if len(set(values)) == 1:
            return np.full((1,) * len(self.shape), values[0])
        flat = np.repeat(values, [count * size for count, size in self.runs])
        order = (*self.batch_axes, *self.rows, *self.columns)
        sizes = [self.shape[i] if i in self.columns else 1 for i in order]
        return flat.reshape(sizes).transpose(np.argsort(order).tolist())

    def _groups(self) -> list[tuple[int, ...]]:
        return [*((i,) for i in self.batch_axes), self.rows, self.columns]

    def _transposed(self, stacks: Sequence[Array], tall: bool) -> list[Array]:
        by_columns = max(self.rows) > max(self.columns)
        flips = [self.height < size if tall else by_columns for _, size in self.runs]
        return [x.mT if flip else x for x, flip in zip(stacks, flips, strict=True)]


def is_real_square(stack: Array) -> bool:
    """Whether these matrices can be rotations."""
    return stack.shape[-2] == stack.shape[-1] and not jnp.iscomplexobj(stack)


def merged(x: Array, groups: Sequence[Sequence[int]]) -> Array:
    """x with each group of its axes as one, split over all the mesh axes that split those."""
    spec = spec_of(x)
    shape = [math.prod(x.shape[i] for i in group) for group in groups]
    joint = [tuple(jax.tree.leaves([spec[i] for i in group])) or None for group in groups]
    return _reshape(x.transpose([i for group in groups for i in group]), shape, joint)


def unmerged(x: Array, groups: Sequence[Sequence[int]], model: Array) -> Array:
    """The inverse of `merged` for arrays like `model`, split as that is."""
    order, spec = [i for group in groups for i in group], spec_of(model)
    x = _reshape(x, [model.shape[i] for i in order], [spec[i] for i in order])
    return _split_like(x.transpose(np.argsort(order).tolist()), model)


def column_blocks(x: Array, runs: Sequence[tuple[int, int]]) -> list[Array]:
    """For each (count, width), the next blocks of x's columns, with shape (..., count, n, width).

    Columns that are split over devices stay so if each device holds whole blocks.
    """
    *others, columns = spec_of(x)
    devices = math.prod(jax.typeof(x).sharding.mesh.shape[i] for i in jax.tree.leaves(columns))
    if len(runs) > 1 or runs[0][0] % devices:
        x, columns = _reshape(x, x.shape, [*others, None]), None
    ends = np.cumsum([count * width for count, width in runs])
    pieces = jnp.split(x, ends[:-1], -1) if len(runs) > 1 else [x]
    return [
        _reshape(piece, (*x.shape[:-1], *run), [*others, columns, None]).swapaxes(-2, -3)
        for piece, run in zip(pieces, runs, strict=True)
    ]


def joined_blocks(stacks: Sequence[Array]) -> Array:
    """The inverse of `column_blocks`."""
    at = stacks[0].ndim - 3
    pieces = [merged(x, [*((i,) for i in range(at)), (at + 1,), (at, at + 2)]) for x in stacks]
    return jnp.concatenate(pieces, -1) if len(pieces) > 1 else pieces[0]


def _reshape(x: Array, shape: Sequence[int], spec: Sequence[Any]) -> Array:
    mesh = jax.typeof(x).sharding.mesh
    if not mesh.explicit_axes:
        return x.reshape(shape)
    with jax.sharding.use_abstract_mesh(mesh):
        return jnp.reshape(x, shape, out_sharding=PartitionSpec(*spec))


def _split_like(x: Array, model: Array) -> Array:
    """x, split as `model` is.

    On automatic axes a traced array does not know its split, but XLA gives a sum the split of its
    first term.
    """
    return 0 * lax.stop_gradient(model) + x if jax.typeof(model).sharding.mesh.auto_axes else x
