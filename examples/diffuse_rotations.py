"""A denoising diffusion model on SO(3) learns the 24 rotations that take a cube to itself.

Noise turns a rotation R to R·exp(v), with v from `igso3`. A small network learns the score of that
noise, and sampling runs the diffusion backwards from the Haar measure.
"""

import functools
import itertools

import _common
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib.figure import Figure

import orthojax as oj

LEAST, MOST = 0.02, 1.0  # the range of σ. At the upper end the cube's modes have blurred into Haar.
BATCH, WIDTH, ROUND = 256, 192, 500
NEAR = 10.0  # degrees within which a sample counts for a mode
SIGNED = [
    np.diag(s)[list(p)]
    for p in itertools.permutations(range(3))
    for s in itertools.product((1, -1), repeat=3)
]
CUBE = np.array([m for m in SIGNED if np.linalg.det(m) > 0], np.float32)
Network = list[tuple[Array, Array]]


def network(key: Array) -> Network:
    """Three hidden layers, from a matrix and a noise level to a rotation vector."""
    shapes = list(itertools.pairwise((11, WIDTH, WIDTH, WIDTH, 3)))
    keys = jax.random.split(key, len(shapes))
    pairs = zip(keys, shapes, strict=True)
    return [(jax.random.normal(k, s) * (2 / s[0]) ** 0.5, jnp.zeros(s[1])) for k, s in pairs]


def scaled_score(layers: Network, r: Array, sigma: Array) -> Array:
    """σ times the score, in the frame of r."""
    x = jnp.concatenate([3 * r.reshape(-1, 9), jnp.log(sigma) + 2, 3 * sigma], -1)
    for w, b in layers[:-1]:
        x = jax.nn.silu(x @ w + b)
    # The network guesses the turn back to the mode, and that over σ² is the score.
    return (x @ layers[-1][0] + layers[-1][1]) / (10 * sigma)


def loss(layers: Network, key: Array) -> Array:
    """Denoising score matching, on a fresh batch."""
    keys = jax.random.split(key, 3)
    sigma = LEAST * (MOST / LEAST) ** jax.random.uniform(keys[0], (BATCH, 1)) ** 0.5
    v = oj.so3.igso3(keys[1], sigma[:, 0])
    noisy = jax.random.choice(keys[2], CUBE, (BATCH,)) @ oj.so3.rotvec_to_matrix(v)
    score = jax.grad(lambda v: oj.so3.igso3_log_density(v, sigma[:, 0]).sum())(v)
    return jnp.mean((scaled_score(layers, noisy, sigma) - sigma * score) ** 2)


@functools.partial(jax.jit, static_argnums=2)
def sample(layers: Network, key: Array, count: int) -> Array:
    """Walk from Haar samples down the levels of noise. The last step adds none."""
    levels = jnp.r_[jnp.geomspace(MOST, LEAST, 100), 0]
    keys = jax.random.split(key, len(levels))

    def step(r: Array, now: tuple[Array, Array, Array]) -> tuple[Array, None]:
        key, sigma, lower = now
        variance = sigma**2 - lower**2
        drift = variance * scaled_score(layers, r, jnp.full((count, 1), sigma)) / sigma
        noise = oj.so3.igso3(key, jnp.sqrt(variance) * lower / sigma, (count,))
        return r @ oj.so3.rotvec_to_matrix(drift + noise), None

    start = oj.haar(keys[0], (count, 3, 3), special=True)
    return jax.lax.scan(step, start, (keys[1:], levels[:-1], levels[1:]))[0]


def main() -> None:
    """Train, sample, and compare with Haar samples."""
    options = _common.parser(__file__, __doc__, steps=8000, samples=2400).parse_args()
    jax.config.update("jax_default_matmul_precision", "highest")
    rounds = -(-options.steps // ROUND)
    optimizer = optax.adam(optax.cosine_decay_schedule(3e-3, rounds * ROUND))

    def update(carry: tuple[Network, optax.OptState], key: Array) -> tuple[tuple, Array]:
        value, gradient = jax.value_and_grad(loss)(carry[0], key)
        updates, state = optimizer.update(gradient, carry[1])
        return (optax.apply_updates(carry[0], updates), state), value

    keys = jax.random.split(jax.random.key(0), 3 + rounds)
    layers = network(keys[0])
    carry, run = (layers, optimizer.init(layers)), jax.jit(functools.partial(jax.lax.scan, update))
    for count, key in enumerate(keys[3:], 1):
        carry, losses = run(carry, jax.random.split(key, ROUND))
        print(f"step {count * ROUND}: loss {losses.mean():.3f}", flush=True)

    drawn = {
        "diffusion": sample(carry[0], keys[1], options.samples),
        "haar": oj.haar(keys[2], (options.samples, 3, 3), special=True),
    }
    figure = Figure(figsize=(9, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    print(f"A mode is covered if half its share of the samples lies within {NEAR:.0f}° of it.")
    print(f"{'':10}{'modes covered':>14}{'median degrees':>16}{'share within':>14}")
    for name, r in drawn.items():
        degrees = np.degrees(oj.distance(r[:, None], CUBE))
        nearest, counts = degrees.min(1), (degrees < NEAR).sum(0)
        covered = np.sum(counts >= len(r) / len(CUBE) / 2)
        print(f"{name:10}{covered:14}{np.median(nearest):16.2f}{np.mean(nearest < NEAR):14.3f}")
        left.hist(nearest, np.geomspace(0.01, 70, 50), alpha=0.7, label=name)
        right.bar(range(len(CUBE)), counts, label=name)
    left.set(xscale="log", xlabel="degrees to the nearest symmetry", ylabel="samples")
    right.set(xlabel="symmetry of the cube", ylabel=f"samples within {NEAR:.0f}°")
    left.legend()
    _common.save(figure, options.plot)


if __name__ == "__main__":
    main()
