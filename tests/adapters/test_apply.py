"""Adapters on activations, and slices of adapters, against their matrices in NumPy."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType, NamedSharding

import orthojax as oj
from orthojax.optim import Axes
from tests.support.adapters import KINDS, MASK, every_kind, model, moved
from tests.support.compare import CLOSE, assert_close, assert_trees_close
from tests.support.matrices import gaussian
from tests.support.programs import (
    assert_fit_for_accelerators,
    assert_only_scalars_travel,
    mesh_of,
    quick_jit,
    temporaries,
)


@every_kind
def test_apply_multiplies_the_inputs_by_the_matrix(kind, rng):
    make, matrix = KINDS[kind]
    adapters = moved(make(model(rng), mask=MASK), rng)
    x = np.float32(gaussian(rng, (2, 1, 6, 8)))
    stack = np.array([*map(matrix, adapters.values["stack"])])
    assert_close(oj.adapters.apply(adapters, "stack", x), x @ stack, CLOSE)
    dense = matrix(adapters.values["dense"])
    assert_close(oj.adapters.apply(adapters, "dense", x[0, 0, 0]), x[0, 0, 0] @ dense, CLOSE)


@pytest.mark.slow
@pytest.mark.every_case
@pytest.mark.parametrize(
    ("kind", "loaded"),
    [
        ("oft", {}),
        ("oft", {"series": (2, 2, 2, 1)}),
        ("oft", {"shared": True}),
        ("hra", {}),
        ("hra", {"orthonormal": True}),
    ],
    ids=str,
)
def test_slices_give_the_outputs_and_gradients_of_the_merged_stack(kind, loaded, rng):
    params = {"w": np.float32(gaussian(rng, (8, 3, 8))) / 3}
    adapters = moved(KINDS[kind][0](params, mask=Axes(2, 0)), rng)
    adapters = dataclasses.replace(adapters, _form=adapters._form._replace(**loaded))
    adapters = jax.tree.map(lambda x: x[:, :1], adapters) if "shared" in loaded else adapters
    x, layers = np.float32(gaussian(rng, (5, 8))), np.moveaxis(params["w"], 1, 0)

    def through(step, *stacks):
        return lax.scan(lambda x, own: (jnp.tanh(step(x, *own)), None), x, stacks)[0].sum()

    def merged(adapters):
        return through(
            lambda x, w: x @ w.T, oj.adapters.merge(params, adapters)["w"].swapaxes(0, 1)
        )

    def applied(adapters):
        return through(lambda x, a, w: oj.adapters.apply(a, "w", x) @ w.T, adapters, layers)

    def mapped(adapters):
        weights = jax.vmap(oj.adapters.merge, (1, 0))(params, adapters)["w"]
        return through(lambda x, w: x @ w.T, weights)

    with jax.default_matmul_precision("highest"):
        expected, *others = (
            quick_jit(jax.value_and_grad(f))(adapters) for f in (merged, applied, mapped)
        )
    for found in others:
        assert_trees_close(found, expected, 4 * CLOSE)


@every_kind
@pytest.mark.slow
def test_apply_keeps_dtypes_shardings_and_bad_tokens_apart(kind, rng):
    adapters = moved(KINDS[kind][0](model(rng), mask=MASK), rng)
    x = np.float32(gaussian(rng, (4, 8)))
    x[1, 0] = np.nan
    function = jax.jit(lambda a, x: oj.adapters.apply(a, "dense", x))
    expected = np.asarray(function(adapters, x))
    assert np.isnan(expected).all(1).tolist() == np.isnan(expected).any(1).tolist() == [0, 1, 0, 0]
    assert jax.eval_shape(function, adapters, x.astype(jnp.bfloat16)).dtype == jnp.bfloat16
    assert_fit_for_accelerators(function.trace(adapters, x))
    for shape in [(4, 8), (4, 1, 8)]:
        placed = jax.device_put(
            x.reshape(shape), NamedSharding(mesh_of(AxisType.Explicit), jax.P("batch"))
        )
        compiled = function.lower(adapters, placed).compile()
        assert_only_scalars_travel(compiled)
        found = compiled(adapters, placed)
        assert found.sharding.shard_shape(shape)[0] == 1
        assert_close(np.asarray(found).reshape(4, 8)[2:], expected[2:], CLOSE)


@every_kind
@pytest.mark.slow
def test_a_gradient_through_apply_copies_no_weight(kind):
    adapters = KINDS[kind][0]({"w": jax.ShapeDtypeStruct((1024, 1024), "float32")}, mask=True)

    def gradient(values, x, w):
        own = dataclasses.replace(adapters, values={"w": values})
        return jax.grad(lambda a: jnp.sum((oj.adapters.apply(a, "w", x) @ w) ** 2))(own)

    assert temporaries(gradient, adapters.values["w"].shape, (8, 1024), (1024, 1024)) < 2**20


def test_wrong_arguments_are_named(rng, tmp_path):
    adapters = KINDS["oft"][0](model(rng), mask=MASK)
    with pytest.raises(ValueError, match="`path`.*'dense'.*'dens'"):
        oj.adapters.apply(adapters, "dens", np.ones(8))
    with pytest.raises(ValueError, match=r"\(\.\.\., 8\).*`x`"):
        oj.adapters.apply(adapters, "dense", np.ones(5))
    stack = KINDS["oft"][0]({"w": np.ones((2, 4, 4))}, mask=True)
    with pytest.raises(ValueError, match="slice"):
        oj.adapters.save_peft(
            tmp_path, jax.tree.map(lambda x: x[0], stack), names={"w": ["a", "b"]}
        )


@pytest.mark.parametrize("dtype", ["int8", "int4", "float8_e4m3fn"])
def test_a_quantized_weight_gets_the_adapters_of_a_floating_one(dtype):
    def both(params):
        key = jax.random.key(0)
        return oj.adapters.oft(params, mask=True, block_size=2), oj.adapters.hra(
            key, params, mask=True
        )

    found, expected = (both({"w": np.ones((4, 3), jnp.dtype(x))}) for x in (dtype, "float32"))
    assert_trees_close(found, expected, 0)
    assert {x.dtype for x in jax.tree.leaves(found)} == {np.dtype("float32")}
