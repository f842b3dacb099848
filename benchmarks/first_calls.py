"""Processor seconds to trace, lower and compile a first call, beside JAX's routine for the job."""

import argparse
import functools
import statistics
from pathlib import Path
from typing import Any

from benchmarks.case import Case, Shape
from benchmarks.cases import factorizations as f
from benchmarks.cases import kernels, optimizers
from benchmarks.cases.forms import FORMS, Operation, plain
from benchmarks.libraries import OURS, compiled, jax, jnp, oj, optax
from benchmarks.report import markdown, shape_text
from benchmarks.worker import compile_cold

_SQUARES: list[Shape] = [(3, 3), (8, 8), (4096, 8, 8), (24, 32, 32), (256, 64, 64), (512, 512)]
_SHAPES = [*_SQUARES, (2048, 64)]


def _cost(x: Any, target: Any) -> Any:
    return jnp.sum((x - target) ** 4)


def _optax_solve(x: Any, target: Any) -> Any:
    solver, cost = optax.lbfgs(), functools.partial(_cost, target=target)

    def advance(_: int, now: Any) -> Any:
        value, gradient = jax.value_and_grad(cost)(now[0])
        extra = {"value": value, "grad": gradient, "value_fn": cost}
        updates, state = solver.update(gradient, now[1], now[0], **extra)
        return now[0] + updates, state

    return jax.lax.fori_loop(0, 100, advance, (x, solver.init(x)))[0]


def _solve(method: str, shape: Shape) -> Case:
    """Beside L-BFGS without the constraint."""
    ours = compiled(lambda x, target: oj.minimize(_cost, x, args=(target,), method=method).x)
    calls = {OURS: ours, "jax": compiled(_optax_solve)}
    return optimizers.adam("minimize", shape).but(name=method, calls=calls)


def _adam(shape: Shape) -> Case:
    """Beside Adam without the constraint."""
    case, plain_adam = optimizers.adam("optim.adam", shape), optax.adam(1e-3)
    return case.but(calls={**case.calls, "jax": functools.partial(optimizers.one_step, plain_adam)})


def _cases() -> list[Case]:
    def at(suite: str, operation: Operation, shapes: list[Shape], forms: Any = FORMS) -> list[Case]:
        return [form(suite, operation, shape) for form in forms for shape in shapes]

    spectral = "spectral, against our own eigh and svd"
    return [
        *(kernels.sampling("kernels", shape) for shape in _SHAPES),
        *at("kernels", kernels.EXPM, _SQUARES),
        *at("kernels", kernels.CAYLEY, _SQUARES),
        *at("kernels", kernels.POLAR, _SHAPES),
        *at("qr and eigh", f.QR, _SHAPES, [plain]),
        *at("qr and eigh", f.EIGH, _SQUARES, [plain]),
        *at("svd", f.SVD, _SHAPES, [plain]),
        *(f.point_sets("procrustes", shape) for shape in _SHAPES),
        *at(spectral, f.POWER.by("power", f.POWER_BY_EIGH.functions[OURS], "jax"), _SQUARES),
        *at(spectral, f.TANH.by("tanh", f.TANH_BY_SVD.functions[OURS], "jax"), _SHAPES),
        *map(_adam, _SHAPES),
        *(_solve(x, shape) for x in ("lbfgs", "trust_region") for shape in [(8, 8), (2048, 64)]),
    ]


def _measure(case: Case, repeats: int) -> list[float]:
    """Our least time and JAX's, taken in turn. Most of a time goes into the fusions."""
    calls = [case.calls[name](*case.inputs()) for name in (OURS, "jax")]
    rounds = [[compile_cold(call) for call in calls] for _ in range(repeats)]
    times = [min(seconds for _, seconds in own) for own in zip(*rounds, strict=True)]
    fusions = [program.as_text().count(" fusion(") for program, _ in rounds[0]]
    held = rounds[0][0][0].memory_analysis().temp_size_in_bytes / case.inputs()[0].nbytes
    figures = "{:.2f} s ({:.2f}) | {} fusions ({})".format(*times, *fusions)
    figures += f" | temporaries of {held:.1f} inputs"
    print(f"{case.name} | {shape_text(case.shape)} | {figures}", flush=True)
    return times


def main() -> None:
    """Print each case with JAX's figures in brackets, and write the table of geometric means."""
    cases, parser = _cases(), argparse.ArgumentParser("python -m benchmarks.first_calls")
    groups, parser.description = [*dict.fromkeys(case.suite for case in cases)], __doc__
    parser.add_argument("--groups", nargs="+", choices=groups, default=groups)
    parser.add_argument("--repeats", type=int, default=2, help="the least time counts")
    parser.add_argument("--out", type=Path, default=Path("out/benchmark"), help="folder to write")
    options = parser.parse_args()
    jax.config.update("jax_enable_compilation_cache", False)
    # The first program of a process also pays for starting the compiler.
    jnp.linalg.svd(jnp.eye(2))
    rows = []
    for group in options.groups:
        found = [_measure(case, options.repeats) for case in cases if case.suite == group]
        own, peer = (statistics.geometric_mean(times) for times in zip(*found, strict=True))
        figures = f"{own:.2f}", f"{peer:.2f}", f"{own / peer:.1f}×", f"{max(found)[0]:.2f}"
        rows.append([group, str(len(found)), *figures])
    table = markdown(["", "Cases", "Ours, s", "Peer, s", "Ours / peer", "Our longest, s"], rows)
    print(f"\n{table}", end="")
    if options.groups == groups:
        options.out.mkdir(parents=True, exist_ok=True)
        (options.out / "first_calls.md").write_text(table, "utf-8")


if __name__ == "__main__":
    main()
