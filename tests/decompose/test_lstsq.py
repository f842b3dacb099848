"""lstsq and pinv."""

import jax
import numpy as np
import pytest
import scipy.linalg

import orthojax as oj
from tests.support.compare import EPS, assert_close, wide
from tests.support.marks import slow
from tests.support.matrices import gaussian, with_spectrum


@pytest.mark.parametrize(("n", "k", "dtype"), [(9, 5, "float32"), *slow((5, 9, "complex64"))])
def test_least_squares_match_scipy(n, k, dtype, rng):
    spectra = [[3, 2, 2, 1, 1], [3, 2, 1, 0, 0], [0] * 5, np.geomspace(1, 1e-4, 5)]
    a = with_spectrum(rng, n, k, spectra, dtype).astype(dtype)
    b = gaussian(rng, (4, n, 2), dtype).astype(dtype)
    b[3] = a[3] @ np.ones((k, 2))
    x = wide(oj.lstsq(a, b))
    expected = [scipy.linalg.lstsq(wide(a[i]), b[i], cond=1e-5)[0] for i in range(3)]
    assert_close(x[:3], expected, 64 * EPS)
    assert_close(oj.lstsq(1e-30 * a, 1e-30 * b)[:2], expected[:2], 64 * EPS)
    # At condition number 1e4, normal equations or an explicit inverse would leave far more.
    assert_close(wide(a[3]) @ x[3], b[3], 32 * EPS)
    assert_close(oj.pinv(a, rtol=0.5)[:3], np.linalg.pinv(wide(a[:3]), 0.5), 16 * EPS)


def test_the_derivative_of_a_truncated_pseudoinverse(rng, x64):
    a = with_spectrum(rng, 6, 5, [[3, 3, 3, 3, 3], [3, 2, 2, 0.5, 0.1]], complex)
    d = gaussian(rng, a.shape, complex)
    found = jax.jit(lambda a, d: jax.jvp(lambda a: oj.pinv(a, rtol=0.3), (a,), (d,))[1])(a, d)
    ahead, behind = (np.linalg.pinv(a + t * d, 0.3) for t in (1e-6, -1e-6))
    assert_close(found, (ahead - behind) / 2e-6, 1e-8)


def test_gradients_are_finite_at_exact_rank_loss():
    gradient = jax.grad(lambda m: 100 * oj.pinv(m).sum())
    assert np.isfinite(jax.jit(gradient)(np.float32([np.zeros((2, 2)), np.ones((2, 2))]))).all()


def test_least_squares_stay_thin():
    a = jax.ShapeDtypeStruct((30000, 50), "float32")
    gradient = jax.jit(jax.grad(lambda a: oj.lstsq(a, a[:, :2]).sum() + oj.pinv(a).sum()))
    assert "30000x30000" not in gradient.lower(a).as_text()


def test_wrong_arguments_are_named():
    for call, message in [
        (lambda: oj.lstsq(np.eye(3), np.eye(2)), r"`a` has shape \(3, 3\) and `b` has \(2, 2\)"),
        (lambda: oj.pinv(np.eye(2), rtol=-1), "`rtol`.*-1"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_the_gradient_loses_the_condition_number_once():
    a = np.float32(scipy.linalg.hilbert(4))
    b = a.sum(1, keepdims=True)
    expected = -np.outer(np.linalg.solve(wide(a).T, np.ones(4)), np.linalg.solve(wide(a), b))
    gradient = jax.jit(jax.grad(lambda a: oj.lstsq(a, b).sum()))(a)
    assert_close(expected[0], [4] * 4, 1e-2)
    assert_close(gradient, expected, EPS * np.linalg.cond(a) * abs(expected).max())
    assert_close(gradient[0], expected[0], 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(3, 2), (2, 3)])
def test_second_derivatives_hold_at_tied_singular_values(shape, rng, x64):
    a, d, b = np.eye(*shape), gaussian(rng, shape), gaussian(rng, (shape[0], 1))
    found = jax.jit(jax.hessian(lambda t: oj.lstsq(a + t * d, b + t)))(0.0)
    ahead, here, behind = (np.linalg.pinv(a + t * d) @ (b + t) for t in (1e-4, 0, -1e-4))
    assert_close(found, (ahead - 2 * here + behind) / 1e-8, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(5, 4), (4, 5)])
def test_second_derivatives_hold_at_ties_beside_a_cutoff(shape, rng, x64):
    a = with_spectrum(rng, *shape, [[3, 3, 0.5, 0.5], [3, 3, 0, 0], [3, 2, 0.5, 0]], complex)
    d, w = gaussian(rng, a.shape, complex), gaussian(rng, a.mT.shape, complex)

    def loss(pinv, t):
        return (pinv(a + t[:, None, None] * d, rtol=0.3) * w).real.sum((1, 2))

    found = jax.jit(jax.hessian(lambda t: loss(oj.pinv, t + 0j).sum()))(np.zeros(3))
    ahead, here, behind = (loss(np.linalg.pinv, np.full(3, t)) for t in (1e-4, 0, -1e-4))
    assert_close(found, np.diag(ahead - 2 * here + behind) / 1e-8, 1e-5)
