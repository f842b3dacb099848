"""One small network in each framework, as its parameters, a mask, and a step of training."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType

from tests.support.matrices import orthogonal
from tests.support.programs import quick_jit

INPUT = np.float32(np.sin(np.arange(32).reshape(4, 8)))


class Model(NamedTuple):
    params: Any  # as the framework gives them to `init`
    select: str  # the glob of the constrained kernel
    train: Callable  # (optimizer, steps) -> (kernel, another leaf, state)


def error(outputs):
    return jnp.mean((outputs - 1) ** 2)


def run(optimizer, params, state, gradient_of, steps):
    @quick_jit
    def step(params, state):
        updates, state = optimizer.update(gradient_of(params), state, params)
        return optax.apply_updates(params, updates), state

    for _ in range(steps):
        params, state = step(params, state)
    return params, state


def initializer(key, shape, dtype=jnp.float32):
    return jnp.asarray(orthogonal(np.random.default_rng(0), shape), dtype)


def linen(annotated):
    from flax import linen as nn

    init = nn.with_partitioning(initializer, (None, "model")) if annotated else initializer
    layer = nn.Dense(4, kernel_init=init)
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        params = layer.init(jax.random.key(0), INPUT)
    mesh = jax.sharding.get_mesh()

    def train(optimizer, steps):
        placed, state = params, optimizer.init(params)
        if annotated:
            placed, state = (jax.device_put(x, nn.get_sharding(x, mesh)) for x in (params, state))
        gradient_of = jax.grad(lambda p: error(layer.apply(nn.unbox(p), INPUT)))
        found, state = run(optimizer, placed, state, gradient_of, steps)
        found = nn.unbox(found)["params"]
        return found["kernel"], found["bias"], state

    return Model(params, "params/kernel", train)


def flax_nnx(annotated):
    from flax import nnx

    def build():
        init = nnx.with_partitioning(initializer, (None, "model")) if annotated else initializer
        return nnx.Linear(8, 4, kernel_init=init, rngs=nnx.Rngs(0))

    def train(optimizer, steps):
        model = build()
        graph, state = nnx.split((model, nnx.Optimizer(model, optimizer, wrt=nnx.Param)))

        @quick_jit
        def step(state):
            model, wrapped = nnx.merge(graph, state, copy=True)
            wrapped.update(model, nnx.grad(lambda m: error(m(INPUT)))(model))
            return nnx.state((model, wrapped))

        for _ in range(steps):
            state = step(state)
        model, wrapped = nnx.merge(graph, state)
        return model.kernel[...], model.bias[...], wrapped.opt_state

    return Model(nnx.state(build(), nnx.Param), "kernel", train)


def equinox():
    model = eqx.nn.MLP(8, 1, 4, 1, key=jax.random.key(0))
    model = eqx.tree_at(lambda m: m.layers[0].weight, model, initializer(None, (4, 8)))
    params, static = eqx.partition(model, eqx.is_array)

    def train(optimizer, steps):
        gradient_of = jax.grad(lambda p: error(jax.vmap(eqx.combine(p, static))(INPUT)))
        found, state = run(optimizer, params, optimizer.init(params), gradient_of, steps)
        return found.layers[0].weight, found.layers[1].bias, state

    return Model(params, "layers/0/weight", train)


# For each model, how to make it, and the kind of its mesh.
MODELS = {
    "linen": (functools.partial(linen, False), None),
    "linen-auto": (functools.partial(linen, True), AxisType.Auto),
    "linen-explicit": (functools.partial(linen, True), AxisType.Explicit),
    "nnx": (functools.partial(flax_nnx, False), None),
    "nnx-auto": (functools.partial(flax_nnx, True), AxisType.Auto),
    "nnx-explicit": (functools.partial(flax_nnx, True), AxisType.Explicit),
    "equinox": (equinox, None),
}


@contextlib.contextmanager
def built(name, devices=4):
    """The model, with its mesh set."""
    make, kind = MODELS[name]
    if kind is None:
        yield make()
        return
    with jax.set_mesh(
        jax.make_mesh((devices,), ("model",), (kind,), devices=jax.devices("cpu")[:devices])
    ):
        yield make()


def marked(model, *others):
    """A case of a test, which has the mark `flax` if this model needs it."""
    return pytest.param(model, *others, marks=[] if model == "equinox" else [pytest.mark.flax])
