"""Geodesics, means and transport of frames and subspaces, and the logarithm of rotors."""

import jax
import numpy as np
import pytest
import scipy.linalg

import orthojax as oj
from tests.support.compare import EPS, H, assert_close, assert_orthogonal, wide
from tests.support.marks import slow
from tests.support.matrices import gaussian, orthogonal
from tests.support.references import by_definition, svd_polar, tangent


def test_the_logarithm_of_unit_vectors_reaches_the_opposite_one(rng):
    angles = np.array([0, 1e-4, 0.09, 0.11, 2, 2.8, 3.1, 3.1415, np.pi])[:, None, None]
    x, u = np.split(orthogonal(rng, (len(angles), 5, 2)), 2, -1)
    y = np.float32(x * np.cos(angles) + u * np.sin(angles))
    v = wide(oj.stiefel.log(np.float32(x), y))
    assert_close(v[:-2], (u * angles)[:-2], 2e-5)
    assert_close(by_definition(x, v, "exp"), y, 16 * EPS)
    assert_close(oj.stiefel.distance(np.float32(x), y), angles.ravel(), 16 * EPS)


@pytest.mark.parametrize(("n", "k"), [(3, 2), *slow((6, 5))])
@pytest.mark.slow
def test_frames_that_lack_one_column_always_have_a_geodesic(n, k, rng):
    x, y = np.float32(orthogonal(rng, (2, 50, n, k)))
    y[0] = -x[0]
    v = wide(oj.stiefel.log(x, y))
    assert_close(by_definition(wide(x), v, "exp"), y, 64 * EPS)
    # The angles of the shortest path are at most half a turn.
    half = (np.eye(n) - x @ x.mT / 2) @ v @ x.mT
    assert np.linalg.norm(half - half.mT, 2, axis=(1, 2)).max() < np.pi + 1e-5


@pytest.mark.parametrize(
    ("n", "k", "dtype"), [(7, 3, "float32"), (5, 2, "complex64"), (4, 1, "complex64")]
)
@pytest.mark.slow
def test_exp_log_geodesic_and_distance_agree_with_the_definition(n, k, dtype, rng):
    x = orthogonal(rng, (8, n, k), dtype)
    v = tangent(x, gaussian(rng, x.shape, dtype))
    v *= np.linspace(0, 1.5, 8)[:, None, None] / np.linalg.norm(v, axis=(1, 2), keepdims=True)
    x32, y = x.astype(dtype), by_definition(x, v, "exp").astype(dtype)
    assert_close(oj.stiefel.exp(x32, v.astype(dtype)), y, 32 * EPS)
    assert_close(oj.stiefel.log(x32, y), v, 64 * EPS)
    assert_close(oj.stiefel.geodesic(x32, y, 0.3), by_definition(x, 0.3 * v, "exp"), 64 * EPS)
    squares = np.einsum("bij,bij->b", v.conj(), (np.eye(n) - x @ H(x) / 2) @ v).real
    assert_close(oj.stiefel.distance(x32, y), np.sqrt(squares), 64 * EPS)


@pytest.mark.parametrize(("count", "dtype"), [(3, "float32"), *slow((9, "complex64"))])
@pytest.mark.slow
def test_the_means_are_those_of_their_definitions(count, dtype, rng):
    x = svd_polar(np.eye(10, 2) + 0.2 * gaussian(rng, (count, 10, 2), dtype)).astype(dtype)
    weights = np.float32(rng.uniform(0.5, 1, count))
    assert_close(
        oj.stiefel.mean(x, weights=weights), svd_polar(np.tensordot(weights, x, 1)), 32 * EPS
    )
    x = (x @ orthogonal(rng, (count, 2, 2), dtype)).astype(dtype)
    leading = np.linalg.eigh(np.tensordot(weights, wide(x @ H(x)), 1)).eigenvectors[:, -2:]
    found = oj.grassmann.mean(x, weights=weights)
    assert_orthogonal(found)
    assert_close(found, leading @ svd_polar(H(leading) @ x[weights.argmax()]), 64 * EPS)


@pytest.mark.slow
def test_the_mean_of_equal_subspaces_has_a_derivative(rng):
    x = np.float32(orthogonal(rng, (9, 2)))
    change = np.float32((np.eye(9) - x @ x.T) @ gaussian(rng, (3, 9, 2)))
    found, moved = jax.jvp(oj.grassmann.mean, (np.array([x] * 3),), (change,))
    assert_close(found, x, 16 * EPS)
    assert_close(moved, change.mean(0), 64 * EPS)


@pytest.mark.parametrize("dtype", ["float32", *slow("complex64")])
def test_transport_turns_a_tangent_with_the_geodesic(dtype, rng):
    x = orthogonal(rng, (4, 7, 2), dtype)
    v, w = (np.eye(7) - x @ H(x)) @ gaussian(rng, (2, *x.shape), dtype)
    v *= np.array([0, 0.01, 1, 3])[:, None, None]
    found = oj.grassmann.transport(*(z.astype(dtype) for z in (x, v + x, w + x)))
    assert_close(found, scipy.linalg.expm(v @ H(x) - x @ H(v)) @ w, 200 * EPS)


@pytest.mark.parametrize("n", [4, *slow(2, 3, 7)])
@pytest.mark.slow
def test_the_logarithm_of_a_rotor_keeps_its_sign(n, rng):
    angles = np.zeros((8, n, n))
    angles[:, 1, 0] = [0, 1e-5, 1, np.pi, 4, 2 * np.pi - 1e-3, 2 * np.pi, np.pi]
    angles[-1, -1, -2] = np.pi
    q = orthogonal(rng, angles.shape)
    a = np.float32([*q @ (angles - angles.mT) @ q.mT, *3 * gaussian(rng, (8, n, n))])
    s = np.asarray(oj.clifford.exp(a))
    s = np.r_[s, -s, -np.eye(1, 2**n, dtype="float32")]
    found = np.asarray(oj.clifford.log(s))
    assert_close(found, -found.mT, 0)
    assert_close(oj.clifford.exp(found), s, 100 * EPS)
    assert_close(found[:5], a[:5], 100 * EPS)


@pytest.mark.slow
def test_the_logarithm_of_a_rotor_is_smooth_through_a_half_turn(rng):
    a = np.zeros((3, 4, 4), "float32")
    a[:, 1, 0], a[:, 3, 2] = [0, np.pi, 4], [0, 1, 1]
    change = np.float32(gaussian(rng, a.shape))
    moved = jax.jvp(lambda a: oj.clifford.log(oj.clifford.exp(a)), (a - a.mT,), (change,))[1]
    assert_close(moved, (change - change.mT) / 2, 200 * EPS)
