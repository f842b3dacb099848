"""How often plain Adam finds the optimum through each parametrization of a frame.

The problem is the benchmark's PCA of 64×8, from 24 Haar starts, each with a free offset from zero.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import orthojax as oj
from benchmarks.contenders.our_optimizers import step
from benchmarks.problems.optimizers import inputs, solved
from benchmarks.report import markdown, save_table

_STARTS, _STEPS, _RATES = 24, 1000, (0.003, 0.01, 0.03, 0.1, 0.3)
_MAPS: dict[str, Callable[[Array, Array], Array]] = {
    "nearest_orthogonal(x0 + v)": lambda x, v: oj.nearest_orthogonal(x + v),
    'retract(x0, v, method="exp")': functools.partial(oj.stiefel.retract, method="exp"),
    'retract(x0, v, method="cayley")': functools.partial(oj.stiefel.retract, method="cayley"),
}


@functools.partial(jax.jit, static_argnums=0)
def _train(name: str, starts: Array, covariance: Array, rate: float) -> Array:
    """The frames at every step."""
    optimizer = optax.adam(rate)

    def loss(v: Array) -> tuple[Array, Array]:
        x = _MAPS[name](starts, v)
        return -jnp.sum(x * jnp.matmul(covariance, x, precision="highest")), x

    def advance(carry: Any, _: None) -> Any:
        gradient, x = jax.grad(loss, has_aux=True)(carry[0])
        return step(optimizer, carry[0], gradient, carry[1]), x

    return jax.lax.scan(advance, (0 * starts, optimizer.init(starts)), length=_STEPS)[1]


def main() -> None:
    """Print how many starts reach the optimum and their median steps, and write the table."""
    starts, covariance = inputs("pca", (_STARTS, 64, 8))
    rows = []
    for name in _MAPS:
        rows.append([f"`{name}`"])
        for rate in _RATES:
            done = solved(np.asarray(_train(name, starts, covariance, rate)))
            steps = done.argmax(0)[done.any(0)]
            rows[-1].append(f"{len(steps)} ({np.median(steps):.0f})" if len(steps) else "0")
    save_table("parametrizations", markdown(["Learning rate", *map(str, _RATES)], rows))


if __name__ == "__main__":
    main()
