"""The optimizers among other libraries: masks, Optax's wrappers, models and checkpoints."""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx

import orthojax as oj
from orthojax.optim import Axes
from tests.helpers import (
    EPS,
    ROOT,
    assert_close,
    assert_orthogonal,
    assert_trees_close,
    gaussian,
    orthogonal,
    quick_jit,
    svd_polar,
    train,
)
from tests.test_optim import OPTIMIZERS, every_optimizer, stepper

pytestmark = pytest.mark.usefixtures("default_promotion")

TARGET = np.float32([[3, 1], [1, 2], [0, 1], [2, 0], [1, -1]])
START = {"w": np.eye(5, 2, dtype="float32"), "b": np.zeros(2, "float32")}
MASK = {"w": True, "b": False}


def matrices(params):
    return jax.tree.map(lambda leaf: leaf.ndim == 2, params)


def loss(params):
    return jnp.sum((params["w"] - TARGET) ** 2) + jnp.sum((params["b"] - 1) ** 2)


def test_axes_say_which_matrices_are_orthogonal(rng):
    shapes = {"kernel": (3, 3, 4, 8), "stack": (2, 8, 8), "wide": (2, 5), "bias": (8,)}
    shapes |= {"twin": (5, 2), "inner": (5, 3, 2)}
    mask = dict.fromkeys(shapes, True) | {"kernel": Axes((0, 1, 2), (3,)), "bias": False}
    mask["inner"] = Axes(-1, 0)
    raw, g = ({k: np.float32(gaussian(rng, s)) for k, s in shapes.items()} for _ in range(2))
    params = quick_jit(lambda p: oj.optim.project(p, mask=mask))(raw)
    assert_close(params["twin"], svd_polar(raw["twin"]), 16 * EPS)
    moved, _ = stepper(oj.optim.sgd(0.1, mask=mask))(params, g)
    assert_close(moved.pop("bias"), raw["bias"] - 0.1 * g["bias"], 4 * EPS)
    moved |= {"kernel": moved["kernel"].reshape(36, 8), "inner": moved["inner"].swapaxes(0, 1)}
    for matrix in moved.values():
        assert_orthogonal(matrix)


@every_optimizer
def test_other_leaves_get_the_plain_optimizer(name):
    plain = {
        "sgd": optax.sgd(0.1, 0.8, True),
        "landing": optax.sgd(0.1, 0.5),
        "constrain": optax.sgd(0.1, 0.8),
    }.get(name, optax.adam(0.1))
    ours = train(OPTIMIZERS[name](0.1, mask=MASK), loss, START, 5)[0]
    # In float32, the correction 1 − 0.999ᵗ of Adam has only four digits.
    assert_close(ours["b"], train(plain, loss, START, 5)[0]["b"], 1e-5)


SCHEDULE = optax.cosine_decay_schedule(0.2, 400)
WRAPPED = {
    "chain": lambda: optax.chain(optax.clip_by_global_norm(1), oj.optim.adam(SCHEDULE, mask=MASK)),
    "inject": lambda: optax.inject_hyperparams(oj.optim.adam, static_args="mask")(
        SCHEDULE, mask=matrices
    ),
    "steps and finite": lambda: optax.MultiSteps(
        optax.apply_if_finite(oj.optim.sgd(0.05, momentum=0.5, mask=MASK), 3), 2
    ),
    "partition": lambda: optax.partition(
        {"frame": oj.optim.sgd(0.1), "rest": optax.sgd(0.1)}, {"w": "frame", "b": "rest"}
    ),
    "lbfgs": lambda: oj.optim.constrain(optax.lbfgs(), mask=matrices),
}


@pytest.mark.parametrize("name", WRAPPED)
def test_optax_wrappers_reach_the_optimum_under_scan(name):
    params, _ = train(WRAPPED[name](), loss, START, 25 if name == "lbfgs" else 400)
    assert_orthogonal(params["w"])
    assert_trees_close(params, {"w": svd_polar(TARGET), "b": np.ones(2)}, 2e-3)


def test_a_flax_model_trains():
    model = nnx.Linear(5, 2, rngs=nnx.Rngs(0))
    nnx.update(model, oj.optim.project(nnx.state(model, nnx.Param), mask=matrices))
    optimizer = nnx.Optimizer(model, oj.optim.adam(SCHEDULE, mask=matrices), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        gradient = nnx.grad(lambda m: loss({"w": m.kernel[...], "b": m.bias[...]}))(model)
        optimizer.update(model, gradient)

    for _ in range(400):
        step(model, optimizer)
    assert_orthogonal(model.kernel[...])
    assert_close(model.kernel[...], svd_polar(TARGET), 2e-3)


def test_an_equinox_model_trains_with_a_model_as_its_mask():
    model = eqx.nn.MLP(2, 1, 5, 1, key=jax.random.key(0))
    mask = jax.tree.map(lambda _: False, model)
    mask = eqx.tree_at(lambda m: m.layers[0].weight, mask, True)
    params = eqx.filter(model, eqx.is_array)

    def model_loss(m):
        return loss({"w": m.layers[0].weight, "b": m.layers[1].bias})

    params, _ = train(oj.optim.adam(SCHEDULE, mask=mask), model_loss, params, 400)
    assert_orthogonal(params.layers[0].weight)
    assert_close(params.layers[0].weight, svd_polar(TARGET), 2e-3)


def advance(optimizer):
    @quick_jit
    def step(params, state):
        updates, state = optimizer.update(jax.grad(loss)(params), state, params)
        return optax.apply_updates(params, updates), state

    return step


def test_a_checkpoint_resumes_to_the_same_result(tmp_path):
    optimizer = oj.optim.adam(SCHEDULE, mask=MASK)
    step, fresh = advance(optimizer), (jax.device_put(START), optimizer.init(START))
    halfway = step(*step(*fresh))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", halfway)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "run", fresh)
    assert_trees_close(step(*restored), step(*halfway), 0)


def test_the_stored_moment_of_a_square_matrix_is_in_its_own_frame():
    x = np.float32([[0, 1, 0], [0, 0, 1], [1, 0, 0]])
    mu = np.float32([[0, -3, 2], [3, 0, -1], [-2, 1, 0]])
    state = oj.optim.MomentState(np.int32(10**6), mu, np.float32(1))
    step, _ = quick_jit(oj.optim.adam(0.1, b1=0.5, b2=0.25).update)(0 * x, state, x)
    assert_close(x + step, svd_polar(x - 0.1 * x @ mu), 16 * EPS)


@every_optimizer
def test_stored_states_of_format_1_still_resume(name):
    # Each entry holds the leaves after two steps, by path, and the parameters after a third.
    stored = json.loads((ROOT / "tests/data/optimizer_states_1.json").read_text())[name]
    optimizer = OPTIMIZERS[name](0.1, mask=MASK)

    def load(path, fresh):
        saved = stored["leaves"].pop(jax.tree_util.keystr(path))
        assert (np.shape(saved["value"]), saved["dtype"]) == (fresh.shape, fresh.dtype)
        return np.array(saved["value"], saved["dtype"])

    params, state = jax.tree.map_with_path(load, (START, optimizer.init(START)))
    assert not stored["leaves"]
    expected = {key: np.array(value) for key, value in stored["next"].items()}
    assert_trees_close(advance(optimizer)(params, state)[0], expected, 1e-5)


@every_optimizer
@pytest.mark.parametrize(
    ("mask", "error", "message"),
    [
        (None, ValueError, r"params\['b'\].*two axes.*\(2,\).*mask=lambda"),
        (False, ValueError, r'selects none.*inject_hyperparams\(\.\.\., static_args="mask"\)'),
        ({"w": True}, ValueError, r"no entry for params\['b'\]"),
        (MASK | {"n": False, "x": True}, ValueError, r"no leaf for mask\['x'\]"),
        (MASK | {"n": True}, TypeError, r"params\['n'\].*int32"),
        (MASK | {"n": False, "w": "yes"}, ValueError, r"params\['w'\].*'yes'"),
        (MASK | {"n": False, "w": Axes((0,), (0,))}, ValueError, r"params\['w'\].*distinct"),
        (MASK | {"n": False, "w": Axes((0,), (2,))}, ValueError, r"params\['w'\].*\(5, 2\)"),
    ],
)
def test_a_bad_mask_is_named_with_its_leaf(name, mask, error, message):
    with pytest.raises(error, match=message):
        OPTIMIZERS[name](0.1, mask=mask).init(START | {"n": np.eye(2, dtype="int32")})


@every_optimizer
def test_missing_params_are_named(name, rng):
    optimizer, x = OPTIMIZERS[name](0.1), np.float32(orthogonal(rng, (5, 2)))
    with pytest.raises(ValueError, match="needs `params`"):
        optimizer.update(x, optimizer.init(x))


@pytest.mark.parametrize("bad", [{"b1": 1.0}, {"eps": -1}, {"retraction": "svd"}, {"b2": "high"}])
def test_bad_hyperparameters_are_named(bad):
    with pytest.raises(ValueError, match=f"`{next(iter(bad))}`"):
        oj.optim.adam(0.1, **bad)
