"""Compiling, running and reading whole programs."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax

ROOT = Path(__file__).parents[2]


def quick_jit(function, **options):
    """Compile without LLVM's optimizations, for tests of structure and never of accuracy."""
    flags = {"xla_backend_optimization_level": 0}
    if jax.__version_info__ < (0, 11):
        flags["xla_cpu_use_fusion_emitters"] = False
    return jax.jit(function, compiler_options=flags, **options)


def cpu_program(function, *shapes):
    """The compiled text for float32 operands on one CPU device."""
    operands = [jax.ShapeDtypeStruct(shape, "float32") for shape in shapes]
    with jax.default_device("cpu"):
        return jax.jit(lambda *xs: function(*xs)).lower(*operands).compile().as_text()


def temporaries(function, *shapes):
    """The bytes of XLA's temporary buffers for float32 operands on one CPU device."""
    operands = [jax.ShapeDtypeStruct(shape, "float32") for shape in shapes]
    with jax.default_device("cpu"):
        return quick_jit(function).lower(*operands).compile().memory_analysis().temp_size_in_bytes


def sources():
    """The text of each file of the package."""
    package = ROOT / "orthojax"
    return {path.relative_to(package): path.read_text() for path in package.rglob("*.py")}


def run_python(*arguments, timeout=240, **variables):
    """Run a fresh interpreter, with JAX's default configuration, and return what it prints."""
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | variables
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=timeout, env=environment)
    assert done.returncode == 0, done.stderr
    return done.stdout


def assert_only_scalars_travel(compiled):
    text = compiled.as_text()
    pattern = r"= (.*) (?:all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)\S*\("
    for result in re.findall(pattern, text):
        assert not re.search(r"\[\d", result), result


def mesh_of(axis_type):
    return jax.make_mesh((4,), ("batch",), (axis_type,), devices=jax.devices("cpu"))


def assert_fit_for_accelerators(traced, factorizes=False, default_precision=False):
    """Lower for GPUs and TPUs, without a runtime. `default_precision=None` allows both kinds."""
    for platform in ("cuda", "tpu"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        full = {"HIGHEST, HIGHEST" in line for line in products}
        assert (
            full == {True, False} if default_precision is None else full <= {not default_precision}
        )
        assert "optimization_barrier" not in text
        calls = " ".join(re.findall(r"custom_call @(\w+)", text)).lower()
        assert not re.search("callback|lapack", calls)
        assert factorizes or not re.search("qr|svd|householder", calls)
