"""Looking at parameters under a mask."""

from __future__ import annotations

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import KeyPath
from jaxtyping import Float

from orthojax._core.arguments import is_inexact
from orthojax._core.kernel import kernel
from orthojax._dense.parts import eye_like, squared_norm
from orthojax._dense.products import gram_matrix
from orthojax._group import measure
from orthojax._params.layout import Layout
from orthojax._params.leaves import Leaves, widened
from orthojax._params.mask import read_mask
from orthojax._params.trees import arrays, names, pruned


def orthogonality_error(params: Any, /, *, mask: Any = None) -> Float[Array, ""]:
    """Return the largest `orthogonality_error` of the constrained leaves.

    Each weight is divided by its `scale` before it is measured. The result is a scalar in float32
    or wider, which you can log from a jitted step.

    Examples:
        >>> params = {"w": 2 * jnp.eye(2), "b": jnp.ones(2)}
        >>> print(oj.optim.orthogonality_error(params, mask=oj.optim.select("w")))
        3.0
    """
    leaves = Leaves("optim.orthogonality_error", mask, params)
    points = widened(leaves.params)
    errors = [_error(layout, points[path]) for path, layout in leaves.layouts.items()]
    with jax.numpy_dtype_promotion("standard"):
        return functools.reduce(jnp.maximum, errors, jnp.zeros((), jnp.float32))


def describe(params: Any, /, *, mask: Any = None) -> str:
    """Return a table that shows how a mask applies to `params`.

    Each row has a leaf's path, as `select` matches it, its shape, the number and size of its
    matrices, and their orthogonality error. Without a mask, every floating-point leaf with at least
    two axes is shown as if its mask were `True`. `params` may also be the result of
    `jax.eval_shape`, and then no errors are shown.

    Examples:
        >>> params = {"dense": {"kernel": jnp.eye(4, 2), "bias": jnp.ones(2)}}
        >>> print(oj.optim.describe(params, mask=oj.optim.select("*/kernel")))
        Leaf          Shape   Matrices  Error
        dense/bias    (2,)    -         -
        dense/kernel  (4, 2)  1 of 4×2  0.0e+00
    """
    params = pruned(params, arrays(params))
    points, paths = widened(params), names(params)
    if mask is None:
        mask = jax.tree.map(lambda x: np.ndim(x) >= 2 and is_inexact(jnp.result_type(x)), params)
        mask = any(jax.tree.leaves(mask)) and mask
    layouts = {} if mask is False else read_mask("optim.describe", mask, params)
    rows = [["Leaf", "Shape", "Matrices", "Error"]]
    for path, x in points.items():
        matrices = error = "-"
        if layout := layouts.get(path):
            copies = math.prod(layout.batch)
            matrices = ", ".join(f"{copies * n} of {layout.height}×{k}" for n, k in layout.runs)
            matrices += f", times {layout.scale:g}" * (layout.scale != 1)
            if not isinstance(x, jax.ShapeDtypeStruct | jax.core.Tracer):
                error = f"{_error(layout, x):.1e}"
        rows.append([paths[path], str(x.shape), matrices, error])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def far_from_orthogonal(leaves: Leaves) -> KeyPath | None:
    """The first constrained leaf whose values are known now, and are far from orthogonal."""
    points = widened(leaves.params)
    for path, layout in leaves.layouts.items():
        if isinstance(points[path], jax.ShapeDtypeStruct | jax.core.Tracer):
            continue
        far = [_is_far(x / layout.scale).any() for x in layout.to_matrices(points[path])]
        if any(not isinstance(x, jax.core.Tracer) and x for x in far):
            return path
    return None


@kernel("(n,k)")
def _is_far(x: Array) -> Array:
    """Whether the squared singular values differ from 1 by a tenth, as a root mean square."""
    gram = gram_matrix(x)
    return squared_norm(gram - eye_like(gram)) > 0.01 * x.shape[-1]


def _error(layout: Layout, leaf: Array) -> Array:
    def worst(stack: Array) -> Array:
        errors = measure.orthogonality_error(stack / layout.scale)
        # A maximum over an axis may drop a NaN.
        return jnp.max(errors, initial=0) + jnp.sum(jnp.where(jnp.isnan(errors), errors, 0))

    return functools.reduce(jnp.maximum, map(worst, layout.to_matrices(leaf)))
