"""orthojax."""

from collections.abc import Callable
from typing import Any

import numpy as np

import orthojax as oj
from benchmarks.cell import Prepared
from benchmarks.contenders.compiled import compile_operation

ROUTINES: dict[str, Callable[..., Any]] = {
    "haar": oj.haar,
    "expm": oj.expm,
    "cayley": oj.cayley,
    "polar": oj.nearest_orthogonal,
}


def prepare(contender: str, operation: str, inputs: list[np.ndarray]) -> Prepared:
    """Compile the operation."""
    return compile_operation(ROUTINES, operation, inputs)
