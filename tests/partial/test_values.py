"""The partial factorizations against SciPy's dense routines."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.experimental.sparse import BCOO

import orthojax as oj
from tests.support.compare import EPS, H, assert_close, assert_orthogonal, eps, wide
from tests.support.marks import slow
from tests.support.matrices import gaussian, orthogonal, with_spectrum

# Arrays of this size take the iteration.
N, K = 200, 4
LINE = np.linspace(1, 0, N)
SPECTRA = {
    "even": LINE,
    "decaying": 1 / np.arange(1, N + 1),
    "steep": np.geomspace(1, 1e-100, N),
    "multiplets inside and across the cut": np.r_[1, 0.9, 0.9, [0.8] * 3, 0.7 * LINE[6:]],
    "a multiplet longer than the block": np.r_[[1] * 30, 0.99 * LINE[:-30]],
    "an outlier": np.r_[1e3, LINE[:-1]],
    "identity": np.ones(N),
    "rank two": np.r_[1, 0.5, np.zeros(N - 2)],
    "zero": np.zeros(N),
    "huge": 1e30 * LINE,
    "tiny": 1e-30 * LINE,
}


def hermitian(rng, values, dtype="float32"):
    q = orthogonal(rng, (len(values),) * 2, dtype)
    return (q * values @ H(q)).astype(dtype)


def assert_signs(vectors):
    """The first of the entries that are largest to three digits is real and positive."""
    squares = abs(wide(vectors)) ** 2
    largest = np.take_along_axis(
        wide(vectors), (squares >= 0.999 * squares.max(0)).argmax(0)[None], 0
    )
    assert_close(largest, abs(largest), 8 * eps(vectors.dtype) * abs(largest).max())


def assert_eigenpairs(found, a, b=None, smallest=False):
    k, rounding = len(found.values), eps(found.values.dtype)
    a, b = (wide(a) + H(wide(a))) / 2, np.eye(len(a)) if b is None else wide(b)
    exact = scipy.linalg.eigh(a, b, eigvals_only=True)[:: 1 if smallest else -1][:k]
    values, v = wide(found.values), wide(found.vectors)
    size, lengths = (
        np.linalg.norm(a, 2) + abs(exact) * np.linalg.norm(b, 2),
        np.linalg.norm(v, axis=0),
    )
    assert found.converged
    assert_close(values, exact, 16 * rounding * size * lengths**2)
    assert_close((a @ v - b @ v * values).T, 0 * v.T, 32 * rounding * size * lengths)
    assert_close(H(v) @ b @ v, np.eye(k), 32 * rounding * np.linalg.cond(b))
    assert_signs(found.vectors)


def assert_triplets(found, m):
    u, s, vh, m = map(wide, (*found[:3], m))
    exact = scipy.linalg.svdvals(m)[: len(s)]
    allowed = 16 * eps(found.s.dtype) * exact[0]
    assert found.converged
    assert_close(s, exact, allowed)
    assert_close(m @ H(vh), u * s, allowed)
    assert_close(H(u) @ m, s[:, None] * vh, allowed)
    assert_orthogonal(found.u), assert_orthogonal(found.vh)
    assert_signs(found.u if len(m) < m.shape[1] else H(found.vh))


@pytest.mark.both_paths
@pytest.mark.parametrize(
    ("dtype", "smallest"), [("float32", False), *slow(("complex64", True), ("float64", True))]
)
def test_eigenpairs_of_hard_spectra(dtype, smallest, rng):
    with jax.enable_x64(dtype == "float64"):
        for values in (*SPECTRA.values(), 2 * LINE - 1.9, LINE - 2):
            a = hermitian(rng, -values if smallest else values, dtype)
            found = oj.partial_eigh(a, K, smallest=smallest)
            assert_eigenpairs(found, a, smallest=smallest)
            assert_orthogonal(found.vectors)


@pytest.mark.both_paths
@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        ((N, 230), "float32"),
        *slow(((230, N), "complex64"), ((N, 230), "complex128"), ((N, N), "float64")),
    ],
)
def test_triplets_of_hard_spectra(shape, dtype, rng):
    with jax.enable_x64(eps(dtype) < EPS):
        for values in SPECTRA.values():
            m = with_spectrum(rng, *shape, values, dtype).astype(dtype)
            assert_triplets(oj.partial_svd(m, K), m)


def test_matrices_of_equal_entries_and_diagonal_ones():
    for a in np.float32([np.ones((N, N)), np.diag(np.arange(N) % 7), np.eye(N, k=1)]):
        assert_eigenpairs(oj.partial_eigh(a, K), a)


@pytest.mark.parametrize("tol", [None, *slow(1e-2)])
def test_no_guess_misleads(tol, rng):
    a = hermitian(rng, np.r_[1, 0.9, 0.8, 0.7, 0.6, 0.1 * LINE[5:]])
    v = np.linalg.eigh(wide(a))[1][:, ::-1]
    lesser = [v[:, 1:5], v[:, [0, 1, 2, 4]], v[:, -4:], v[:, [4] * 4]]
    for guess in np.float32([*lesser, 1e38 * v[:, :4], 1e-38 * v[:, :4], np.ones((N, K))]):
        found = oj.partial_eigh(a, guess, tol=tol)
        assert found.converged
        assert_close(found.values, [1, 0.9, 0.8, 0.7], tol or 16 * EPS)


def test_a_search_that_ends_early_says_so_and_is_orthogonal(rng):
    a = hermitian(rng, LINE)
    found = oj.partial_eigh(a, K, max_steps=1)
    assert not found.converged and found.steps == 1
    assert_orthogonal(found.vectors)
    a[7, 3] = np.inf
    found = oj.partial_eigh(a, K)
    assert not found.converged and np.isnan(found.values).all() and np.isnan(found.vectors).all()


@pytest.mark.slow
@pytest.mark.parametrize("n", [12, N])
@pytest.mark.parametrize("dtype", ["float32", "complex64"])
def test_a_generalized_problem(n, dtype, rng):
    a = gaussian(rng, (n, n), dtype).astype(dtype)
    for scale in (1, 1e-15):
        b = hermitian(rng, scale * np.linspace(1, 3, n), dtype)
        assert_eigenpairs(oj.partial_eigh(a, K, b=b), a, b)
    found = oj.partial_eigh(a, K, b=-b)
    assert not found.converged and np.isnan(found.values).all()


@pytest.mark.slow
def test_light_and_heavy_masses_hide_nothing(rng):
    chain, q = 2 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1), orthogonal(rng, (N, N))

    def light(c):
        return np.diag(np.r_[5 * c, 2 - LINE[1:]]), np.diag(np.r_[c, np.ones(N - 1)])

    heavy = [(chain, np.diag(np.r_[c, np.ones(N - 1)])) for c in (1e4, 1e8)]
    graded = chain, np.diag(np.geomspace(1, 1e-6, N))
    units = np.r_[1e4, np.ones(N - 1)]
    rescaled = chain * units * units[:, None], np.diag(units**2)
    for a, b in np.float32([light(1e-6), *heavy, graded, rescaled]):
        found, exact = oj.partial_eigh(a, K, b=b), scipy.linalg.eigh(wide(a), wide(b))[0][::-1][:K]
        assert found.converged
        assert_close(found.values, exact, 32 * EPS * exact[0])
    a, b = np.float32(q @ light(1e-4) @ q.T)
    assert_close(oj.partial_eigh(a, K, b=b).values[0], 5, 32 * EPS / 1e-4)
    assert np.isnan(oj.partial_eigh(a, K, b=np.float32(light(-1)[1])).values).all()


@pytest.mark.slow
def test_a_small_problem_keeps_its_digits_beside_an_ill_conditioned_b(rng):
    a, b = hermitian(rng, np.linspace(1, 2, 12)), hermitian(rng, np.geomspace(1, 1e-4, 12))
    assert_eigenpairs(oj.partial_eigh(a, K, b=b, smallest=True), a, b, smallest=True)


@pytest.mark.slow
@pytest.mark.parametrize("n", [20, 60])
def test_sparse_matrices_and_functions(n, rng):
    m = gaussian(rng, (n, n + 5), "complex64").astype("complex64") * (rng.random((n, n + 5)) < 0.2)
    # The second has padding.
    a, sparse = BCOO.fromdense(m[:, :n]), BCOO.fromdense(m, nse=m.size // 2)
    assert_eigenpairs(oj.partial_eigh(a, K), m[:, :n])
    assert_triplets(oj.partial_svd(sparse, K), m)
    assert_triplets(oj.partial_svd(lambda x: m @ x, np.zeros((K, n + 5), "complex64")), m)


@pytest.mark.slow
@pytest.mark.parametrize("k", [2, 3])
def test_a_small_matrix_has_the_factors_of_the_whole_routines(k, rng):
    m = np.float32(gaussian(rng, (2, 3, 5)))
    (u, s, vh), found = oj.svd(m), oj.partial_svd(m, k)
    for actual, expected in zip(found, (u[..., :k], s[:, :k], vh[:, :k], [0, 0]), strict=False):
        assert_close(actual, expected, 1e-5)


def test_a_function_gives_the_result_for_what_it_closes_over_now():
    held = {}

    def a(x):
        return held["weights"] * x

    for top in (1.0, 2.0):
        held["weights"] = jnp.linspace(0, top, 6)[:, None]
        assert_close(oj.partial_eigh(a, np.zeros((6, 1), "f")).values, [top], 1e-6)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: oj.partial_eigh(lambda x: x, 3), ValueError, r"Pass jnp.zeros\(\(n, 3\)\)"),
        (lambda: oj.partial_svd(lambda x: x, 3), ValueError, r"Pass jnp.zeros\(\(3, n\)\)"),
        (lambda: oj.partial_eigh(np.eye(3), 4), ValueError, "at most 3 vectors"),
        (lambda: oj.partial_svd(np.eye(2, 5), 3), ValueError, "at most 2 vectors"),
        (lambda: oj.partial_eigh(np.eye(3, 4), 1), ValueError, "square"),
        (lambda: oj.partial_eigh(np.eye(3), 1, b=np.eye(4)), ValueError, "4 for `b`"),
        (lambda: oj.partial_svd(np.eye(5), np.ones((5, 2))), ValueError, "vectors as rows"),
        (lambda: oj.partial_eigh(lambda x: x[1:], np.eye(5, 2)), ValueError, r"returned \(4, 2\)"),
        (lambda: oj.partial_eigh(jnp.complex64, np.eye(5, 2)), TypeError, "complex `start`"),
        (lambda: oj.partial_eigh(np.eye(3), 1, precondition=np.eye(3)), TypeError, "a function"),
        (lambda: oj.partial_eigh(np.eye(3), 1, tol=-1), ValueError, "`tol`"),
        (lambda: oj.partial_svd(BCOO.fromdense(np.ones((2, 3, 3))), 1), ValueError, "n_batch=1"),
    ],
)
def test_wrong_arguments_say_what_to_pass(call, error, message):
    with pytest.raises(error, match=message):
        call()
