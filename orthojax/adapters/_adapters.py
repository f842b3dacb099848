"""The pytree of adapters, and its first values."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Container
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import KeyPath, keystr
from jax.typing import ArrayLike

from orthojax._core import arguments
from orthojax._params.layout import Layout
from orthojax._params.mask import read_mask
from orthojax._params.trees import arrays, names, pruned

# The spread of the entries of HRA's first vectors. Only their directions count, so this sets how
# far a learning rate turns them. It is about what PEFT draws at rank 8.
_SPREAD = 0.3


class Form(NamedTuple):
    """How the numbers become R. The fields follow PEFT's configuration."""

    kind: str  # "OFT" or "HRA"
    r: int = 0  # the reflections of HRA; for OFT, the blocks that were asked for, if any
    block_size: int = 0  # the one that was asked for, if any
    shared: bool = False  # one block stands for all
    series: tuple[int, ...] | None = None  # the coefficients of Q, Q², … in place of Cayley's map
    orthonormal: bool = False  # HRA's vectors are made orthonormal first
    notes: str = "{}"  # the other fields of a loaded configuration, as JSON


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Adapters:
    """The trainable parameters of a model's adapters. Make one with `oft`, `hra` or `load_peft`.

    Any Optax optimizer can train it. The paths and axes of the weights are static data of the
    pytree.

    Attributes:
        values: A dict from each weight's path, as `optim.describe` prints it, to an array in
            float32 or wider. This is a stored format. The array has the weight's batch axes,
            followed by the axes of PEFT's tensor. For OFT these are `(blocks, b(b−1)/2)`. Each row
            lists the strict upper triangle U of a block, row by row, and the block is
            (I − Q)(I + Q)⁻¹ with Q = U − Uᵀ. For HRA they are `(inputs, rank)`, and R = Hᵣ⋯H₁,
            where Hᵢ is the reflection along column i.

    Examples:
        >>> adapters = oj.adapters.oft({"w": jnp.ones((8, 5))}, mask=True, block_size=4)
        >>> print(adapters.values["w"].shape)
        (2, 6)
    """

    values: dict[str, Array]
    _layouts: tuple[tuple[str, Layout], ...] = dataclasses.field(
        metadata={"static": True}, repr=False
    )
    _form: Form = dataclasses.field(metadata={"static": True}, repr=False)


class Weight(NamedTuple):
    """A leaf that gets an adapter."""

    path: str
    layout: Layout
    dtype: jnp.dtype  # that of its adapter


def oft(params: Any, /, *, mask: Any, block_size: int = 32) -> Adapters:
    """Make OFT adapters, in which R is block diagonal (Qiu and others, 2023).

    Each block is the Cayley transform of a skew matrix. These start at zero, so R starts as the
    identity.

    Args:
        params: The frozen model, as a pytree. Only its shapes are needed, so a weight may be
            quantized.
        mask: Which weights get an adapter.
        block_size: The number of rows of a block. It must divide each weight's number of inputs.

    Examples:
        >>> params = {"w": jnp.eye(2)}
        >>> adapters = oj.adapters.oft(params, mask=True, block_size=2)
        >>> moved = jax.tree.map(lambda x: x + 0.5, adapters)
        >>> print(oj.adapters.merge(params, moved)["w"].round(3))
        [[ 0.6 -0.8]
         [ 0.8  0.6]]
    """
    size = arguments.count("adapters.oft", "block_size", block_size)
    weights, values = selected_weights("adapters.oft", params, mask), []
    for path, layout, dtype in weights:
        if layout.height % size:
            raise ValueError(
                f"adapters.oft needs a `block_size` that divides the inputs, but got {size}, and "
                f"{path!r} has {layout.height}."
            )
        values.append(jnp.zeros((*layout.batch, layout.height // size, math.comb(size, 2)), dtype))
    return assembled(weights, values, Form("OFT", block_size=size))


def hra(key: ArrayLike, params: Any, /, *, mask: Any, rank: int = 8) -> Adapters:
    """Make HRA adapters, in which R is a product of reflections (Yuan, Liu and Xu, 2024).

    The reflections start in equal pairs, so R starts as the identity.

    Args:
        key: One JAX random key.
        params: The frozen model, as a pytree. Only its shapes are needed, so a weight may be
            quantized.
        mask: Which weights get an adapter.
        rank: The number of reflections, which must be even.

    Examples:
        >>> params = {"w": jnp.ones((3, 2))}
        >>> adapters = oj.adapters.hra(jax.random.key(0), params, mask=True, rank=2)
        >>> print(jnp.allclose(oj.adapters.merge(params, adapters)["w"], 1))
        True
    """
    rank = arguments.count("adapters.hra", "rank", rank)
    if rank % 2:
        raise ValueError(
            f"adapters.hra needs an even `rank`, to start at the identity, but got {rank}."
        )
    weights = selected_weights("adapters.hra", params, mask)
    keys = jax.random.split(arguments.key("adapters.hra", key), len(weights))
    values = [
        _SPREAD * jax.random.normal(key, (*layout.batch, layout.height, rank // 2), dtype)
        for key, (_, layout, dtype) in zip(keys, weights, strict=True)
    ]
    return assembled(weights, [x.repeat(2, -1) for x in values], Form("HRA", r=rank))


def selected_weights(function: str, params: Any, mask: Any) -> list[Weight]:
    """The leaves that the mask selects."""
    leaves, paths, weights = arrays(params), names(params), []
    layouts = read_mask(function, mask, pruned(params, leaves), quantized=True)
    keys_by_path(function, params, {paths[key] for key in layouts})
    for key, layout in layouts.items():
        path, dtype = paths[key], jnp.result_type(leaves[key])
        if layout.parts:
            raise ValueError(
                f"{function} needs Axes without `split`, since an adapter rotates the inputs of "
                f"the whole weight, but {path!r} has one."
            )
        if dtype.kind == "c":
            raise TypeError(f"{function} needs real weights, but {path!r} has dtype {dtype}.")
        weights.append(Weight(path, layout, jnp.dtype(dtype if dtype == "float64" else "float32")))
    return weights


def keys_by_path(function: str, params: Any, wanted: Container[str]) -> dict[str, KeyPath]:
    """The keys of the leaves with these paths. Keys with slashes can give two leaves one path."""
    paths = names(params)
    keys: dict[str, KeyPath] = {}
    for key in (key for key in arrays(params) if paths[key] in wanted):
        if paths[key] in keys:
            raise ValueError(
                f"{function} needs each adapted weight to have a path of its own, but "
                f"params{keystr(keys[paths[key]])} and params{keystr(key)} both have "
                f"{paths[key]!r}. Rename one of them."
            )
        keys[paths[key]] = key
    return keys


def assembled(weights: list[Weight], values: list[Array], form: Form) -> Adapters:
    """The adapters with these values, one array for each weight."""
    paths = [weight.path for weight in weights]
    layouts = tuple((weight.path, weight.layout) for weight in weights)
    return Adapters(dict(zip(paths, values, strict=True)), layouts, form)


def checked_adapters(function: str, adapters: Any) -> Adapters:
    """Check that this is an `Adapters`."""
    if not isinstance(adapters, Adapters):
        raise TypeError(
            f"{function} needs `adapters` from adapters.oft, hra or load_peft, but got a "
            f"{type(adapters).__name__}."
        )
    return adapters


def block_side(entries: int) -> int:
    """The side of the largest block whose strict upper triangle has at most this many entries."""
    return (1 + math.isqrt(1 + 8 * entries)) // 2
