"""The structured operators, and the product with their dense matrices."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.cell import GRADIENT, Prepared
from benchmarks.contenders.compiled import compile_call
from benchmarks.problems.operators import dense
from orthojax import structured

ROUTINES: dict[str, Callable[..., Any]] = {
    "hadamard": lambda x, _: structured.hadamard(x),
    "kronecker": lambda x, factors: structured.kronecker(factors, x),
    "butterfly": lambda x, blocks: structured.butterfly(blocks, x),
}


def _by_matrix(x: jax.Array, transposed: jax.Array) -> jax.Array:
    return x @ transposed


def prepare(contender: str, operation: str, inputs: list[np.ndarray]) -> Prepared:
    """Compile the product or its gradient."""
    (x, w, parts), routine = inputs, ROUTINES[operation.split()[0]]
    varied = (0, 1) if parts.size else 0
    if contender == "dense":
        parts, routine = dense(operation, x.shape[-1], parts).T.copy(), _by_matrix
    if operation.endswith(GRADIENT):
        return compile_call(
            jax.grad(lambda x, p, w: jnp.sum(routine(x, p) * w), varied), x, parts, w
        )
    return compile_call(routine, x, parts)
