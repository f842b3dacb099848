"""The least work that an operation can take, as XLA does it."""

import timeit

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.cell import Prepared
from benchmarks.contenders.compiled import compile_call
from orthojax._core.random import gaussian, positions
from orthojax._dense.products import inner


def prepare(contender: str, operation: str, inputs: list[np.ndarray]) -> Prepared:
    """Draw one number per degree of freedom; otherwise the slower of a product and a pass."""
    batch, n, k = inputs[0].shape
    if operation == "haar":
        count = batch * (n * k - k * (k + 1) // 2)
        seed = jax.random.bits(jax.random.key(0), (2,))
        return compile_call(lambda s: gaussian(s, positions((count,)), s[0], jnp.float32), seed)
    candidates = [compile_call(f, inputs[0]) for f in (lambda x: inner(x, x), lambda x: 2 * x)]
    return max(candidates, key=lambda prepared: min(timeit.repeat(prepared.call, number=1)))
