"""The update rules: where they converge, what a step is, and that weights stay orthogonal."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
import scipy.optimize
from sklearn.datasets import load_wine

import orthojax as oj
from tests.support.compare import EPS, H, assert_close, assert_orthogonal, assert_trees_close, wide
from tests.support.marks import slow
from tests.support.matrices import gaussian, orthogonal
from tests.support.programs import assert_fit_for_accelerators
from tests.support.references import RETRACTIONS, svd_polar, tangent
from tests.support.training import OPTIMIZERS, every_optimizer, stepper, train


@every_optimizer
@pytest.mark.slow
def test_known_optima_are_reached(name, rng, default_promotion):
    # Three problems on 13×3 frames, as one complex batch. The first two stay real.
    correlation = np.corrcoef(load_wine().data, rowvar=False) / 5
    targets = np.stack([np.zeros((13, 3)), *(gaussian(rng, (13, 3), t) / 4 for t in "fF")])
    hermitian = np.complex64([correlation, 0 * correlation, 0 * correlation])

    def loss(x):
        return -jnp.sum(x.conj() * (hermitian @ x + np.complex64(targets))).real

    schedule = optax.cosine_decay_schedule(0.2, 600)
    start = np.complex64(orthogonal(rng, (3, 13, 3)))
    x = wide(train(OPTIMIZERS[name](schedule), loss, start, 600)[0])
    leading = np.linalg.eigh(correlation)[1][:, -3:]
    assert_close(x[0] @ H(x[0]), leading @ leading.T, 1e-3)
    assert_close(x[1:], svd_polar(targets[1:]), 1e-3)


def test_the_leading_eigenvalues_are_found_and_kept(rng):
    weights = np.float32([[4], [3], [2], [1]])
    start = np.float32(orthogonal(rng, (4, 2)))
    x, _ = train(oj.optim.sgd(0.05), lambda x: -jnp.sum(weights * x * x), start, 10_000)
    assert_orthogonal(x)
    assert_close(np.sum(weights * wide(x) ** 2), 7, 64 * EPS)


def test_no_path_changes_the_determinant():
    def loss(x):
        return jnp.sum((x - np.float32([[1, 0], [0, -1]])) ** 2)

    assert_close(loss(train(oj.optim.sgd(0.1), loss, jnp.eye(2), 100)[0]), 4, 64 * EPS)


@pytest.mark.parametrize("retraction", RETRACTIONS)
@pytest.mark.slow
def test_weights_never_drift(retraction, rng):
    optimizer = oj.optim.sgd(1.0, retraction=retraction)

    @jax.jit
    def walk(x, noise, steps):
        def step(i, x):
            return x + optimizer.update(noise[i % len(noise)], optimizer.init(x), x)[0]

        return jax.lax.fori_loop(0, steps, step, x)

    x, noise = np.float32(orthogonal(rng, (5, 2))), np.float32(gaussian(rng, (997, 5, 2)))
    assert_orthogonal(walk(x, 0.01 * noise, 100_000))
    assert_orthogonal(walk(x, 1e5 * noise, 1))
    for start in (noise[1], 0 * x, 0 * x + 1):
        assert_orthogonal(walk(start, 0.01 * noise, 1))


@pytest.mark.both_paths
@pytest.mark.parametrize("shape", [(4, 4), (5, 2)])
def test_adam_follows_its_definition(shape, rng):
    optimizer = oj.optim.adam(0.1, b1=0.5, b2=0.75)
    update = jax.jit(optimizer.update)
    x, mu, nu = np.float32(orthogonal(rng, shape)), np.zeros(shape), 0
    state, square = optimizer.init(x), shape[0] == shape[1]
    for count, g in enumerate(np.float32(gaussian(rng, (3, *shape))), 1):
        step, state = update(g, state, x)
        frame, g = wide(x) if square else np.eye(len(x)), tangent(wide(x), g)
        g = frame.T @ g
        mu, nu = (mu + g) / 2, 0.75 * nu + 0.25 * np.mean(g * g)
        direction = frame @ mu / (1 - 0.5**count) / np.sqrt(nu / (1 - 0.75**count))
        assert_close(x + step, svd_polar(x - 0.1 * direction), 16 * EPS)
        x = np.asarray(x + step)
    assert_trees_close(tuple(state), (3, mu, nu), 16 * EPS)


@pytest.mark.both_paths
@pytest.mark.parametrize(
    ("shape", "dtype"),
    [((32, 4), "float32"), *slow(((128, 128), "float32"), ((5, 5), "complex64"))],
)
def test_a_step_of_any_length_from_any_start_ends_at_the_polar_factor(shape, dtype, rng):
    (n, k), step = shape, stepper(oj.optim.sgd(1.0))
    frame, noise = orthogonal(rng, shape, dtype), gaussian(rng, shape, dtype)
    # Equal entries hide the error of a step of low rank from a test of single entries.
    moves = [tangent(frame, g) for g in (noise, np.ones((n, 1)) @ np.ones((1, k)))]
    lengths = np.geomspace(1e-3, 1e4, 22)
    cases = [(frame, length * g / np.linalg.norm(g)) for g in moves for length in lengths]
    singular = [np.ones(shape), np.eye(n, k, -1), noise * (np.arange(k) > 0)]
    cases += [(x, 0 * x) for x in (1e-30 * noise, noise / n, *(x / n for x in singular))]
    for x, g in ((x.astype(dtype), g.astype(dtype)) for x, g in cases):
        q = wide(step(x, g)[0])
        y = wide(x) - tangent(wide(x), wide(g))
        y, bound = y / np.linalg.norm(y, 2), (16 + 2 * np.sqrt(n)) * EPS
        assert np.linalg.norm(H(q) @ q - np.eye(k), axis=0).max() <= bound
        assert_close(q @ (H(q) @ y + H(y) @ q) / 2, y, bound)
        assert np.linalg.eigvalsh(H(q) @ y).min() >= -bound
    zero = np.zeros(shape, dtype)
    assert_close(step(zero, zero)[0], np.eye(n, k), 2 * EPS)


@pytest.mark.both_paths
@pytest.mark.parametrize("shape", [(3, 3), (3, 2), (5, 2)])
@pytest.mark.slow
def test_muon_takes_the_steepest_step_in_the_spectral_norm(shape, rng):
    x, g = orthogonal(rng, shape), gaussian(rng, shape)
    y = wide(stepper(oj.optim.muon(0.5))(np.float32(x), np.float32(g))[0])
    # y is the polar factor of x + step, so x + step = y·S with (xᵀy)·S + S·(yᵀx) = 2I.
    step = y @ scipy.linalg.solve_continuous_lyapunov(x.T @ y, 2 * np.eye(shape[1])) - x
    assert_close(np.linalg.norm(step, 2), 0.5, 1e-4)

    # By duality, the best slope is the least nuclear norm among gradients of equal tangent part.
    def dual(s):
        s = s.reshape(shape[1], shape[1])
        return np.linalg.norm(g + x @ (s + s.T), "nuc")

    start = -(x.T @ g).ravel() / 2
    best = scipy.optimize.minimize(dual, start, method="Nelder-Mead", tol=1e-8).fun
    assert_close(-np.sum(step * g), 0.5 * best, 1e-3)


@pytest.mark.parametrize("momentum", [None, 0.9])
def test_landing_stays_in_its_region_and_lands(momentum, rng):
    optimizer = oj.optim.landing(10.0, momentum=momentum)
    update = jax.jit(optimizer.update)
    x = np.float32([orthogonal(rng, (6, 3)), 5 * gaussian(rng, (6, 3))])
    state = optimizer.init(x)
    for size in [1e3] * 50 + [0] * 400:
        step, state = update(np.float32(size * gaussian(rng, x.shape)), state, x)
        x = x + np.asarray(step)
        assert np.linalg.norm(x.mT @ x - np.eye(3), axis=(1, 2)).max() <= 0.5
    assert_orthogonal(x)


@pytest.mark.both_paths
@every_optimizer
@pytest.mark.slow
def test_bad_and_zero_gradients_in_half_precision(name, rng):
    x, g = np.float16(orthogonal(rng, (4, 5, 2))), np.float16(gaussian(rng, (4, 5, 2)))
    g[0, 0, 0], g[1, 1, 1], g[2] = np.nan, np.inf, 0
    y, state = stepper(OPTIMIZERS[name](0.01))(x, g)
    assert y.dtype == np.float16
    assert np.isnan(y[:2]).all()
    assert_close(y[2], x[2], np.finfo(np.float16).eps)
    assert_orthogonal(y[2:])
    for moment in (leaf for leaf in jax.tree.leaves(state) if leaf.ndim):
        assert moment.dtype == np.float32 and np.isfinite(moment[2:]).all()


@every_optimizer
@pytest.mark.slow
def test_a_step_lowers_for_accelerators_and_stays_thin(name):
    x = jax.ShapeDtypeStruct((30000, 50), "float32")
    traced = stepper(OPTIMIZERS[name](0.01)).trace(x, x)
    assert_fit_for_accelerators(
        traced, default_precision=None if name == "muon in steps" else False
    )
    assert "30000x30000" not in traced.lower().as_text()


@every_optimizer
def test_missing_params_are_named(name, rng):
    optimizer, x = OPTIMIZERS[name](0.1), np.float32(orthogonal(rng, (5, 2)))
    with pytest.raises(ValueError, match="needs `params`"):
        optimizer.update(x, optimizer.init(x))


@pytest.mark.parametrize("bad", [{"b1": 1.0}, {"eps": -1}, {"retraction": "svd"}, {"b2": "high"}])
def test_bad_hyperparameters_are_named(bad):
    with pytest.raises(ValueError, match=f"`{next(iter(bad))}`"):
        oj.optim.adam(0.1, **bad)


@pytest.mark.parametrize("shape", [(5, 5), *slow(((5, 3),), ((9, 3),))])
def test_muon_in_steps_takes_its_direction_from_approximate_polar(shape, rng):
    x, g = np.float32(orthogonal(rng, shape)), np.float32(gaussian(rng, shape))
    with jax.default_matmul_precision("highest"):
        direction = wide(oj.approximate_polar(g @ x.T - x @ g.T, steps=6)) @ x
        y = stepper(oj.optim.muon(0.5, steps=6))(x, g)[0]
    assert_orthogonal(y)
    assert_close(y, svd_polar(x - 0.5 * direction), 1e-3)


@pytest.mark.parametrize("shape", [(64, 64), (256, 16)])
def test_muon_in_steps_has_only_the_loops_of_its_retraction(shape):
    def control_flow(function):
        x = jax.ShapeDtypeStruct(shape, "float32")
        text = function.trace(x, x).lower(lowering_platforms=("cuda",)).as_text()
        return text.count("stablehlo.while")

    assert control_flow(stepper(oj.optim.muon(0.1, steps=5))) == control_flow(
        jax.jit(oj.stiefel.retract)
    )
