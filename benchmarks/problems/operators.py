"""The structured operators on 1024 vectors, beside their dense matrices."""

import numpy as np
import scipy.linalg

from benchmarks.cell import GRADIENT, Cell, gaussian, haar

_VECTORS, _BLOCK = 1024, 64


def cells() -> list[Cell]:
    """A gradient is taken in the vectors and in the operator, if that has parameters."""
    widths = {"hadamard": (1024, 3072, 4096), "kronecker": (4096,), "butterfly": (4096,)}
    return [
        Cell("operators", name + kind, (_VECTORS, n), ("dense",))
        for name, sizes in widths.items()
        for kind in ("", GRADIENT)
        for n in sizes
    ]


def inputs(operation: str, shape: tuple[int, ...]) -> list[np.ndarray]:
    """The vectors, the weights of a gradient, and the factors or blocks."""
    counts = {"hadamard": (0,), "kronecker": (2,), "butterfly": (2, shape[-1] // _BLOCK)}
    parts = haar(2, (*counts[operation.split()[0]], _BLOCK, _BLOCK))
    return [gaussian(0, shape), gaussian(1, shape), parts]


def dense(operation: str, n: int, parts: np.ndarray) -> np.ndarray:
    """The operator's matrix, from its definition."""
    if operation.startswith("kronecker"):
        return np.kron(*parts)
    if operation.startswith("butterfly"):
        return np.einsum("ihg,gij->higj", parts[1], parts[0]).reshape(n, n)
    power = n & -n
    angles = 2 * np.pi * np.outer(*[np.arange(n // power)] * 2) / (n // power)
    hartley = ((np.cos(angles) + np.sin(angles)) / np.sqrt(n)).astype(np.float32)
    return np.kron(hartley, scipy.linalg.hadamard(power, np.float32))


def error(operation: str, operands: list[np.ndarray], results: list[np.ndarray]) -> float:
    """That of the first vector's image, or of its gradient."""
    x, w, parts = operands
    q = dense(operation, x.shape[-1], parts).astype(np.float64)
    return float(
        abs(results[0][0] - (w[0] @ q if operation.endswith(GRADIENT) else q @ x[0])).max()
    )
