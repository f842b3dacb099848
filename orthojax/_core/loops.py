"""Loops and branches that the matrices of a batch share."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend.platform import by_platform

State = TypeVar("State")


def _across_vmap(reduction: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Make a reduction to one number cover the axes of `vmap` too. Its result is never mapped."""
    whole = jax.custom_batching.custom_vmap(reduction)
    whole.def_vmap(lambda size, mapped, x: (whole(x), False))
    return whole


@_across_vmap
def any_in_batch(condition: Array) -> Array:
    """Whether the condition holds for any matrix. A `cond` on it stays a branch under `vmap`.

    Use it only to skip work: the side taken for True must be right for every matrix.
    """
    return jnp.any(condition)


@_across_vmap
def max_in_batch(numbers: Array) -> Array:
    """The largest of one real number for each matrix."""
    return jnp.max(numbers, initial=-jnp.inf)


@_across_vmap
def batch_size(numbers: Array) -> Array:
    """How many matrices there are, from one number each."""
    return jnp.maximum(jnp.asarray(numbers.size).astype(numbers.dtype), 1)


def iterate(
    unfinished: Callable[[State], Array | bool],
    step: Callable[[Array, State], State],
    state: State,
    limit: Array | int,
    *,
    stride: int = 1,
) -> State:
    """Apply `step(count, state)` until each matrix is finished or at its `limit` of steps.

    An accelerator waits for its host at each test, so it tests for completion once every `stride`
    steps. A step must do no harm to a matrix that needs no more.
    """
    once = step if stride == 1 else jax.jit(step)

    def further(count: Array, state: State) -> tuple[Array, State]:
        for i in range(stride - 1):
            state = once(count + i, state)
        return count + (stride - 1), state

    def body(carry: tuple[Array, State]) -> tuple[Array, State]:
        carry = carry[0] + 1, once(*carry)
        return (
            carry if stride == 1 else by_platform(*carry, cpu=lambda *xs: xs, accelerator=further)
        )

    return lax.while_loop(
        lambda carry: any_in_batch(unfinished(carry[1]) & (carry[0] < limit)),
        body,
        (jnp.int32(0), state),
    )[1]


def fold(
    step: Callable[[Any, State], State],
    state: State,
    items: Any,
    reverse: bool = False,
    *,
    few: bool = False,
) -> State:
    """Apply `step(item, state)` along the first axis of `items`. Reverse mode works.

    An accelerator unrolls `few` steps, which spares it the launches that count and slice.
    """

    def run(unroll: bool, state: State, items: Any) -> State:
        return lax.scan(
            lambda now, item: (step(item, now), None), state, items, reverse=reverse, unroll=unroll
        )[0]

    looped, unrolled = functools.partial(run, False), functools.partial(run, True)
    return by_platform(state, items, cpu=looped, accelerator=unrolled if few else looped)


def repeat(step: Callable[[Array, State], State], state: State, times: int) -> State:
    """Apply `step(count, state)` a fixed number of times. Reverse mode works."""
    return lax.fori_loop(0, times, lambda count, state: step(jnp.int32(count), state), state)
