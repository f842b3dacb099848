"""Rotations as products of Givens rotations."""

import itertools

import numpy as np
import pytest

from orthojax import givens
from tests.support.compare import EPS, assert_close, bound, wide
from tests.support.matrices import R, awkward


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
