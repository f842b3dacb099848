"""The table of optimizers, and loops that train with them."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import orthojax as oj

OPTIMIZERS = {
    "sgd": lambda rate, **mask: oj.optim.sgd(rate, momentum=0.8, nesterov=True, **mask),
    "adam": oj.optim.adam,
    "muon": lambda rate, **mask: oj.optim.muon(rate, momentum=0.5, **mask),
    "landing": lambda rate, **mask: oj.optim.landing(rate, momentum=0.5, **mask),
    "constrain": lambda rate, **mask: oj.optim.constrain(optax.sgd(rate, 0.8), **mask),
}


every_optimizer = pytest.mark.parametrize("name", OPTIMIZERS)


def stepper(optimizer):
    """A function from parameters and gradients to the next parameters and the state."""

    def step(params, gradient):
        updates, state = optimizer.update(gradient, optimizer.init(params), params)
        return optax.apply_updates(params, updates), state

    return jax.jit(step)


def train(optimizer, loss, params, steps):
    """Run a jitted training loop, and return the parameters and the state."""

    def step(carry, _):
        params, state = carry
        value, gradient = jax.value_and_grad(loss)(params)
        gradient = jax.tree.map(jax.numpy.conj, gradient)
        extra = {"value": value, "grad": gradient, "value_fn": loss}
        updates, state = optimizer.update(gradient, state, params, **extra)
        return (optax.apply_updates(params, updates), state), None

    return jax.jit(lambda p: jax.lax.scan(step, (p, optimizer.init(p)), length=steps)[0])(params)


TARGET = np.float32([[3, 1], [1, 2], [0, 1], [2, 0], [1, -1]])


START = {"w": np.eye(5, 2, dtype="float32"), "b": np.zeros(2, "float32")}


MASK = {"w": True, "b": False}


SCHEDULE = optax.cosine_decay_schedule(0.2, 400)


def matrices(params):
    return jax.tree.map(lambda leaf: leaf.ndim == 2, params)


def loss(params):
    return jnp.sum((params["w"] - TARGET) ** 2) + jnp.sum((params["b"] - 1) ** 2)
