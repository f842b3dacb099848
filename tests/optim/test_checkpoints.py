"""Stored optimizer states."""

import collections
import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest

import orthojax as oj
from tests.support.compare import EPS, assert_close, assert_trees_close, wide
from tests.support.models import built, run
from tests.support.programs import ROOT
from tests.support.references import approximate_factor, svd_polar, tangent
from tests.support.training import MASK, OPTIMIZERS, SCHEDULE, START, TARGET, every_optimizer, loss

pytestmark = pytest.mark.usefixtures("default_promotion")


def advance(optimizer):
    @jax.jit
    def step(params, state):
        updates, state = optimizer.update(jax.grad(loss)(params), state, params)
        return optax.apply_updates(params, updates), state

    return step


@pytest.mark.slow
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
    step, _ = jax.jit(oj.optim.adam(0.1, b1=0.5, b2=0.25).update)(0 * x, state, x)
    assert_close(x + step, svd_polar(x - 0.1 * x @ mu), 16 * EPS)


@every_optimizer
@pytest.mark.slow
@pytest.mark.every_case
def test_stored_states_of_format_1_still_resume(name):
    # Each entry holds the leaves after two steps, by path, and the parameters after a third.
    files = ("optimizer_states_1.json", "more_optimizer_states_1.json")
    stored = collections.ChainMap(
        *(json.loads((ROOT / "tests/data" / f).read_text()) for f in files)
    )[name]
    optimizer = OPTIMIZERS[name](0.1, mask=MASK)

    def load(path, fresh):
        saved = stored["leaves"].pop(jax.tree_util.keystr(path))
        assert (np.shape(saved["value"]), saved["dtype"]) == (fresh.shape, fresh.dtype)
        return np.array(saved["value"], saved["dtype"])

    params, state = jax.tree.map_with_path(load, (START, optimizer.init(START)))
    assert not stored["leaves"]
    expected = {key: np.array(value) for key, value in stored["next"].items()}
    if name == "muon in steps":
        # The polynomials are no part of the format, and the stored step was taken with others.
        x, gradient = wide(params["w"]), 2 * (wide(params["w"]) - TARGET)
        momentum = tangent(x, 0.5 * wide(state.mu["w"]) + gradient)
        direction = approximate_factor(momentum @ x.T - x @ momentum.T) @ x
        expected["w"] = svd_polar(x - 0.1 * direction)
    if name.startswith("adam"):
        # The stored step projected the moment first, which matters at second order in its length.
        mu = (state.constrained if "rest" in name else state).mu
        mu["w"] = np.float32(tangent(wide(params["w"]), wide(mu["w"])))
    assert_trees_close(advance(optimizer)(params, state)[0], expected, 1e-5)


def test_pickles_find_the_state_where_they_left_it():
    assert b"orthojax.optim._moments" in pickle.dumps(oj.optim.MomentState(0, None, None))


@pytest.mark.slow
@pytest.mark.parametrize("model", ["linen-auto", "nnx-explicit"])
@pytest.mark.parametrize("name", ["adamw", "adam with rest"])
@pytest.mark.flax
def test_a_checkpoint_restores_onto_another_mesh(model, name, tmp_path):
    from flax import linen as nn

    def gradient_of(params):
        return jax.tree.map(jnp.cos, params)

    def start(found):
        optimizer = OPTIMIZERS[name](0.05, mask=oj.optim.select(found.select))
        fresh = found.params, optimizer.init(found.params)
        if model == "linen-auto":
            fresh = jax.device_put(fresh, nn.get_sharding(fresh, jax.sharding.get_mesh()))
        return optimizer, fresh

    with built(model, 4) as found, ocp.StandardCheckpointer() as checkpointer:
        optimizer, fresh = start(found)
        halfway = run(optimizer, *fresh, gradient_of, 2)
        checkpointer.save(tmp_path / "run", halfway)
        expected = run(optimizer, *halfway, gradient_of, 1)
    with built(model, 2) as found, ocp.StandardCheckpointer() as checkpointer:
        optimizer, fresh = start(found)
        resumed = run(optimizer, *checkpointer.restore(tmp_path / "run", fresh), gradient_of, 1)
    assert_trees_close(jax.tree.leaves(resumed), jax.tree.leaves(expected), 1e-5)
    assert {len(x.sharding.device_set) for x in jax.tree.leaves(resumed)} == {2}


@pytest.mark.parametrize("box", ["linen", "nnx"])
@pytest.mark.slow
@pytest.mark.flax
def test_the_first_release_stored_boxed_states_under_the_same_paths(box):
    from flax import linen as nn
    from flax import nnx

    stored = json.loads((ROOT / "tests/data/optimizer_states_1.json").read_text())["adam"]
    names = (None, "model")
    wrap = {
        "linen": lambda x: nn.Partitioned(x, names),
        "nnx": lambda x: nnx.Param(x, out_sharding=names, eager_sharding=False),
    }[box]
    optimizer, boxed = oj.optim.adam(0.1, mask=MASK), START | {"w": wrap(START["w"])}

    def load(path, fresh):
        key = jax.tree_util.keystr(path)
        assert key.endswith(".value") == ("'w'" in key)
        return np.array(
            stored["leaves"].pop(key.removesuffix(".value"))["value"], fresh.dtype
        ).reshape(fresh.shape)

    params, state = jax.tree.map_with_path(load, (boxed, optimizer.init(boxed)))
    assert not stored["leaves"]
    plain = jax.tree.unflatten(jax.tree.structure(START), jax.tree.leaves(params))
    # The stored step projected the moment first, as in the test of plain states.
    state.mu["w"] = jax.tree.map(
        lambda mu: np.float32(tangent(wide(plain["w"]), wide(mu))), state.mu["w"]
    )
    gradient = jax.tree.unflatten(jax.tree.structure(boxed), jax.tree.leaves(jax.grad(loss)(plain)))
    moved = optax.apply_updates(params, jax.jit(optimizer.update)(gradient, state, params)[0])
    assert_trees_close(jax.tree.leaves(moved), [np.array(stored["next"][k]) for k in "bw"], 1e-5)
