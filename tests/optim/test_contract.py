"""Every optimizer under every Optax wrapper in every framework. Where `optax.adam` works, ours do.

Each triple is traced. Every pair of a wrapper and a model is also run, with the optimizers in turn.
"""

import functools
import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import orthojax as oj
from tests.support.compare import assert_close
from tests.support.models import MODELS, built, initializer, marked
from tests.support.training import FREE_OPTIMIZERS
from tests.support.training import OPTIMIZERS as CONSTRAINED

OPTIMIZERS = CONSTRAINED | FREE_OPTIMIZERS

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("default_promotion")]


def everywhere(value):
    """A function of a tree, since Optax would call a mask that is an Equinox model."""
    return lambda tree: jax.tree.map(lambda _: value, tree)


def frozen_others(make, mask):
    def labels(tree):
        return jax.tree.map(lambda leaf: "train" if leaf.ndim == 2 else "freeze", tree)

    return optax.partition({"train": make(0.05, mask=mask), "freeze": optax.set_to_zero()}, labels)


def injected(make, mask):
    return optax.inject_hyperparams(
        make, static_args=getattr(make, "keywords", {}).keys() & {"steps"}
    )(0.05, mask=mask)


# Each takes the maker of an optimizer and its mask. None changes the kernel's first step.
WRAPPERS = {
    "chain": lambda make, mask: optax.chain(optax.clip_by_global_norm(1e3), make(0.05, mask=mask)),
    "partition": frozen_others,
    "masked": lambda make, mask: optax.masked(make(0.05, mask=mask), everywhere(True)),
    "selective_transform": lambda make, mask: optax.selective_transform(
        make(0.05, mask=mask), freeze_mask=False
    ),
    "inject_hyperparams": injected,
    "MultiSteps": lambda make, mask: optax.MultiSteps(make(0.05, mask=mask), 2),
    "apply_if_finite": lambda make, mask: optax.apply_if_finite(make(0.05, mask=mask), 3),
}


@functools.cache
def plain_step(name, model):
    """The kernel after one step without wrapper, boxes or mesh."""
    with built(model) as found:
        return found.train(OPTIMIZERS[name](0.05, mask=oj.optim.select(found.select)), 1)[0]


def triples():
    for (i, wrapper), (j, model) in itertools.product(enumerate(WRAPPERS), enumerate(MODELS)):
        yield marked(model, wrapper, [*OPTIMIZERS][(i + j) % len(OPTIMIZERS)])


@pytest.mark.parametrize(("model", "wrapper", "name"), [*triples()])
def test_a_wrapper_and_a_framework_change_no_step(name, wrapper, model):
    expected = plain_step(name, "equinox" if model == "equinox" else "linen")
    with built(model) as found:
        optimizer = WRAPPERS[wrapper](OPTIMIZERS[name], oj.optim.select(found.select))
        kernel, _, _ = found.train(optimizer, 2 if wrapper == "MultiSteps" else 1)
    assert_close(kernel, expected, 1e-4)
    assert abs(expected - initializer(None, kernel.shape)).max() > 1e-3
    if "-" in model:
        assert kernel.sharding.shard_shape(kernel.shape) == (8, 1)


@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.parametrize("model", [*map(marked, MODELS)])
def test_every_crossing_keeps_the_types_of_its_state(name, model):
    with built(model) as found:
        mask = oj.optim.select(found.select)
        for wrapper in WRAPPERS.values():
            optimizer = wrapper(OPTIMIZERS[name], mask)
            state = jax.eval_shape(optimizer.init, found.params)
            updates, after = jax.eval_shape(optimizer.update, found.params, state, found.params)
            assert jax.tree.structure(updates) == jax.tree.structure(found.params)
            chex.assert_trees_all_equal_shapes_and_dtypes(after, state)

        optimizer = OPTIMIZERS[name](0.05, mask=mask)
        state = optimizer.init(found.params)
        ones = optax.tree_map_params(optimizer, jnp.ones_like, state)
        moments = [x for x in jax.tree.leaves(ones) if x.dtype == np.float32]
        assert moments and all((np.asarray(x) == 1).all() for x in moments)
        assert not any(x.any() for x in jax.tree.leaves(ones) if x.dtype == np.int32)
