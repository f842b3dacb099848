"""Tangent vectors and retractions of frames."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import orthojax as oj
from tests.support.compare import EPS, H, assert_close, assert_orthogonal, bound, eps, wide
from tests.support.marks import slow
from tests.support.matrices import gaussian, orthogonal
from tests.support.references import (
    RETRACTIONS,
    SCALARS,
    by_definition,
    spectral,
    svd_polar,
    tangent,
)


def test_the_tangent_part_is_the_nearest_tangent_vector(rng):
    x, v = orthogonal(rng, (7, 3), "complex64"), gaussian(rng, (7, 3), "complex64")
    t = wide(oj.stiefel.project_tangent(np.complex64(x), np.complex64(v)))
    assert_close(H(x) @ t, -H(t) @ x, 16 * EPS)
    assert_close(v - t, x @ H(H(x) @ (v - t)), 16 * EPS)


@pytest.mark.both_paths
@pytest.mark.parametrize(
    ("method", "n", "k", "dtype"),
    [
        *((method, 256, 8, "float32") for method in RETRACTIONS),
        *slow(
            ("exp", 3, 3, "float32"),
            ("exp", 3, 4, "complex64"),
            ("cayley", 3, 3, "float32"),
            ("cayley", 1, 5, "complex128"),
            ("qr", 6, 6, "complex64"),
        ),
    ],
)
@pytest.mark.slow
def test_retractions_match_their_definitions(method, n, k, dtype, rng, x64):
    norms = np.array([0, 0.1, 1, 10, 10, 1e4])
    x, v = (make(rng, (6, max(n, k), min(n, k)), dtype) for make in (orthogonal, gaussian))
    v[4] = v[4, :, :1]  # A long step of rank 1.
    v *= (norms / np.linalg.norm(v, axis=(1, 2)))[:, None, None]
    x, v, flip = x.astype(dtype), v.astype(dtype), (lambda m: m.mT if n < k else m)
    retract = functools.partial(oj.stiefel.retract, flip(x), method=method)
    expected = flip(by_definition(wide(x), wide(v), method))
    assert_orthogonal(retract(flip(v)))
    assert_close(retract(flip(v)), expected, 16 * eps(dtype) * (1 + norms))
    # Long steps take the whole batch down another path, so the short ones also go alone.
    short = retract(flip(v * (norms < 2)[:, None, None]))
    assert_close(short[:3], expected[:3], 16 * eps(dtype))


@pytest.mark.slow
@pytest.mark.parametrize("method", RETRACTIONS)
def test_a_zero_step_has_the_tangent_part_as_its_velocity(method, rng):
    x, v = np.float32(orthogonal(rng, (5, 2))), np.float32(gaussian(rng, (5, 2)))

    def both_modes(zero):
        retract = functools.partial(oj.stiefel.retract, x, method=method)
        point, forward = jax.linearize(retract, zero)
        return point, forward(v), *jax.linear_transpose(forward, zero)(v)

    point, *velocities = jax.jit(both_modes)(0 * v)
    assert_close(point, x, 4 * EPS)
    assert_close(velocities, [tangent(wide(x), v)] * 2, 16 * EPS)


@pytest.mark.slow
def test_the_geodesic_has_its_second_derivative_at_a_zero_step():
    # On the unit sphere the first coordinate is cos‖v‖.
    x = np.eye(3, 1, dtype="float32")
    height = jax.hessian(lambda v: oj.stiefel.retract(x, v[:, None], method="exp")[0, 0])
    assert_close(jax.jit(height)(np.zeros(3, "float32")), np.diag([0, -1, -1]), 16 * EPS)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cayley", "exp", "qr"])
def test_a_thin_retraction_stays_thin(method):
    x = jax.ShapeDtypeStruct((30000, 50), "float32")
    gradient = jax.grad(lambda v, x: jnp.sum(oj.stiefel.retract(x, v, method=method) * v))
    memory = jax.jit(gradient).lower(x, x).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 40 * 4 * x.size


def test_wrong_arguments_are_named():
    with pytest.raises(ValueError, match=r"`x` has shape \(5, 2\) and `v` has shape \(2, 5\)"):
        oj.stiefel.retract(np.eye(5, 2), np.eye(2, 5))
    with pytest.raises(ValueError, match=r"`x` has \(2,\) and `v` has \(3,\)"):
        oj.stiefel.project_tangent(np.ones((2, 4, 4)), np.ones((3, 4, 4)))
    with pytest.raises(ValueError, match="`method`.*'svd'"):
        oj.stiefel.retract(np.eye(2), np.eye(2), method="svd")


@pytest.mark.slow
def test_a_long_turn_within_the_frame():
    x, a = np.eye(8, 4), 1e4 * (np.arange(4) - np.arange(4)[:, None])
    found = oj.stiefel.retract(np.float32(x), np.float32(x @ a), method="cayley")
    assert_close(found, x @ spectral(SCALARS[oj.cayley], a), 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cayley", "exp"])
def test_the_gradient_along_a_long_step_of_rank_one(method):
    x = np.eye(8, 3)
    v = wide(np.float32(300 * np.outer([0, 0, 0, 1, 2, 3, 4, 5], [0.3, 0.5, 0.7])))
    gradient = jax.jit(jax.grad(lambda v: oj.stiefel.retract(x, v, method=method).sum()))(v)
    steps = 1e-4 * np.eye(24).reshape(24, 8, 3)
    changes = by_definition(x, v + steps, method) - by_definition(x, v - steps, method)
    expected = changes.sum((1, 2)).reshape(8, 3) / 2e-4
    error = np.linalg.norm(gradient - expected) / np.linalg.norm(expected)
    assert error <= 10 * EPS * np.linalg.norm(v)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cayley", "exp"])
def test_second_derivatives_along_a_long_step_of_rank_one(method, rng, x64):
    x, d = orthogonal(rng, (5, 2)), gaussian(rng, (5, 2))
    v = 12 * np.outer(scipy.linalg.null_space(x.T)[:, 0], [0.6, 0.8])
    found = jax.jit(jax.hessian(lambda t: oj.stiefel.retract(x, v + t * d, method=method)))(0.0)
    ahead, here, behind = (by_definition(x, v + t * d, method) for t in (3e-4, 0, -3e-4))
    assert_close(found, (ahead - 2 * here + behind) / 9e-8, 1e-5)


def steps_of_all_kinds(rng, x):
    """Unit tangents: generic, of rank one, within the frame, out of it, and mixed in one plane."""
    n, k = x.shape
    generic, line = gaussian(rng, (12, n, k)), gaussian(rng, (12, n, 1)) @ gaussian(rng, (12, 1, k))
    inside, outside = x @ (x.T @ line), line - x @ (x.T @ line)
    v = tangent(x, np.concatenate([generic, line, inside, outside, 3 * inside + outside]))
    lengths = np.linalg.norm(v, axis=(1, 2), keepdims=True)
    return v / np.where(lengths > 1e-9, lengths, np.inf)


@pytest.mark.both_paths
@pytest.mark.parametrize(("n", "k"), [(9, 3), *slow((3, 2), (4, 1), (7, 5), (4, 4), (40, 12))])
@pytest.mark.slow
def test_the_logarithm_inverts_the_exponential_retraction(n, k, rng):
    x = orthogonal(rng, (n, k))
    steps = steps_of_all_kinds(rng, x)
    for length in (0, 1e-4, 0.5, 1.5):
        y = np.float32(by_definition(x, length * steps, "exp"))
        assert_close(oj.stiefel.log(np.float32(x), y), length * steps, 2 * bound(n, "float32"))
    # Far away it may give up, and must not be wrong.
    y = np.float32([-x, x * np.r_[-1, [1] * (k - 1)], *orthogonal(rng, (len(steps) - 2, n, k))])
    v = wide(oj.stiefel.log(np.float32(x), y))
    found = np.isfinite(v).all((1, 2))
    assert found.any() and np.isnan(v[~found]).all()
    assert_close(by_definition(x, v[found], "exp"), y[found], 16 * bound(n, "float32"))


@pytest.mark.slow
def test_the_derivative_of_the_logarithm_inverts_that_of_the_retraction(rng):
    x = orthogonal(rng, (6, 2))
    v = steps_of_all_kinds(rng, x)[::6] * np.tile([0, 1.5], 5)[:, None, None]
    dv = tangent(x, gaussian(rng, v.shape))
    dy = (by_definition(x, v + 1e-6 * dv, "exp") - by_definition(x, v - 1e-6 * dv, "exp")) / 2e-6
    point, change = np.float32([by_definition(x, v, "exp"), dy])
    found = jax.jit(lambda y, dy: jax.jvp(lambda y: oj.stiefel.log(np.float32(x), y), (y,), (dy,)))
    assert_close(found(point, change)[1], dv, 4 * bound(6, "float32"))


@pytest.mark.parametrize("n", [3, 32])
def test_a_huge_step_in_one_plane_turns_no_other(n, rng):
    a = np.outer(*gaussian(rng, (2, n)))
    lengths = np.array([1e5, 5e5, 2e6])
    v = np.float32(lengths[:, None, None] * (a - a.T) / np.linalg.norm(a - a.T))
    found = oj.stiefel.retract(np.eye(n, dtype="f"), v)
    assert_close(found, svd_polar(np.eye(n) + v), eps("float32") * lengths)


@pytest.mark.slow
def test_a_complex_step_whose_squares_overflow(rng):
    x, v = np.complex64([f(rng, (40, 20), "complex64") for f in (orthogonal, gaussian)])
    assert_close(oj.stiefel.retract(x, 1e25 * v), svd_polar(tangent(x, v)), 1e-5)
