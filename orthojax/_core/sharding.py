"""Running kernels under meshes.

Kernels are written without sharding annotations. Under an explicit mesh they run with its axes
switched to automatic, and the sharding of their results is stated afterwards.
"""

import functools
import math
from collections.abc import Callable, Sequence, Set
from typing import Any

import jax
from jax import Array, lax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from orthojax._backend.platform import mesh_of
from orthojax._backend.propagation import one_way


def spec_of(x: Array) -> tuple[Any, ...]:
    """The explicit mesh axes that split each axis of x."""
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
    mesh = mesh_of(*operands)
    if not mesh.explicit_axes:
        return function(*operands)
    batches = [spec_of(x)[: x.ndim - core] for x, core in zip(operands, cores, strict=True)]
    rank = max(map(len, batches))
    aligned = [(None,) * (rank - len(batch)) + batch for batch in batches]
    batch = tuple(next(filter(None, axes), None) for axes in zip(*aligned, strict=True))

    def spec(result: jax.ShapeDtypeStruct) -> PartitionSpec:
        twins = (spec_of(x)[rank:] for x in operands if x.shape == result.shape)
        return PartitionSpec(*batch, *next(twins, ()))

    results = jax.eval_shape(
        lambda *xs: _run_automatic(function, xs, mesh, PartitionSpec()), *operands
    )
    return _run_automatic(function, operands, mesh, jax.tree.map(spec, results))


def as_on_explicit_axes(function: Callable[..., Any], like: Sequence[Array]) -> Callable[..., Any]:
    """A function that was traced for these operands, for use inside `keep_sharding`."""
    mesh = mesh_of(*like)
    if not mesh.explicit_axes:
        return function
    specs = tuple(jax.typeof(x).sharding.spec for x in like)
    return jax.sharding.explicit_axes(function, axes=mesh.explicit_axes, in_sharding=specs)


def checked_sharding(function: str, sharding: Any) -> NamedSharding | PartitionSpec | None:
    """Check an `out_sharding`."""
    if not isinstance(sharding, NamedSharding | PartitionSpec | None):
        raise ValueError(
            f"{function} needs `out_sharding` to be a NamedSharding or a PartitionSpec, "
            f"but got {sharding!r}."
        )
    return sharding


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
    mesh = sharding.mesh.abstract_mesh if named else mesh_of(seed)  # type: ignore[union-attr]
    if mesh.explicit_axes:
        return _run_automatic(function, [seed], mesh, sharding or PartitionSpec())
    result = function(seed)
    return result if sharding is None else lax.with_sharding_constraint(result, sharding)


def vary_together(operands: Sequence[Array]) -> list[Array]:
    """Under `shard_map`, mark shared operands as varying like the split ones.

    Loops and hand-written derivative rules need operands of one type. Reverse mode then sums a
    shared operand's gradient over the devices.
    """
    axes = frozenset().union(*(jax.typeof(x).manual_axis_type.varying for x in operands))
    return [vary_over(x, axes) for x in operands]


def vary_over(x: Array, axes: Set[Any]) -> Array:
    """x, marked as varying over these axes of a `shard_map` too."""
    missing = axes - jax.typeof(x).manual_axis_type.varying
    return lax.pcast(x, tuple(sorted(missing, key=str)), to="varying") if missing else x


def on_automatic_axes(function: Callable[..., list[Array]], operands: Sequence[Array]) -> Any:
    """Call a function whose results are to be split as its operands are."""
    mesh = mesh_of(*operands)
    if not mesh.explicit_axes:
        return function(*operands)
    return _run_automatic(function, operands, mesh, [jax.typeof(x).sharding.spec for x in operands])


def _sharing_axes(mesh: AbstractMesh) -> tuple[Any, ...]:
    """The automatic axes, less those that split the axis of a surrounding `vmap`."""

    def is_free(axis: Any) -> bool:
        # `shard_map` refuses the others, and JAX has no other public way to tell.
        nothing = PartitionSpec()
        probe = jax.shard_map(tuple, in_specs=nothing, out_specs=nothing, axis_names={axis})
        try:
            with jax.sharding.use_abstract_mesh(mesh):
                jax.eval_shape(lambda: probe(()))
        except ValueError:
            return False
        return True

    return tuple(filter(is_free, mesh.auto_axes))


def sharing_devices(*operands: Array) -> int:
    """Among how many devices `share_batch` divides."""
    mesh = mesh_of(*operands)
    return math.prod(mesh.shape[axis] for axis in _sharing_axes(mesh))


def share_batch(function: Callable[[Array], Array], x: Array) -> Array:
    """`function(x)`, run by each device of the automatic axes on its share of the first axis."""
    mesh = mesh_of(x)
    if sharing_devices(x) == 1:
        return function(x)
    axes, free = _sharing_axes(mesh), [PartitionSpec.UNCONSTRAINED] * (x.ndim - 1)
    # XLA moves one mesh axis at a time with an all-to-all. For several, it would gather the array.
    stages = [PartitionSpec(axes[:count], *free) for count in range(1, len(axes))]
    split = PartitionSpec(axes)
    with jax.sharding.use_abstract_mesh(mesh):
        x = functools.reduce(lax.with_sharding_constraint, stages, one_way(x, forward=True))
        x = jax.shard_map(function, in_specs=split, out_specs=split, axis_names={*axes})(x)
        x = functools.reduce(lax.with_sharding_constraint, reversed(stages), x)
    # The caller's arrays must not take on the split by shares.
    return one_way(x, forward=False)


def whole_batch(x: Array) -> Array:
    """x with its first axis on no automatic mesh axis, so that it can be cut and joined there."""
    mesh = mesh_of(x)
    if sharing_devices(x) == 1:
        return x
    spec = PartitionSpec(None, *[PartitionSpec.UNCONSTRAINED] * (x.ndim - 1))
    with jax.sharding.use_abstract_mesh(mesh):
        return lax.with_sharding_constraint(x, spec)
