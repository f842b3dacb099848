"""What the samplers promise beside their distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding

import orthojax as oj
from tests.support.compare import EPS, assert_close
from tests.support.gallery import sizes
from tests.support.marks import slow
from tests.support.matrices import gaussian
from tests.support.programs import (
    assert_fit_for_accelerators,
    assert_only_scalars_travel,
    mesh_of,
    quick_jit,
)

KEY = jax.random.key(0)
# Each takes a key and 4×4 parameters.
SAMPLERS = {
    "sphere": lambda key, f: oj.stiefel.von_mises_fisher(key, f[..., :1]),
    "frames": lambda key, f: oj.stiefel.von_mises_fisher(key, f[..., :2]),
    "fisher": lambda key, f: oj.so3.fisher(key, f[..., :3, :3]),
    "angular": lambda key, f: oj.grassmann.angular_gaussian(key, f, 2),
    "operator": lambda key, f: oj.structured.haar(key, f),
}


def parameters(rng, count):
    return np.float32(5 * np.eye(4) + 0.5 * gaussian(rng, (count, 4, 4)))


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLERS)
def test_a_split_batch_stays_split_and_a_nan_spoils_one_draw(name, rng):
    f, draw = parameters(rng, 4), SAMPLERS[name]
    f[1, :, 0] = np.nan
    expected = np.asarray(quick_jit(draw)(KEY, f))
    assert np.isnan(expected[1]).all()
    mesh = mesh_of(AxisType.Explicit)
    placed = jax.device_put(f, NamedSharding(mesh, jax.P("batch")))
    with jax.set_mesh(mesh):
        compiled = quick_jit(draw).lower(KEY, placed).compile()
        manual = jax.shard_map(jax.vmap(draw), in_specs=jax.P("batch"), out_specs=jax.P("batch"))
        jax.eval_shape(manual, jax.reshard(jax.random.split(KEY, 4), jax.P("batch")), placed)
        found = compiled(KEY, placed)
    assert_only_scalars_travel(compiled)
    assert found.sharding.is_equivalent_to(placed.sharding, 3)
    assert_close(np.asarray(found)[[0, 2, 3]], expected[[0, 2, 3]], 1e-4)
    assert_fit_for_accelerators(jax.jit(draw).trace(KEY, f), factorizes=True)


@pytest.mark.both_paths
@pytest.mark.slow
def test_the_order_of_the_work_changes_no_sample(rng):
    short, long = sizes("rejection")
    f, draw = parameters(rng, long), SAMPLERS["sphere"]
    assert_close(draw(KEY, f)[:short], draw(KEY, f[:short]), 16 * EPS)
    keys = jax.random.split(KEY, long)
    assert_close(jax.vmap(draw)(keys, f)[-1], draw(keys[-1], f[-1]), 16 * EPS)


@pytest.mark.parametrize("name", ["frames", "fisher"])
def test_a_rejected_sample_has_no_derivative(name, rng):
    def total(f, scale):
        return scale * SAMPLERS[name](KEY, f).sum()

    with pytest.raises(TypeError, match="no derivative in `f`"):
        jax.eval_shape(jax.grad(jax.jit(total)), parameters(rng, 1), 1.0)
    assert jax.eval_shape(jax.grad(jax.jit(total), 1), parameters(rng, 1), 1.0).shape == ()


@pytest.mark.parametrize("name", slow("angular"))
def test_an_angular_gaussian_sample_has_its_derivative(name, rng, x64):
    f, change = np.float64(parameters(rng, 2))
    ahead, behind = (SAMPLERS[name](KEY, f + step * change.T**2) for step in (1e-6, -1e-6))
    found = jax.jvp(lambda f: SAMPLERS[name](KEY, f), (f,), (change.T**2,))[1]
    assert_close(found, (ahead - behind) / 2e-6, 1e-7)


def test_the_operator_of_a_key_is_stored_format_1(x64):
    for dtype in ("float32", "float64"):
        found = oj.structured.haar(KEY, jnp.ones(40, dtype))
        assert_close(
            found[np.array([0, 1, 33, 39])], [-1.383428, -0.641999, -0.284169, 0.852548], 1e-5
        )


@pytest.mark.slow
def test_the_operator_and_its_gradient_need_little_memory():
    def loss(x):
        return jnp.sum(oj.structured.haar(KEY, x) ** 3)

    with jax.default_device("cpu"):
        compiled = (
            quick_jit(jax.grad(loss)).lower(jax.ShapeDtypeStruct((8, 2**16), "float32")).compile()
        )
    assert compiled.memory_analysis().temp_size_in_bytes < 100e6


def test_wrong_arguments_are_named():
    with pytest.raises(ValueError, match="at most 5"):
        oj.stiefel.von_mises_fisher(KEY, np.ones((9, 6)))
    with pytest.raises(ValueError, match="`shape`"):
        oj.so3.fisher(KEY, np.ones((2, 3, 3)), (3,))
    with pytest.raises(ValueError, match="`k`"):
        oj.grassmann.angular_gaussian(KEY, np.eye(2), 3)
    with pytest.raises(TypeError, match="real"):
        oj.stiefel.von_mises_fisher(KEY, np.ones((2, 1), "complex64"))
