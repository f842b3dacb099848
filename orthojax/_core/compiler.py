"""Hints to XLA. They change how fast a program runs, and never its mathematics."""

from contextlib import AbstractContextManager
from typing import TypeVar

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from orthojax._core.platform import by_platform

Tree = TypeVar("Tree")


@jax.jit
def materialize(x: Tree) -> Tree:
    """x, computed once on a CPU, where XLA may else fuse its formula into every use of every entry.

    On an accelerator the extra launch would cost more than the repeated arithmetic.
    """
    return by_platform(x, cpu=lax.optimization_barrier, accelerator=lambda x: x)


def threaded() -> AbstractContextManager[None]:
    """XLA's CPU compiler takes a loop without library calls for a small one, whatever its data,
    and runs it on one thread at a third of the speed. Other platforms ignore this attribute."""
    return set_xla_metadata(xla_cpu_small_call="false")
