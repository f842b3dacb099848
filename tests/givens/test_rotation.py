"""Single Givens rotations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from orthojax import givens
from tests.support.compare import EPS, assert_close, wide
from tests.support.matrices import R, gaussian


def test_coefficients_clear_the_second_entry_at_any_scale():
    a, b = np.float32([[3, -3e30, 3e-30, 0, -2, 0], [4, 4e30, -4e-30, -2, 0, 0]])
    c, s, r = givens.coefficients(a, b)
    assert_close([c, s], [[0.6, -0.6, 0.6, 0, -1, 1], [0.8, 0.8, -0.8, -1, 0, 0]], 2 * EPS)
    assert_close(r, np.hypot(wide(a), b), 2 * EPS * np.hypot(a, b))


@given(st.tuples(*[st.integers(-9, 9)] * 3), st.sampled_from([1e-30, 1, 1e30]))
def test_jacobi_diagonalizes_by_the_smaller_turn(entries, size):
    app, apq, aqq = entries
    c, s = wide(givens.jacobi(*np.float32(size) * np.float32(entries)))
    g = np.array([[c, s], [-s, c]])
    assert_close((g @ [[app, apq], [apq, aqq]] @ g.T)[0, 1], 0, 32 * EPS)
    assert_close(c * c + s * s, 1, 4 * EPS)
    assert c >= abs(s) - EPS


def test_rotations_act_on_their_rows_alone(rng):
    m = np.float32(gaussian(rng, (5, 3)))
    expected = wide(m)
    expected[[3, 0]], expected[[1, 4]] = R(-1) @ m[[3, 0]], R(-2) @ m[[1, 4]]
    assert_close(
        givens.apply(m, [3, 1], [0, -1], np.cos([1, 2]), np.sin([1, 2])), expected, 8 * EPS
    )
    traced = jax.vmap(lambda j: givens.apply(m, 3, j, np.cos(1), np.sin(1)))(jnp.array([0, 3, 5]))
    assert_close(traced[0, [3, 0], :], expected[[3, 0]], 8 * EPS)
    assert np.isnan(traced[1:]).all()
    for j in (3, -2, 5):
        with pytest.raises(ValueError, match="`i` and `j` to be distinct rows of 5"):
            givens.apply(m, 3, j, 1, 0)


def test_the_stored_codes():
    c, s = np.float32([[1, 0.8, -0.8, 0.6, 0.6, 0, 1e-20], [0, 0.6, 0.6, 0.8, -0.8, -1, 1]])
    codes = np.array([0, 0.3, -0.3, 10 / 3, -10 / 3, 1, 2e20])
    assert_close(givens.encode(c, s), codes, 2 * EPS * abs(codes))
    signs = np.array([1, 1, -1, 1, -1, -1, 1])
    assert_close(givens.decode(codes), [signs * c, signs * s], 2 * EPS)
    assert np.isnan(givens.decode([0.7, -1, 1.5])).all()
    assert givens.encode(np.float16(1e-6), np.float16(1)) == 1
