"""Hints to XLA. They change how fast a program runs, and never its mathematics."""

from contextlib import AbstractContextManager
from typing import TypeVar

from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

Tree = TypeVar("Tree")


def materialize(x: Tree) -> Tree:
    """x, computed once. Otherwise XLA may fuse its formula into every use of every entry."""
    return lax.optimization_barrier(x)


def threaded() -> AbstractContextManager[None]:
    """XLA's CPU compiler takes a loop without library calls for a small one, whatever its data,
    and runs it on one thread at a third of the speed. Other platforms ignore this attribute."""
    return set_xla_metadata(xla_cpu_small_call="false")
