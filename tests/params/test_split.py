"""`Axes(split=)` in the optimizers that constrain weights."""

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding

import orthojax as oj
from orthojax.optim import Axes
from tests.support.compare import EPS, assert_close, assert_trees_close
from tests.support.marks import slow
from tests.support.matrices import gaussian
from tests.support.programs import assert_only_scalars_travel, mesh_of, quick_jit
from tests.support.references import svd_polar
from tests.support.training import OPTIMIZERS, train

# A wide part, two square ones and a tall one.
WIDTHS = (6, 4, 4, 2)


def parts_of(x, widths=WIDTHS):
    return np.split(x, np.cumsum(widths)[:-1], -1)


@pytest.mark.slow
def test_each_part_is_projected_measured_and_described(rng):
    m, mask = np.float32(gaussian(rng, (3, 4, 16))), Axes(1, 2, scale=2, split=WIDTHS)
    found = oj.optim.project(m, mask=mask)
    assert_close(found, 2 * np.concatenate([*map(svd_polar, parts_of(m))], -1), 200 * EPS)
    assert oj.optim.orthogonality_error(found, mask=mask) < 16 * EPS
    assert_close(oj.optim.orthogonality_error(found.at[1, :, -1].multiply(2), mask=mask), 3, 1e-5)
    assert "3 of 4×6, 6 of 4×4, 3 of 4×2, times 2" in oj.optim.describe(found, mask=mask)


@pytest.mark.parametrize("name", ["adam", *slow(*(name for name in OPTIMIZERS if name != "adam"))])
@pytest.mark.slow
def test_parts_train_as_separate_leaves_do(name, rng, default_promotion):
    target, start = np.float32(gaussian(rng, (2, 4, 10)))
    widths = (4, 4, 2)
    apart = [np.float32(svd_polar(x)) for x in parts_of(start, widths)]

    def loss(leaves):
        return (jax.numpy.concatenate(leaves, -1) * target).sum()

    optimizer = OPTIMIZERS[name](0.1, mask=Axes(0, 1, split=widths))
    (fused,), _ = train(optimizer, loss, [np.concatenate(apart, -1)], 3)
    expected = train(OPTIMIZERS[name](0.1), loss, apart, 3)[0]
    assert_close(fused, np.concatenate(expected, -1), 1e-4)


@pytest.mark.flax
def test_the_stored_second_moment_has_one_number_for_each_part():
    from flax import linen as nn

    boxed = nn.Partitioned(np.zeros((5, 4, 16), "float32"), ("layers", None, "model"))
    for split, count in [(WIDTHS, 4), (2, 2), (1, 1)]:
        state = oj.optim.adam(0.1, mask=Axes(1, 2, split=split)).init(boxed)
        assert state.nu.value.shape == (5, count) and state.mu.value.shape == (5, 4, 16)
        assert nn.get_partition_spec(state).nu == jax.P("layers", None)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
@pytest.mark.parametrize("split", [4, 2, WIDTHS], ids=str)
def test_columns_may_be_split_over_devices(kind, split, rng):
    mask = Axes(0, 1, split=split)
    optimizer, sharding = (
        oj.optim.adam(0.1, mask=mask),
        NamedSharding(mesh_of(kind), jax.P(None, "batch")),
    )
    x, g = np.float32(gaussian(rng, (2, 4, 16)))
    x = np.asarray(oj.optim.project(x, mask=mask))
    expected = quick_jit(optimizer.update)(g, optimizer.init(x), x)
    x, g = jax.device_put((x, g), sharding)
    state = optimizer.init(x)
    compiled = quick_jit(optimizer.update).lower(g, state, x).compile()
    updates, after = compiled(g, state, x)
    assert_trees_close((updates, after), expected, 1e-5)
    assert all(y.sharding.is_equivalent_to(sharding, 2) for y in (updates, after.mu))
    assert jax.typeof(after.nu).sharding.spec == jax.typeof(state.nu).sharding.spec
    if split == 4:
        assert_only_scalars_travel(compiled)


@pytest.mark.parametrize("split", [0, -2, 1.5, True, (), (2, 0), "3", [[1]]], ids=str)
def test_a_wrong_split_is_named(split):
    with pytest.raises(ValueError, match="`split`"):
        Axes(0, 1, split=split)
