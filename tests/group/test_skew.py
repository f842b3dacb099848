"""skew, hat and vee."""

import numpy as np
import pytest
from hypothesis import given

import orthojax as oj
from tests.support.compare import EPS, assert_close
from tests.support.matrices import J, squares


def test_hat_coordinates_are_a_stored_format():
    assert_close(oj.hat([2]), J(2), 0)
    assert_close(oj.hat([1, 2, 3]), np.cross([1, 2, 3], np.eye(3)).T, 0)
    pinned = [[0, -6, 5, -4], [6, 0, -3, 2], [-5, 3, 0, -1], [4, -2, 1, 0]]
    assert_close(oj.hat([1, 2, 3, 4, 5, 6]), pinned, 0)
    assert_close(oj.vee(pinned), [1, 2, 3, 4, 5, 6], 0)
    assert_close(oj.hat(np.zeros(0)), [[0]], 0)


@given(squares(5))
def test_hat_of_vee_is_the_skew_part(a):
    assert_close(oj.hat(oj.vee(a)), (a - a.mT) / 2, 4 * EPS)
    assert_close(oj.skew(a), (a - a.mT) / 2, 4 * EPS)


def test_hat_names_the_lengths_that_fit():
    with pytest.raises(ValueError, match=r"3 or 6.*`v` has shape \(4,\)"):
        oj.hat(np.zeros(4))
