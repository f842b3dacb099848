"""Compile each kernel for an H100, with no GPU present, and count what its program holds.

Nothing runs, so these are counts and not times. It needs JAX's CUDA plugin and `ptxas`.
"""

import argparse
import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding

import orthojax as oj
from benchmarks.contenders import jax_peers, ours
from benchmarks.contenders.our_optimizers import step
from benchmarks.report import markdown

_SHAPES = [(100_000, 3, 3), (256, 64, 64)]

# NVIDIA's figures for the H100 SXM with 80 GB, under the names of XLA's device description.
_H100 = {
    "clock_rate_ghz": 1.98,
    "core_count": 132,
    "fpus_per_core": 128,
    "device_memory_size": 84_942_979_072,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "shared_memory_per_core": 228 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    **{f"registers_per_{unit}_limit": 2**16 for unit in ("core", "block")},
    **{f"thread_dim_limit_{x}": size for x, size in {"x": 1024, "y": 1024, "z": 64}.items()},
    **{f"block_dim_limit_{x}": 2**bits - 1 for x, bits in {"x": 31, "y": 16, "z": 16}.items()},
}


@functools.cache
def _on_gpu() -> NamedSharding:
    fields = " ".join(f"{name}: {value}" for name, value in _H100.items())
    config = (
        f"gpu_device_info {{ {fields} cuda_compute_capability {{ major: 9 }} }} "
        'platform_name: "CUDA" dnn_version_info { major: 9 minor: 12 } '
        'device_description_str: "NVIDIA H100 80GB HBM3"'
    )
    # Without `platform`, JAX would start a TPU library.
    topology = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=config)
    return NamedSharding(Mesh(topology.devices, "gpu"), jax.P())


def count(function: Callable[..., Any], *operands: Any) -> list[str]:
    """Fused kernels, loops, branches, library calls and temporary megabytes, over all paths."""
    placed = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=_on_gpu()), operands
    )
    with jax.default_matmul_precision("highest"):
        compiled: Any = jax.jit(function).lower(*placed).compile()
    text = compiled.as_text()
    calls = re.findall(r'custom_call_target="([^"]*)"', text)
    solvers = sorted({name.split("_")[1] for name in calls if name.startswith("cusolver")})
    return [
        *(
            str(len(re.findall(rf"\b{word}\(", text)))
            for word in ("fusion", "while", "conditional")
        ),
        f"{len(calls)} ({', '.join(solvers)})" if solvers else str(len(calls)),
        f"{compiled.memory_analysis().temp_size_in_bytes / 1e6:.1f}",
    ]


def _programs(routines: dict[str, Any], x: jax.ShapeDtypeStruct) -> dict[str, tuple[Any, ...]]:
    found: dict[str, tuple[Any, ...]] = {
        "haar": (lambda key: routines["haar"](key, x.shape), jax.random.PRNGKey(0))
    }
    for name in ("expm", "cayley", "polar"):
        f = routines[name]
        found[name] = (f, x)
        found[f"{name} gradient"] = (jax.grad(lambda m, w, f=f: jnp.sum(f(m) * w)), x, x)
    return found


def main() -> None:
    """Print the table, and write it."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_programs", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/benchmark"), help="folder to write")
    out = parser.parse_args().out
    jax.config.update("jax_platforms", "cpu")
    rows, adam = [], oj.optim.adam(1e-3)
    for shape in _SHAPES:
        x = jax.ShapeDtypeStruct(shape, jnp.float32)
        own, peer = _programs(ours.ROUTINES, x), _programs(jax_peers.ROUTINES["jax"], x)
        own["Adam step"] = (functools.partial(step, adam), x, x, jax.eval_shape(adam.init, x))
        for name, program in own.items():
            beside = count(*peer[name]) if name in peer else ["–"] * 5
            pairs = map(" / ".join, zip(count(*program), beside, strict=True))
            rows.append([name, "×".join(map(str, shape)), *pairs])
            print(" | ".join(rows[-1]), flush=True)
    header = ["orthojax / JAX", "Shape", "Fused kernels", "Loops", "Branches", "Library calls"]
    out.mkdir(parents=True, exist_ok=True)
    (out / "gpu_programs.md").write_text(markdown([*header, "Temporaries, MB"], rows), "utf-8")
    print(f"Wrote gpu_programs.md in {out}")


if __name__ == "__main__":
    main()
