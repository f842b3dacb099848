"""The user's cost, preconditioner and callback, as arguments of the compiled solver."""

import dataclasses
import types
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import KeyPath, keystr

from orthojax._core.closures import Closure, trace
from orthojax._minimize.space import Space
from orthojax._params.trees import arrays, with_leaves

_NUMBERS = Array | np.ndarray | np.inexact | float | complex


class Traced(NamedTuple):
    """A function of lists of arrays, with the arrays and floats that the user gave it."""

    closure: Closure
    numbers: list[Any]

    def __call__(self, *operands: list[Array]) -> Any:
        return self.closure(self.numbers, *operands)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """A cost and its preconditioner, as functions of the vectors of a space."""

    fun: Traced
    preconditioner: Traced | None
    space: Space = dataclasses.field(metadata={"static": True})

    @jax.jit
    def cost(self, x: Array) -> Array:
        """The cost, in the dtype of x."""
        return self.fun(self.space.arrays(x)).astype(x.dtype)

    @jax.jit
    def precondition(self, x: Array, v: Array) -> Array:
        """The preconditioner on the tangent space at x, times v."""
        assert self.preconditioner is not None
        space = self.space
        found = self.preconditioner(*map(space.arrays, (x, space.tangent(x, v))))
        return space.tangent(x, space.vector(found))


def _split(tree: Any) -> tuple[list[Any], list[Any], Any]:
    """The arrays and floats of a pytree, its other leaves, and its structure.

    Each list has None in the places of the other's leaves.
    """
    leaves, structure = jax.tree.flatten(tree)
    numbers = [x if isinstance(x, _NUMBERS) else None for x in leaves]
    return numbers, [None if isinstance(x, _NUMBERS) else x for x in leaves], structure


def _joined(numbers: list[Any], others: list[Any], structure: Any) -> Any:
    return structure.unflatten(y if x is None else x for x, y in zip(numbers, others, strict=True))


def _traced(
    checked: Callable[..., Any],
    function: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...],
    *examples: Mapping[KeyPath, Array],
) -> Traced:
    """`checked(function(*trees, *args))`, where each tree is x0 with other moving leaves."""
    paths = [*examples[0]]
    # Floats become operands, so that another value needs no other program.
    numbers, *rest = _split((function, with_leaves(x0, dict.fromkeys(paths, 0)), args))

    def called(numbers: list[Any], *operands: list[Array]) -> Any:
        function, x0, args = _joined(numbers, *rest)
        trees = (with_leaves(x0, dict(zip(paths, x, strict=True))) for x in operands)
        return checked(function(*trees, *args))

    # The user's own products would otherwise keep too few digits on an accelerator.
    with jax.default_matmul_precision("highest"):
        return Traced(trace(called, numbers, *([*x.values()] for x in examples)), numbers)


def traced_cost(
    fun: Callable[..., Any], x0: Any, args: tuple[Any, ...], moving: Mapping[KeyPath, Array]
) -> tuple[Traced, frozenset[Any]]:
    """The cost as a function of the moving leaves, and the mesh axes over which it varies."""
    axes = []

    def checked(value: Any) -> Array:
        if not isinstance(value, Array | np.number | float | int) or jnp.ndim(value):
            raise ValueError(f"minimize needs `fun` to return one number, but got {value!r}.")
        if jnp.iscomplexobj(value):
            raise TypeError("minimize needs `fun` to return a real number, but it is complex.")
        axes.append(jax.typeof(value).manual_axis_type.varying)
        return jnp.asarray(value)

    return _traced(checked, fun, x0, args, moving), axes[0]


def traced_preconditioner(
    precondition: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...],
    moving: Mapping[KeyPath, Array],
) -> Traced:
    """The preconditioner as a function of the moving leaves of x and of v."""

    def checked(tree: Any) -> list[Array]:
        result = arrays(tree)
        for path, like in moving.items():
            shape = np.shape(result[path]) if path in result else None
            if shape != like.shape or (jnp.iscomplexobj(result[path]) > jnp.iscomplexobj(like)):
                found = f"{jnp.result_type(result[path])}{shape}" if path in result else "none"
                raise ValueError(
                    f"minimize needs `precondition` to return a pytree like `x`, with "
                    f"{like.dtype}{like.shape} for x{keystr(path)}, but it has {found}."
                )
        return [jnp.asarray(result[path]).astype(like.dtype) for path, like in moving.items()]

    return _traced(checked, precondition, x0, args, moving, moving)


@dataclasses.dataclass(frozen=True)
class _Host:
    key: Hashable
    call: Callable[..., None] = dataclasses.field(compare=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Reporter:
    """A callback, with the arrays of x0 that stay fixed."""

    numbers: list[Any]
    host: _Host = dataclasses.field(metadata={"static": True})

    def __call__(self, new: Array, x: list[Array], *facts: Array) -> None:
        """Call back, if the step is `new`. Under `vmap`, a branch would always call."""
        jax.debug.callback(self.host.call, new, self.numbers, x, *facts)


def reporter(
    callback: Callable[..., Any],
    result: Callable[..., Any],
    x0: Any,
    dtypes: Mapping[KeyPath, jnp.dtype],
) -> Reporter:
    """It calls `callback(result(x, *facts))`, where x is x0 with moving leaves of these dtypes."""
    numbers, others, structure = _split(with_leaves(x0, dict.fromkeys(dtypes, 0)))

    def call(new: Array, numbers: list[Any], x: list[Array], *facts: Array) -> None:
        if new:
            moved = {p: y.astype(dtype) for (p, dtype), y in zip(dtypes.items(), x, strict=True)}
            callback(result(with_leaves(_joined(numbers, others, structure), moved), *facts))

    key = structure, *dtypes.items(), *map(_identity, [callback, *others])
    return Reporter(numbers, _Host(key, call))


def _identity(x: Any) -> Hashable:
    """Objects that are equal may still hold different state, so most count by their identity."""
    by_value = int | str | types.MethodType | types.BuiltinMethodType
    key: Any = (type(x), x) if isinstance(x, by_value) else id(x)
    return key
