"""Reading a mask: which leaves are constrained, and which of their axes form the matrix."""

import dataclasses
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import GetAttrKey, KeyPath, keystr

from orthojax._core.arguments import is_inexact

_EXAMPLE = "mask=lambda params: jax.tree.map(lambda leaf: leaf.ndim == 2, params)"


@dataclasses.dataclass(frozen=True)
class Axes:
    """A mask leaf that names the axes of a matrix's rows and columns. Other axes are batch.

    Examples:
        >>> kernel = oj.optim.project(jnp.ones((3, 3, 4, 8)), mask=oj.optim.Axes((0, 1, 2), (3,)))
        >>> print(oj.is_orthogonal(kernel.reshape(36, 8)))
        True
    """

    rows: Sequence[int] | int
    columns: Sequence[int] | int


def read_mask(function: str, mask: Any, params: Any) -> list[tuple[tuple[int, ...], ...] | None]:
    """For each leaf of `params`, its batch, row and column axes, or None if it is unconstrained."""
    if params is None:
        raise ValueError(f"{function} needs `params`: call update(gradients, state, params).")
    is_function = jax.tree_util.all_leaves([mask]) or isinstance(mask, jax.tree_util.Partial)
    if callable(mask) and is_function:
        mask = mask(params)
    choices = _choices(function, True if mask is None else mask, params)
    chosen = [
        _axes(f"{function}, for params{keystr(path)},", choice, leaf)
        for choice, (path, leaf) in zip(choices, jax.tree.leaves_with_path(params), strict=True)
    ]
    if not any(chosen):
        raise ValueError(
            f"{function} needs `mask` to select a leaf, but it selects none. Under Optax's "
            'inject_hyperparams(..., static_args="mask") keeps a mask function from being '
            "taken for a schedule."
        )
    return chosen


def _place(path: KeyPath) -> KeyPath:
    """Flax wraps a leaf in a variable in some calls and not in others; both are one place."""
    return path[:-1] if path[-1:] == (GetAttrKey("value"),) else path


def _is_hole(node: Any) -> bool:
    return node is None or isinstance(node, optax.MaskedNode)


def _choices(function: str, mask: Any, params: Any) -> list[Any]:
    """The mask's entry for each leaf. Paths are compared, since a filtered model has holes."""
    entries = dict(jax.tree.leaves_with_path(mask))
    entries |= {_place(path): entry for path, entry in entries.items() if path[:-1] not in entries}
    unused = {path for path, _ in jax.tree.leaves_with_path(mask)}
    choices = []
    for path, leaf in jax.tree.leaves_with_path(params, is_leaf=_is_hole):
        if _is_hole(leaf):
            unused = {other for other in unused if other[: len(path)] != path}
        prefixes = [path[:length] for length in range(len(path), -1, -1)]
        found = next((prefix for prefix in prefixes if prefix in entries), None)
        unused -= {found, (*path, GetAttrKey("value"))}
        if _is_hole(leaf):
            continue
        if found is None:
            raise ValueError(
                f"{function} needs `mask` to be a pytree prefix of the parameters, "
                f"but it has no entry for params{keystr(path)}."
            )
        choices.append(entries[found])
    if unused:
        raise ValueError(
            f"{function} needs `mask` to be a pytree prefix of the parameters, "
            f"but there is no leaf for mask{min(map(keystr, unused))}."
        )
    return choices


def _axes(where: str, choice: Any, leaf: Any) -> tuple[tuple[int, ...], ...] | None:
    if not isinstance(choice, Axes):
        concrete = isinstance(choice, bool | np.bool_ | np.ndarray | jax.Array)
        if (
            not concrete
            or isinstance(choice, jax.core.Tracer)
            or np.ndim(choice)
            or np.asarray(choice).dtype != bool
        ):
            raise ValueError(
                f"{where} needs a `mask` entry that is True, False or Axes, but got {choice!r}. "
                'Under Optax\'s inject_hyperparams, pass static_args="mask".'
            )
        if not choice:
            return None
    shape, dtype = jnp.shape(leaf), jnp.result_type(leaf)
    if len(shape) < 2:
        raise ValueError(
            f"{where} needs at least two axes, but the leaf has shape {shape}. "
            f"Leave it out with a mask, such as {_EXAMPLE}."
        )
    if not is_inexact(dtype):
        raise TypeError(f"{where} needs a floating or complex leaf, but it has dtype {dtype}.")
    axes = choice if isinstance(choice, Axes) else Axes(-2, -1)
    rows, columns = (_positions(side, len(shape)) for side in (axes.rows, axes.columns))
    if not (rows and columns) or len({*rows, *columns}) < len(rows + columns):
        raise ValueError(
            f"{where} needs Axes with distinct rows and columns among the axes of shape {shape}, "
            f"but got {axes}."
        )
    return tuple(i for i in range(len(shape)) if i not in rows + columns), rows, columns


def _positions(side: Any, rank: int) -> tuple[int, ...]:
    """Non-negative axis numbers, or none if any is no axis."""
    try:
        return tuple(range(rank)[operator.index(i)] for i in (side if np.ndim(side) else [side]))
    except (TypeError, IndexError, ValueError):
        return ()
