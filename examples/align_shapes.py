"""Find the rotation between a shape and noisy, rotated copies of it.

Procrustes solves that exactly, here beside SciPy. A small network then learns it, once through
the nearest rotation of nine outputs and once through three Euler angles.
"""

import functools
import itertools
import time
from collections.abc import Callable

import _common
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation

import orthojax as oj

SHAPE = np.random.default_rng(0).standard_normal((16, 3)).astype(np.float32)
NOISE = 0.05
HEADS: dict[str, Callable[[Array], Array]] = {
    "nearest_orthogonal": lambda y: oj.nearest_orthogonal(y.reshape(-1, 3, 3), special=True),
    "euler_to_matrix": lambda y: oj.so3.euler_to_matrix("xyz", y[:, :3]),
}
Layers = list[tuple[Array, Array]]


def copies(key: Array, count: int) -> tuple[Array, Array]:
    """Noisy point sets, and the rotations that made them."""
    turn_key, noise_key = jax.random.split(key)
    turns = oj.haar(turn_key, (count, 3, 3), special=True)
    return jnp.matmul(SHAPE, turns) + NOISE * jax.random.normal(
        noise_key, (count, *SHAPE.shape)
    ), turns


def predict(head: str, layers: Layers, points: Array) -> Array:
    """A perceptron's rotation for each point set."""
    x = points.reshape(len(points), -1)
    for weight, bias in layers[:-1]:
        x = jax.nn.gelu(x @ weight + bias)
    return HEADS[head](x @ layers[-1][0] + layers[-1][1])


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def train(head: str, steps: int, width: int) -> Layers:
    """Minimize the squared difference of the matrices, on fresh copies each step."""
    shapes = itertools.pairwise([SHAPE.size, width, width, 9])
    layers = [(oj.haar(jax.random.key(i), s), jnp.zeros(s[1])) for i, s in enumerate(shapes)]
    optimizer = optax.adam(optax.cosine_decay_schedule(3e-3, steps))

    def loss(layers: Layers, points: Array, turns: Array) -> Array:
        return jnp.mean((predict(head, layers, points) - turns) ** 2)

    def step(carry: tuple, key: Array) -> tuple[tuple, None]:
        updates, state = optimizer.update(jax.grad(loss)(carry[0], *copies(key, 128)), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    keys = jax.random.split(jax.random.key(10), steps)
    return jax.lax.scan(step, (layers, optimizer.init(layers)), keys)[0][0]


def main() -> None:
    """Score every method by its angle to the true rotation."""
    options = _common.parser(__file__, __doc__, sets=20_000, steps=5000, width=128).parse_args()
    jax.config.update("jax_default_matmul_precision", "highest")
    points, turns = copies(jax.random.key(11), options.sets)

    def by_scipy() -> np.ndarray:
        return np.array([Rotation.align_vectors(SHAPE, x)[0].as_matrix() for x in np.array(points)])

    methods: dict[str, Callable] = {
        "procrustes": lambda: oj.procrustes(SHAPE, points, special=True)
    }
    for head in HEADS:
        print(f"Training through {head}", flush=True)
        layers = train(head, options.steps, options.width)
        methods[head] = functools.partial(jax.jit(predict, static_argnums=0), head, layers, points)
    jax.block_until_ready([method() for method in methods.values()])

    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    print(f"{options.sets:<20,}{'mean error, °':>15}{'worst, °':>10}{'ms':>10}")
    for name, method in (methods | {"scipy": by_scipy}).items():
        start = time.perf_counter()
        found = jax.block_until_ready(method())
        milliseconds = 1e3 * (time.perf_counter() - start)
        errors = np.degrees(oj.distance(found, turns))
        print(f"{name:20}{errors.mean():15.3f}{errors.max():10.2f}{milliseconds:10.1f}", flush=True)
        axes.ecdf(errors, label=name, linestyle=":" if name == "scipy" else "-")
    axes.set(xscale="log", xlabel="error, degrees", ylabel="share of point sets", title="Alignment")
    axes.legend()
    _common.save(figure, options.plot)


if __name__ == "__main__":
    main()
