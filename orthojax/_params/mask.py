"""Reading a mask: which leaves are constrained, and which of their axes form the matrix."""

import dataclasses
import inspect
import math
import numbers
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import KeyPath, keystr

from orthojax._core.arguments import is_inexact, sizes
from orthojax._params.layout import Layout
from orthojax._params.select import Selection
from orthojax._params.trees import arrays, is_hole, unboxed

_EXAMPLE = (
    'mask=oj.optim.select("*/kernel") or mask=lambda p: jax.tree.map(lambda x: x.ndim == 2, p)'
)
_INJECTED = (
    " Optax's inject_hyperparams takes a mask function for a schedule: use optim.select, or "
    'inject_hyperparams(..., static_args="{}").'
)


@dataclasses.dataclass(frozen=True)
class Axes:
    """A mask leaf that says which axes of a weight are the rows and the columns of its matrix.

    All other axes are batch axes. The rows are a layer's inputs and the columns its outputs, as in
    Flax. Equinox and PyTorch store weights the other way round, so theirs need `Axes(1, 0)`.

    Attributes:
        rows: The axis or axes that form the row index.
        columns: The axis or axes that form the column index.
        scale: The weight is kept at this multiple of an orthogonal matrix Q. The learning rate
            applies to the weight, not to Q.
        split: Divides the flattened columns into parts, and treats each part as a separate matrix.
            Give the number of equal parts, such as 3 for a fused QKV weight, or a tuple of widths.

    Examples:
        >>> kernel = oj.optim.project(jnp.ones((3, 3, 4, 8)), mask=oj.optim.Axes((0, 1, 2), (3,)))
        >>> print(oj.is_orthogonal(kernel.reshape(36, 8)))
        True
        >>> fused = oj.optim.project(jnp.ones((4, 12)), mask=oj.optim.Axes(0, 1, split=3))
        >>> print(oj.is_orthogonal(fused[:, 4:8]))
        True
    """

    rows: Sequence[int] | int
    columns: Sequence[int] | int
    scale: float = dataclasses.field(default=1.0, kw_only=True)
    split: Sequence[int] | int | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        scale: Any = self.scale
        known = isinstance(scale, jax.Array | np.ndarray) and not isinstance(scale, jax.core.Tracer)
        scale = np.asarray(scale)[()] if known else scale
        if not (isinstance(scale, numbers.Real) and 0 < float(scale) < math.inf):
            raise ValueError(
                f"optim.Axes needs `scale` to be a positive number, but got {scale!r}."
            )
        object.__setattr__(self, "scale", float(scale))
        if self.split is not None:
            object.__setattr__(self, "split", _checked_split(self.split))


def _checked_split(split: Any) -> tuple[int, ...] | int:
    several = isinstance(split, Sequence) or np.ndim(split) > 0
    given = [*split] if several else [split]
    found = None if any(isinstance(x, bool) for x in given) else sizes(given)
    if not found or not all(isinstance(x, int) and x > 0 for x in found):
        raise ValueError(
            "optim.Axes needs `split` to be a positive count of parts or a tuple of positive "
            f"widths, but got {split!r}."
        )
    return found if several else found[0]


def read_mask(
    function: str, mask: Any, params: Any, *, quantized: bool = False
) -> dict[KeyPath, Layout]:
    """The layout of each constrained leaf. All leaves of `params` are arrays.

    A selected leaf needs a dtype that the kernels support, unless it may be `quantized`.
    """
    leaves = arrays(params)
    if not leaves:
        return {}
    entries, hidden = _entries(function, "mask", True if mask is None else mask, params)
    layouts = {}
    for path, leaf in leaves.items():
        where, entry = f"{function}, for params{keystr(path)},", entries[path]
        if isinstance(entry, Axes) or _truth(where, "mask", entry, "True, False or Axes"):
            layouts[path], dtype = layout_of(where, entry, np.shape(leaf)), jnp.result_type(leaf)
            if not (quantized or is_inexact(dtype)):
                raise TypeError(
                    f"{where} needs a floating or complex leaf, but it has dtype {dtype}."
                )
    if not (layouts or hidden):
        hint = _INJECTED.format("mask") if isinstance(mask, bool | jax.Array) else ""
        raise ValueError(f"{function} needs `mask` to select a leaf, but it selects none.{hint}")
    return layouts


def read_flags(function: str, name: str, mask: Any, params: Any) -> list[KeyPath]:
    """The leaves that a mask of truth values selects. None selects all."""
    leaves = arrays(params)
    if mask is None or not leaves:
        return [*leaves]
    entries = _entries(function, name, mask, params)[0]
    where = f"{function}, for params{{}},"
    return [p for p in leaves if _truth(where.format(keystr(p)), name, entries[p], "True or False")]


def _entries(function: str, name: str, mask: Any, params: Any) -> tuple[dict[KeyPath, Any], bool]:
    """The mask's entry for each leaf, and whether it may select one that a wrapper has hidden.

    Paths are compared, since a filtered model has holes.
    """
    is_function = jax.tree_util.all_leaves([mask]) or isinstance(mask, jax.tree_util.Partial)
    if callable(mask) and is_function:
        mask = _called(function, name, mask, params)
    nodes = jax.tree.leaves_with_path(params, is_leaf=is_hole)
    if isinstance(mask, Selection):
        named = mask.entries(function, params)
        holes = [(named.get(path), node) for path, node in nodes if is_hole(node)]
        return named, any(entry or isinstance(node, optax.MaskedNode) for entry, node in holes)

    listed = jax.tree.leaves_with_path(mask, is_leaf=lambda entry: entry is None)
    given = {path: False if entry is None else entry for path, entry in listed}
    places = {unboxed(path): path for path in given} | {path: path for path in given}
    entries, used, hidden = {}, {path for path, entry in listed if entry is None}, False
    for path, node in nodes:
        prefixes = (path[:length] for length in range(len(path), -1, -1))
        found = [places[prefix] for prefix in prefixes if prefix in places][:1]
        if is_hole(node):
            found += [other for other in given if other[: len(path)] == path]
            chosen = (given[other] is not False for other in found)
            hidden |= any(chosen) if found else isinstance(node, optax.MaskedNode)
        elif found:
            entries[path] = given[found[0]]
        else:
            raise ValueError(
                f"{function} needs `{name}` to be a pytree prefix of the parameters, "
                f"but it has no entry for params{keystr(path)}."
            )
        used.update(found)
    if unused := given.keys() - used:
        raise ValueError(
            f"{function} needs `{name}` to be a pytree prefix of the parameters, "
            f"but there is no leaf for {name}{min(map(keystr, unused))}."
        )
    return entries, hidden


def _called(function: str, name: str, mask: Callable[..., Any], params: Any) -> Any:
    """The result of a mask function. Filters of a path and a leaf are a common mistake."""
    try:
        inspect.signature(mask).bind(params)
    except TypeError as error:
        raise TypeError(
            f"{function} needs a `{name}` function to take the whole pytree as its one argument, "
            f"but {mask!r} does not ({error}). To choose leaves by their paths, write "
            f'{name}=oj.optim.select("*/kernel").'
        ) from None
    except ValueError:
        pass  # Some built-in functions have no signature.
    return mask(params)


def _truth(where: str, name: str, entry: Any, wanted: str) -> bool:
    traced = isinstance(entry, jax.core.Tracer)
    known = isinstance(entry, bool | np.bool_ | np.ndarray | jax.Array) and not traced
    if not known or np.ndim(entry) or np.asarray(entry).dtype != bool:
        hint = _INJECTED.format(name) if isinstance(entry, jax.Array) and not entry.ndim else ""
        raise ValueError(
            f"{where} needs a `{name}` entry that is {wanted}, but got {entry!r}.{hint}"
        )
    return bool(entry)


def layout_of(where: str, entry: Any, shape: tuple[int, ...]) -> Layout:
    """How a mask entry, `True` or an `Axes`, reads a leaf of this shape."""
    axes = entry if isinstance(entry, Axes) else Axes(-2, -1)
    if len(shape) < 2:
        vector = f"For a unit vector, use the shape {(*shape, 1)}. " if shape else ""
        raise ValueError(
            f"{where} needs at least two axes, but the leaf has shape {shape}. {vector}"
            f"Choose the leaves to make orthogonal with a mask, such as {_EXAMPLE}."
        )
    rows, columns = (_positions(side, len(shape)) for side in (axes.rows, axes.columns))
    if not (rows and columns) or len({*rows, *columns}) < len(rows + columns):
        raise ValueError(
            f"{where} needs Axes with distinct rows and columns among the axes of shape {shape}, "
            f"but got {axes}."
        )
    width, split = math.prod(shape[i] for i in columns), axes.split
    parts = (width // split,) * split if isinstance(split, int) else tuple(split or ())
    if parts and sum(parts) != width:
        raise ValueError(
            f"{where} needs a `split` that divides or adds up to the {width} columns of shape "
            f"{shape}, but got {axes}."
        )
    return Layout(shape, rows, columns, axes.scale, parts or None)


def _positions(side: Any, rank: int) -> tuple[int, ...]:
    """Non-negative axis numbers, or none if any is no axis."""
    try:
        return tuple(range(rank)[operator.index(i)] for i in (side if np.ndim(side) else [side]))
    except (TypeError, IndexError, ValueError):
        return ()
