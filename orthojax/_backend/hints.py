"""Hints to XLA. They change how fast a program runs, and its results by rounding at most."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend.platform import by_platform, mesh_of

Tree = TypeVar("Tree")


@jax.jit
def materialize(x: Tree) -> Tree:
    """x, computed once on a CPU, where XLA may else fuse its formula into every use of every entry.

    On an accelerator the extra launch would cost more than the repeated arithmetic.
    """
    return by_platform(x, cpu=lax.optimization_barrier, accelerator=lambda x: x)


def finished(x: Array) -> Array:
    """x, in memory before whatever comes `after` it. One accelerator orders its work so anyway."""
    return materialize(x) if mesh_of(x).empty else lax.optimization_barrier(x)


def after(x: Tree, earlier: Sequence[Array]) -> Tree:
    """x, computed after `earlier`. XLA would else start both early, and hold the memory of both.

    A CPU's compiler drops barriers before it schedules, so x depends on a test that is never true.
    """
    if not earlier:
        return x
    never = sum(y[(0,) * y.ndim].real for y in earlier) > jnp.inf
    return jax.tree.map(lambda y: jnp.where(never, 0, y), x)
