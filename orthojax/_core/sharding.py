"""Running kernels under meshes.

Kernels are written without sharding annotations. Under an explicit mesh they run with its axes
switched to automatic, and the sharding of their results is stated afterwards.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.custom_partitioning import custom_partitioning
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec


def _explicit_mesh(operands: Sequence[Array]) -> AbstractMesh | None:
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in operands)]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def _spec(x: Array) -> tuple[Any, ...]:
    spec = tuple(jax.typeof(x).sharding.spec)
    return spec + (None,) * (x.ndim - len(spec))


def _run_automatic(
    function: Callable[..., Any], operands: Sequence[Array], mesh: AbstractMesh, specs: Any
) -> Any:
    with jax.sharding.use_abstract_mesh(mesh):
        automatic = jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=specs)
        return automatic(*operands)


def keep_sharding(
    function: Callable[..., Any], operands: Sequence[Array], cores: Sequence[int]
) -> Any:
    """Call `function`. Results are split like the batch, or like an operand of equal shape."""
    mesh = _explicit_mesh(operands)
    if mesh is None:
        return function(*operands)
    batches = [_spec(x)[: x.ndim - core] for x, core in zip(operands, cores, strict=True)]
    rank = max(map(len, batches))
    aligned = [(None,) * (rank - len(batch)) + batch for batch in batches]
    batch = tuple(next(filter(None, axes), None) for axes in zip(*aligned, strict=True))

    def spec(result: jax.ShapeDtypeStruct) -> PartitionSpec:
        twins = (_spec(x)[rank:] for x in operands if x.shape == result.shape)
        return PartitionSpec(*batch, *next(twins, ()))

    results = jax.eval_shape(
        lambda *xs: _run_automatic(function, xs, mesh, PartitionSpec()), *operands
    )
    return _run_automatic(function, operands, mesh, jax.tree.map(spec, results))


def on_mesh(x: Array, sharding: NamedSharding | PartitionSpec | None) -> Array:
    """x on every device of an explicit sharding. `jit` needs that if no mesh is set."""
    mesh = sharding.mesh if isinstance(sharding, NamedSharding) else None
    if isinstance(mesh, Mesh) and mesh.explicit_axes and jax.sharding.get_abstract_mesh().empty:
        return jax.device_put(x, NamedSharding(mesh, PartitionSpec()))
    return x


def create_sharded(
    function: Callable[[Array], Array], seed: Array, sharding: NamedSharding | PartitionSpec | None
) -> Array:
    """Call `function(seed)` so that each shard of its result is computed where it lives."""
    named = isinstance(sharding, NamedSharding)
    mesh = sharding.mesh.abstract_mesh if named else _explicit_mesh([seed])  # type: ignore[union-attr]
    if mesh is not None and mesh.explicit_axes:
        return _run_automatic(function, [seed], mesh, sharding or PartitionSpec())
    result = function(seed)
    return result if sharding is None else lax.with_sharding_constraint(result, sharding)


def on_each_shard(function: Callable[[Array], Any], m: Array) -> Any:
    """Call a function that loops over the batch. XLA alone would first gather the batch."""
    rank = m.ndim - 2
    if rank == 0 or jax.device_count() == 1 or jax.sharding.get_abstract_mesh().manual_axes:
        return function(m)

    def partition(mesh: Any, operands: Any, results: Any) -> tuple[Any, ...]:
        batch = NamedSharding(mesh, PartitionSpec(*tuple(operands[0].sharding.spec)[:rank]))
        return mesh, function, jax.tree.map(lambda _: batch, results), (batch,)

    results = jax.tree.leaves(jax.eval_shape(function, m))
    axes = [[f"r{i}_{j}" for j in range(x.ndim - rank)] for i, x in enumerate(results)]
    rule = "... m n -> " + ", ".join(" ".join(["...", *names]) for names in axes)
    partitioned = custom_partitioning(function)
    partitioned.def_partition(partition, sharding_rule=rule)
    return partitioned(m)


def vary_together(operands: Sequence[Array]) -> list[Array]:
    """Under `shard_map`, mark shared operands as varying like the split ones.

    Loops and hand-written derivative rules need operands of one type. Reverse mode then sums a
    shared operand's gradient over the devices.
    """
    varying = [jax.typeof(x).manual_axis_type.varying for x in operands]
    missing = [tuple(sorted(frozenset().union(*varying) - own, key=str)) for own in varying]
    return [
        lax.pcast(x, axes, to="varying") if axes else x
        for x, axes in zip(operands, missing, strict=True)
    ]


def merged(x: Array, groups: Sequence[Sequence[int]]) -> Array:
    """x with each group of its axes as one, split over all the mesh axes that split those."""
    spec = _spec(x)
    shape = [math.prod(x.shape[i] for i in group) for group in groups]
    joint = [tuple(jax.tree.leaves([spec[i] for i in group])) or None for group in groups]
    return _reshape(x.transpose([i for group in groups for i in group]), shape, joint)


def unmerged(x: Array, groups: Sequence[Sequence[int]], model: Array) -> Array:
    """The inverse of `merged` for arrays like `model`, split as that is."""
    order, spec = [i for group in groups for i in group], _spec(model)
    x = _reshape(x, [model.shape[i] for i in order], [spec[i] for i in order])
    x = x.transpose(np.argsort(order).tolist())
    # On automatic axes a traced array does not know its split, but XLA gives a sum the split of its
    # first term.
    return 0 * lax.stop_gradient(model) + x if jax.typeof(model).sharding.mesh.auto_axes else x


def _reshape(x: Array, shape: Sequence[int], spec: Sequence[Any]) -> Array:
    mesh = jax.typeof(x).sharding.mesh
    if not mesh.explicit_axes:
        return x.reshape(shape)
    with jax.sharding.use_abstract_mesh(mesh):
        return jnp.reshape(x, shape, out_sharding=PartitionSpec(*spec))
