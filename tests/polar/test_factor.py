"""nearest_orthogonal and polar."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import orthojax as oj
from tests.support.compare import (
    EPS,
    assert_close,
    assert_orthogonal,
    assert_polar_factor,
    eps,
    wide,
)
from tests.support.marks import slow
from tests.support.matrices import J, embed, gaussian, hard_cases, pivot_growth, with_spectrum
from tests.support.references import graded_polar, svd_polar

METHODS = ["auto", "svd", "newton", "newton_schulz", "babylonian"]


@pytest.mark.both_paths
@pytest.mark.parametrize(
    ("method", "n", "k", "dtype"),
    [
        *(("auto", n, n, "float32") for n in (2, 3, 4, 17)),
        ("auto", 40, 5, "complex64"),
        *slow(
            *(("auto", n, n, "float32") for n in (1, 8, 9, 16, 64, 192)),
            ("auto", 3, 3, "float64"),
            ("auto", 7, 1, "float32"),
            ("auto", 4, 6, "complex128"),
            ("svd", 3, 5, "complex64"),
            ("newton", 5, 5, "complex64"),
            ("newton", 33, 33, "float32"),
            ("newton", 9, 4, "float32"),
            ("babylonian", 9, 4, "complex64"),
        ),
    ],
)
def test_backward_stable_from_orthogonal_to_singular_at_any_scale(method, n, k, dtype, rng):
    m = hard_cases(rng, n, k, dtype)
    with jax.enable_x64(eps(dtype) < EPS):
        for scale in (1, 1e-30, 1e30):
            q = np.asarray(oj.nearest_orthogonal(m * scale, method=method))
            assert_polar_factor(q, m)
            assert_close(q[:4], svd_polar(m[:4]), 40 * eps(dtype))
            assert_close(q[13], np.eye(n, k), 4 * eps(dtype))
        for one in m:
            alike = np.broadcast_to(one, m.shape)
            assert_polar_factor(oj.nearest_orthogonal(alike, method=method), alike)


@pytest.mark.both_paths
@pytest.mark.parametrize(
    ("n", "dtype"), [(3, "complex64"), *slow((2, "complex128"), (8, "float32"))]
)
def test_small_graded_matrices_have_a_backward_error_of_a_few_roundings(n, dtype, rng, x64):
    grades = eps(dtype) ** rng.uniform(0, 1.2, (5000, 1, n))
    grades[..., 0] = 1
    m = (gaussian(rng, (5000, n, n), dtype) * grades).astype(dtype)
    s = wide(oj.nearest_orthogonal(m)).conj().mT @ wide(m)
    skew = abs(s - s.conj().mT).max((1, 2)) / 2
    roundings = skew / np.linalg.norm(wide(m), 2, axis=(1, 2)) / eps(dtype)
    assert roundings.mean() < 1.5 and roundings.max() < 10


def test_the_closed_form_keeps_the_sign_of_a_small_second_singular_value(rng):
    second = np.geomspace(1e-7, 1e-2, 2000)
    m = np.float32(with_spectrum(rng, 3, 3, np.stack([second**0, second, 0 * second], -1)))
    assert_polar_factor(oj.nearest_orthogonal(m), m)


@pytest.mark.parametrize("method", METHODS)
def test_known_value_and_prompt_nan(method):
    m = [[[3, 1], [7, 5]], [[1, np.inf], [1, 1]], [[1, 0], [0, 1]]]
    q = np.asarray(oj.nearest_orthogonal(m, method=method))
    assert_close(q[::2], [[[0.8, -0.6], [0.6, 0.8]], np.eye(2)], 8 * EPS)
    assert_close(np.linalg.norm(q[0] - m[0]), 8.12404, 1e-5)
    assert np.isnan(q[1]).all()


@pytest.mark.parametrize("n", [3, 16])
def test_exact_zeros_are_completed(n):
    m = np.broadcast_to(np.float32(embed(np.diag([2, 1, 0]), n)), (16, n, n))
    assert_polar_factor(oj.nearest_orthogonal(m), m)


@pytest.mark.parametrize("n", [2, 3, *slow(1, 4, 8, 9, 33)])
@pytest.mark.slow
def test_special_gives_the_nearest_rotation(n, rng):
    mirror = np.diag([1.0] * (n - 1) + [-1.0])
    m = np.float32([*hard_cases(rng, n, n, "float32"), mirror, *gaussian(rng, (8, n, n))])
    q = oj.nearest_orthogonal(m, special=True)
    assert_orthogonal(q)
    assert (np.linalg.det(q) > 0).all()
    values = np.linalg.svd(wide(m), compute_uv=False)
    best = values.sum(-1) - 2 * values[:, -1] * (np.linalg.det(wide(m)) < 0)
    assert_close(np.sum(wide(q) * m, (1, 2)), best, 16 * EPS * values.sum(-1))


@pytest.mark.slow
def test_special_at_rank_two_is_the_identity_with_a_finite_gradient():
    m = np.float32(np.diag([2, 1, 0]))
    q, backward = jax.vjp(lambda m: oj.nearest_orthogonal(m, special=True), m)
    assert_close(q, np.eye(3), 2 * EPS)
    expected = [[0, 1 / 3, 0], [-1 / 3, 0, 1], [0, -1, 0]]
    assert_close(backward(np.eye(3, k=1, dtype="float32"))[0], expected, 4 * EPS)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_gradient_at_the_identity(mode):
    gradient = jax.jit(mode(lambda m: oj.nearest_orthogonal(m)[0, 1]))(np.eye(3, dtype="float32"))
    assert_close(gradient, [[0, 0.5, 0], [-0.5, 0, 0], [0, 0, 0]], 2 * EPS)


@pytest.mark.both_paths
@pytest.mark.parametrize(
    ("n", "k"), [(3, 3), (12, 12), pytest.param(192, 192, marks=pytest.mark.slow), (9, 4)]
)
@pytest.mark.slow
def test_gradient_matches_a_sylvester_solve_at_any_conditioning_and_scale(n, k, rng):
    gradient = jax.jit(lambda m, w: jax.vjp(oj.nearest_orthogonal, m)[1](w)[0])
    w = np.float32(gaussian(rng, (n, k)))
    ties = [np.ones(k), np.r_[2, 2, np.ones(k - 2)]]
    # A real square matrix has a derivative at rank n − 1 too: only sums of two values count.
    ties += [np.r_[np.linspace(2, 1, k - 1), 1e-5]] * (n == k)
    for values in ties + [np.geomspace(1, 1 / c, k) for c in (1.01, 1.1, 10, 1e3)]:
        m = np.float32(with_spectrum(rng, n, k, values))
        q, h = scipy.linalg.polar(wide(m))
        omega = scipy.linalg.solve_sylvester(h, h, q.T @ w - w.T @ q)
        expected = q @ omega + (w - q @ q.T @ w) @ np.linalg.inv(h)
        allowed = 24 * EPS * values.max() / values[-2 if n == k else -1] * abs(expected).max()
        for scale in (1, 1e-30, 1e30):
            assert_close(wide(gradient(m * scale, w)) * scale, expected, allowed)
    for singular in hard_cases(rng, n, k, "float32")[7:14]:
        assert np.isfinite(gradient(singular, w)).all()


@pytest.mark.parametrize("side", ["right", "left"])
@pytest.mark.parametrize("shape", [(4, 2), (2, 4)])
@pytest.mark.slow
def test_polar_matches_scipy(side, shape, rng):
    m = gaussian(rng, shape, "complex64").astype("complex64")
    result = jax.jit(lambda m: oj.polar(m, side=side))(m)
    q, s = scipy.linalg.polar(wide(m), side)
    assert_close(result.q, q, 16 * EPS)
    assert_close(result.s, s, 32 * EPS)


@given(
    st.sampled_from([2, 3, 4]).flatmap(
        lambda n: arrays(np.int8, (16, n, n), elements=st.integers(-2, 2))
    )
)
@pytest.mark.slow
def test_every_small_integer_matrix_has_a_polar_factor(m):
    assert_polar_factor(oj.nearest_orthogonal(np.float32(m)), m)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: oj.nearest_orthogonal(m, method="qr"), "`method`.*'newton'.*got 'qr'"),
        (lambda m: oj.nearest_orthogonal(m, special=True), r"square.*\(3, 2\)"),
        (lambda m: oj.nearest_orthogonal(m, special="yes"), "`special`.*got 'yes'"),
        (lambda m: oj.polar(m, side="top"), "`side`.*got 'top'"),
        (lambda m: oj.is_orthogonal(m, atol=-1), "`atol`.*got -1"),
    ],
)
def test_wrong_options_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(np.ones((3, 2)))


@pytest.mark.slow
def test_a_thin_problem_stays_thin():
    m = jax.ShapeDtypeStruct((30000, 50), "float32")

    def program(key, m):
        return jax.grad(lambda m: jnp.sum(oj.nearest_orthogonal(m) * oj.haar(key, m.shape)))(m)

    compiled = jax.jit(program).lower(jax.random.key(0), m).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 40 * 4 * m.size


@pytest.mark.both_paths
@pytest.mark.parametrize(
    ("n", "below", "method"), [(192, 0.15, "auto"), *slow((32, 0.9, "newton"))]
)
def test_growing_pivots_do_not_mislead(n, below, method):
    m = np.float32(pivot_growth(n, below))
    assert_close(oj.nearest_orthogonal(m, method=method), svd_polar(m), 1e-5)


def test_the_closed_form_keeps_the_derivative_of_small_exact_singular_values():
    gradient = jax.jit(jax.grad(lambda m: oj.nearest_orthogonal(m)[0, 1]))
    assert_close(gradient(np.float32(np.diag([1, 2, 2e8]))), embed(J(-1 / 3), 3), 8 * EPS)


@pytest.mark.parametrize(("n", "k"), [(4, 4), *slow((6, 4))])
def test_the_positive_factor_is_lipschitz_at_exactly_zero_columns(n, k, rng):
    """Its constant in the Frobenius norm is √2 (Araki and Yamagami, 1981)."""
    m = np.float32(rng.integers(-1, 2, (4096, n, 2)) @ rng.integers(-1, 2, (4096, 2, k)))
    m[::2, :, :2] = 0
    dm = np.float32(gaussian(rng, m.shape))
    ds = jax.jit(lambda m, dm: jax.jvp(oj.polar, (m,), (dm,))[1].s)(m, dm)
    assert (np.linalg.norm(ds, axis=(1, 2)) <= 2**0.5 * np.linalg.norm(dm, axis=(1, 2))).all()


@jax.jit
def pulled_back(m, w):
    """The gradients of ⟨q, w⟩, and those through q alone of the nuclear norm and of ‖q − m‖²/2."""
    q, pull = jax.vjp(oj.nearest_orthogonal, m)
    return jax.vmap(pull)(jnp.stack([w, m, q - m]))[0]


@pytest.mark.both_paths
@pytest.mark.parametrize(("count", "n"), [(1, 4), *slow((1, 8), (8, 8))])
def test_one_tiny_singular_value_costs_a_real_gradient_no_digits(count, n, rng):
    @jax.jit
    def gradient(m, w):
        return jax.vjp(oj.nearest_orthogonal, m)[1](w)[0]

    for least in np.geomspace(1e-6, 1e-4, 20):
        m = np.float32(with_spectrum(rng, n, n, [np.r_[np.linspace(1, 0.5, n - 1), least]] * count))
        w = np.float32(gaussian(rng, m.shape))
        expected = [graded_polar(x, y)[1] for x, y in zip(m, w, strict=True)]
        found = gradient(m, w) if count > 1 else gradient(m[0], w[0])[None]
        assert_close(found, expected, 24 * EPS * np.abs(expected).max())


@pytest.mark.both_paths
@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "n", "k"), [(8, 8, 8), (8, 3, 3), (1, 40, 40), (8, 9, 5), (1, 192, 192)]
)
def test_short_columns_keep_their_derivative_and_magnify_no_rounding(count, n, k, rng):
    tails = [np.r_[[1] * (k - 2), short, short] for short in (1e-5, 1e-7)]
    for lengths in [*tails, np.geomspace(1, 1e-8, k)]:
        m = with_spectrum(rng, n, k, [np.linspace(1, 0.3, k)] * count) * rng.permutation(lengths)
        m, w = np.float32(m), np.float32(gaussian(rng, m.shape))
        found, *blind = pulled_back(m, w)
        expected = np.array([graded_polar(x, y)[1] for x, y in zip(m, w, strict=True)])
        # A column counts as short from 2⁻¹⁰ of the longest.
        assert_close(found, expected, 2**11 * EPS * abs(expected).max((1, 2)))
        assert_close(blind, np.zeros((2, *m.shape)), 2**11 * EPS)
