"""The Procrustes problem."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import orthojax as oj
from tests.support.compare import EPS, assert_close, assert_orthogonal, assert_trees_close, wide
from tests.support.marks import slow
from tests.support.matrices import gaussian, rotation, with_spectrum
from tests.support.references import graded_polar, svd_polar


def test_procrustes_matches_scipy(rng):
    a, b = (gaussian(rng, (8, 5), "complex64") for _ in range(2))
    weights = rng.uniform(size=8)
    expected = scipy.linalg.orthogonal_procrustes(weights[:, None] * a, b)[0]
    assert_close(oj.procrustes(1e30 * a, 1e30 * b, weights=1e-30 * weights), expected, 64 * EPS)


@pytest.mark.parametrize("special", [False, True])
@pytest.mark.slow
def test_flat_point_sets_get_an_orthogonal_minimizer(special, rng):
    a = with_spectrum(rng, 3, 3, [[3, 2, 0], [3, 0, 0], [0, 0, 0]])
    b = a @ rotation(rng, (3, 3, 3))
    q = oj.procrustes([*a, np.eye(3)], [*b, np.diag([3, 2, -1])], special=special)
    assert_orthogonal(q)
    assert_close(a @ wide(q[:3]), b, 32 * EPS)
    assert_close(q[3], np.eye(3) if special else svd_polar(np.diag([3, 2, -1])), 4 * EPS)
    assert not special or (np.linalg.det(q) > 0).all()


def test_wrong_weights_are_named():
    with pytest.raises(ValueError, match=r"`weights`.*\(2,\)"):
        oj.procrustes(np.eye(3), np.eye(3), weights=[1, 2])


@pytest.mark.both_paths
@pytest.mark.parametrize(("d", "special"), [(3, True), *slow((3, False), (5, True), (5, False))])
@pytest.mark.slow
def test_the_least_error_has_its_gradient_for_collinear_points(d, special, rng):
    a = np.float32(gaussian(rng, (200, 10, 1)) * gaussian(rng, (200, 1, d)))
    b = np.float32(gaussian(rng, a.shape))

    @jax.jit
    @partial(jax.grad, argnums=(0, 1), has_aux=True)
    def error(a, b):
        residual = jnp.matmul(a, oj.procrustes(a, b, special=special), precision="highest") - b
        return jnp.sum(residual**2), residual

    for gradients, residual in (error(a, b), error(b, a)):
        *lengths, expected = (np.linalg.norm(x, axis=(1, 2)) for x in (*gradients, residual))
        assert_trees_close(lengths, [2 * expected] * 2, 1e-3 * expected)


def test_a_weight_of_zero_has_its_derivative(rng, x64):
    (a, b), weights = gaussian(rng, (2, 4, 2)), np.array([0.0, 1, 2, 3])
    found = jax.jit(jax.jacrev(lambda w: oj.procrustes(a, b, weights=w)))(weights)[..., 0]
    ahead, behind = (svd_polar(a.T * (weights + [t, 0, 0, 0]) @ b) for t in (1e-6, -1e-6))
    assert_close(found, (ahead - behind) / 2e-6, 1e-8)


@pytest.mark.parametrize(("d", "e"), [(3, 5), *slow((5, 3), (1, 4))])
def test_unequal_widths_give_the_polar_factor_of_the_covariance(d, e, rng):
    a, b = gaussian(rng, (30, d), "complex64"), gaussian(rng, (30, e), "complex64")
    weights = rng.uniform(size=30)
    expected = scipy.linalg.polar(a.conj().T * weights @ b)[0]
    assert_close(oj.procrustes(a, b, weights=weights), expected, 64 * EPS)
    with pytest.raises(ValueError, match="one size"):
        oj.procrustes(a.real, b.real, special=True)


@pytest.mark.both_paths
@pytest.mark.slow
@pytest.mark.parametrize("d", [191, 192])
def test_wide_sets_are_as_accurate_as_their_points(d, rng):
    a = np.float32(with_spectrum(rng, 1000, d, np.geomspace(1, 1e-3, d)))
    turn = rotation(rng, (d, d))
    q = oj.procrustes(a, np.float32(a @ turn))
    assert_orthogonal(q)
    assert_close(q, turn, EPS / 1e-3)


@pytest.mark.both_paths
@pytest.mark.parametrize(
    ("count", "d", "e", "special"),
    [
        (1, 4, 4, False),
        *slow((8, 8, 8, False), (8, 4, 4, True), (1, 6, 4, False), (1, 30, 30, False)),
    ],
)
def test_thin_sets_have_gradients_as_accurate_as_their_points(count, d, e, special, rng):
    pull = jax.jit(lambda a, b, w: jax.vjp(partial(oj.procrustes, special=special), a, b)[1](w))
    for axes in (np.r_[1, [1e-3] * (e - 1)], np.r_[1, [1e-4] * (e - 1)], np.geomspace(1, 1e-4, e)):
        a = with_spectrum(rng, 40, d, np.tile(np.r_[axes, [axes[-1]] * (d - e)], (count, 1)))
        b = a @ rotation(rng, (count, d, d))[..., :e]
        a, b, w = np.float32(a), np.float32(b), np.float32(gaussian(rng, (count, d, e)))
        for x, y, z, *found in zip(wide(a), wide(b), wide(w), *pull(a, b, w), strict=True):
            gradient = graded_polar(x.T @ y, z)[1]
            expected = y @ gradient.T, x @ gradient
            size = max(abs(g).max() for g in expected)
            assert_trees_close(tuple(found), expected, 8 * EPS / axes[-1] * size)


@pytest.mark.parametrize(("d", "e"), [(20000, 3), (3, 20000)])
def test_a_wide_set_and_a_narrow_one_need_little_memory(d, e):
    a, b = (jax.ShapeDtypeStruct((10, width), "float32") for width in (d, e))
    memory = jax.jit(oj.procrustes).lower(a, b).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 16 * 4 * d * e
