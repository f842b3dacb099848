"""qr, eigh, svd, lstsq, pinv and procrustes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import orthojax as oj
from tests.helpers import (
    EPS,
    H,
    assert_close,
    assert_orthogonal,
    bound,
    gaussian,
    orthogonal,
    quick_jit,
    rotation,
    svd_polar,
    wide,
    with_spectrum,
)
from tests.test_polar import hard_cases


def at_all_scales(rng, n, k, dtype):
    """Hard matrices of norms from 1e-30 to 1e30, and the error that each allows."""
    m = hard_cases(rng, n, k, dtype)
    m = np.concatenate([m, 1e-30 * m[3:4], 1e30 * m[3:4]])
    return m, bound(max(n, k), dtype) * np.linalg.norm(wide(m), 2, axis=(1, 2))


@pytest.mark.parametrize(
    ("n", "k", "mode", "dtype"),
    [
        (3, 3, "reduced", "float32"),
        (3, 5, "reduced", "complex64"),
        (32, 32, "reduced", "float32"),
        (40, 33, "reduced", "complex64"),
        (9, 4, "complete", "float32"),
    ],
)
def test_qr_is_backward_stable(n, k, mode, dtype, rng):
    m, allowed = at_all_scales(rng, n, k, dtype)
    q, r = oj.qr(m, mode=mode)
    assert q.shape[1:] == (n, n if mode == "complete" else min(n, k))
    assert_orthogonal(q)
    assert_close(wide(q) @ wide(r), m, allowed)
    assert_close(r, np.triu(r), 0)
    pivots = np.diagonal(r, axis1=1, axis2=2)
    assert_close(pivots, abs(pivots), 0)


def test_known_qr_factors():
    q, r = oj.qr([[[3, 0], [4, 5]], [[1, 0], [0, 0]]])
    assert_close(q[0], [[0.6, -0.8], [0.8, 0.6]], 4 * EPS)
    assert_close(r, [[[5, 4], [0, 3]], [[1, 0], [0, 0]]], 16 * EPS)
    assert_orthogonal(q)


@pytest.mark.parametrize(
    ("n", "dtype"),
    [(1, "float32"), (3, "float32"), (4, "complex64"), (4, "float64"), (5, "float32")],
)
def test_eigh_matches_lapack_in_float64(n, dtype, rng, x64):
    m, allowed = at_all_scales(rng, n, n, dtype)
    u = orthogonal(rng, (2, n, n), dtype)
    m[:2] = (u * np.array([np.ones(n), np.arange(n) // 2 - 1])[:, None]) @ H(u)
    h = (wide(m) + H(wide(m))) / 2
    values, vectors = oj.eigh(m)
    assert_orthogonal(vectors)
    assert (np.diff(values) >= 0).all()
    assert_close(values, np.linalg.eigvalsh(h), allowed)
    assert_close(h @ wide(vectors), wide(vectors) * wide(values)[:, None], allowed)


@pytest.mark.parametrize(
    ("n", "k", "dtype"),
    [(3, 3, "float32"), (5, 9, "complex64"), (16, 16, "float32"), (70, 17, "float32")],
)
def test_svd_matches_lapack_in_float64(n, k, dtype, rng):
    m, allowed = at_all_scales(rng, n, k, dtype)
    u, s, vh = oj.svd(m)
    assert_orthogonal(u)
    assert_orthogonal(vh)
    assert (np.diff(s) <= 0).all() and (s >= 0).all()
    assert_close(s, scipy.linalg.svdvals(wide(m)), allowed)
    assert_close((wide(u) * wide(s)[:, None]) @ wide(vh), m, allowed)


def test_gradients_are_right_at_ties():
    def spectral(m):
        u, s, vh = oj.svd(m)
        return jnp.sum(oj.eigh(m).values ** 2) + s.sum() + jnp.sum(u[0] * vh[:, 1])

    expected = 3 * np.eye(2) + [[0, 0.5], [-0.5, 0]]
    assert_close(quick_jit(jax.grad(spectral))(jnp.eye(2)), expected, 16 * EPS)


@pytest.mark.parametrize(("n", "k", "dtype"), [(9, 5, "float32"), (5, 9, "complex64")])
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
    found = quick_jit(lambda a, d: jax.jvp(lambda a: oj.pinv(a, rtol=0.3), (a,), (d,))[1])(a, d)
    ahead, behind = (np.linalg.pinv(a + t * d, 0.3) for t in (1e-6, -1e-6))
    assert_close(found, (ahead - behind) / 2e-6, 1e-8)


def test_gradients_are_finite_at_exact_rank_loss():
    gradient = jax.grad(lambda m: 100 * (oj.pinv(m).sum() + sum(x.sum() for x in oj.qr(m))))
    assert np.isfinite(quick_jit(gradient)(np.float32([np.zeros((2, 2)), np.ones((2, 2))]))).all()


def test_least_squares_stay_thin():
    a = jax.ShapeDtypeStruct((30000, 50), "float32")
    gradient = jax.jit(jax.grad(lambda a: oj.lstsq(a, a[:, :2]).sum() + oj.pinv(a).sum()))
    assert "30000x30000" not in gradient.lower(a).as_text()


def test_procrustes_matches_scipy(rng):
    a, b = (gaussian(rng, (8, 5), "complex64") for _ in range(2))
    weights = rng.uniform(size=8)
    expected = scipy.linalg.orthogonal_procrustes(weights[:, None] * a, b)[0]
    assert_close(oj.procrustes(1e30 * a, 1e30 * b, weights=1e-30 * weights), expected, 64 * EPS)


@pytest.mark.parametrize("special", [False, True])
def test_flat_point_sets_get_an_orthogonal_minimizer(special, rng):
    a = with_spectrum(rng, 3, 3, [[3, 2, 0], [3, 0, 0], [0, 0, 0]])
    b = a @ rotation(rng, (3, 3, 3))
    q = oj.procrustes([*a, np.eye(3)], [*b, np.diag([3, 2, -1])], special=special)
    assert_orthogonal(q)
    assert_close(a @ wide(q[:3]), b, 32 * EPS)
    assert_close(q[3], np.eye(3) if special else svd_polar(np.diag([3, 2, -1])), 4 * EPS)
    assert not special or (np.linalg.det(q) > 0).all()


def test_wrong_arguments_are_named():
    for call, message in [
        (lambda: oj.qr(np.eye(2), mode="full"), "`mode`.*'full'"),
        (lambda: oj.lstsq(np.eye(3), np.eye(2)), r"`a` has shape \(3, 3\) and `b` has \(2, 2\)"),
        (lambda: oj.pinv(np.eye(2), rtol=-1), "`rtol`.*-1"),
        (lambda: oj.procrustes(np.eye(3), np.eye(3), weights=[1, 2]), r"`weights`.*\(2,\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
