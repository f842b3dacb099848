"""Seeing the constrained leaves of a pytree as batches of tall matrices."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from orthojax._core.dtypes import working_dtype
from orthojax.optim._mask import read_mask


def widen(tree: Any) -> Any:
    """The tree with its half-precision leaves in float32."""

    def one(leaf: Any) -> Any:
        leaf = jnp.asarray(leaf)
        floating = jnp.issubdtype(leaf.dtype, jnp.floating)
        return leaf.astype(working_dtype(leaf.dtype)) if floating else leaf

    return jax.tree.map(one, tree)


class Layout:
    """How one leaf is a batch of tall matrices."""

    def __init__(self, shape: tuple[int, ...], axes: tuple[tuple[int, ...], ...]) -> None:
        batch, *sides = axes
        sides.sort(key=lambda side: -math.prod(shape[i] for i in side))
        self._order = (*batch, *sides[0], *sides[1])
        self._ordered = tuple(shape[i] for i in self._order)
        self._sizes = tuple(math.prod(shape[i] for i in side) for side in sides)
        self._batch = self._ordered[: len(batch)]

    def to_matrices(self, leaf: Array) -> Array:
        """The leaf as matrices. An array with one number per matrix stays as it is."""
        if leaf.ndim < len(self._order):
            return leaf
        return leaf.transpose(self._order).reshape(self._batch + self._sizes)

    def from_matrices(self, matrices: Array) -> Array:
        """The inverse of `to_matrices`."""
        if matrices.ndim == len(self._batch):
            return matrices
        return matrices.reshape(self._ordered).transpose(np.argsort(self._order).tolist())


class Leaves:
    """The leaves of the parameters, and of trees like them, under a mask."""

    def __init__(self, function: str, mask: Any, params: Any) -> None:
        chosen = read_mask(function, mask, params)
        leaves = jax.tree.leaves(params)
        self._structure: Any = jax.tree.structure(params)
        self._dtypes = [jnp.result_type(leaf) for leaf in leaves]
        self.layouts = {
            i: Layout(jnp.shape(leaves[i]), axes) for i, axes in enumerate(chosen) if axes
        }

    def flatten(self, tree: Any) -> list[Array]:
        """The leaves of a tree like the parameters, in their working precision."""
        return widen(self._structure.flatten_up_to(tree))

    def unflatten(self, leaves: Sequence[Array]) -> Any:
        """The tree with these leaves."""
        return self._structure.unflatten(leaves)

    def narrow(self, leaves: Sequence[Array]) -> Any:
        """The tree with these leaves, each floating one in its parameter's dtype."""
        pairs = zip(leaves, self._dtypes, strict=True)
        return self.unflatten(
            [x.astype(t) if jnp.issubdtype(t, jnp.inexact) else x for x, t in pairs]
        )

    def map(
        self, function: Callable[..., Sequence[Array]], *columns: Sequence[Array]
    ) -> dict[int, list[Array]]:
        """Apply a function of tall matrices, and return its results by constrained leaf.

        Leaves of equal shape and sharding go through one call, so that a deep model compiles the
        kernel once and not once a layer.
        """
        groups: dict[Any, dict[int, list[Array]]] = defaultdict(dict)
        for i, layout in self.layouts.items():
            operands = [layout.to_matrices(column[i]) for column in columns]
            groups[tuple(jax.typeof(x).update(weak_type=False) for x in operands)][i] = operands
        results = {}
        for group in groups.values():
            if len(group) == 1:
                outputs = [function(*operands) for operands in group.values()]
            else:
                stacked = function(*map(jnp.stack, zip(*group.values(), strict=True)))
                outputs = list(zip(*map(jnp.unstack, stacked), strict=True))
            for i, output in zip(group, outputs, strict=True):
                results[i] = list(map(self.layouts[i].from_matrices, output))
        return results

    def replace(self, function: Callable[..., Array], *columns: Sequence[Array]) -> list[Array]:
        """The last column, with each constrained leaf replaced by the function's result."""
        results = self.map(lambda *operands: [function(*operands)], *columns)
        return [results[i][0] if i in results else leaf for i, leaf in enumerate(columns[-1])]
