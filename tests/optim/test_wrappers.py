"""The optimizers under Optax's wrappers."""

import numpy as np
import optax
import pytest

import orthojax as oj
from tests.support.compare import assert_close, assert_orthogonal, assert_trees_close
from tests.support.references import svd_polar
from tests.support.training import (
    MASK,
    OPTIMIZERS,
    SCHEDULE,
    START,
    TARGET,
    every_optimizer,
    loss,
    matrices,
    train,
)

pytestmark = pytest.mark.usefixtures("default_promotion")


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
