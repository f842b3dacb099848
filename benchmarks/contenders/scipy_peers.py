"""SciPy, which always runs on the CPU."""

import warnings
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.stats

from benchmarks.cell import Prepared

# SciPy says this of every float32 matrix; the benchmark checks the error itself.
warnings.filterwarnings("ignore", "logm result may be inaccurate")

ROUTINES: dict[str, Callable[..., np.ndarray]] = {
    "haar": lambda like: scipy.stats.ortho_group.rvs(like.shape[-1], size=len(like)),
    "logm": lambda q: scipy.linalg.logm(q).real,
    "principal_angles": lambda a, b: np.array(list(map(scipy.linalg.subspace_angles, a, b))),
}


def prepare(contender: str, operation: str, inputs: list[np.ndarray]) -> Prepared:
    """Bind the routine to its input."""
    return Prepared(lambda: ROUTINES[operation](*inputs), lambda result: [result], {})
