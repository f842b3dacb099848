"""The optimizers in real models."""

import equinox as eqx
import jax
import pytest
from flax import nnx

import orthojax as oj
from tests.support.compare import assert_close, assert_orthogonal
from tests.support.references import svd_polar
from tests.support.training import SCHEDULE, TARGET, loss, matrices, train

pytestmark = pytest.mark.usefixtures("default_promotion")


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
