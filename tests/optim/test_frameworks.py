"""The optimizers in real models."""

import re

import equinox as eqx
import jax
import numpy as np
import pytest

import orthojax as oj
from orthojax.optim import Axes
from tests.support.compare import EPS, assert_close, assert_orthogonal
from tests.support.marks import slow
from tests.support.references import svd_polar
from tests.support.training import OPTIMIZERS, SCHEDULE, TARGET, loss, matrices, train

pytestmark = pytest.mark.usefixtures("default_promotion")


@pytest.mark.slow
@pytest.mark.flax
def test_a_flax_model_trains():
    from flax import nnx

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


@pytest.mark.slow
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


def test_a_whole_equinox_model_passes_through():
    model = eqx.nn.MLP(2, 1, 5, 1, key=jax.random.key(0))
    for mask in (matrices, oj.optim.select("*/weight")):
        projected = oj.optim.project(model, mask=mask)
        assert projected.activation is model.activation
        assert projected.layers[0].bias is model.layers[0].bias
        assert_close(projected.layers[0].weight, svd_polar(model.layers[0].weight), 16 * EPS)


@pytest.mark.parametrize("name", ["adam", *slow("adam with rest", "constrain")])
def test_an_equinox_model_may_stand_for_its_trainable_part(name):
    model = eqx.nn.MLP(2, 1, 5, 1, key=jax.random.key(0))
    trainable = eqx.tree_at(lambda m: m.layers[1].weight, eqx.filter(model, eqx.is_array), None)
    optimizer = OPTIMIZERS[name](0.1, mask=oj.optim.select("*/weight"))
    updates, _ = optimizer.update(trainable, optimizer.init(trainable), model)
    moved = eqx.apply_updates(model, updates)
    assert_orthogonal(moved.layers[0].weight)
    assert moved.layers[1].weight is model.layers[1].weight


@pytest.mark.flax
def test_paths_lose_the_value_of_a_variable_alone():
    from flax import nnx

    attention = nnx.eval_shape(lambda: nnx.MultiHeadAttention(2, 4, rngs=nnx.Rngs(0)))
    table = oj.optim.describe(
        nnx.state(attention), mask=oj.optim.select({"value/kernel": Axes(0, (1, 2))})
    )
    assert re.search(r"^value/kernel +\(4, 2, 2\) +1 of 4×4", table, re.MULTILINE)
    assert "a/value" in oj.optim.describe({"a": {"value": np.eye(2)}})


@pytest.mark.flax
def test_the_second_moment_keeps_the_annotation_of_its_batch_axes():
    from flax import linen as nn
    from flax import nnx

    kernel = np.zeros((4, 3, 2), "float32")
    boxed = nn.Partitioned(kernel, ("layers", None, "model"))
    assert nn.get_partition_spec(oj.optim.adam(0.1).init(boxed)).nu == jax.P("layers")
    variable = nnx.Param(kernel, out_sharding=("layers", None, "model"), eager_sharding=False)
    assert nnx.get_partition_spec(oj.optim.adam(0.1).init(variable)).nu.get_value() == jax.P(
        "layers"
    )
