"""A user's function as an argument of compiled code.

JAX keys its programs by a function's identity, and so returns the result for what the function
closed over at its first call. Here the function is traced at each call. The arrays that it closes
over become operands, and what it does with them becomes the key.
"""

import dataclasses
import weakref
from collections.abc import Callable, Hashable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal


@dataclasses.dataclass(frozen=True)
class _Program:
    key: Hashable
    results: Any  # the structure of the pytree
    jaxpr: Jaxpr = dataclasses.field(compare=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Closure:
    """A traced function. It is a pytree, whose leaves are the arrays that it closes over."""

    closed: list[Array]
    program: _Program = dataclasses.field(metadata={"static": True})

    def __call__(self, *operands: Any) -> Any:
        """The result for pytrees of the types for which the function was traced."""
        arrays = [*self.closed, *jax.tree.leaves(operands)]
        results = jax.core.eval_jaxpr(self.program.jaxpr, [], *arrays)
        return jax.tree.unflatten(self.program.results, results)

    @property
    def types(self) -> tuple[list[Any], list[Any]]:
        """The abstract types of the closed arrays and the operands, and those of the results."""
        jaxpr = self.program.jaxpr
        return [x.aval for x in jaxpr.invars], [x.aval for x in jaxpr.outvars]


def trace(function: Callable[..., Any], *examples: Any) -> Closure:
    """The function as it is now, for pytrees of arrays like the examples."""
    # `make_jaxpr` would recognize the function itself, and not run it again.
    traced, results = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*examples)
    # The program is kept, and so must not hold the arrays.
    jaxpr = traced.jaxpr.replace(
        constvars=[], invars=[*traced.jaxpr.constvars, *traced.jaxpr.invars]
    )
    return Closure([*traced.consts], _Program(_key(jaxpr), jax.tree.structure(results), jaxpr))


def _key(jaxpr: Jaxpr) -> Hashable:
    """A value that is equal for two programs only if their results and derivatives are.

    A custom derivative rule is Python that has yet to run, and may read variables of its own. So it
    is compared by the gradient that it gives, and so is each further rule that this brings in.
    """
    rules: set[str] = set()
    keys, known = [_structure(jaxpr, rules)], 0
    while len(rules) > known:
        known = len(rules)
        try:
            gradient = _gradient(jaxpr)
        except (TypeError, ValueError, NotImplementedError):
            # Without reverse mode nothing shows that the rules are the same.
            return object()
        keys.append(_parameter(gradient, rules))
        jaxpr = gradient.jaxpr
    return tuple(keys)


def _gradient(jaxpr: Jaxpr) -> ClosedJaxpr:
    """A program that pulls each floating result back to each floating operand."""

    def is_floating(x: Array) -> bool:
        return jnp.issubdtype(x.dtype, jnp.inexact)

    def results(closed: list[Array], operands: list[Array]) -> list[Array]:
        return [*filter(is_floating, jax.core.eval_jaxpr(jaxpr, closed, *operands))]

    def pulled_back(*operands: list[Array]) -> list[Array]:
        found, pull = jax.vjp(results, *operands)
        return [*filter(is_floating, jax.tree.leaves(pull(found)))]

    return jax.make_jaxpr(pulled_back)(
        *([x.aval for x in names] for names in (jaxpr.constvars, jaxpr.invars))
    )


def _structure(jaxpr: Jaxpr, rules: set[str] | None) -> Hashable:
    """The operations, with their variables numbered.

    Custom derivative rules are left out, and where they were defined is added to `rules`. If that
    is None, they count by their identity.
    """
    numbers: dict[Any, int] = {}

    def name(x: Any) -> Hashable:
        value = _array(x.val) if isinstance(x, Literal) else numbers.setdefault(x, len(numbers))
        return value, x.aval

    lines: list[Hashable] = [*map(name, [*jaxpr.constvars, *jaxpr.invars])]
    for line in jaxpr.eqns:
        parameters = line.params
        if rules is not None and line.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
            parameters = {key: parameters[key] for key in ("call_jaxpr", "num_consts")}
            rules.add(parameters["call_jaxpr"].jaxpr.debug_info.func_src_info)
        if line.primitive.name == "jit":
            parameters = parameters | {"jaxpr": _compiled_key(parameters["jaxpr"])}
        variables = tuple(map(name, [*line.invars, *line.outvars]))
        lines.append((line.primitive, variables, _parameter([*parameters.items()], rules)))
    return *lines, tuple(map(name, jaxpr.outvars))


_compiled_keys: weakref.WeakKeyDictionary[ClosedJaxpr, Hashable] = weakref.WeakKeyDictionary()


def _compiled_key(program: ClosedJaxpr) -> Hashable:
    """`jit` gives the same program object at each call, so a long one is read only once."""
    if program not in _compiled_keys:
        # A frozen set keeps its hash.
        _compiled_keys[program] = frozenset([_parameter(program, None)])
    return _compiled_keys[program]


def _parameter(value: Any, rules: set[str] | None) -> Hashable:
    if isinstance(value, ClosedJaxpr):
        return _structure(value.jaxpr, rules), *map(_array, value.consts)
    if isinstance(value, Jaxpr):
        return _structure(value, rules)
    if isinstance(value, tuple | list):
        return tuple(_parameter(x, rules) for x in value)
    if isinstance(value, Array | np.ndarray):
        return _array(value)
    try:
        hash(value)
    except TypeError:
        return object()
    # The type counts, since 1 and True are equal.
    return cast(Hashable, type(value)), value


def _array(x: Any) -> Hashable:
    """A constant that is part of a program, by its contents."""
    if isinstance(x, jax.core.Tracer):
        return object()
    if isinstance(x, Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
        return x.dtype, _array(jax.random.key_data(x))
    x = np.asarray(x)
    return x.dtype, x.shape, x.tobytes()
