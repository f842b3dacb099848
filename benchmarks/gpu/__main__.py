"""Count the launches, waits and bytes of one call on an H100, beside those of JAX's routines."""

import argparse
import statistics
import sys
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax

from benchmarks.case import Case, Shape
from benchmarks.cases import BY_KEY, kernels, optimizers
from benchmarks.cases import factorizations as f
from benchmarks.cases.forms import plain
from benchmarks.gpu import muon
from benchmarks.gpu.h100 import compile_program
from benchmarks.gpu.places import with_places
from benchmarks.gpu.work import Work
from benchmarks.libraries import OURS, Call
from benchmarks.report import figure, markdown, shape_text

# The most launches and waits that each operation may take.
_BUDGETS = {"haar": (55, 0), "expm": (35, 5), "expm gradient": (35, 3), "cayley": (14, 3)}
_BUDGETS |= {"cayley gradient": (40, 3), "polar": (100, 8), "polar gradient": (200, 14)}
_BUDGETS |= {"polar near": (20, 2), "polar near gradient": (45, 5), "adam": (25, 2), "qr": (45, 2)}
_BUDGETS |= dict.fromkeys(("svd", "pinv", "lstsq"), (135, 9))
_THIN = [(2000, 256, 32), (500, 200, 64)]


def _kernels(shape: Shape) -> list[Case]:
    return [*kernels.grid("", [shape]), optimizers.adam("", shape)]


def _factorizations(shape: Shape) -> list[Case]:
    return [*(plain("", x, shape) for x in (f.QR, f.SVD, f.PINV)), f.least_squares("", shape)]


def _closed(shape: Shape) -> list[Case]:
    maps = (plain("", x, shape) for x in (*kernels.MAPS[:3], f.EIGH, f.SVD))
    return [kernels.sampling("", shape), *maps, f.conversion("", "matrix", "quat").against()]


def _square(n: int) -> Shape:
    return max(2**20 // n**2, 1), n, n


# For each table, its cases at a shape, its shapes, and those at which the budgets are tightest.
_TABLES: dict[str, tuple[Callable[[Shape], list[Case]], Sequence[Shape], Sequence[Shape]]] = {
    "kernels": (_kernels, [*map(_square, (8, 64, 256, 1024))], [_square(8), _square(1024)]),
    "factorizations": (_factorizations, [*_THIN, _square(64), (1, 32, 32)], [_square(64)]),
    "closed": (_closed, [(100_000, 3, 3)], []),
}


def count(call: Call) -> Work:
    """Run the accelerator's paths on the CPU for the trips, and read the rest from its program."""
    runs: Counter[tuple[str, int]] = Counter()
    operands, tree = jax.tree.flatten(jax.device_put([*call.operands]))

    def function(*xs: Any) -> Any:
        return call.function(*jax.tree.unflatten(tree, xs))

    with jax.default_matmul_precision(call.precision):
        jax.block_until_ready(jax.jit(with_places(function, *operands, runs=runs))(*operands))
        jax.effects_barrier()
        return compile_program(with_places(function, *operands), *operands).work(runs)


def _counted(case: Case, with_jax: bool) -> tuple[Work, str]:
    """Our work, and its entry in a table."""
    names = [OURS, *["jax"] * (with_jax and "jax" in case.calls)]
    found = [count(case.calls[name](*case.inputs())) for name in names]
    own, *peer = (f"{x.launches} / {x.waits} / {figure(max(x.bytes, 1) / 1e6)}" for x in found)
    entry = own + "".join(f" ({x})" for x in peer)
    print(f"{case.name} | {shape_text(case.shape)} | {entry} | cost {found[0].cost:.0f}")
    return found[0], entry


def _table(name: str, shapes: Sequence[Shape], options: Any) -> tuple[str, list[str]]:
    """The table, and the cases that are over their budget."""
    (cases, _, budgeted), rows, costs, over = _TABLES[name], [], [], []
    for row in zip(*map(cases, shapes), strict=True):
        if options.operations and row[0].name not in options.operations:
            continue
        found = [_counted(case, not (options.without_jax or options.budgets)) for case in row]
        costs += [work.cost for work, _ in found]
        rows.append([row[0].name, *(entry for _, entry in found)])
        if budgeted:
            launches, waits = _BUDGETS[row[0].name]
            rows[-1].append(f"{launches} / {waits}")
            for case, (work, _) in zip(row, found, strict=True):
                if work.launches > launches or work.waits > waits:
                    over.append(f"{case.name} at {shape_text(case.shape)}")
    if costs:
        print(f"Geometric mean of the cost: {statistics.geometric_mean(costs):.0f}\n")
    return markdown(["", *map(shape_text, shapes), *["Budget"] * bool(budgeted)], rows), over


def main() -> None:
    """Print the counts, write those of whole tables, and fail if one is over its budget."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    add, names = parser.add_argument, [*_TABLES, "muon"]
    add("--tables", nargs="+", choices=names, default=names)
    add("--suites", nargs="+", metavar="SUITE", help="count these timed suites instead")
    add("--operations", nargs="+", metavar="NAME", help="default: all")
    add("--sizes", nargs="+", type=int, metavar="N", help="n×n, 2²⁰ entries in all")
    add("--budgets", action="store_true", help="check each budget at a shape or two")
    add("--without-jax", action="store_true", help="count orthojax alone")
    add("--out", type=Path, default=Path("out/benchmark"), help="folder to write")
    options = parser.parse_args()
    jax.config.update("jax_platforms", "cpu")
    print(f"Launches / waits / MB with JAX {jax.__version__}, and those of its routine in brackets")
    if options.suites:
        for case in BY_KEY.values():
            if case.suite in options.suites and case.name in (options.operations or [case.name]):
                _counted(case, not options.without_jax)
        return
    over, part = [], options.sizes or options.operations
    for name in options.tables:
        if name == "muon":
            text, failed = ("", []) if part else muon.table(first_only=options.budgets)
        else:
            shapes = _TABLES[name][2] if options.budgets else _TABLES[name][1]
            text, failed = _table(name, [*map(_square, options.sizes or ())] or shapes, options)
        over += failed
        if not (options.budgets or part):
            options.out.mkdir(parents=True, exist_ok=True)
            (options.out / f"gpu_{name}.md").write_text(text, "utf-8")
    if over:
        sys.exit(f"Over budget: {', '.join(over)}")


if __name__ == "__main__":
    main()
