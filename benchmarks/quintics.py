"""How near to 1 `approximate_polar` takes singular values, beside the iteration of Optax's Muon."""

import itertools
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from optax.contrib import scale_by_muon

import orthojax as oj
from benchmarks.cell import haar
from benchmarks.report import markdown, save_table

_STEPS = (3, 4, 5, 6, 7, 8)


def _matrices() -> np.ndarray:
    """64×128 matrices of Frobenius norm about 1, whose singular values cover [1e-3, 1]."""
    random = np.random.default_rng(0).uniform
    values = 1e-3 ** (random(size=(64, 64)) ** random(0.01, 1, (64, 1)))
    values = np.maximum(values / np.linalg.norm(values, axis=1, keepdims=True), 1.01e-3)
    return (haar(0, (64, 64, 64)) * values[:, None]) @ haar(1, (64, 128, 64)).mT


def _muon(m: Array, steps: int) -> Array:
    """With no momentum, the update is the iteration's result."""
    transform = scale_by_muon(ns_steps=steps, beta=0.0, nesterov=False)
    return jax.vmap(lambda m: transform.update(m, transform.init(m))[0])(m)


def _delta(m: Array, result: Array) -> str:
    """The furthest from 1 of the singular values that start at 1e-3 of the norm or above."""
    before, after = (
        np.linalg.svd(np.asarray(x, np.float64), compute_uv=False) for x in (m, result)
    )
    covered = before >= 1e-3 * np.linalg.norm(before, axis=1, keepdims=True)
    return f"{abs(after[covered] - 1).max():.2g}"


def main() -> None:
    """Print δ by the number of steps, and write it for the manual."""
    methods = {"`approximate_polar`": oj.approximate_polar, "Optax's Muon": _muon}
    rows = []
    for (name, method), dtype in itertools.product(methods.items(), ("float32", "bfloat16")):
        m, function = jnp.asarray(_matrices(), dtype), cast(Any, method)
        rows.append([f"{name}, {dtype}", *(_delta(m, function(m, steps=s)) for s in _STEPS)])
    save_table("quintics", markdown(["Steps", *map(str, _STEPS)], rows))


if __name__ == "__main__":
    main()
