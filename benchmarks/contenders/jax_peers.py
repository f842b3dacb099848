"""JAX's own routines, and jaxlie."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlie
import numpy as np
from jax import Array

from benchmarks.cell import Prepared
from benchmarks.contenders.compiled import compile_operation


def _cayley(a: Array) -> Array:
    identity = jnp.eye(a.shape[-1])
    return jnp.linalg.solve(identity - a / 2, identity + a / 2)


def _polar(m: Array) -> Array:
    u, _, vh = jnp.linalg.svd(m, full_matrices=False)
    return u @ vh


ROUTINES: dict[str, dict[str, Callable[..., Any]]] = {
    "jax": {
        "haar": lambda key, shape: jax.random.orthogonal(key, shape[1], shape[:1], m=shape[2]),
        "expm": jax.scipy.linalg.expm,
        "cayley": _cayley,
        "polar": _polar,
    },
    "jax qdwh": {"polar": jax.vmap(lambda m: jax.scipy.linalg.polar(m)[0])},
    "jaxlie": {
        "haar": lambda key, shape: jaxlie.SO3.sample_uniform(key, shape[:1]).as_matrix(),
        "expm": lambda a: jaxlie.SO3.exp(a[:, [2, 0, 1], [1, 2, 0]]).as_matrix(),
    },
}


def prepare(contender: str, operation: str, inputs: list[np.ndarray]) -> Prepared:
    """Compile the contender's routine."""
    return compile_operation(ROUTINES[contender], operation, inputs)
