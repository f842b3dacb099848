"""The choice between a CPU's program and an accelerator's.

A CPU pays for arithmetic and for passes over memory. An accelerator pays for each launch of a
kernel, and most of all for a loop or a branch on data, which makes it wait for its host.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from jax import lax

Result = TypeVar("Result")


def by_platform(
    *operands: Any, cpu: Callable[..., Result], accelerator: Callable[..., Result]
) -> Result:
    """Trace both ways to one result. Only that of the target platform is compiled."""
    return cpu(*operands) if cpu is accelerator else _choose(operands, cpu, accelerator)


def _choose(
    operands: Sequence[Any], cpu: Callable[..., Any], accelerator: Callable[..., Any]
) -> Any:
    """The tests replace this, to run an accelerator's paths on a CPU."""
    return lax.platform_dependent(*operands, cpu=cpu, default=accelerator)
