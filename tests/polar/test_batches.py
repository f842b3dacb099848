"""Large batches, of which a CPU finishes the worst matrices separately."""

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import orthojax as oj
from tests.support.compare import EPS, assert_close, assert_polar_factor, wide
from tests.support.gallery import condition_number, gallery, sizes
from tests.support.marks import slow
from tests.support.matrices import gaussian, orthogonal
from tests.support.programs import assert_only_scalars_travel, mesh_of
from tests.support.references import svd_polar

COUNT = sizes("stragglers")[1]


def among(easy, hard, rng):
    """The batch with hard matrices in random places, the last among them."""
    m = np.array(easy, hard.dtype)
    m[[-1, *rng.choice(len(m) - 1, len(hard) - 1, replace=False)]] = hard
    return m


@pytest.mark.parametrize(
    ("count", "n", "k", "dtype"),
    [(COUNT, 4, 4, "float32"), *slow((COUNT + 3, 20, 19, "float32"), (COUNT, 5, 5, "complex64"))],
)
def test_hard_matrices_among_easy_ones(count, n, k, dtype, rng):
    hard = gallery(rng, n, k, dtype)
    batches = [among(f(rng, (count, n, k), dtype), hard, rng) for f in (gaussian, orthogonal)]
    for m in (*batches, np.resize(hard, (count, n, k))):
        m[5, 0, 0] = np.nan
        q = np.asarray(oj.nearest_orthogonal(m))
        assert np.isnan(q[5]).all()
        assert_polar_factor(np.delete(q, 5, 0), np.delete(m, 5, 0))


@pytest.mark.slow
def test_the_gradient_of_a_few_graded_matrices_among_easy_ones(rng):
    hard = np.float32(gaussian(rng, (20, 4, 4)) * [1, 1, 1, 1e-5])
    m, w = among(gaussian(rng, (COUNT, 4, 4)), hard, rng), np.float32(gaussian(rng, (COUNT, 4, 4)))
    found = jax.jit(jax.vmap(jax.grad(lambda m, w: (oj.nearest_orthogonal(m) * w).sum())))(m, w)
    u, s, vh = np.linalg.svd(wide(m))
    inside = u.mT @ w @ vh.mT
    exact = u @ ((inside - inside.mT) / (s[:, None] + s[..., None])) @ vh
    gain = (s[:, 0] / (s[:, -1] + s[:, -2]) ** 2)[:, None, None]
    assert_close(found, exact, 64 * EPS * gain)


@pytest.mark.parametrize("drift", [0, 2e-4, 1e-2])
def test_nearly_orthogonal_3x3_matrices(drift, rng):
    m = np.float32(3 * orthogonal(rng, (COUNT, 3, 3)) + drift * gaussian(rng, (COUNT, 3, 3)))
    m[0], m[1, 2, 2] = 0, np.inf
    q = oj.nearest_orthogonal(m)
    assert_close(q[0], np.eye(3), 4 * EPS)
    assert np.isnan(q[1]).all()
    assert_close(q[2:], svd_polar(m[2:]), 4 * EPS * condition_number(m[2:]).max())


@pytest.mark.slow
def test_nothing_is_gathered_across_devices_that_only_jit_knows_of():
    split = NamedSharding(mesh_of(AxisType.Auto), PartitionSpec("batch"))
    function = jax.jit(oj.nearest_orthogonal, in_shardings=split)
    assert_only_scalars_travel(function.lower(np.ones((COUNT, 4, 4), "f")).compile())
