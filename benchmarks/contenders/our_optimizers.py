"""orthojax's optimizers and retractions."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import orthojax as oj
from benchmarks.cell import GRADIENT, Prepared
from benchmarks.contenders.compiled import compile_call
from benchmarks.problems.optimizers import LENGTHS, MOST_STEPS, best_rate

_OPTIMIZERS: dict[str, Any] = {
    "adam": oj.optim.adam,
    "sgd": functools.partial(oj.optim.sgd, momentum=0.9),
    "muon": lambda rate: oj.optim.muon(lambda count: rate * 0.95**count),
    "landing": functools.partial(oj.optim.landing, momentum=0.9),
    "constrain": lambda rate: oj.optim.constrain(optax.adam(rate)),
}


def step(optimizer: optax.GradientTransformation, x: Any, gradient: Any, state: Any) -> Any:
    """The new parameters and the new state."""
    updates, state = optimizer.update(gradient, state, x)
    return optax.apply_updates(x, updates), state


def _pca(name: str, start: np.ndarray, covariance: np.ndarray) -> Prepared:
    @functools.partial(jax.jit, static_argnums=2)
    def run(x: Array, rate: float, steps: int) -> Array:
        optimizer = _OPTIMIZERS[name](rate)

        def advance(carry: Any, _: None) -> Any:
            gradient = -2 * jnp.matmul(covariance, carry[0], precision="highest")
            carry = step(optimizer, carry[0], gradient, carry[1])
            return carry, carry[0]

        return jax.lax.scan(advance, (x, optimizer.init(x)), length=steps)[1]

    rate, steps = best_rate(lambda rate, _: np.asarray(run(start, rate, MOST_STEPS)))
    prepared = compile_call(lambda x, rate: run(x, rate, steps)[-1], start, rate)
    return prepared._replace(facts=prepared.facts | {"rate": rate, "steps": steps})


def prepare(operation: str, inputs: list[np.ndarray]) -> Prepared:
    """Compile a step, a retraction or a whole run."""
    x, other = inputs
    if operation.startswith("pca"):
        return _pca(operation.split()[1], x, other)
    if operation.startswith("retract"):
        retract = functools.partial(oj.stiefel.retract, method=operation.split()[1])  # type: ignore[arg-type]
        if operation.endswith(GRADIENT):
            return compile_call(
                lambda x, v: jax.grad(lambda u: jnp.sum(retract(x, u) * v))(v), *inputs
            )
        return compile_call(retract, *inputs)
    optimizer = oj.optim.adam(LENGTHS.get(operation, 0.01) / math.sqrt(x[0].size))
    params: Any = (list(x), list(other)) if operation == "48 leaves" else inputs
    return compile_call(functools.partial(step, optimizer), *params, optimizer.init(params[0]))
