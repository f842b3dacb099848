"""A process that prepares, checks and times calls. Requests and answers are lines of JSON."""

import contextlib
import importlib
import importlib.util
import json
import os
import pkgutil
import re
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.case import Shape
from benchmarks.cases import BY_KEY
from benchmarks.libraries import PACKAGES, Call, jax, torch

# A contender, and the key of a case.
Job = tuple[str, tuple[str, str, Shape]]

# Each returns when its work is done, and is in double precision or not.
_prepared: dict[Job, tuple[Callable[[], Any], bool]] = {}


def find(package: str) -> dict[str, Any]:
    """The version of an optional package, or nothing if it is absent. A broken one raises."""
    try:
        module = importlib.import_module(package)
    except ModuleNotFoundError as error:
        # RoMa without PyTorch is as good as absent.
        if error.name in (None, package, *PACKAGES.values()):
            return {}
        raise
    return {"version": str(getattr(module, "__version__", ""))}


def device() -> dict[str, Any]:
    """JAX's device and version. JAX itself only warns if a plugin fails, and takes the CPU."""
    first, found = jax.devices()[0], importlib.util.find_spec("jax_plugins")
    plugins = [*pkgutil.iter_modules(found.submodule_search_locations)] if found else []
    if plugins and first.platform == "cpu" and jax.config.jax_platforms != "cpu":
        hint = "To time the CPU, set JAX_PLATFORMS=cpu."
        raise RuntimeError(f"the plugin {plugins[0].name} gave JAX no device. {hint}")
    name, info = first.device_kind, Path("/proc/cpuinfo")
    if first.platform == "cpu" and info.exists():
        model = [*re.findall(r"model name\s*: (.*)", text := info.read_text()), "unknown"][0]
        name += f" ({model}, {'with' if 'avx512f' in text else 'without'} AVX-512)"
    return {"name": name, "platform": first.platform, "version": jax.__version__}


def compile_cold(call: Call) -> tuple[Any, float]:
    """The compiled program, and the processor seconds to trace, lower and compile it."""
    jax.clear_caches()
    start = time.process_time()
    patch = mock.patch(*call.patch) if call.patch else contextlib.nullcontext()
    with jax.default_matmul_precision(call.precision), patch:
        program = jax.jit(lambda *xs: call.function(*xs)).lower(*call.operands).compile()
    seconds = time.process_time() - start
    jax.clear_caches()
    return program, seconds


def _runnable(call: Call) -> tuple[Callable[[], Any], dict[str, Any]]:
    def eagerly() -> Any:
        results = call.function(*call.operands)
        if call.eager == "cuda":
            torch.cuda.synchronize()
        return results

    if call.eager:
        return eagerly, {"device": call.eager}
    (program, seconds), operands = compile_cold(call), jax.device_put(call.operands)
    facts = {"device": jax.devices()[0].device_kind, "compile": seconds}
    facts["temporary_bytes"] = program.memory_analysis().temp_size_in_bytes
    return lambda: jax.block_until_ready(program(*operands)), facts


def prepare(job: Job) -> dict[str, Any]:
    """Compile the call, run it once, and check its result."""
    case = BY_KEY[job[1]]
    inputs = case.inputs()
    double = np.finfo(inputs[0].dtype).bits == 64
    _set_precision(double)
    call = case.calls[job[0]](*inputs)
    run, facts = _runnable(call)
    _prepared[job], parts = (run, double), run()
    parts = jax.tree.leaves(parts) if not call.eager else parts
    parts = parts if isinstance(parts, tuple | list) else [parts]
    results = [x.numpy(force=True) if hasattr(x, "numpy") else np.asarray(x) for x in parts]
    if not all(np.isfinite(x).all() for x in results):
        return {**facts, "fault": "NaN"}
    return {**facts, **call.facts, "error": case.error(inputs, results)}


def clock(job: Job, seconds: float) -> dict[str, Any]:
    """The times of calls that fill these seconds. The first only warms up, unless it is alone."""
    if job not in _prepared:
        prepare(job)
    (run, double), end = _prepared[job], time.perf_counter() + seconds
    times: list[float] = []
    _set_precision(double)
    while (start := time.perf_counter()) < end or not times:
        run()
        times.append(time.perf_counter() - start)
    return {"times": times[1:] or times}


def forget() -> dict[str, Any]:
    """Free the prepared calls, and tell the most bytes that this process has held on any device."""
    _prepared.clear()
    unit = 1 if sys.platform == "darwin" else 1024
    sizes = [unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss]
    if "jax" in sys.modules:
        sizes.append((jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0))
    if "torch" in sys.modules and torch.cuda.is_available():
        sizes.append(torch.cuda.memory_reserved())
    return {"bytes": max(sizes)}


def _set_precision(double: bool) -> None:
    if os.environ["BENCHMARK_FRAMEWORK"] == "jax":
        jax.config.update("jax_enable_x64", bool(double))


def _hashable(x: Any) -> Any:
    return tuple(map(_hashable, x)) if isinstance(x, list) else x


def main() -> None:
    """Serve requests until the input ends."""
    # Whatever a library prints must not reach the answers.
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "w")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    actions: dict[str, Any] = {f.__name__: f for f in (find, device, prepare, clock, forget)}
    for line in sys.stdin:
        name, *arguments = _hashable(json.loads(line))
        try:
            found = actions[name](*arguments)
        except Exception as error:  # A peer that raises is a result too.
            found = {"fault": "raises", "message": f"{type(error).__name__}: {error}"[:200]}
        print(json.dumps(found), file=answers, flush=True)


if __name__ == "__main__":
    main()
