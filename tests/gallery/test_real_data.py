"""Graded, thin and repetitive input, in both precisions, and beside JAX's own routines."""

import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import orthojax as oj
from tests.support.compare import (
    EPS,
    H,
    assert_close,
    assert_orthogonal,
    bound,
    eps,
    wide,
)
from tests.support.gallery import gallery, mixed_and_alone, sizes, structured
from tests.support.matrices import gaussian, orthogonal, rotation, with_spectrum
from tests.support.references import nearest_rotation

pytestmark = [pytest.mark.slow, pytest.mark.both_paths, pytest.mark.usefixtures("x64")]

both_precisions = pytest.mark.parametrize("dtype", ["float32", "float64"])


def assert_orthogonal_in_long_double(q):
    """A sum of equal terms in float64 would be as far off as the results under test."""
    x = np.asarray(q, np.longdouble)
    assert abs(x.mT @ x - np.eye(x.shape[-1])).max() <= bound(x.shape[-2], q.dtype)


@pytest.mark.parametrize(
    ("n", "k", "dtype"),
    [
        *((n, 3, "float64") for n in (*sizes("sums"), *(2 * n for n in sizes("sums")))),
        *((n, k, dtype) for n, k in [(300, 20), (5003, 3)] for dtype in ("float32", "float64")),
        *((n, n, "float64") for n in (3, 8, 17)),
    ],
)
def test_factorizations_are_backward_stable(n, k, dtype, rng):
    m = np.array(structured(rng, n, k, dtype), dtype) if n > 1000 else gallery(rng, n, k, dtype)
    allowed = bound(n, dtype) * np.linalg.norm(wide(m), 2, axis=(1, 2))
    function = jax.jit(lambda m: (oj.qr(m), oj.svd(m), oj.nearest_orthogonal(m)))
    for (q, r), (u, s, vh), nearest in mixed_and_alone(function, m):
        for x in (q, u, vh, nearest):
            assert_orthogonal_in_long_double(x)
        assert_close(wide(q) @ wide(r), m, allowed)
        assert_close((wide(u) * wide(s)[:, None]) @ wide(vh), m, allowed)
        assert_close(wide(nearest) @ (H(wide(vh)) * wide(s)[:, None]) @ wide(vh), m, 2 * allowed)


@both_precisions
def test_a_frame_of_equal_entries_counts_as_orthogonal(dtype):
    signs = np.where(np.arange(5000) < 2500, 1, -1)
    assert oj.is_orthogonal((np.c_[signs**2, signs] / np.sqrt(5000)).astype(dtype))


@both_precisions
@pytest.mark.parametrize("n", [24, *sizes("large polar")])
def test_the_polar_gradient_with_a_cluster_of_small_singular_values(n, dtype, rng):
    @jax.jit
    def gradient(m, w):
        return jax.grad(lambda m: jnp.sum(oj.nearest_orthogonal(m) * w))(m)

    w, values = gaussian(rng, (n, n)).astype(dtype), np.linalg.svdvals(gaussian(rng, (n, n)))
    for depth in np.geomspace(1e-2, 1e-4 if dtype == "float32" else 1e-12, 9):
        values[-n // 14 :] = values[0] * depth * rng.uniform(1, 2, -(-n // 14))
        m = with_spectrum(rng, n, n, values).astype(dtype)
        u, s, vh = np.linalg.svd(wide(m))
        inside = u.T @ w @ vh.T
        expected = u @ ((inside - inside.T) / (s + np.c_[s])) @ vh
        error = np.linalg.norm(wide(gradient(m, w)) - expected) / np.linalg.norm(expected)
        assert error < 4 * eps(dtype) / depth


@pytest.mark.parametrize(
    ("rows", "degree", "unit"), [(82, 10, 1), (82, 7, 30), (12, 3, 1e4), (8, 7, 3)]
)
def test_a_polynomial_in_raw_powers_is_fitted_as_well_as_by_jax(rows, degree, unit):
    t = np.linspace(-9, -3, rows)
    a, y = np.c_[unit * t] ** np.arange(degree + 1), np.c_[np.sin(t)]
    with mpmath.workdps(100):
        exact, target = mpmath.matrix(a.tolist()), mpmath.matrix(y.tolist())
        exact = np.array(mpmath.lu_solve(exact.T * exact, exact.T * target).tolist(), float)
    # Columns of unit length give the condition number that a careful method meets.
    best = bound(rows, "float64") * np.linalg.cond(a / np.linalg.norm(a, axis=0))
    solve = functools.partial(oj.lstsq, rtol=0)
    orders = np.array([np.arange(degree + 1), np.arange(degree, -1, -1)])
    for found in mixed_and_alone(solve, a[:, orders].swapaxes(0, 1), np.array([y, y]), few=True):
        for x, order in zip(found, orders, strict=True):
            theirs = jnp.linalg.lstsq(a[:, order], y, rcond=0)[0]
            assert abs(x / exact[order] - 1).max() <= best
            assert abs(x / exact[order] - 1).max() <= max(
                abs(theirs / exact[order] - 1).max(), best / 16
            )


def thin_sets(rng, d, dtype):
    """Points along 1000 m, with less and less sideways noise, in random orientations."""
    widths = np.geomspace(10, 1e3 * eps(dtype) ** 0.8, 12)[:, None, None]
    line = np.broadcast_to(np.c_[np.linspace(0, 1000, 500)], (12, 500, 1))
    points = np.concatenate([line, widths * gaussian(rng, (12, 500, d - 1))], -1)
    return (points @ orthogonal(rng, (12, d, d))).astype(dtype), widths[:, 0, 0]


@pytest.mark.parametrize(
    ("d", "special", "dtype"),
    [(2, False, "float32"), (3, True, "float32"), (3, False, "float64"), (5, True, "float32")],
)
def test_a_thin_set_is_superposed_on_itself(d, special, dtype, rng):
    a = thin_sets(rng, d, dtype)[0]
    for fit in mixed_and_alone(lambda a: oj.superpose(a, a, special=special), a):
        assert_orthogonal(fit.rotation)
        assert fit.rmsd.max() < 1000 * 16 * eps(dtype)


def test_the_rotation_of_a_thin_set_and_its_derivative(rng):
    a, widths = (x[:6] for x in thin_sets(rng, 3, "float32"))
    b, direction = np.float32(a @ rotation(rng, (6, 3, 3))), np.float32(gaussian(rng, a.shape))
    function = functools.partial(oj.procrustes, special=True)
    q, change = jax.jit(lambda a, b, d: jax.jvp(lambda b: function(a, b), (b,), (d,)))(
        a, b, direction
    )
    step = 1e-2 * widths[:, None, None]
    here, ahead, behind = (
        nearest_rotation(wide(a).mT @ (b + t * wide(direction))) for t in (0, step, -step)
    )
    expected, share = (ahead - behind) / (2 * step), 8 * EPS * 1000 / widths
    assert_close(q, here, share)
    assert_close(change, expected, share * abs(expected).max((1, 2)))


def two_derivatives(function, x, direction):
    def slope(x):
        return jax.jvp(function, (x,), (direction,))[1]

    return jax.jit(lambda x: jax.jvp(slope, (x,), (direction,)))(x)


def two_differences(function, x, direction, step):
    ahead, here, behind = (function(wide(x) + t * wide(direction)) for t in (step, 0, -step))
    return (ahead - behind) / (2 * step), (ahead - 2 * here + behind) / step**2


def test_a_needle_has_two_derivatives_in_its_target(rng):
    a = np.float32(gaussian(rng, (16, 40, 3)) * [1, 1e-5, 1e-5] @ orthogonal(rng, (16, 3, 3)))
    b = np.float32(a @ np.linalg.pinv(np.linalg.qr(wide(a))[1]))
    direction = np.float32(gaussian(rng, a.shape) / 6)
    found = two_derivatives(lambda b: oj.procrustes(a, b, special=True), b, direction)
    exact = two_differences(lambda b: nearest_rotation(wide(a).mT @ b), b, direction, 1e-2)
    for x, y in zip(found, exact, strict=True):
        assert_close(x, y, 8 * EPS / 1e-5 * abs(y).max())


def test_a_complex_needle_has_one_derivative_in_its_weights(rng):
    points = gaussian(rng, (8, 6, 3), complex)
    a, b = (
        np.complex64(points * sides @ orthogonal(rng, (8, 3, 3), complex))
        for sides in ([1, 1e-5, 1e-5], [1, 1, 0.5])
    )
    weights, direction = np.float32(rng.uniform(0.5, 1, (2, 8, 6)))

    def exact(weights):
        u, _, vh = np.linalg.svd(H(wide(a)) * weights[:, None] @ wide(b))
        return u @ vh

    first, second = two_derivatives(lambda w: oj.procrustes(a, b, weights=w), weights, direction)
    assert_close(first, two_differences(exact, weights, direction, 1e-4)[0], 8 * EPS / 1e-5)
    assert np.isnan(second).all()


def test_the_distance_of_two_needles_has_two_derivatives(rng):
    a, b = np.float32(gaussian(rng, (2, 16, 9, 3)) * [1, 1e-4, 1e-4] @ rotation(rng, (2, 16, 3, 3)))
    direction = np.float32(gaussian(rng, a.shape))

    def least_square(a):
        a, c = (x - x.mean(1, keepdims=True) for x in (a, wide(b)))
        return np.mean(np.sum((a @ nearest_rotation(a.mT @ c) - c) ** 2, 2), 1)

    found = two_derivatives(lambda a: oj.superpose(a, b).rmsd ** 2, a, direction)
    exact = two_differences(least_square, a, direction, 1e-6)
    for x, y, share in zip(found, exact, (64 * EPS, 8 * EPS / 1e-4), strict=True):
        assert_close(x, y, share * abs(y).max())


@both_precisions
@pytest.mark.parametrize("d", [3, 4])
def test_weights_may_lie_far_apart(d, dtype, rng):
    a, turn = gaussian(rng, (9, 10, d)).astype(dtype), rotation(rng, (9, d, d))
    weights = np.ones((9, 10), dtype)
    weights[:, 0] = 10.0 ** np.arange(9)
    function = jax.jit(lambda a, b, weights: oj.procrustes(a, b, weights=weights))
    for q in mixed_and_alone(function, a, (a @ turn).astype(dtype), weights):
        assert_close(q, turn, 2 * bound(d, dtype) * 16)


@both_precisions
def test_a_column_that_is_a_difference_of_large_ones_is_dependent(dtype, rng):
    t = np.arange(1000) % 20
    a = np.array(
        [np.c_[t**0, 2000 + t, t], np.c_[t, t**0, 2000 + t], np.c_[t**0, 2000 + t, t * t]], dtype
    )
    angles = np.asarray(oj.grassmann.principal_angles(a, gaussian(rng, (1000, 3)).astype(dtype)))
    assert np.isnan(angles[:2]).all() and np.isfinite(angles[2]).all()


def test_the_factor_of_a_large_square_design_matrix_is_orthogonal():
    m = np.float32(np.c_[np.ones(300), np.eye(300)[:, 1:]])
    assert_orthogonal(oj.nearest_orthogonal(m, method="newton_schulz"))
