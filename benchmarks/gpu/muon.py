"""How eight H100s would share one Muon update of GPT-2 small. Nothing runs: this compiles it."""

import math
import re
from typing import Any

import jax
from jax.sharding import AxisType, NamedSharding

from benchmarks.cases.models import gpt2_shapes, our_muon
from benchmarks.gpu.h100 import mesh_of
from benchmarks.report import markdown

_DEVICES = 8
# A device may do this many eighths of the arithmetic.
_BUDGET = 1.3
_COLLECTIVES = r"= (.*) (all-gather|all-to-all|all-reduce|collective-permute)(?:-start)?\("
# The layers, whether they are stacked, whether their rows are split, and the kind of mesh.
_CASES = [
    (4, False, True, AxisType.Explicit),
    (12, False, True, AxisType.Auto),
    (12, False, False, AxisType.Auto),
    (16, True, True, AxisType.Explicit),
    (48, False, True, AxisType.Auto),
]


def _lowered(layers: int, stacked: bool, split: bool, kind: AxisType, devices: int) -> Any:
    mesh, rule = mesh_of(devices, kind), our_muon()

    def placed(x: Any) -> jax.ShapeDtypeStruct:
        spec = [*[None] * (x.ndim - 2), "gpu"] if split and x.ndim else []
        return jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=NamedSharding(mesh, jax.P(*spec)))

    kernels = [(layers, *shape) for shape in gpt2_shapes(1)] if stacked else gpt2_shapes(layers)
    params = [jax.ShapeDtypeStruct(shape, "float32") for shape in kernels]
    operands = jax.tree.map(placed, (params, jax.eval_shape(rule.init, params), params))
    return jax.jit(rule.update).lower(*operands)


def _arithmetic(lowered: Any) -> float:
    """The multiplications in a device's products, for a program without loops."""
    text = lowered.as_text()
    assert "stablehlo.while" not in text
    bodies = dict(re.findall(r"func\.func \w+ @([\w.]+)\((.*?)(?=func\.func|\Z)", text, re.DOTALL))

    def count(body: str) -> float:
        own = 0.0
        for line in re.findall(r"dot_general.*", body):
            left, _, result = ([*map(int, x.split("x"))] for x in re.findall(r"<([\dx]+)x\w", line))
            axis = int(re.findall(r"contracting_dims = \[(\d)", line)[0])
            own += math.prod(result) * left[axis]
        return own + sum(count(bodies[name]) for name in re.findall(r"call @([\w.]+)", body))

    return count(bodies["main"])


def _received(compiled: Any) -> float:
    """The bytes that a device receives. An eighth of a collective's result is its own."""
    total = 0
    for result, _ in re.findall(_COLLECTIVES, compiled.as_text()):
        found = re.findall(r"f32\[([\d,]+)\]", result)
        sizes = [math.prod(map(int, shape.split(","))) for shape in found]
        # An asynchronous start also lists its operands.
        total += 4 * sum(sizes[len(sizes) // 2 :] if result.startswith("((") else sizes)
    return total * (_DEVICES - 1) / _DEVICES


def table(*, first_only: bool) -> tuple[str, list[str]]:
    """The table, and the models in which a device does more than its share."""
    rows, over = [], []
    for case in _CASES[: 1 if first_only else None]:
        layers, stacked, split, _ = case
        lowered = _lowered(*case, _DEVICES)
        alone = layers * _arithmetic(_lowered(1, False, False, AxisType.Auto, 1))
        share = _DEVICES * _arithmetic(lowered) / alone
        compiled, weights = lowered.compile(), 4 * sum(map(math.prod, gpt2_shapes(layers)))
        sizes = weights, _received(compiled), compiled.memory_analysis().temp_size_in_bytes
        split_by = "split by rows" if split else "replicated"
        name = f"{layers} {'stacked ' * stacked}layers, {split_by}"
        rows.append([name, f"{share:.2f}", *(f"{size / 2**20:.0f}" for size in sizes)])
        print(" | ".join(rows[-1]), flush=True)
        over += [f"Muon's arithmetic for {name}"] * (share > _BUDGET)
    header = ["Model", "Arithmetic", "All weights, MiB", "Received, MiB", "Temporaries, MiB"]
    return markdown(header, rows), over
