"""Rotations as products of Givens rotations."""

import itertools

import jax
import numpy as np
import pytest

from orthojax import givens
from tests.support.compare import EPS, assert_close, bound, wide
from tests.support.matrices import R, awkward, rotation
from tests.support.references import svd_polar


@pytest.mark.both_paths
def test_the_stored_order_of_angles():
    angles = np.linspace(0.1, 1.4, 21)
    expected = np.eye(7)
    for pair, angle in zip(itertools.combinations(range(7), 2), angles, strict=True):
        expected[:, pair] = expected[:, pair] @ R(angle)
    assert_close(givens.product(angles), expected, 16 * EPS)
    assert_close(givens.product([0.1, 0.2, 0.3])[:, 0], [0.9751703, 0.0978434, 0.1986693], 4 * EPS)


@pytest.mark.both_paths
def test_a_batch_of_angles_matches_one_rotation_after_another(rng):
    angles = np.float32(rng.uniform(-3, 3, (2, 45)))
    expected = np.tile(np.eye(10), (2, 1, 1))
    for q, row in zip(expected, wide(angles), strict=True):
        for pair, angle in zip(itertools.combinations(range(10), 2), row, strict=True):
            q[:, pair] = q[:, pair] @ R(angle)
    assert_close(givens.product(angles), expected, 16 * EPS)


def test_angles_multiply_back(rng):
    q = np.float32([*awkward(rng, 7), -np.eye(7)])
    angles = givens.decompose(q)
    assert np.isnan(angles[-1]).all() and not angles[4].any()
    assert_close(givens.product(angles[:-1]), q[:-1], bound(7, "float32"))


def test_a_wrong_number_of_angles_is_named():
    with pytest.raises(ValueError, match="`angles`"):
        givens.product([1, 2])


def test_another_matrix_has_the_angles_of_its_nearest_rotation(rng):
    m = np.float32(rotation(rng, (8, 7, 7)) + 0.2 * np.eye(7))
    assert_close(givens.product(givens.decompose(m)), svd_polar(m), 32 * EPS)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
def test_the_derivative_is_nan_at_gimbal_lock_alone(mode):
    jacobian = jax.jit(mode(lambda angles: givens.decompose(givens.product(angles))))
    for locked in ([0, np.pi / 2, 0], [0.3, -np.pi / 2, 1]):
        assert np.isnan(jacobian(np.float32(locked))).all()
    for free in ([0, 0, 0], [np.pi / 2, 1.5, np.pi / 2]):
        assert_close(jacobian(np.float32(free)), np.eye(3), 16 * EPS / np.cos(free[1]))
