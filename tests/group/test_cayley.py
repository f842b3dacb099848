"""The Cayley transform's derivatives at large norms, and its inverse off the group."""

import jax
import mpmath
import numpy as np
import pytest

import orthojax as oj
from tests.support.compare import EPS, H, assert_close, bound, wide
from tests.support.marks import slow
from tests.support.matrices import gaussian, orthogonal, skew_with_norms, with_angles
from tests.support.references import svd_polar


def derivatives(a, e, w):
    """The first and second derivative along e, and the gradient for the cotangent w."""
    with mpmath.workdps(40):
        a, e, w = (mpmath.matrix(wide(x).tolist()) for x in (a, (e - H(e)) / 2, w))
        r = (mpmath.eye(a.rows) - a / 2) ** -1
        back = r.T * w * r.T
        found = r * e * r, r * e * r * e * r, (back - back.H) / 2
        return [np.array(x.tolist(), complex) for x in found]


@pytest.mark.both_paths
@pytest.mark.parametrize(
    ("n", "dtype"),
    [(2, "float32"), (4, "float32"), *slow(*((n, "float32") for n in (5, 3, 8)), (3, "complex64"))],
)
def test_derivatives_keep_their_digits_at_any_norm(n, dtype, rng):
    norms = np.array([1, 30, 1e3, 1e5, 0.5 / EPS])
    if dtype == "float32":
        a = np.array([with_angles(rng, n, np.linspace(s, s / 2, n // 2))[1] for s in norms])
    else:
        basis = orthogonal(rng, (len(norms), n, n), dtype)
        a = 1j * norms[:, None, None] * basis * np.linspace(1, 0.5, n) @ H(basis)
    a = ((a - H(a)) / 2).astype(dtype)
    e, w = gaussian(rng, (2, *a.shape), dtype).astype(dtype)

    @jax.jit
    def ours(a, e, w):
        first, second = jax.jvp(lambda a: jax.jvp(oj.cayley, (a,), (e,))[1], (a,), (e,))
        return first, second, jax.vjp(oj.cayley, a)[1](w)[0]

    exact = np.array([derivatives(*x) for x in zip(a, wide(e), w, strict=True)]).swapaxes(0, 1)
    for found, expected in zip(ours(a, e, w), exact, strict=True):
        # Below the steep angles, (Q + I)/2 may lose one digit.
        assert_close(found, expected, 10 * bound(n, dtype) * abs(expected).max((1, 2)))


def test_the_inverse_is_that_of_the_nearest_orthogonal_matrix(rng):
    a = skew_with_norms(rng, 3, [1, 2])
    q = np.linalg.solve(np.eye(3) - a / 2, np.eye(3) + a / 2)
    m = np.float32([2 * q[0], q[1] + 0.2 * np.eye(3)])
    r = np.linalg.inv(svd_polar(m) + np.eye(3))
    assert_close(oj.inverse_cayley(m), 2 * (r.mT - r), 32 * EPS)
