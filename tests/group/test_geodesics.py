"""geodesic, distance and mean."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import orthojax as oj
from tests.support.compare import EPS, assert_close, assert_trees_close
from tests.support.matrices import PI, orthogonal, rotation, skew_with_norms, with_angles
from tests.support.programs import quick_jit


@given(st.lists(st.floats(0, PI), min_size=3, max_size=3))
def test_the_distance_is_the_length_of_the_angles(angles):
    rng = np.random.default_rng(0)
    start, turn = orthogonal(rng, (6, 6)), with_angles(rng, 6, angles)[0]
    assert_close(oj.distance(start, start @ turn), np.linalg.norm(angles), 32 * EPS)


@pytest.mark.slow
def test_geodesics_and_means_match_scipy(rng):
    q, weights = rotation(rng, (2, 6, 3, 3)), rng.uniform(size=6)
    first, last = (Rotation.from_matrix(x) for x in q)
    t = np.linspace(-0.5, 1, 6)
    expected = first * Rotation.from_rotvec(t[:, None] * (first.inv() * last).as_rotvec())
    assert_close(oj.geodesic(*q, t), expected.as_matrix(), 32 * EPS)
    means = [r.mean(weights).as_matrix() for r in (first, last)]
    assert_close(oj.mean(q, weights=weights, axis=1), means, 64 * EPS)
    assert_close(oj.mean(q.swapaxes(0, 1), weights=1e30 * weights[:, None]), means, 64 * EPS)
    with pytest.raises(ValueError, match=r"`axis`.*\(2, 6\).*2"):
        oj.mean(q, axis=2)
    with pytest.raises(ValueError, match=r"`weights`.*\(6,\)"):
        oj.mean(q, weights=weights)


def test_the_distance_to_itself_has_a_zero_gradient():
    identity = jnp.eye(3)
    assert_close(jax.jit(jax.grad(oj.distance))(identity, identity), np.zeros((3, 3)), 0)


@pytest.mark.slow
def test_each_end_counts_as_its_nearest_orthogonal_matrix():
    half_turn, zero = np.float32(np.diag([-1, -1, 1])), np.zeros((3, 3), "float32")
    ends = np.float32([half_turn, zero, 1e30 * half_turn]), np.float32([zero, half_turn, np.eye(3)])
    assert_close(oj.distance(*ends), [PI] * 3, 8 * EPS)
    assert_close(oj.squared_distance(*ends), [PI**2] * 3, 64 * EPS)


@pytest.mark.slow
@pytest.mark.parametrize("n", [3, 4])
def test_the_squared_distance_is_smooth_at_zero(n, rng):
    q, a = np.float32(rotation(rng, (n, n))), skew_with_norms(rng, n, [1], "float32")[0]

    def along(t):
        return oj.squared_distance(q, q + t * q @ a)

    slope, curvature = jax.jit(lambda t: jax.jvp(jax.grad(along), (t,), (1.0,)))(0.0)
    assert_close([slope, curvature], [0, np.sum(a * a)], 32 * EPS)


@pytest.mark.slow
@pytest.mark.parametrize("distance", [oj.distance, oj.grassmann.distance, oj.stiefel.distance])
def test_equal_operands_have_the_subgradient_zero_and_no_second_derivative(distance, rng):
    x = np.float32(orthogonal(rng, (4, 2, 2 if distance is oj.distance else 1)))
    gradient = jax.value_and_grad(lambda y: distance(x, y).sum())
    both, (_, curvature) = quick_jit(lambda y: jax.jvp(gradient, (y,), (y[:, ::-1],)))(x)
    assert_trees_close(both, (0, np.zeros_like(x)), 0)
    assert np.isnan(curvature).all()


@pytest.mark.slow
def test_two_half_turns_leave_the_squared_distance_a_subgradient():
    q = np.float32([np.diag([-1, -1, -1, -1]), np.diag([-1, -1, 1, 1])])
    gradient = quick_jit(jax.grad(lambda q: oj.squared_distance(np.eye(4), q).sum()))(q)
    # Along any shortest path the distance grows at unit speed.
    assert_close(np.sum(gradient**2, (1, 2)), [4 * PI**2, 2 * PI**2], 512 * EPS)
