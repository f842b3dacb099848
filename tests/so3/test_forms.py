"""The six-number form and the Jacobians."""

import jax
import mpmath
import numpy as np
import pytest

from orthojax import so3
from tests.support.compare import EPS, assert_close, assert_orthogonal, eps, wide
from tests.support.marks import slow
from tests.support.matrices import gaussian, orthogonal
from tests.support.references import signed_q


def test_six_numbers_are_two_columns_after_gram_schmidt(rng):
    x = np.float32(gaussian(rng, (40, 2, 3)))
    x[0], x[1, 1] = x[0] * np.c_[[1e-30, 1e30]], x[1, 0] + 1e-5 * x[1, 1]
    x[-1, 0], x[-2, 1] = 0, 2 * x[-2, 0]
    r = so3.sixd_to_matrix(x.reshape(-1, 6))
    assert np.isnan(r[-2:]).all()
    assert_orthogonal(r[:-2])
    assert_close(np.linalg.det(wide(r[:-2])), np.ones(38), 8 * EPS)
    assert_close(r[:-2, :, :2], signed_q(wide(x[:-2]).mT), np.r_[1, 1e4, [1] * 36] * 32 * EPS)
    assert_close(so3.matrix_to_sixd(np.arange(9).reshape(3, 3)), [0, 3, 6, 1, 4, 7], 0)


@pytest.mark.parametrize("dtype", ["float32", *slow("float64")])
def test_the_jacobian_is_the_integral_of_the_exponential(dtype, rng):
    angles = np.array([0, 1e-20, 1e-7, 1e-3, 0.1, 1, 1.999, 2.001, 3, np.pi, 4])
    v = (orthogonal(rng, (len(angles), 1, 3))[:, 0] * angles[:, None]).astype(dtype)
    block = np.zeros((len(v), 6, 6))
    block[:, :3, :3], block[:, :3, 3:] = np.cross(np.eye(3), wide(v)[:, None]), np.eye(3)
    with mpmath.workdps(30):
        expected = np.float64([mpmath.expm(mpmath.matrix(m)).tolist() for m in block])[:, :3, 3:]
    with jax.enable_x64(dtype == "float64"):
        assert_close(so3.left_jacobian(v), expected, 4 * eps(dtype))
        assert_close(so3.inverse_left_jacobian(v), np.linalg.inv(expected), 16 * eps(dtype))
