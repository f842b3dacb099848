"""orthojax."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

import orthojax as oj
from benchmarks.cell import Prepared
from benchmarks.contenders import our_optimizers
from benchmarks.contenders.compiled import compile_operation
from benchmarks.problems.structure import CONVERSIONS

ROUTINES: dict[str, Callable[..., Any]] = {
    "haar": oj.haar,
    "expm": oj.expm,
    "cayley": oj.cayley,
    "polar": oj.nearest_orthogonal,
    "procrustes": functools.partial(oj.procrustes, special=True),
    "householder": oj.householder.product,
    **{name: getattr(oj, name) for name in ("qr", "eigh", "svd", "logm")},
    **{name: getattr(oj.so3, name) for name in CONVERSIONS},
}


def prepare(contender: str, operation: str, inputs: list[np.ndarray]) -> Prepared:
    """Compile the operation."""
    if operation.split()[0] not in ROUTINES:
        return our_optimizers.prepare(operation, inputs)
    return compile_operation(ROUTINES, operation, inputs)
