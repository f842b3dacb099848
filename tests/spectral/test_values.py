"""The values of the matrix functions, and their refusals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import orthojax as oj
from orthojax import spectral
from tests.support.compare import EPS, H, assert_close, bound, wide
from tests.support.marks import slow
from tests.support.matrices import gaussian, orthogonal, with_spectrum


def hermitian(rng, values, dtype="float32"):
    v = orthogonal(rng, (*np.shape(values), np.shape(values)[-1]), dtype)
    return ((v * np.asarray(values)[..., None, :]) @ H(v)).astype(dtype)


@pytest.mark.both_paths
@pytest.mark.parametrize(("n", "dtype"), [(3, "float32"), *slow((6, "complex64"), (70, "float32"))])
def test_functions_of_eigenvalues_match_scipy(n, dtype, rng):
    h = hermitian(rng, [np.linspace(0.5, 2, n), np.ones(n)], dtype)
    skew = gaussian(rng, h.shape, dtype).astype(dtype) / 8
    allowed = 8 * bound(n, dtype)
    given = h + skew - H(skew)
    assert_close(spectral.map_eigenvalues(jnp.exp, given), scipy.linalg.expm(wide(h)), allowed)
    assert_close(spectral.log(given), scipy.linalg.logm(wide(h)), allowed)
    roots = [scipy.linalg.sqrtm(wide(h[0])), np.linalg.inv(wide(h[1]))]
    assert_close(spectral.power(given, np.array([0.5, -1])), roots, allowed)
    top = np.linalg.eigh(wide(h[0]))[1][:, -2:]
    assert_close(spectral.projector(given, 2)[0], top @ H(top), n * allowed)


@pytest.mark.both_paths
@pytest.mark.parametrize(
    ("n", "k", "dtype"), [(3, 2, "float32"), *slow((4, 7, "complex64"), (40, 33, "float32"))]
)
def test_functions_of_singular_values_match_numpy(n, k, dtype, rng):
    m = with_spectrum(rng, n, k, np.r_[1, np.linspace(0.5, 0, min(n, k) - 1)], dtype).astype(dtype)
    u, s, vh = np.linalg.svd(wide(m), full_matrices=False)
    assert_close(
        spectral.map_singular_values(jnp.sin, m), (u * np.sin(s)) @ vh, 2 * bound(n, dtype)
    )
    assert_close(spectral.truncate(m, 1), u[:, :1] @ vh[:1], 2 * bound(n, dtype))
    assert not spectral.truncate(m, 0).any() and (spectral.truncate(m, min(n, k)) == m).all()


def test_a_power_counts_rounding_as_zero_and_refuses_what_is_negative(rng):
    singular = hermitian(rng, np.tile([0, 1, 4], (50, 1)))
    h = np.concatenate([singular, hermitian(rng, [[-1e-3, 1, 4]]), [np.diag([1e-12, 1, 4])]])
    root, inverse, log = (
        np.asarray(x)
        for x in (
            *(spectral.power(np.float32(h), p) for p in (0.5, -0.5)),
            spectral.log(np.float32(h)),
        )
    )
    assert_close(np.linalg.eigvalsh(wide(root[:50])), np.tile([0, 1, 2], (50, 1)), 32 * EPS)
    assert np.isnan(root[50]).all() and np.isnan(inverse[:51]).all() and np.isnan(log[:51]).all()
    # A small eigenvalue that is exact is no rounding error.
    assert_close(np.diag(inverse[51]) / [1e6, 1, 0.5], np.ones(3), 4 * EPS)


@pytest.mark.both_paths
@pytest.mark.parametrize("n", [3, *slow(1, 2, 6)])
def test_special_factors_are_rotations(n, rng):
    m = np.float32(gaussian(rng, (16, n, n)))
    u, s, vh = map(wide, oj.svd(m, special=True))
    allowed = 8 * bound(n, "float32")
    assert_close(np.linalg.det([u, vh]), np.ones((2, 16)), allowed)
    assert_close((u * s[:, None]) @ vh, m, allowed)
    assert_close(abs(s), scipy.linalg.svdvals(wide(m)), allowed)
    assert (s[:, :-1] > 0).all() and (np.sign(s[:, -1]) == np.sign(np.linalg.det(m))).all()
    condition = 1 / (s[:, -2] + s[:, -1]) if n > 1 else 1
    q, h = oj.polar(m, special=True)
    assert_close(q, u @ vh, allowed * (1 + condition))
    assert_close(wide(q) @ wide(h), m, allowed)
    found = spectral.map_singular_values(jnp.exp, m / 4, special=True)
    assert_close(found, (u * np.exp(s / 4)[:, None]) @ vh, allowed * (1 + condition))


def test_f_may_hold_arrays_for_each_matrix_and_be_a_pytree():
    h, factors = np.float32([np.eye(2), 3 * np.eye(2)]), np.float32([[2], [5]])
    for scale in (1, 2):
        f = jax.tree_util.Partial(lambda factors, x: factors * x, scale * factors)
        assert_close(spectral.map_eigenvalues(f, h), scale * factors[..., None] * h, 32 * EPS)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda h: spectral.map_eigenvalues(h, jnp.exp), TypeError, "`h`|`f`"),
        (lambda h: spectral.map_eigenvalues(lambda x: x[:1], h), ValueError, "elementwise"),
        (lambda h: spectral.map_eigenvalues(lambda x: jax.lax.complex(x, x), h), TypeError, "real"),
        (lambda h: spectral.projector(h, 3), ValueError, "`k` to be at most 2"),
        (lambda h: spectral.truncate(h, -1), ValueError, "`k`"),
        (lambda h: spectral.power(h, 1j), TypeError, "`p`"),
        (lambda h: oj.svd(h[:1], special=True), ValueError, "square"),
    ],
)
def test_wrong_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call(np.eye(2))


def test_f_is_read_again_at_each_call():
    def shrink(s):
        return jnp.maximum(s - tau, 0)

    for tau in (0.5, 1.5, jnp.float32(1), jnp.float32(0.25)):
        found = spectral.map_singular_values(shrink, np.diag(np.float32([3, 2])))
        assert_close(found, np.diag([3 - tau, 2 - tau]), 8 * EPS)


@pytest.mark.slow
def test_a_root_keeps_the_small_eigenvalues_that_have_digits(rng):
    def root(h, p, eigh):
        values, vectors = map(np.asarray, eigh(h))
        return (vectors * np.maximum(values, 0)[:, None] ** p) @ vectors.mT

    def mean(a, b, power):
        inverse = np.asarray(power(a, -0.5))
        return np.asarray(power(a, 0.5)) @ power(inverse @ b @ inverse, 0.5) @ power(a, 0.5)

    a, b = hermitian(rng, np.tile(np.geomspace(1, 1e-4, 8), (2, 100, 1)))
    exact = mean(wide(a), wide(b), lambda h, p: root(h, p, np.linalg.eigh))
    ours, plain = (
        np.linalg.norm(mean(a, b, power) - exact, axis=(1, 2)) / np.linalg.norm(exact, axis=(1, 2))
        for power in (spectral.power, lambda h, p: root(h, p, jnp.linalg.eigh))
    )
    assert ours.max() <= plain.max() and ours.mean() <= plain.mean()


@pytest.mark.parametrize("dtype", ["bfloat16", *slow("float16")])
def test_rounding_is_that_of_the_dtype_that_arrived(dtype, rng):
    x = gaussian(rng, (50, 8, 3))
    h = jnp.asarray(x @ x.mT, dtype)
    root = wide(spectral.power(h, 0.5))
    assert_close(root @ root, h, 2 * bound(8, dtype) * np.linalg.norm(wide(h), 2, axis=(1, 2)))


def test_rtol_gives_the_root_of_the_pseudoinverse(rng):
    h = hermitian(rng, [[0, 1, 4], [-1e-4, 1e-4, 4], [0, 0, 0], [-1, 1, 4]])
    root = wide(spectral.power(h, -0.5, rtol=1e-3))
    assert_close((root @ root)[:3], np.linalg.pinv(wide(h[:3]), 1e-3), 32 * EPS)
    assert np.isnan(root[3]).all()
