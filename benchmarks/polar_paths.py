"""What each path of the polar factor gains on a CPU: the time without it over the time with it."""

import contextlib
import statistics
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.cell import GRADIENT, haar
from benchmarks.contenders import ours
from benchmarks.problems import kernels
from benchmarks.report import markdown, save_table
from orthojax._backend import thresholds
from orthojax._polar import iteration, lyapunov, methods

# Each turns a path off, so that the next one in `methods.py` serves.
_FORMULA = thresholds, "has_closed_form", lambda *_: False
_ONE_STEP = iteration, "one_step_or", lambda _, otherwise: otherwise()
_LAPACK = thresholds, "POLAR_BY_LAPACK", 10**9
_GRAM = thresholds, "GRAM_SWEEP", 10**9
_TUNED = methods, "tuned_sweep", methods.sweep_from_table
_SERIES = lyapunov, "NEAR", -1.0

_PATHS: list[tuple[str, str, str, tuple[int, ...], Any]] = [
    ("Closed formula", "real 2×2 and 3×3", "polar", (100_000, 3, 3), _FORMULA),
    ("One Newton-Schulz step", "3×3, nearly orthogonal", "polar near", (100_000, 3, 3), _ONE_STEP),
    (
        "Eigenvectors of the Gram matrix",
        "large, ill conditioned",
        "polar",
        (1, 1024, 1024),
        _LAPACK,
    ),
    ("The SVD", "large, many small singular values", "polar graded", (1, 1024, 1024), _LAPACK),
    ("Newton-Schulz on the Gram matrix", "n ≥ 4k", "polar", (1, 4096, 64), _GRAM),
    ("Newton-Schulz, tuned at each step", "all others", "polar", (256, 64, 64), _TUNED),
    ("Derivative: formula", "real 2×2 and 3×3", "polar" + GRADIENT, (100_000, 3, 3), _FORMULA),
    ("Derivative: series", "nearly orthogonal", "polar near" + GRADIENT, (256, 64, 64), _SERIES),
    ("Derivative: eigenbasis", "large", "polar" + GRADIENT, (1, 1024, 1024), _LAPACK),
]


def _call(operation: str, shape: tuple[int, ...], patch: Any) -> Callable[[], Any]:
    inputs = kernels.inputs(operation, shape)
    if operation.endswith("graded"):
        inputs = [haar(0, shape) * np.geomspace(1, 1e-6, shape[-1], dtype="f") @ haar(1, shape)]
    with mock.patch.object(*patch) if patch else contextlib.nullcontext():
        return ours.prepare("orthojax", operation, inputs).call


def _seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def main() -> None:
    """Print the table, and write it for the manual."""
    rows = []
    for name, where, operation, shape, patch in _PATHS:
        calls = [_call(operation, shape, x) for x in (patch, None)]
        rounds = [[*map(_seconds, calls)] for _ in range(6)][1:]
        without, own = map(statistics.median, zip(*rounds, strict=True))
        rows.append([name, where, "×".join(map(str, shape)), f"{without / own:.1f}×"])
    save_table("polar_paths", markdown(["Path", "Input", "Timed at", "Speedup"], rows))


if __name__ == "__main__":
    main()
