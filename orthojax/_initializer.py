"""Haar matrices as the first values of a layer's weights."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec
from jax.typing import ArrayLike, DTypeLike

from orthojax._core import arguments
from orthojax._core.dtypes import working_dtype
from orthojax._core.sharding import checked_sharding, create_sharded, on_mesh
from orthojax._group.sampling import haar
from orthojax._params.layout import Layout, is_real_square
from orthojax._params.mask import Axes, layout_of


def initializer(axes: Axes | bool = True, *, special: bool = False) -> Callable[..., Array]:
    """Make a JAX initializer that fills a weight with uniformly random orthogonal matrices.

    The initializer has the signature `(key, shape, dtype=None, out_sharding=None)`. It also accepts
    half-precision dtypes.

    Args:
        axes: Which axes form a matrix. With `True` they are the last two, and the others are batch
            axes. An `optim.Axes` names them, and its `scale` and `split` apply too.
        special: Draw real square matrices as rotations. Training cannot change the sign of a
            determinant, so a weight that should be able to reach the identity needs this.

    Examples:
        >>> init = oj.initializer(oj.optim.Axes((0, 1, 2), 3))
        >>> print(oj.is_orthogonal(init(jax.random.key(0), (3, 3, 4, 8)).reshape(36, 8)))
        True
    """
    if not (axes is True or isinstance(axes, Axes)):
        raise ValueError(f"initializer needs `axes` to be True or an optim.Axes, but got {axes!r}.")
    special = arguments.flag("initializer", "special", special)

    def init(
        key: ArrayLike,
        shape: Sequence[int],
        dtype: DTypeLike | None = None,
        out_sharding: NamedSharding | PartitionSpec | None = None,
    ) -> Array:
        sizes, dtype = arguments.sizes(shape), arguments.inexact_dtype("initializer", dtype)
        if sizes is None or len(sizes) < 2:
            raise ValueError(
                f"initializer needs a `shape` of two sizes or more, but got {shape!r}."
            )
        layout = layout_of("initializer", axes, sizes)
        sharding = checked_sharding("initializer", out_sharding)
        key = on_mesh(arguments.key("initializer", key), sharding)
        return _draw(key, layout, dtype, sharding, special)

    return init


@functools.partial(jax.jit, static_argnums=(1, 2, 3, 4))
def _draw(key: Array, layout: Layout, dtype: jnp.dtype, sharding: Any, special: bool) -> Array:
    def sample(key: Array) -> Array:
        model = jnp.zeros(layout.shape, working_dtype(dtype))
        kinds = layout.to_matrices(model)
        keys = jax.random.split(key, len(kinds))
        stacks = [
            haar(key, x.shape, x.dtype, special=special and is_real_square(x))
            for key, x in zip(keys, kinds, strict=True)
        ]
        return (layout.scale * layout.from_matrices(stacks, model)).astype(dtype)

    return create_sharded(sample, key, sharding)
