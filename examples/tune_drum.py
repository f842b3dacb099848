"""Load the skin of a rectangular drum so that its three lowest frequencies form a major chord.

The modes solve K·v = ω²·M·v, for the stiffness K of a stretched membrane and the diagonal mass M.
Newton's method changes the mass, with the derivatives of the frequencies. The baseline takes them
from JAX's dense `eigh`.
"""

import time
from collections.abc import Callable

import _common
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import orthojax as oj

# The frequencies in Hz, and the speed of waves in m/s on an unloaded skin of 0.4 m by 0.3 m.
CHORD, SPEED, WIDTH = np.array([210.0, 280.0, 350.0]), 110.0, 0.4
# The longest step, as the root mean square of its change of the density's logarithm.
LONGEST_STEP = 0.2

Modes = Callable[[Array, Array], tuple[Array, Array]]


def stiffness(shape: tuple[int, ...], x: Array) -> Array:
    """Minus the Laplacian of each column, on a grid of unit spacing with a clamped rim."""
    u = jnp.pad(x.reshape(*shape, -1), [(1, 1), (1, 1), (0, 0)])
    around = u[2:, 1:-1] + u[:-2, 1:-1] + u[1:-1, 2:] + u[1:-1, :-2]
    return 4 * x - around.reshape(x.shape)


def compliance(shape: tuple[int, ...], x: Array) -> Array:
    """The inverse of `stiffness`, which is diagonal in a basis of sines."""
    angles = [np.pi * np.arange(1, n + 1) / (n + 1) for n in shape]
    rows, columns = (
        np.sin(np.outer(t, range(1, len(t) + 1))) * np.sqrt(2 / (len(t) + 1)) for t in angles
    )
    values = np.add.outer(*(2 - 2 * np.cos(t) for t in angles))[..., None]

    def transform(u: Array) -> Array:
        return jnp.einsum("ia,jb,abc->ijc", rows, columns, u)

    return transform(transform(x.reshape(*shape, -1)) / values).reshape(x.shape)


def by_partial_eigh(density: Array, guess: Array) -> tuple[Array, Array]:
    """The lowest eigenpairs, from those of the last step."""
    found = oj.partial_eigh(
        lambda x: stiffness(density.shape, x),
        guess,
        b=lambda x: density.reshape(-1, 1) * x,
        precondition=lambda x: compliance(density.shape, x),
        smallest=True,
    )
    return found.values, found.vectors


def by_dense_eigh(density: Array, guess: Array) -> tuple[Array, Array]:
    """The same, from all the eigenpairs."""
    root, k = density.reshape(-1, 1) ** -0.5, guess.shape[1]
    values, vectors = jnp.linalg.eigh(root * stiffness(density.shape, jnp.diag(root[:, 0])))
    return values[:k], root * vectors[:, :k]


def newton_step(modes: Modes, log_density: Array, guess: Array) -> tuple[Array, Array, Array]:
    """The least change of the density that tunes the drum to first order."""

    def detuning(log_density: Array) -> tuple[Array, tuple[Array, Array]]:
        values, vectors = modes(jnp.exp(log_density), guess)
        hertz = SPEED * (log_density.shape[1] + 1) / WIDTH * jnp.sqrt(values) / (2 * np.pi)
        return jnp.log(hertz / CHORD), (hertz, vectors)

    slopes, (hertz, vectors) = jax.jacrev(detuning, has_aux=True)(log_density)
    slopes = slopes.reshape(len(CHORD), -1)
    change = slopes.T @ jnp.linalg.solve(slopes @ slopes.T, jnp.log(CHORD / hertz))
    change /= jnp.maximum(jnp.sqrt(jnp.mean(change**2)) / LONGEST_STEP, 1)
    return log_density + change.reshape(log_density.shape), vectors, hertz


def main() -> None:
    """Tune the drum in both ways, and plot its density and its modes."""
    options = _common.parser(__file__, __doc__, size=12, steps=8).parse_args()
    jax.config.update("jax_default_matmul_precision", "highest")
    shape = (3 * options.size - 1, 4 * options.size - 1)
    step = jax.jit(newton_step, static_argnums=0)
    print(f"{'':18}{'frequencies, Hz':>24}{'ms a step':>12}")
    for name, modes in {"jnp.linalg.eigh": by_dense_eigh, "partial_eigh": by_partial_eigh}.items():
        state = jnp.zeros(shape), jnp.zeros((shape[0] * shape[1], len(CHORD)))
        untuned, started = np.asarray(step(modes, *state)[2]), time.perf_counter()
        for _ in range(options.steps):
            *state, hertz = jax.block_until_ready(step(modes, *state))
        milliseconds = 1e3 * (time.perf_counter() - started) / options.steps
        print(f"{name:18}{''.join(f'{x:8.1f}' for x in hertz)}{milliseconds:12.1f}")
    print(f"{'unloaded':18}{''.join(f'{x:8.1f}' for x in untuned)}")

    figure = Figure(figsize=(10, 2.2), layout="constrained")
    first, *others = figure.subplots(1, 1 + len(CHORD), subplot_kw={"xticks": [], "yticks": []})
    figure.colorbar(first.imshow(jnp.exp(state[0]), cmap="Greys"), ax=first, shrink=0.6)
    first.set(title="relative density")
    for axes, mode, frequency in zip(others, state[1].T, hertz, strict=True):
        axes.imshow(mode.reshape(shape), cmap="RdBu", vmin=-abs(mode).max(), vmax=abs(mode).max())
        axes.set(title=f"{frequency:.0f} Hz")
    _common.save(figure, options.plot)


if __name__ == "__main__":
    main()
