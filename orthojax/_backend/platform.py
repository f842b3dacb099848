"""Choosing a method by the platform, and by the size of the batch with `vmap`'s axes counted.

A CPU pays for arithmetic and for passes over memory. An accelerator pays for each launch of a
kernel, and most of all for a loop or a branch on data, which makes it wait for its host.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
from jax import Array, lax
from jax.sharding import AbstractMesh

Result = TypeVar("Result")


def mesh_of(*operands: Array) -> AbstractMesh:
    """The mesh that is set, or else one that an operand lies on. It is empty if there is none."""
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in operands)]
    return next((mesh for mesh in meshes if not mesh.empty), meshes[0])


def by_platform(
    *operands: Any,
    cpu: Callable[..., Result],
    accelerator: Callable[..., Result],
    gpu: Callable[..., Result] | None = None,
) -> Result:
    """Trace each way to one result. Only that of the target platform is compiled.

    `gpu` replaces `accelerator` on a GPU.
    """
    paths: dict[str, Any] = {} if cpu is accelerator else {"cpu": cpu}
    paths |= {} if gpu is None else {"cuda": gpu, "rocm": gpu}
    return _choose(operands, paths, accelerator) if paths else cpu(*operands)


def _choose(operands: Sequence[Any], paths: dict[str, Any], accelerator: Callable[..., Any]) -> Any:
    """The tests replace this, to run an accelerator's paths on a CPU."""
    return lax.platform_dependent(*operands, **paths, default=accelerator)


Function = TypeVar("Function", bound=Callable[..., Any])


def batch_length(x: Array) -> float:
    """The number of matrices in x. A symbolic number counts as infinite."""
    length = math.prod(x.shape[:-2])
    return length if isinstance(length, int) else math.inf


def folds_vmap(function: Function, *, copies_first: bool = True) -> Function:
    """Make `vmap` call the function again, with the mapped axis as a first batch axis.

    The function can then choose its method from the shapes of its operands. These are positional
    and share their batch axes, and keyword arguments are static. The result has no reverse mode, so
    this belongs inside a `custom_jvp`.

    Operands that are not mapped are copied. If copies of the first would repeat costly work, as in
    a Jacobian, set `copies_first` to False: the function is then mapped as usual in that case.
    """

    @functools.wraps(function)
    def folded(*operands: Any, **static: Any) -> Any:
        def on_batch(*xs: Any) -> Any:
            return function(*xs, **static)

        def rule(size: int, mapped: list[Any], *xs: Any) -> tuple[Any, Any]:
            def copied(x: Array, own: bool) -> Array:
                return x if own else lax.broadcast(x, (size,))

            if copies_first or mapped[0]:
                results = folded(*jax.tree.map(copied, [*xs], mapped), **static)
            else:
                axes = jax.tree.map(lambda own: 0 if own else None, tuple(mapped))
                results = jax.vmap(on_batch, axes)(*xs)
            return results, jax.tree.map(lambda _: True, results)

        wrapped = jax.custom_batching.custom_vmap(on_batch)
        wrapped.def_vmap(rule)
        return wrapped(*operands)

    return cast(Function, folded)
