"""The entry to the back end, and the way around it.

`run_batched` hands a kernel to the primitive of `primitive.py`, which lets a CPU choose the layout
and take a long batch in pieces. Wherever that is not possible or not wanted, the kernel is called
as it is. The results are the same up to rounding.
"""

import contextlib
import functools
import importlib
import os
import warnings
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import jax
from jax import Array

from orthojax._backend import thresholds
from orthojax._backend.platform import on_a_mesh

SWITCH = "ORTHOJAX_PLAIN"

# Importing `jax.extend` adds options to the key of JAX's compilation caches. If the first call did
# that, every function compiled until then, including the caller, would have to compile again.
with contextlib.suppress(Exception):  # `_load` reports a failure.
    importlib.import_module("jax.extend")


def run_batched(
    function: Callable[..., Any], operands: Sequence[Array], batch: tuple[int, ...], **static: Any
) -> Any:
    """`function(*operands, **static)`, for a jitted function that treats each batch element alone.

    The shape of every operand and of every result starts with `batch`. The elements may share only
    the tests of branches and loops, through `any_in_batch`.
    """
    if not on_a_mesh(*operands) and (primitive := _extension("primitive")):
        return primitive.call(function, operands, batch, static)
    return function(*operands, **static)


def one_way(x: Array, *, forward: bool) -> Array:
    """x. Under an automatic mesh its split passes only `forward` to the result, or only back."""
    propagation = _extension("propagation")
    return propagation.one_way(x, forward) if propagation else x


def _extension(name: str) -> ModuleType | None:
    return _load(name) if os.environ.get(SWITCH, "").lower() in ("", "0", "false") else None


@functools.cache
def _load(name: str) -> ModuleType | None:
    """A module that uses JAX's extension hooks, or None if they do not work in this JAX."""
    try:
        module = importlib.import_module(f"orthojax._backend.{name}")
        if jax.__version_info__[:3] > thresholds.NEWEST_TESTED_JAX:
            module.check_hooks()
    except Exception as error:  # A future JAX may fail in any way.
        warnings.warn(
            f"orthojax cannot use its extensions of JAX {jax.__version__} ({error!r}). Results are "
            f"the same, but large batches are slower. Set {SWITCH}=1 to silence this warning.",
            RuntimeWarning,
            stacklevel=2,
        )
        return None
    return module
