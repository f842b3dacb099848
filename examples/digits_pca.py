"""Learn the principal subspace of handwritten digits, once through each way to stay orthogonal.

The data is the UCI optical digits set (Alpaydin and Kaynak) that scikit-learn ships.
"""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import _common
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib.figure import Figure
from sklearn.datasets import load_digits

import orthojax as oj


class Run(NamedTuple):
    """The share of variance captured before each step, the final frame, and a step's time."""

    history: np.ndarray
    frame: Array
    seconds: float


def train(
    covariance: Array,
    to_frame: Callable[[Array], Array],
    params: Array,
    optimizer: optax.GradientTransformation,
    steps: int,
) -> Run:
    """Maximize the variance along the columns of `to_frame(params)`."""

    def loss(params: Array) -> Array:
        frame = to_frame(params)
        return -jnp.sum(frame * jnp.matmul(covariance, frame, precision="highest"))

    def step(carry: tuple[Array, Any], _: None) -> tuple[tuple[Array, Any], Array]:
        params, state = carry
        value, gradient = jax.value_and_grad(loss)(params)
        updates, state = optimizer.update(gradient, state, params)
        return (params + updates, state), -value

    def loop(params: Array) -> tuple[Array, Array]:
        (params, _), history = jax.lax.scan(step, (params, optimizer.init(params)), length=steps)
        return to_frame(params), history

    compiled = jax.jit(loop).lower(params).compile()
    start = time.perf_counter()
    frame, history = jax.block_until_ready(compiled(params))
    return Run(np.asarray(history), frame, (time.perf_counter() - start) / steps)


def plot(runs: dict[str, Run], optimum: float, path: Path) -> None:
    """Draw how each run closes the gap to the optimum."""
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for name, run in runs.items():
        axes.semilogy(np.maximum(optimum - run.history, 1e-7), label=name)
    axes.set(xlabel="step", ylabel="share of variance still missing", title="PCA of digits")
    axes.legend()
    _common.save(figure, path)


def main() -> None:
    """Train, print the table and save the plot."""
    parser = _common.parser(__file__, __doc__, steps=500)
    parser.add_argument("--components", type=int, default=8, choices=range(1, 65), metavar="K")
    options = parser.parse_args()
    k = options.components

    covariance = np.cov(load_digits().data, rowvar=False)
    covariance /= np.trace(covariance)
    optimum = np.linalg.eigvalsh(covariance)[-k:].sum()

    start = oj.haar(jax.random.key(0), covariance.shape)
    zero = jnp.zeros_like(start)
    schedule = optax.cosine_decay_schedule(0.03, options.steps)
    adam = optax.adam(schedule)
    ways = {
        "expm": (lambda a: jnp.matmul(start, oj.expm(a)[:, :k], precision="highest"), zero, adam),
        "cayley": (
            lambda a: jnp.matmul(start, oj.cayley(a)[:, :k], precision="highest"),
            zero,
            adam,
        ),
        "nearest_orthogonal": (oj.nearest_orthogonal, start[:, :k], adam),
        "optim.adam": (lambda frame: frame, start[:, :k], oj.optim.adam(schedule)),
    }

    print(f"{k} of 64 directions, {options.steps} steps on {jax.default_backend()}")
    print(f"{'':20}{'variance':>10}{'optimum':>10}{'orthogonality error':>21}{'ms/step':>9}")
    runs = {}
    for name, way in ways.items():
        run = runs[name] = train(jnp.asarray(covariance), *way, options.steps)
        error = float(oj.orthogonality_error(run.frame))
        figures = f"{run.history[-1]:10.5f}{optimum:10.5f}{error:21.1e}{1e3 * run.seconds:9.3f}"
        print(f"{name:20}{figures}", flush=True)
    plot(runs, optimum, options.plot)


if __name__ == "__main__":
    main()
