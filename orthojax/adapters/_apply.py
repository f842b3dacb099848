"""Applying adapters: to a layer's inputs, or to its weight."""

from __future__ import annotations

import dataclasses
import difflib
import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from orthojax import householder
from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.dtypes import common_dtype, working_dtype
from orthojax._core.kernel import kernel
from orthojax._core.linear import linear_map
from orthojax._core.nan import spread_nan, taint
from orthojax._core.scalars import scaled_exactly
from orthojax._core.sharding import keep_sharding, vary_together
from orthojax._decompose.qr import qr
from orthojax._dense.parts import batched_eye
from orthojax._dense.products import PRECISION, matmul
from orthojax._dense.reflections import coupling_of
from orthojax._group.cayley import cayley
from orthojax._params.layout import Layout
from orthojax._params.leaves import map_groups, stacked
from orthojax._params.trees import arrays, with_leaves
from orthojax.adapters._adapters import Adapters, Form, block_side, checked_adapters, keys_by_path


def apply(adapters: Adapters, path: str, x: Operand, /) -> Float[Array, "*batch inputs"]:
    """Rotate the inputs `x` of the weight at `path`, and return x·R.

    `apply(adapters, path, x) @ W` equals `x @` the weight that `merge` gives, but no weight is
    copied. So a training step needs about as little memory as with LoRA.

    Args:
        adapters: The adapters, or those of one layer, as `scan` or `vmap` cuts them from a stack.
        path: The weight's path, which is a key of `adapters.values`.
        x: The layer's inputs, on the last axis. The result has their dtype. If the adapter is for
            a whole stack of weights, the other axes broadcast with it as in `x @ W`.

    Examples:
        >>> adapters = oj.adapters.oft({"w": jnp.eye(2)}, mask=True, block_size=2)
        >>> moved = jax.tree.map(lambda x: x + 0.5, adapters)
        >>> print(oj.adapters.apply(moved, "w", [1, 0]).round(3))
        [ 0.6 -0.8]
    """
    name = "adapters.apply"
    layouts = dict(checked_adapters(name, adapters)._layouts)
    if not isinstance(path, str) or path not in layouts:
        nearest = difflib.get_close_matches(str(path), layouts, cutoff=0)
        raise ValueError(
            f"{name} needs the `path` of an adapted weight, such as {nearest}, but got {path!r}."
        )
    values = adapters.values[path]
    x = arguments.vectors(name, "x", x, length=layouts[path].height, real=True)
    arguments.batches(name, adapters=values.shape[:-2], x=x.shape[:-2])
    return _apply(adapters._form, values, x)


@functools.partial(jax.jit, static_argnums=0)
def _apply(form: Form, values: Array, x: Array) -> Array:
    if x.ndim == 1:
        return _apply(form, values, x[None])[..., 0, :]
    dtype = common_dtype(x)
    rotate = _by_blocks if form.kind == "OFT" else _by_reflections

    # Reverse mode would store R for every layer, which takes more memory than the activations.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def compute(*given: Array) -> Array:
        values, x = vary_together([y.astype(working_dtype(dtype)) for y in given])
        rank = max(values.ndim, x.ndim)
        values, x = (lax.broadcast_to_rank(y, rank) for y in (values, x))
        marks = taint(x, 1) + taint(values)[..., None]
        return spread_nan(rotate(_factor_of(form, values), x), marks).astype(dtype)

    return keep_sharding(compute, [values, x], [2, 2])


def _by_blocks(blocks: Array, x: Array) -> Array:
    """x·R for the blocks of R's diagonal, or for one block that repeats."""
    side = blocks.shape[-1]
    parts = x.reshape(*x.shape[:-1], x.shape[-1] // side, side)
    parts = jnp.einsum("...tci,...cij->...tcj", parts, blocks, precision=PRECISION)
    return parts.reshape(*parts.shape[:-2], x.shape[-1])


def _by_reflections(vectors: Array, x: Array) -> Array:
    """x·Hᵣ⋯H₁, which is x − x·V·T⁻ᵀ·Vᵀ for the T of `_dense/reflections.py`."""
    rows = scaled_exactly(vectors.mT, (-1,))[0]
    along = jnp.einsum("...ti,...ri->...tr", x, rows, precision=PRECISION)
    coupled = jnp.einsum("...tr,...sr->...ts", along, coupling_of(rows), precision=PRECISION)
    return x - jnp.einsum("...tr,...ri->...ti", coupled, rows, precision=PRECISION)


def merge(params: Any, adapters: Adapters, /) -> Any:
    """Return `params` with each adapted weight W replaced by R·W.

    Call it once at the end of training to get ordinary weights, or inside the loss if the model's
    code cannot change. `apply` needs far less memory there. The adapters may be those of one layer,
    as `scan` or `vmap` cuts them from a stack, with `params` cut alike.

    Each leaf keeps its sharding, and a floating one its dtype. An integer weight comes back as
    JAX's default float, since R·W has no integer entries. Leaves without an adapter are unchanged.

    Examples:
        >>> params = {"w": jnp.ones((4, 2)), "b": jnp.zeros(2)}
        >>> adapters = oj.adapters.oft(params, mask=oj.optim.select("w"), block_size=2)
        >>> gradient = jax.grad(lambda a: oj.adapters.merge(params, a)["w"][0, 0])(adapters)
        >>> print(gradient.values["w"].ravel() + 0)
        [-2.  0.]
    """
    checked_adapters("adapters.merge", adapters)
    leaves, weights, layouts = arrays(params), {}, []
    keys = keys_by_path("adapters.merge", params, dict(adapters._layouts))
    for path, whole in adapters._layouts:
        found = np.shape(leaves[keys[path]]) if path in keys else None
        possible = _sliced_layouts(whole, adapters.values[path].shape[:-2])
        if not (matching := [layout for layout in possible if layout.shape == found]):
            raise ValueError(
                f"adapters.merge needs the `params` that the adapters were made for, with {path!r} "
                f"of shape {[*possible, whole][0].shape}, but it has "
                f"{f'shape {found}' if found else 'none'}."
            )
        layouts.append((path, matching[0]))
        weights[path] = arguments.array("adapters.merge", path, leaves[keys[path]], real=True)
    merged = _merged(weights, dataclasses.replace(adapters, _layouts=tuple(layouts)))
    return with_leaves(params, {keys[path]: x for path, x in merged.items()})


def _sliced_layouts(whole: Layout, batch: tuple[int, ...]) -> list[Layout]:
    """The layouts that a weight can have if its adapters were cut to this batch shape."""
    layouts = []
    for kept in itertools.combinations(whole.batch_axes, len(batch)):
        sizes = dict(enumerate(whole.shape)) | dict(zip(kept, batch, strict=True))
        axes = sorted(kept + whole.rows + whole.columns)
        rows, columns = (tuple(map(axes.index, side)) for side in (whole.rows, whole.columns))
        shape = tuple(sizes[i] for i in axes)
        layouts.append(dataclasses.replace(whole, shape=shape, rows=rows, columns=columns))
    # `scan` cuts the first axis.
    return layouts[::-1]


@jax.jit
def _merged(weights: dict[str, Array], adapters: Adapters) -> dict[str, Array]:
    form, results = adapters._form, {}
    # Arrays of one type share a call, which compiles once.
    items = {path: (jax.typeof(x), x) for path, x in adapters.values.items()}
    factors = map_groups(lambda _, xs: stacked(functools.partial(_factor_of, form), xs), items)
    for path, layout in adapters._layouts:
        leaf, factor = weights[path], factors[path]
        w = layout.joined(leaf)
        if form.kind == "OFT":
            w = _weight_by_blocks(factor, w)
        else:
            w = householder.apply(factor.mT, w, adjoint=True)
        results[path] = layout.from_joined(w.astype(common_dtype(leaf)), leaf)
    return results


@kernel("(c,b,b),(n,k)")
def _weight_by_blocks(blocks: Array, w: Array) -> Array:
    """R·W for the blocks of R's diagonal, or for one block that repeats."""
    *batch, n, k = w.shape
    side = blocks.shape[-1]
    rows = w.reshape(*batch, n // side, side, k)
    return matmul(jnp.broadcast_to(blocks, (*rows.shape[:-1], side)), rows).reshape(w.shape)


def _factor_of(form: Form, values: Array) -> Array:
    """The diagonal blocks of OFT, or the vectors of HRA as columns."""
    if form.kind == "HRA":
        return qr(values).q if form.orthonormal else values
    q = _skew_blocks(values)
    return cayley(-2 * q) if form.series is None else _by_series(q, series=form.series)


@kernel("(t)", propagates_nan=True)
def _skew_blocks(triangles: Array) -> Array:
    """Q = U − Uᵀ, for U's strict upper triangle by rows."""
    *batch, count = triangles.shape
    side = block_side(count)
    rows, columns = np.triu_indices(side, 1)
    places = np.zeros((side, side), np.int32)
    places[rows, columns] = 1 + np.arange(count)

    def spread(x: Array) -> Array:
        upper = jnp.pad(x, [(0, 0)] * len(batch) + [(1, 0)])[..., places]
        return upper - upper.mT

    # Left to itself, reverse mode would scatter, which is several times slower.
    def collect(q: Array) -> Array:
        return (q - q.mT).reshape(*batch, side * side)[..., rows * side + columns]

    like = jnp.zeros_like(triangles, shape=(*batch, side, side))
    return linear_map(spread, collect, triangles, result=like)


@kernel("(b,b)")
def _by_series(q: Array, *, series: tuple[int, ...]) -> Array:
    result = power = batched_eye(q, q.shape)
    for coefficient in series:
        power = matmul(power, q)
        result += coefficient * power
    return result
