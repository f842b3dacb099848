"""Formulas on the single entries of small vectors and matrices.

An entry is an array with the batch's shape, a vector a list of entries, and a matrix a list of
rows. XLA turns such a formula into a few vectorized passes over the batch.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend.hints import materialize
from orthojax._core.linear import linear_map
from orthojax._core.scalars import power_of_two

Vector: TypeAlias = Sequence[Array]
Matrix: TypeAlias = Sequence[Vector]


def split(x: Array, core: int = 2) -> Any:
    """The entries of x, as lists nested `core` deep."""

    def nest(x: Array, core: int) -> Any:
        if core == 0:
            return x
        axis = x.ndim - core
        return [nest(lax.index_in_dim(x, i, axis, False), core - 1) for i in range(x.shape[axis])]

    return nest(materialize(x), core)


def join(entries: Any) -> Array:
    """The inverse of `split`. A chain of selects fuses with the formula, where a stack does not."""
    shape, first = [], entries
    while isinstance(first, Sequence):
        shape.append(len(first))
        first = first[0]
    position = lax.broadcasted_iota(jnp.int32, (*(1,) * first.ndim, math.prod(shape)), first.ndim)
    flat = jax.tree.leaves(entries)
    result = flat[0][..., None]
    for i, entry in enumerate(flat[1:], 1):
        result = jnp.where(position == i, entry[..., None], result)
    return result.reshape(*first.shape, *shape)


def dot(u: Vector, v: Vector) -> Array:
    """Σ uᵢvᵢ."""
    return functools.reduce(operator.add, map(operator.mul, u, v))


def cross(u: Vector, v: Vector) -> list[Array]:
    """The cross product of 3-vectors."""
    return [u[i - 2] * v[i - 1] - u[i - 1] * v[i - 2] for i in range(3)]


def times(factor: Array | float, entries: Any) -> Any:
    """Every entry times a factor."""
    return jax.tree.map(lambda entry: factor * entry, entries)


def rescaled(v: Vector) -> Vector:
    """v times the power of two that makes its largest entry of order 1."""
    return times(power_of_two(functools.reduce(jnp.maximum, map(jnp.abs, v))), v)


def choose(condition: Array, if_true: Any, if_false: Any) -> Any:
    """`jnp.where` on every entry."""
    return jax.tree.map(functools.partial(jnp.where, condition), if_true, if_false)


def entrywise(formula: Callable[..., Any], *cores: int) -> Callable[..., Array]:
    """Make a function of real arrays from a formula on their entries.

    Both modes of differentiation work on entries too, and an item that is not finite gives NaN.
    """

    def apart(operands: Sequence[Array]) -> tuple[Any, ...]:
        return tuple(map(split, operands, cores))

    def marks(entries: Any) -> Array:
        """`taint` on entries. It is linear, so that a linear formula transposes."""
        return materialize(functools.reduce(operator.add, times(0, jax.tree.leaves(entries))))

    @jax.custom_jvp
    def function(*operands: Array) -> Array:
        entries = apart(operands)
        return join(jax.tree.map(functools.partial(jnp.add, marks(entries)), formula(*entries)))

    @function.defjvp
    def derivative(operands: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
        def forward(directions: Sequence[Array]) -> Array:
            entries = apart(operands)
            return join(times(1 + marks(entries), jax.jvp(formula, entries, apart(directions))[1]))

        def backward(cotangent: Array) -> tuple[Array, ...]:
            entries, core = apart(operands), cotangent.ndim - (operands[0].ndim - cores[0])
            gradients = jax.vjp(formula, *entries)[1](split(cotangent, core))
            return tuple(map(join, times(1 + marks(entries), gradients)))

        result = function(*operands)
        return result, linear_map(forward, backward, tuple(tangents), result=result)

    return function
