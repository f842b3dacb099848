"""Look for cliffs: off the grid, in other dtypes, at ten times the batch and under vmap."""

import argparse
import itertools
import timeit
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

from benchmarks.cell import Prepared
from benchmarks.contenders.compiled import compile_call
from benchmarks.contenders.ours import ROUTINES
from benchmarks.problems import kernels
from benchmarks.report import markdown
from orthojax._dense.products import inner

_OPERATIONS = ("haar", "expm", "cayley", "polar")
_SIZES = (2, 3, 4, 5, 6, 8, 12, 16, 24, 64, 100, 256, 500)
_ENTRIES = 2**19
_SERIES = ("float32", "float64", "complex64", "float32, one matrix")


def _product(x: jax.Array) -> jax.Array:
    """One product, to show what the caches do to any program."""
    return inner(x, x)


def _prepare(operation: str, n: int, batch: int, dtype: str, mapped: bool = False) -> Prepared:
    routine: Callable[..., Any] = ROUTINES.get(operation, _product)
    shape = (batch, n, n)
    if operation == "haar" and mapped:
        keys = jax.random.split(jax.random.key(0), batch)
        return compile_call(jax.vmap(lambda key: routine(key, (n, n), dtype)), keys)
    if operation == "haar":
        return compile_call(lambda key: routine(key, shape, dtype), jax.random.key(0))
    x, y = np.split(kernels.inputs(operation, (2 * batch, n, n))[0], 2)
    x = (x + 1j * abs(y) / np.sqrt(n) if dtype == "complex64" else x).astype(dtype)
    return compile_call(jax.vmap(routine) if mapped else routine, x)


def _seconds(*programs: Prepared) -> np.ndarray:
    """The median times, taken in turn so that all meet the same noise."""
    rounds = [[timeit.timeit(p.call, number=1) for p in programs] for _ in range(12)]
    return np.median(rounds[1:], axis=0)


def _sizes(path: Path) -> None:
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    for operation, axes in zip(_OPERATIONS, figure.subplots(2, 2).flat, strict=True):
        for series in _SERIES:
            dtype, _, single = series.partition(",")
            times = []
            for n in _SIZES:
                batch = 1 if single else _ENTRIES // n**2
                with jax.enable_x64(dtype == "float64"):
                    times.append(1e6 * _seconds(_prepare(operation, n, batch, dtype))[0] / batch)
            print(f"{operation}, {series}, µs:", *(f"{t:.3g}" for t in times), flush=True)
            axes.loglog(_SIZES, times, ".-", label=series)
        axes.set(title=operation, xlabel="n", ylabel="µs a matrix")
    axes.legend()
    figure.savefig(path, dpi=100)


def _batches() -> str:
    rows = []
    for operation, n in itertools.product((*_OPERATIONS, "product"), (3, 16, 64)):
        batch = kernels.BATCHES[n]
        programs = [_prepare(operation, n, b, "float32") for b in (batch, 10 * batch)]
        plain, mapped = _seconds(programs[0], _prepare(operation, n, batch, "float32", True))
        small, large = (_seconds(program)[0] for program in programs)
        memory = programs[1].facts["temporaries"] / max(programs[0].facts["temporaries"], 1)
        rows.append(
            [operation, str(n), *(f"{x:.1f}×" for x in (large / small, memory, mapped / plain))]
        )
        print(" | ".join(rows[-1]), flush=True)
    return markdown(
        ["Operation", "n", "Time at 10× the batch", "Temporaries", "Time in vmap"], rows
    )


def main() -> None:
    """Write a plot of time against n, and a table of the scaling."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sweep", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/benchmark"), help="folder to write")
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)
    (out / "scaling.md").write_text(_batches(), "utf-8")
    print("n:", *_SIZES)
    _sizes(out / "sweep.png")
    print(f"Wrote scaling.md and sweep.png in {out}")


if __name__ == "__main__":
    main()
