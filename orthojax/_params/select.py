"""Masks by name."""

from __future__ import annotations

import dataclasses
import difflib
import fnmatch
import re
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import optax
from jax.tree_util import KeyPath

from orthojax._params.trees import is_hole, names


@dataclasses.dataclass(frozen=True)
class Selection:
    """What `select` returns: globs in order, each with its mask leaf."""

    patterns: tuple[tuple[str, Any], ...]

    def entries(self, function: str, params: Any) -> dict[KeyPath, Any]:
        """The mask leaf of each leaf and hole. A glob that matches nothing raises."""
        paths = names(params)
        nodes = jax.tree.leaves_with_path(params, is_leaf=is_hole)
        hidden = [
            paths[path]
            for path, node in nodes
            if isinstance(node, optax.MaskedNode) and path in paths
        ]
        for glob, _ in self.patterns:
            matches = any(fnmatch.fnmatchcase(name, glob) for name in paths.values())
            if not matches and not any(_may_match_below(name, glob) for name in hidden):
                nearest = difflib.get_close_matches(glob, [*paths.values()], n=5, cutoff=0)
                raise ValueError(
                    f"{function} needs each pattern of `select` to match a whole path, but "
                    f"{glob!r} matches none. The nearest paths are {', '.join(map(repr, nearest))}."
                )
        return {
            path: next((x for glob, x in self.patterns if fnmatch.fnmatchcase(name, glob)), False)
            for path, name in paths.items()
        }


def _may_match_below(name: str, glob: str) -> bool:
    """Optax's wrappers can hide a whole subtree, and with it the paths that a glob is meant for."""
    literal, *wild = re.split(r"[*?\[]", glob)
    return literal.startswith(f"{name}/") or bool(wild) and f"{name}/".startswith(literal)


def select(patterns: str | Sequence[str] | Mapping[str, Any], /) -> Selection:
    """Make a `mask` that selects leaves by their paths.

    A leaf's path is its keys joined by `/`, without the final `value` of a Flax variable.
    `describe` lists the paths. A pattern must match the whole path, by the rules of
    `fnmatch.fnmatchcase`, so `*` also matches slashes.

    Leaves that match no pattern are not selected. A pattern that matches no leaf raises
    `ValueError` when the mask is used.

    Args:
        patterns: A glob, a list of globs, or a mapping from glob to `True`, `False` or `Axes`. In a
            mapping, the first glob that matches a leaf applies.

    Examples:
        >>> params = {"layer": {"kernel": jnp.array([[3.0], [4.0]]), "bias": jnp.ones(1)}}
        >>> projected = oj.optim.project(params, mask=oj.optim.select("*/kernel"))
        >>> print(projected["layer"]["kernel"].T.round(3))
        [[0.6 0.8]]
    """
    globs = [patterns] if isinstance(patterns, str) else patterns
    if not (
        isinstance(globs, Sequence | Mapping) and globs and all(isinstance(x, str) for x in globs)
    ):
        raise ValueError(
            "optim.select needs `patterns` to be a glob, a list of globs or a mapping from glob to "
            f'mask leaf, such as "*/kernel", but got {patterns!r}.'
        )
    return Selection(
        tuple((globs if isinstance(globs, Mapping) else dict.fromkeys(globs, True)).items())
    )
