"""Loops and branches that the matrices of a batch share."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

State = TypeVar("State")


@jax.custom_batching.custom_vmap
def anywhere(condition: Array) -> Array:
    """Whether the condition holds for any matrix, also across the axes of `vmap`.

    The answer is never batched, so a `cond` on it stays a branch. Use it only to skip work: the
    side taken for True must be right for every matrix.
    """
    return jnp.any(condition)


@anywhere.def_vmap
def _anywhere_batched(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return anywhere(condition), False


@jax.custom_batching.custom_vmap
def population(numbers: Array) -> Array:
    """How many matrices there are, from one number each, counting the axes of `vmap`."""
    return jnp.asarray(max(numbers.size, 1), numbers.dtype)


@population.def_vmap
def _population_batched(size: int, batched: list[bool], numbers: Array) -> tuple[Array, bool]:
    return population(numbers), False


def _threaded() -> AbstractContextManager[None]:
    """XLA's CPU compiler takes a loop without library calls for a small one, whatever its data,
    and runs it on one thread at a third of the speed. Other platforms ignore this attribute."""
    return set_xla_metadata(xla_cpu_small_call="false")


def iterate(
    unfinished: Callable[[State], Array],
    step: Callable[[Array, State], State],
    state: State,
    limit: int,
) -> State:
    """Apply `step(count, state)` until no matrix is unfinished, at most `limit` times."""
    with _threaded():
        return lax.while_loop(
            lambda carry: (carry[0] < limit) & anywhere(unfinished(carry[1])),
            lambda carry: (carry[0] + 1, step(*carry)),
            (jnp.int32(0), state),
        )[1]


def fold(
    step: Callable[[Any, State], State], state: State, items: Any, reverse: bool = False
) -> State:
    """Apply `step(item, state)` along the first axis of `items`. Reverse mode works."""
    with _threaded():
        return lax.scan(
            lambda state, item: (step(item, state), None), state, items, reverse=reverse
        )[0]


def repeat(step: Callable[[Array, State], State], state: State, times: int) -> State:
    """Apply `step(count, state)` a fixed number of times. Reverse mode works."""
    return fold(step, state, jnp.arange(times, dtype=jnp.int32))
