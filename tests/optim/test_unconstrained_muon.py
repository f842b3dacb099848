"""Muon for free weights, against its definition in NumPy."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest

import orthojax as oj
from orthojax.optim import Axes, orthogonalize, unconstrained_muon
from tests.support.compare import EPS, assert_close, assert_trees_close, wide
from tests.support.marks import slow
from tests.support.matrices import falling_spectra, gaussian, with_spectrum
from tests.support.programs import ROOT, assert_fit_for_accelerators
from tests.support.references import approximate_factor
from tests.support.training import MASK, START, TARGET, first_update, loss, train

SCALINGS = {
    None: lambda n, k: 1,
    "adamw": lambda n, k: 0.2 * max(n, k) ** 0.5,
    "original": lambda n, k: max(1, k / n) ** 0.5,
    "spectral": lambda n, k: (k / n) ** 0.5,
}


def factor(m, steps=5):
    if steps:
        return approximate_factor(m, steps)
    u, s, vh = np.linalg.svd(wide(m), full_matrices=False)
    return (u * (s > 1e-6 * np.linalg.norm(s, axis=-1, keepdims=True))[..., None, :]) @ vh


def by_definition(w, gradients, *, nesterov=True, weight_decay=0, b2=None, scaling="adamw"):
    """The weight after a step for each gradient, at rate 0.1 and momentum 0.8."""
    w, m, v = wide(w), 0, 0
    for g in wide(gradients):
        m = 0.8 * m + 0.2 * g
        o = factor(0.8 * m + 0.2 * g if nesterov else m)
        if b2 is not None:
            v = b2 * v + (1 - b2) * np.mean(abs(o) ** 2, -2, keepdims=True)
            norms = [np.linalg.norm(x, axis=(-2, -1), keepdims=True) for x in (o, o / v**0.5)]
            o = o / v**0.5 * norms[0] / norms[1]
        w = w - 0.1 * (SCALINGS[scaling](*w.shape[-2:]) * o + weight_decay * w)
    return w


def by_optimizer(w, gradients, **options):
    optimizer = unconstrained_muon(0.1, momentum=0.8, **options)

    def step(carry, gradient):
        updates, state = optimizer.update(gradient, carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    with jax.default_matmul_precision("highest"):
        return jax.lax.scan(step, (w, optimizer.init(w)), gradients)[0][0]


def applied(updates, **options):
    with jax.default_matmul_precision("highest"):
        return first_update(orthogonalize(**options), updates, updates)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"nesterov": False, "weight_decay": 0.3, "scaling": "original"},
        {"b2": 0.9, "scaling": "spectral"},
    ],
    ids=str,
)
@pytest.mark.parametrize("dtype", ["float32", *slow("complex64")])
def test_steps_follow_the_definition(options, dtype, rng):
    w, *gradients = gaussian(rng, (4, 2, 6, 14), dtype).astype(dtype)
    found = by_optimizer(w, np.array(gradients), **options)
    assert_close(found, by_definition(w, gradients, **options), 1e-4)


@pytest.mark.parametrize("split", [(4, 2, 2, 10), 3], ids=str)
@pytest.mark.slow
def test_each_part_is_a_matrix_of_its_own(split, rng):
    # As Equinox stores it, with the outputs first, and here in two axes.
    w, *gradients = np.float32(gaussian(rng, (3, 6, 18)))
    options = {"b2": 0.9, "scaling": "spectral"}
    stored = [x.mT.reshape(*x.shape[:-2], 9, 2, 6) for x in (w, np.array(gradients))]
    found = by_optimizer(*stored, mask=Axes(2, (0, 1), split=split), **options)
    ends = split if split == 3 else np.cumsum(split)[:-1]
    parts = zip(np.split(w, ends, -1), np.split(np.array(gradients), ends, -1), strict=True)
    expected = np.concatenate([by_definition(*part, **options) for part in parts], -1)
    assert_close(found.reshape(18, 6).T, expected, 1e-4)


def test_orthogonalize_takes_any_leaves_and_passes_the_others(rng):
    shapes = {"a": (6, 14), "b": (2, 6, 14), "conv": (3, 2, 4, 5), "bias": (5,), "empty": (0, 3, 3)}
    updates = {name: np.float32(gaussian(rng, shape)) for name, shape in shapes.items()}
    mask = dict.fromkeys(shapes, True) | {"conv": Axes((0, 1, 2), 3), "bias": False}
    found = applied(updates, mask=mask, scaling="adamw")
    assert found["bias"] is updates["bias"] and found["empty"].shape == (0, 3, 3)
    for name in "ab":
        assert_close(found[name], 0.2 * 14**0.5 * factor(updates[name]), 1e-4)
    expected = 0.2 * 24**0.5 * factor(updates["conv"].reshape(24, 5))
    assert_close(found["conv"].reshape(24, 5), expected, 1e-4)


@pytest.mark.both_paths
@pytest.mark.parametrize(("n", "k"), [(6, 14), *slow((40, 40), (200, 24))])
def test_the_exact_factor_leaves_zero_singular_values_at_zero(n, k, rng):
    rank = min(n, k)
    ranks = (rank, rank - 1, rank // 2, 1)
    spectra = [np.geomspace(1, 1e-2, rank) * (np.arange(rank) < r) for r in ranks]
    m = np.float32(with_spectrum(rng, n, k, spectra))
    found = applied(np.r_[m, 0 * m[:1]], steps=None)
    assert_close(found[:-1], factor(m, None), 1000 * EPS)
    assert not found[-1].any()


@pytest.mark.parametrize("steps", [5, *slow(None)])
@pytest.mark.slow
def test_without_eps_the_scale_does_not_matter_and_a_nan_spoils_one_matrix(steps, rng):
    g = np.float32(gaussian(rng, (6, 14)))
    g[:, 3] = 0
    gradient = np.float32([g, 1e-30 * g, 1e30 * g, 0 * g, g, g])
    gradient[4, 0, 0], gradient[5, 1, 1] = np.nan, np.inf
    found = first_update(
        unconstrained_muon(1.0, eps=0, b2=0.9, steps=steps), 0 * gradient[[0] * 6], gradient
    )
    assert_close(found[1:3], found[np.array([0, 0])], 1e-3 if steps else 1e-5)
    assert not found[3].any() and not found[0, :, 3].any() and np.isnan(found[4:]).all()
    assert abs(found[0]).max() > 0.1


@pytest.mark.parametrize("dtype", ["bfloat16", *slow("float16")])
def test_half_precision_products_stay_bounded_and_keep_the_dtype(dtype, rng):
    m = 1e-20 * falling_spectra(rng, 12, 4)
    found = applied(m, dtype=dtype)
    norms = np.linalg.norm(wide(found), 2, axis=(1, 2))
    assert found.dtype == np.float32 and norms.min() > 0.8 and norms.max() < 1.25
    text = jax.jit(lambda m: applied(m, dtype=dtype)).trace(m).lower().as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all(line.count("f16>") == 2 for line in products)


@pytest.mark.parametrize(("mu_dtype", "stored"), [(None, "float32"), ("bfloat16", "bfloat16")])
def test_half_precision_weights_keep_their_dtype(mu_dtype, stored):
    params = jax.tree.map(jnp.bfloat16, START)
    optimizer = unconstrained_muon(0.1, b2=0.9, weight_decay=0.1, mu_dtype=mu_dtype, mask=MASK)
    updates, state = jax.eval_shape(optimizer.update, params, optimizer.init(params), params)
    assert {x.dtype.name for x in updates.values()} == {"bfloat16"}
    assert (state.mu["w"].dtype, state.nu["w"].dtype) == (stored, "float32")


def test_it_trains_under_injected_hyperparameters_with_adam_for_the_rest(default_promotion):
    schedule = optax.cosine_decay_schedule(0.2, 300)
    optimizer = optax.inject_hyperparams(unconstrained_muon)(schedule, momentum=0.5, mask=MASK)
    found = train(optimizer, loss, START, 300)[0]
    assert_close(found["w"], TARGET, 1e-3)
    assert_close(found["b"], train(optax.adam(schedule), loss, START, 300)[0]["b"], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [2, None])
def test_updates_are_differentiable_and_export(steps, rng, x64):
    optimizer = unconstrained_muon(1.0, b2=0.5, steps=steps)
    g, direction, weights = gaussian(rng, (3, 2, 3, 7))

    def value(g):
        return jnp.sum(first_update(optimizer, g, g) * weights[0][None])

    slope = (value(g + 1e-6 * direction) - value(g - 1e-6 * direction)) / 2e-6
    assert_close(np.sum(jax.grad(value)(g) * direction), slope, 1e-6)
    assert_close(jax.vmap(value)(g[:, None]).sum(), value(g), 1e-9)
    symbolic = jax.ShapeDtypeStruct(jax.export.symbolic_shape("layers, 3, 7"), g.dtype)
    assert_close(jax.export.export(jax.jit(value))(symbolic).call(g), value(g), 1e-9)


def test_it_lowers_for_accelerators_without_a_loop():
    params = [jax.ShapeDtypeStruct(shape, "float32") for shape in [(64, 256), (64, 64)]]
    traced = jax.jit(lambda p: first_update(unconstrained_muon(0.1, b2=0.9), p, p)).trace(params)
    assert_fit_for_accelerators(traced, default_precision=True)
    assert "stablehlo.while" not in traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"scaling": "rms"}, ValueError, "`scaling`"),
        ({"steps": 0}, ValueError, "`steps`"),
        ({"dtype": "int32"}, TypeError, "`dtype`"),
        ({"mask": None}, ValueError, r"params\['b'\].*two axes"),
        ({"mask": MASK | {"w": Axes(0, 1, scale=2)}}, ValueError, "`scale`"),
        ({"mask": MASK | {"w": Axes(0, 1, split=3)}}, ValueError, "`split`"),
    ],
)
def test_wrong_options_are_named(options, error, message):
    for make in (orthogonalize, lambda **options: unconstrained_muon(0.1, **options)):
        with pytest.raises(error, match=message):
            make(**{"mask": MASK} | options).init(START)


def test_only_weight_decay_needs_the_weights():
    plain, decayed = (unconstrained_muon(0.1, weight_decay=x, mask=MASK) for x in (0, 0.1))
    assert jax.eval_shape(plain.update, START, plain.init(START))[0]["w"].shape == (5, 2)
    with pytest.raises(ValueError, match="needs `params`"):
        decayed.update(START, decayed.init(START))


def test_a_stored_state_of_format_1_resumes(tmp_path):
    stored = json.loads((ROOT / "tests/data/muon_state_1.json").read_text())
    optimizer = unconstrained_muon(0.1, b2=0.9, mask=MASK)

    def load(path, fresh):
        saved = stored["leaves"].pop(jax.tree_util.keystr(path))
        assert (np.shape(saved["value"]), saved["dtype"]) == (fresh.shape, fresh.dtype)
        return jnp.array(saved["value"], saved["dtype"])

    run = jax.tree.map_with_path(load, (START, optimizer.init(START)))
    assert not stored["leaves"] and isinstance(run[1], oj.optim.MuonState)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", run)
        checkpointer.wait_until_finished()
        params, state = checkpointer.restore(tmp_path / "run", run)
    with jax.default_matmul_precision("highest"):
        updates = jax.jit(optimizer.update)(jax.grad(loss)(params), state, params)[0]
    expected = {key: np.array(value) for key, value in stored["next"].items()}
    assert_trees_close(optax.apply_updates(params, updates), expected, 1e-4)


@pytest.mark.parametrize(
    ("mu_dtype", "momentum", "steps"), [("float16", 0.95, 300), *slow(("bfloat16", 0.999, 20_000))]
)
def test_a_momentum_in_half_precision_comes_to_rest(mu_dtype, momentum, steps, rng):
    optimizer = unconstrained_muon(0.1, momentum=momentum, mu_dtype=mu_dtype, steps=1)
    gradient = np.float32(1e-3 * gaussian(rng, (3, 2)))

    def step(state, first):
        update, state = optimizer.update(jnp.where(first, gradient, 0), state)
        return state, abs(update).max()

    sizes = jax.lax.scan(step, optimizer.init(gradient), np.arange(steps) == 0)[1]
    assert sizes[1] > 1e-3 and sizes[-1] == 0


def test_the_rest_gets_no_params_if_none_were_given(default_promotion):
    optimizer = unconstrained_muon(0.1, mask=MASK, rest=optax.nadamw(0.1))
    with pytest.raises(ValueError, match="requires the current value of parameters"):
        jax.eval_shape(optimizer.update, START, optimizer.init(START))


@pytest.mark.slow
def test_eps_damps_each_matrix_by_its_own_norm_under_a_schedule_of_momentum(rng):
    def beta(count):
        return 0.5 + 0.2 * count.astype("float32")

    mask = oj.optim.Axes(1, 2, split=2)
    rule = oj.optim.unconstrained_muon(
        1.0, momentum=beta, eps=1e-25, steps=None, scaling=None, mask=mask
    )
    sizes = np.array([1e-26, 1e-25, 1])[:, None, None, None]
    state, m = rule.init(np.zeros((3, 4, 4), "float32")), 0
    for count in np.arange(3):
        g = sizes * gaussian(rng, (3, 2, 4, 2))
        update, state = jax.jit(rule.update)(np.float32(g.swapaxes(1, 2).reshape(3, 4, 4)), state)
        m = beta(count) * m + (1 - beta(count)) * g
        u, s, vh = np.linalg.svd(beta(count) * m + (1 - beta(count)) * g, full_matrices=False)
        norm = np.linalg.norm(s, axis=-1)[..., None, None]
        expected = -norm / (norm + 1e-25) * u @ vh
        assert_close(update, expected.swapaxes(1, 2).reshape(3, 4, 4), 64 * EPS)


def test_the_default_eps_adds_nothing_to_a_stored_state_of_injected_hyperparameters():
    state = optax.inject_hyperparams(oj.optim.unconstrained_muon)(0.1).init(jnp.eye(2))
    assert state.hyperparams.keys() == {"learning_rate", "momentum", "weight_decay"}


def test_a_weight_whose_gradient_stops_comes_to_rest(rng):
    optimizer, gradient = unconstrained_muon(0.1, steps=1), np.float32(gaussian(rng, (3, 2)))

    def step(state, first):
        update, state = optimizer.update(jnp.where(first, gradient, 0), state)
        return state, abs(update).max()

    sizes = jax.lax.scan(step, optimizer.init(gradient), np.arange(500) == 0)[1]
    # The norm of the Nesterov term is 0.05·0.95^(t + 1)·‖g‖.
    norms = 0.05 * 0.95 ** np.arange(2, 501) * np.linalg.norm(gradient)
    assert_close(sizes[1:] / sizes[1], norms / (norms + 1e-8), 1e-3)
