"""The Haar initializer."""

import jax
import numpy as np
import pytest
import scipy.stats
from jax.sharding import AxisType, NamedSharding

import orthojax as oj
from orthojax.optim import Axes
from tests.support.compare import EPS, assert_close, assert_orthogonal, wide
from tests.support.programs import mesh_of

KEY = jax.random.key(0)


def test_parts_are_independent_scaled_haar_matrices():
    found = wide(oj.initializer(Axes(1, 2, scale=2, split=(3, 3, 1)))(KEY, (4000, 3, 7))) / 2
    parts = np.split(found, [3, 6], -1)
    for part in parts:
        assert_orthogonal(np.float32(part))
        # A coordinate of a uniform point on the sphere is uniform.
        assert scipy.stats.kstest(part[:, 0, 0], "uniform", (-1, 2)).pvalue > 1e-3
    assert_close(np.corrcoef([part[:, 0, 0] for part in parts]), np.eye(3), 0.06)


@pytest.mark.flax
def test_it_initializes_a_flax_layer_in_half_precision(default_promotion):
    from flax import linen as nn

    init = oj.initializer(Axes((0, 1), 2))
    layer = nn.Conv(4, (2,), kernel_init=init, param_dtype="bfloat16")
    kernel = layer.init(KEY, np.ones((1, 5, 3)))["params"]["kernel"]
    assert kernel.dtype == "bfloat16"
    assert_orthogonal(kernel.reshape(6, 4))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
def test_sharding_changes_no_value(kind):
    init, sharding = (
        oj.initializer(Axes(0, 1, split=2)),
        NamedSharding(mesh_of(kind), jax.P(None, "batch")),
    )
    found = init(KEY, (5, 8), None, sharding)
    assert found.sharding.is_equivalent_to(sharding, 2)
    assert_close(found, init(KEY, (5, 8)), 16 * EPS)


def test_wrong_arguments_are_named():
    with pytest.raises(ValueError, match="`axes`"):
        oj.initializer(False)
    with pytest.raises(ValueError, match="`shape`"):
        oj.initializer()(KEY, (3,))
    with pytest.raises(TypeError, match="`dtype`"):
        oj.initializer()(KEY, (3, 3), "int32")


def test_special_makes_the_square_parts_rotations():
    axes = Axes(1, 2, split=(3, 2))
    drawn = wide(oj.initializer(axes, special=True)(KEY, (32, 3, 5)))
    assert_close(np.linalg.det(drawn[..., :3]), np.ones(32), 32 * EPS)
    mirrored = np.float32(drawn * [2, 3, -1, 2, 2])
    assert_close(oj.optim.project(mirrored, mask=axes, special=True), drawn, 32 * EPS)
