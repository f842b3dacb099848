"""eigh and svd."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import orthojax as oj
from tests.support.compare import EPS, H, assert_close, assert_orthogonal, bound, wide
from tests.support.marks import slow
from tests.support.matrices import at_all_scales, embed, gaussian, orthogonal, with_spectrum


@pytest.mark.both_paths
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


@pytest.mark.both_paths
@pytest.mark.parametrize(
    ("n", "k", "dtype"),
    [(3, 3, "float32"), *slow((5, 9, "complex64"), (16, 16, "float32")), (70, 17, "float32")],
)
def test_svd_matches_lapack_in_float64(n, k, dtype, rng):
    m, allowed = at_all_scales(rng, n, k, dtype)
    u, s, vh = oj.svd(m)
    assert_orthogonal(u)
    assert_orthogonal(vh)
    assert (np.diff(s) <= 0).all() and (s >= 0).all()
    assert_close(s, scipy.linalg.svdvals(wide(m)), allowed)
    assert_close((wide(u) * wide(s)[:, None]) @ wide(vh), m, allowed)


@pytest.mark.slow
@pytest.mark.parametrize("n", [4, 6])
def test_jacobi_converges_where_every_eigenvalue_is_double(n, rng, x64):
    half = gaussian(rng, (2000, n // 2, n // 2))
    order = np.eye(n)[np.argsort(rng.random((2000, n)))]
    h = order @ np.kron(half + half.mT, np.eye(2)) @ order.mT + 1e-16 * gaussian(rng, order.shape)
    h = (h + h.mT) / np.linalg.norm(h + h.mT, 2, axis=(1, 2), keepdims=True)
    values, vectors = map(wide, oj.eigh(h))
    assert_close(h @ vectors, vectors * values[:, None], bound(n, "float64"))


def test_gradients_of_an_invariant_loss_are_correct_at_ties():
    def spectral(m):
        u, s, vh = oj.svd(m, invariant=True)
        return jnp.sum(oj.eigh(m).values ** 2) + s.sum() + jnp.sum(u[0] * vh[:, 1])

    expected = 3 * np.eye(2) + [[0, 0.5], [-0.5, 0]]
    assert_close(jax.jit(jax.grad(spectral))(jnp.eye(2)), expected, 16 * EPS)


@pytest.mark.parametrize("n", [3, *slow(6)])
def test_small_values_do_not_tie_beside_a_large_one(n):
    m = np.float32(np.diag([1, 2, *(2e6 * np.arange(1, n - 1))]))
    expected = embed([[0, 0.5], [0.5, 0]], n)
    assert_close(jax.jit(jax.grad(lambda s: oj.eigh(s).vectors[0, 1]))(m), expected, 4 * EPS)
    # The right vector of 2 is an eigenvector of mᵀm, whose entry (0, 1) is m₀₁ + 2·m₁₀.
    expected = embed([[0, 1 / 3], [2 / 3, 0]], n)
    assert_close(jax.jit(jax.grad(lambda m: oj.svd(m).vh[-2, 0]))(m), expected, 4 * EPS)


def test_small_eigenvalues_get_their_vectors():
    s = np.float32([[1, 0.01, 0], [0.01, 2, 0], [0, 0, 2e6]])
    assert_close(abs(oj.eigh(s).vectors), abs(np.linalg.eigh(wide(s))[1]), 4 * EPS)


@pytest.mark.both_paths
@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "k", "dtype"),
    [
        (3, 3, "float32"),
        (3, 3, "complex128"),
        (3, 2, "complex64"),
        (2, 2, "float64"),
        (3, 1, "float32"),
    ],
)
def test_jacobis_sweeps_are_enough_for_hard_small_matrices(n, k, dtype, rng, x64):
    small = np.finfo(dtype).eps ** rng.uniform(0, 1.2, (5000, k))
    small[:, 0] = 1
    graded = gaussian(rng, (5000, n, k), dtype) * small[:, None]
    spectra = with_spectrum(rng, n, k, np.concatenate([small, 1 + small]), dtype)
    m = np.concatenate([graded, spectra, rng.integers(-2, 3, graded.shape)]).astype(dtype)
    allowed = bound(n, dtype) * np.linalg.norm(wide(m), 2, axis=(1, 2))
    u, s, vh = oj.svd(m)
    assert_orthogonal(u)
    assert (np.diff(s) <= 0).all()
    assert_close((wide(u) * wide(s)[:, None]) @ wide(vh), m, allowed)
    values, vectors = map(wide, oj.eigh(h := H(m) @ m))
    assert_close(h @ vectors, vectors * values[:, None], allowed**2 / bound(n, dtype))


@pytest.mark.parametrize("dtype", ["float32", pytest.param("complex64", marks=pytest.mark.slow)])
def test_a_small_singular_value_costs_its_right_vector_no_digits(dtype, rng):
    m = with_spectrum(rng, 3, 3, np.tile([1, 0.5, 3e-5], (8, 1)), dtype).astype(dtype)
    dm = gaussian(rng, m.shape, dtype).astype(dtype)

    def projector(svd, m):
        last = svd(m)[2][:, -1:]
        return last.conj().mT * last

    ahead, behind = (projector(np.linalg.svd, wide(m) + t * wide(dm)) for t in (1e-6, -1e-6))
    found = jax.jit(lambda m, dm: jax.jvp(lambda m: projector(oj.svd, m), (m,), (dm,))[1])(m, dm)
    assert_close(found, (ahead - behind) / 2e-6, 1e-5)
