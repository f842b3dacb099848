"""Integrate over SO(4) by Monte Carlo, in constant memory and on all devices present.

The Q of a Gaussian matrix's QR, taken without the sign correction, runs beside it to show its bias.
"""

import functools
from collections.abc import Callable

import _common
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AxisType, NamedSharding
from matplotlib.figure import Figure

import orthojax as oj

EDGES = np.linspace(0, np.pi, 33)

# The trace is a product of two independent semicircle variables, so its moments are squares of
# Catalan numbers.
MOMENTS = np.array([0, 1, 0, 4, 0, 25])

# By Weyl's formula an angle has the density (3 + sin 3θ/sin θ)/4π = (2 + cos 2θ)/2π.
SHARES = np.diff(2 * EDGES + np.sin(2 * EDGES) / 2) / (2 * np.pi)


def haar(key: Array, count: int, sharding: NamedSharding) -> Array:
    """Uniform rotations, each shard drawn on its own device."""
    return oj.haar(key, (count, 4, 4), special=True, out_sharding=sharding)


def unsigned_qr(key: Array, count: int, sharding: NamedSharding) -> Array:
    """What `jnp.linalg.qr` gives. Three reflections make a mirror, so a column is reversed."""
    m = jax.lax.with_sharding_constraint(jax.random.normal(key, (count, 4, 4)), sharding)
    return jnp.linalg.qr(m).Q * jnp.array([1, 1, 1, -1])


@functools.partial(jax.jit, static_argnums=(0, 2, 3))
def averages(
    sample: Callable[..., Array], key: Array, count: int, sharding: NamedSharding
) -> Array:
    """The means and mean squares, over one chunk, of trace powers and of the angles' histogram."""
    q = sample(key, count, sharding)
    trace = jnp.trace(q, axis1=1, axis2=2)
    powers = jnp.stack([trace**k for k in range(1, len(MOMENTS) + 1)], axis=1)
    # The symmetric part has each angle's cosine twice as an eigenvalue.
    angles = jnp.arccos(jnp.clip(oj.eigh(q).values[:, ::2], -1, 1))
    bins = jnp.minimum(angles // EDGES[1], len(SHARES) - 1).astype(int)
    hits = (jax.nn.one_hot(bins[:, 0], len(SHARES)) + jax.nn.one_hot(bins[:, 1], len(SHARES))) / 2
    values = jnp.concatenate([powers, hits], axis=1)
    return jnp.stack([values.mean(0), (values * values).mean(0)])


def estimate(
    sample: Callable[..., Array], samples: int, chunk: int
) -> tuple[np.ndarray, np.ndarray]:
    """The means and their standard errors."""
    mesh = jax.make_mesh((jax.device_count(),), ("samples",), (AxisType.Auto,))
    count = -(-min(chunk, samples) // mesh.size) * mesh.size
    chunks, sums = -(-samples // count), np.zeros((2, len(MOMENTS) + len(SHARES)))
    for i in range(chunks):
        key = jax.random.fold_in(jax.random.key(0), i)
        sums += np.asarray(averages(sample, key, count, NamedSharding(mesh, jax.P("samples"))))
        if (i + 1) % -(-chunks // 5) == 0:
            print(f"  {sample.__name__}: {(i + 1) * count:,} on {mesh.size} device(s)", flush=True)
    mean, square = sums / chunks
    return mean, np.sqrt(np.maximum(square - mean**2, 0) / (chunks * count))


def main() -> None:
    """Print the moments beside their exact values, and plot the angles' density."""
    options = _common.parser(__file__, __doc__, samples=10_000_000, chunk=100_000).parse_args()
    runs = {
        "haar": estimate(haar, options.samples, options.chunk),
        "unsigned QR": estimate(unsigned_qr, -(-options.samples // 10), options.chunk),
    }
    print(f"{'':10}{'exact':>6}" + "".join(f"{name:>22}" for name in runs))
    for k, exact in enumerate(MOMENTS):
        cells = (f"{mean[k]:13.4f} ± {error[k]:.4f}" for mean, error in runs.values())
        print(f"E[tr^{k + 1}]   {exact:6}" + "".join(cells))

    figure = Figure(figsize=(7, 4), layout="constrained")
    axes, middles = figure.subplots(), EDGES[1:] - EDGES[1] / 2
    axes.plot(middles, SHARES / EDGES[1], color="gray", label="exact")
    for name, (mean, error) in runs.items():
        scores = abs(mean - np.r_[MOMENTS, SHARES])[error > 0] / error[error > 0]
        print(f"{name}, worst of {len(scores)}, in standard errors: {scores.max(initial=0):.1f}")
        density, bars = (x[len(MOMENTS) :] / EDGES[1] for x in (mean, error))
        axes.errorbar(middles, density, bars, fmt=".", label=name)
    axes.set(xlabel="angle", ylabel="density", title="Eigenangles of SO(4)")
    axes.legend()
    _common.save(figure, options.plot)


if __name__ == "__main__":
    main()
