"""The optimizers under Optax's wrappers."""

import jax
import numpy as np
import optax
import pytest

import orthojax as oj
from tests.support.compare import EPS, assert_close, assert_orthogonal, assert_trees_close
from tests.support.marks import slow
from tests.support.references import svd_polar
from tests.support.training import (
    MASK,
    OPTIMIZERS,
    SCHEDULE,
    START,
    TARGET,
    every_optimizer,
    first_update,
    loss,
    matrices,
    train,
)

pytestmark = pytest.mark.usefixtures("default_promotion")


@every_optimizer
@pytest.mark.slow
def test_other_leaves_get_the_plain_optimizer(name):
    plain = {
        "sgd": optax.sgd(0.1, 0.8, True),
        "adamw": optax.adamw(0.1, weight_decay=0.01),
        "adam with rest": optax.sgd(0.1, 0.5),
        "landing": optax.sgd(0.1, 0.5),
        "constrain": optax.sgd(0.1, 0.8),
    }.get(name, optax.adam(0.1))
    ours = train(OPTIMIZERS[name](0.1, mask=MASK), loss, START, 5)[0]
    # In float32, the correction 1 − 0.999ᵗ of Adam has only four digits.
    assert_close(ours["b"], train(plain, loss, START, 5)[0]["b"], 1e-5)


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
@pytest.mark.slow
def test_optax_wrappers_reach_the_optimum_under_scan(name):
    params, _ = train(WRAPPED[name](), loss, START, 25 if name == "lbfgs" else 400)
    assert_orthogonal(params["w"])
    assert_trees_close(params, {"w": svd_polar(TARGET), "b": np.ones(2)}, 2e-3)


@pytest.mark.slow
def test_adamw_decays_the_leaves_that_optax_would():
    params = START | {"b": np.float32([3, -1]), "c": np.float32([2, 5])}
    decayed = {"w": True, "b": False, "c": True}
    expected = train(optax.adamw(0.1, weight_decay=0.5, mask=decayed), loss, params, 5)[0]
    expected["w"] = train(oj.optim.adam(0.1, mask=MASK), loss, START, 5)[0]["w"]
    for flags in (decayed, lambda _: decayed, oj.optim.select("[wc]")):
        mask = oj.optim.select("w")
        ours = oj.optim.adamw(0.1, weight_decay=0.5, weight_decay_mask=flags, mask=mask)
        assert_trees_close(train(ours, loss, params, 5)[0], expected, 1e-5)


@pytest.mark.parametrize("name", ["sgd", *slow("adam", "muon", "landing")])
@pytest.mark.slow
def test_a_line_search_gets_its_arguments_as_the_rest(name):
    optimizer = getattr(oj.optim, name)(0.01, mask=MASK, rest=optax.lbfgs())
    params = train(optimizer, loss, START, 4)[0]
    assert_close(params["b"], [1, 1], 1e-4)
    assert_close(
        params["w"],
        train(getattr(oj.optim, name)(0.01, mask=MASK), loss, START, 4)[0]["w"],
        16 * EPS,
    )


@every_optimizer
def test_a_wrapper_may_hide_every_constrained_leaf(name):
    gradient = jax.tree.map(np.ones_like, START)
    for mask in (MASK, matrices, oj.optim.select("w")):
        ours = OPTIMIZERS[name](0.1, mask=mask)
        frozen = first_update(optax.selective_transform(ours, freeze_mask=MASK), START, gradient)
        assert not frozen["w"].any() and (frozen["b"] < 0).all()
        groups = optax.partition({"ours": ours, "all": optax.sgd(1.0)}, dict.fromkeys(START, "all"))
        assert_trees_close(
            first_update(groups, START, gradient), jax.tree.map(np.negative, gradient), 0
        )


def test_averaged_weights_need_project():
    fast = oj.optim.sgd(0.3, mask=MASK)
    optimizer = optax.lookahead(fast, sync_period=2, slow_step_size=0.5)
    params = optax.LookaheadParams.init_synced(START)
    state, update = optimizer.init(params), jax.jit(optimizer.update)
    for _ in range(2):
        updates, state = update(jax.grad(loss)(params.fast), state, params)
        params = optax.apply_updates(params, updates)
    assert oj.optim.orthogonality_error(params.slow, mask=MASK) > 0.01
    assert_close(
        oj.optim.project(params.slow, mask=MASK)["w"], svd_polar(params.slow["w"]), 8 * EPS
    )


def test_adamw_refuses_a_decay_mask_in_the_place_of_its_own(rng):
    params = {"embedding": np.float32(rng.standard_normal((50, 4))), "b": np.ones(4, "float32")}
    mask = jax.tree.map(lambda x: x.ndim == 2, params)
    optimizer = oj.optim.adamw(0.0, mask=mask)
    with pytest.raises(ValueError, match="'embedding'.*project.*weight_decay_mask"):
        optimizer.init(params)
    # A template for a checkpoint has no values to judge.
    template = jax.eval_shape(optimizer.init, params)
    state = optimizer.init(oj.optim.project(params, mask=mask))
    assert jax.tree.structure(state) == jax.tree.structure(template)
