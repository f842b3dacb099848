"""Superposition, principal angles and noise on SO(3)."""

import numpy as np
import scipy.linalg
from scipy.spatial.transform import Rotation

from benchmarks.cell import Cell, gaussian
from benchmarks.problems import structure


def cells() -> list[Cell]:
    """`igso3` has no peer, and stands beside our own `haar`."""
    return [
        Cell("geometry", "superpose", (100_000, 8, 3), ("roma",)),
        Cell("geometry", "principal_angles", (4096, 64, 8), ("scipy",)),
        Cell("geometry", "igso3", (100_000, 3, 3), ("our haar",)),
    ]


def inputs(operation: str, shape: tuple[int, ...]) -> list[np.ndarray]:
    """The operands. Those of `igso3` are one σ a sample, from 0.01 to 4."""
    if operation == "igso3":
        return [np.geomspace(0.01, 4, shape[0], dtype=np.float32)]
    if operation == "superpose":
        a, b = structure.inputs("procrustes", shape)
        return [a, b + gaussian(3, (shape[0], 1, 3))]
    return [gaussian(0, shape), gaussian(1, shape)]


def error(operation: str, operands: list[np.ndarray], results: list[np.ndarray]) -> float:
    """That of the first result. For `igso3`, that of the mean trace: about 2e-3 by chance."""
    if operation == "igso3":
        traces = 1 + 2 * np.cos(np.linalg.norm(results[0], axis=-1))
        return float(abs(np.mean(traces - 3 * np.exp(-(operands[0] ** 2)))))
    a, b = (x[0].astype(np.float64) for x in operands)
    if operation == "principal_angles":
        return float(abs(results[0][0] - scipy.linalg.subspace_angles(a, b)).max())
    turn = Rotation.align_vectors(b - b.mean(0), a - a.mean(0))[0].as_matrix()
    return float(abs(results[0][0].T - turn).max())
