"""The libraries that the cases call, and how a call of each is run. Each is imported when used.

PyTorch may run under an interpreter that has no JAX, and the peers are optional. So every process
can read every case, and needs only the libraries of the calls that it runs.
"""

import functools
import importlib
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

Function = Callable[..., Any]


class Library:
    """A module, by its name."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        return getattr(importlib.import_module(self._name), attribute)


oj, jax, jnp, optax, torch = map(Library, ("orthojax", "jax", "jax.numpy", "optax", "torch"))

OURS = "orthojax"
EARLIER = "orthojax, earlier"
KEY = np.uint32([0, 0])

# The optional package that a contender needs.
PACKAGES = {
    **{name: name for name in ("torch", "roma", "pogo")},
    **dict.fromkeys(("geoopt euclidean", "geoopt canonical"), "geoopt"),
    **dict.fromkeys(("pymanopt CG", "pymanopt trust region"), "pymanopt"),
}
ON_PYTORCH = ("torch", "roma", "geoopt", "pogo")

# XLA's flags for a contender.
FLAGS = {"loops in graphs": "--xla_gpu_enable_command_buffer=+WHILE"}


class Call(NamedTuple):
    """A function with its operands. Unless it is `eager`, JAX compiles it."""

    function: Function
    operands: Sequence[Any] = ()
    eager: str | None = None  # the device on which it runs as it is
    precision: str | None = "highest"  # of JAX's products
    patch: tuple[str, Any] | None = None  # a constant of orthojax, and its value for this call
    facts: Mapping[str, Any] = {}


def compiled(function: Function) -> Callable[..., Call]:
    """A JAX function of the inputs."""
    return lambda *inputs: Call(function, inputs)


def tensor(x: np.ndarray) -> Any:
    """x for PyTorch, on a GPU if it finds one."""
    return torch.tensor(x, device="cuda" if torch.cuda.is_available() else "cpu")


def calls_of(functions: Mapping[str, Function]) -> dict[str, Function]:
    """Each contender's function of the inputs, run in the way of its library."""

    def call(name: str, *inputs: Any) -> Call:
        if PACKAGES.get(name) not in ON_PYTORCH:
            return Call(functions[name], inputs, eager="cpu" if name == "scipy" else None)
        tensors = [*map(tensor, inputs)]
        return Call(functions[name], tensors, eager=tensors[0].device.type)

    return {name: functools.partial(call, name) for name in functions}


def ours(name: str, **options: Any) -> Function:
    """A function of orthojax, by its dotted name."""
    return lambda *operands: operator.attrgetter(name)(oj)(*operands, **options)


def everywhere(name: str, formula: Function) -> dict[str, Function]:
    """Our function of this name, and `formula(xp, matrices)` in JAX and in PyTorch."""
    peers = {"jax": lambda m: formula(jnp, m), "torch": lambda m: formula(torch, m)}
    return {OURS: ours(name), **peers}
