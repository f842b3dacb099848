"""What the program of an elementwise function shows: its rounding errors, and if it is one."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal

from orthojax._backend.reductions import total
from orthojax._core.dtypes import epsilon

# Calls of a whole program, with the parameter that holds it.
_CALLS = dict.fromkeys(("jit", "remat2"), "jaxpr") | {"custom_jvp_call": "call_jaxpr"}
_EXACT: tuple[str, ...] = ("abs", "broadcast_in_dim", "max", "min", "neg", "select_n")
_EXACT += ("reduce_max", "reduce_min", "reshape", "slice", "squeeze", "stop_gradient", "transpose")
# The parameters in which an operation names the axes along which it mixes entries.
_AXES = ("axes", "axis", "dimension")


class _Value(NamedTuple):
    array: Any
    error: Array | None = None  # None stands for zero
    varies: bool = False  # with the argument of f


def rounding_error(f: Callable[[Array], Array], x: Array, *, elementwise: bool = True) -> Array:
    """A bound on the error of the computed f(x), by running error analysis.

    That of a formula such as log(1 + x) is far larger than its result suggests. If f is to be
    `elementwise`, this raises where it cannot be differentiated as such.
    """
    shape = x.shape if elementwise else None
    (found,) = _run(jax.make_jaxpr(lambda x: f(x))(x), [_Value(x, varies=True)], shape)
    error = 0 if found.error is None else jnp.where(jnp.isfinite(found.error), found.error, 0)
    return jnp.maximum(error, epsilon(x) * jnp.abs(found.array))


def is_coupled(f: Callable[[Array], Array], x: Array) -> Array:
    """Whether every other entry of f(x) changes with the rest of x, with shape (..., 1)."""
    odd = lax.broadcasted_iota(jnp.int32, x.shape, x.ndim - 1) % 2 == 1

    def reaches(moved: Array) -> Array:
        change = jax.jvp(f, (x,), (jnp.zeros_like(x) + moved.astype(x.dtype),))[1]
        return ~moved & (jnp.abs(change) > 0)

    return total((reaches(odd) | reaches(~odd)).astype(jnp.int32), (-1,)) > 0


def _run(program: Any, operands: Sequence[_Value], shape: tuple[int, ...] | None) -> list[_Value]:
    jaxpr, closed = getattr(program, "jaxpr", program), getattr(program, "consts", [])
    given = [*(_Value(lax.stop_gradient(y) if _is_real(y) else y) for y in closed), *operands]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(name: Any) -> _Value:
        return _Value(name.val) if isinstance(name, Literal) else known[name]

    for line in jaxpr.eqns:
        operands = [*map(read, line.invars)]
        with line.ctx.manager:
            if line.primitive.name in _CALLS:
                results = _run(line.params[_CALLS[line.primitive.name]], operands, shape)
            elif line.primitive.name == "cond":
                each = [_run(branch, operands[1:], shape) for branch in line.params["branches"]]
                results = [_selected(operands[0], *values) for values in zip(*each, strict=True)]
            else:
                if shape is not None:
                    _check(line, operands, shape)
                if line.primitive.name in ("scan", "while"):
                    operands = [*map(_rounded, operands)]
                results = _apply(line, operands)
        known.update(zip(line.outvars, results, strict=True))
    return [*map(read, jaxpr.outvars)]


def _apply(line: JaxprEqn, operands: list[_Value]) -> list[_Value]:
    """Each result inherits the errors of the operands through its slopes, and adds its own."""

    def operation(at: int, x: Any) -> list[Any]:
        arrays = [x if i == at else y.array for i, y in enumerate(operands)]
        results = line.primitive.bind(*arrays, **line.params)
        return results if line.primitive.multiple_results else [results]

    results, varies = operation(-1, None), any(x.varies for x in operands)
    inherited = [
        jax.jvp(functools.partial(operation, i), (x.array,), (x.error,))[1]
        for i, x in enumerate(operands)
        if x.error is not None
    ]

    def measured(y: Any, *errors: Array) -> _Value:
        if not (varies and _is_real(y)):
            return _Value(y, varies=varies)
        own = [] if line.primitive.name in _EXACT else [epsilon(y) / 2 * y]
        parts = [*map(jnp.abs, [*errors, *own])]
        return _Value(y, functools.reduce(jnp.add, parts) if parts else None, True)

    return [*map(measured, results, *inherited)]


def _rounded(x: _Value) -> _Value:
    """An operand of a loop. The errors inside are not traced, and count as one in each operand."""
    if not (x.varies and _is_real(x.array)):
        return x
    own = epsilon(x.array) * jnp.abs(x.array)
    return x._replace(error=own if x.error is None else x.error + own)


def _selected(index: _Value, *values: _Value) -> _Value:
    """The result of the branch with this index."""
    array = lax.select_n(index.array, *(x.array for x in values))
    errors = [jnp.zeros_like(x.array) if x.error is None else x.error for x in values]
    error = lax.select_n(index.array, *errors) if _is_real(array) else None
    return _Value(array, error, any(x.varies for x in (index, *values)))


def _is_real(x: Any) -> bool:
    return jnp.issubdtype(jax.typeof(x).dtype, jnp.floating)


def _check(line: JaxprEqn, operands: list[_Value], shape: tuple[int, ...]) -> None:
    name = line.primitive.name
    if name == "custom_vjp_call":
        raise TypeError(
            "The derivatives of orthojax.spectral need forward mode through `f`, but `f` calls a "
            "jax.custom_vjp. Define its rule with jax.custom_jvp."
        )
    if not any(x.varies and x.array.shape == shape for x in operands):
        return
    axes = jax.tree.leaves([line.params.get(key) for key in _AXES])
    mixes = name.startswith(("reduce", "arg", "cum", "sort")) and any(shape[i] != 1 for i in axes)
    if mixes or (name in ("rev", "slice", "dynamic_slice") and shape[-1] != 1):
        raise ValueError(
            "The derivatives of orthojax.spectral need an elementwise `f`, but it combines "
            f"different values in the operation `{name}`. Compute such a quantity outside `f`. For "
            "a softmax, divide map_eigenvalues(jnp.exp, h) by its trace."
        )
