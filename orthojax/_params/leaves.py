"""Applying functions of tall matrices to the constrained leaves of a pytree."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import KeyPath, keystr

from orthojax._core.arguments import is_inexact
from orthojax._core.dtypes import tolerance, working_dtype
from orthojax._params.mask import read_mask
from orthojax._params.trees import arrays, is_hole, pruned

Column: TypeAlias = Mapping[KeyPath, Array]


def widened(tree: Any) -> dict[KeyPath, Any]:
    """The arrays of a tree by path, those of half precision in float32."""

    def one(leaf: Any) -> Any:
        leaf = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jnp.asarray(leaf)
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        dtype = working_dtype(leaf.dtype)
        return (
            leaf.update(dtype=dtype)
            if isinstance(leaf, jax.ShapeDtypeStruct)
            else leaf.astype(dtype)
        )

    return {path: one(leaf) for path, leaf in arrays(tree).items()}


class Traits(NamedTuple):
    """What a function must know of a constrained leaf, beside its numbers."""

    scale: float  # the leaf is this multiple of an orthogonal matrix
    rounding: float  # the share of its gradient that may be rounding


class Leaves:
    """The parameters under a mask. With `updates`, only those that have one."""

    def __init__(
        self, function: str, mask: Any, params: Any, updates: Any = None, *, free: bool = False
    ) -> None:
        """If all leaves are `free`, the mask is not read."""
        if params is None and not is_hole(updates):
            raise ValueError(f"{function} needs `params`: call update(gradients, state, params).")
        self._given, self._gradients = (
            arrays(params),
            arrays(params if updates is None else updates),
        )
        if strays := self._gradients.keys() - self._given.keys():
            raise ValueError(
                f"{function} needs `params` shaped like the gradients, "
                f"but there is no params{min(map(keystr, strays))}."
            )
        self.params = pruned(params, self._gradients)
        self.layouts = {} if free else read_mask(function, mask, self.params)

    def dtype(self, path: KeyPath) -> jnp.dtype:
        """The dtype of a parameter."""
        return jnp.result_type(self._given[path])

    def narrowed(self, column: Column) -> dict[KeyPath, Array]:
        """The arrays, each floating one in its parameter's dtype."""
        dtypes = {path: self.dtype(path) for path in column}
        return {p: x.astype(dtypes[p]) if is_inexact(dtypes[p]) else x for p, x in column.items()}

    def map(
        self, function: Callable[..., Sequence[Array]], points: Column, *columns: Column
    ) -> dict[KeyPath, Sequence[Array]]:
        """`function(traits, point, *others)` on tall matrices, for each constrained leaf.

        Leaves of equal shape and sharding go through one call, so that a deep model compiles the
        kernel once and not once a layer.
        """
        items: dict[tuple[KeyPath, int], Any] = {}
        for path, layout in self.layouts.items():
            stacks = [layout.to_matrices(column[path]) for column in (points, *columns)]
            for i, operands in enumerate(zip(*stacks, strict=True)):
                types = (jax.typeof(x).update(weak_type=False) for x in operands)
                items[path, i] = (self._traits(path), *types), operands
        outputs = map_groups(
            lambda kind, rows: stacked(lambda xs: function(kind[0], *xs), rows), items
        )
        results: dict[KeyPath, Sequence[Array]] = {}
        for path, layout in self.layouts.items():
            own = zip(*(outputs[path, i] for i in range(len(layout.runs))), strict=True)
            results[path] = [layout.from_matrices(stacks, points[path]) for stacks in own]
        return results

    def replace(self, function: Callable[..., Array], *columns: Column) -> dict[KeyPath, Array]:
        """`map` for a function with one result."""
        results = self.map(lambda *operands: [function(*operands)], *columns)
        return {path: result for path, (result,) in results.items()}

    def _traits(self, path: KeyPath) -> Traits:
        layout, dtypes = (
            self.layouts[path],
            [jnp.result_type(x[path]) for x in (self._given, self._gradients)],
        )
        stored = max(float(jnp.finfo(dtype).eps) for dtype in dtypes if is_inexact(dtype))
        return Traits(
            layout.scale, max(stored, tolerance(layout.longest_side, working_dtype(dtypes[0])))
        )


Name = TypeVar("Name")


def map_groups(
    function: Callable[[Any, list[Any]], Sequence[Any]], items: Mapping[Name, tuple[Hashable, Any]]
) -> dict[Name, Any]:
    """Each item's result. An item is a kind and a value.

    `function(kind, values)` is called once for each kind, and returns one result for each value.
    """
    groups: dict[Hashable, dict[Name, Any]] = defaultdict(dict)
    for name, (kind, value) in items.items():
        groups[kind][name] = value
    results: dict[Name, Any] = {}
    for kind, group in groups.items():
        results.update(zip(group, function(kind, [*group.values()]), strict=True))
    return results


def stacked(function: Callable[[Any], Any], values: Sequence[Any]) -> list[Any]:
    """The function of each value, from one call on their stack. Values and results are pytrees."""
    if len(values) == 1:
        return [function(values[0])]
    results, tree = jax.tree.flatten(function(jax.tree.map(lambda *xs: jnp.stack(xs), *values)))
    return [jax.tree.unflatten(tree, row) for row in zip(*map(jnp.unstack, results), strict=True)]
