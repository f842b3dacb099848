"""Which module holds which suite and which contender."""

from types import ModuleType

from benchmarks.cell import FLOOR, OURS, Cell
from benchmarks.problems import kernels

SUITES: dict[str, ModuleType] = {"kernels": kernels, "frames": kernels}

# Named, not imported: each runs in a process of its own, perhaps under another interpreter.
CONTENDERS = {
    OURS: "ours",
    FLOOR: "floor",
    "jax": "jax_peers",
    "jax qdwh": "jax_peers",
    "jaxlie": "jax_peers",
    "scipy": "scipy_peers",
    "torch": "torch_peers",
    "roma": "torch_peers",
}


def all_cells() -> list[Cell]:
    """Every cell of every suite."""
    return [cell for module in dict.fromkeys(SUITES.values()) for cell in module.cells()]
