"""logm, geodesic, distance, mean and canonical_form."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import orthojax as oj
from tests.helpers import (
    EPS,
    H,
    J,
    R,
    assert_close,
    assert_orthogonal,
    bound,
    gaussian,
    orthogonal,
    quick_jit,
    rotation,
    wide,
    with_angles,
)

PI = np.pi


def hard_angles(count):
    """Tied, nearly tied and tiny angles, half turns, and ties where the formulas part."""
    steps = np.arange(count)
    lists = [0 * steps, 1e-7 * (1 + steps), 1e-3 + 0 * steps, 1 + 0 * steps, 1 + 1e-6 * steps]
    lists += [2.2 + 1e-4 * steps, np.linspace(1.8, 2.8, count), np.linspace(PI, 0, count)]
    lists += [PI - gap * (1 + steps) for gap in (0, 1e-7, 1e-5, 1e-3)]
    return np.array([*lists, PI - np.geomspace(1e-7, 1, count), PI * (steps % 2)])


@pytest.mark.parametrize(
    ("n", "dtype"), [*((n, "float32") for n in (2, 3, 4, 7, 32)), (6, "float64")]
)
def test_the_exponential_undoes_the_logarithm(n, dtype, rng, x64):
    angles = hard_angles(n // 2)
    q, a = np.array([with_angles(rng, n, row) for row in angles]).swapaxes(0, 1)
    exact = [np.diag([-1.0] * (n // 2 * 2) + [1] * (n % 2)), np.diag([-1.0] + [1] * (n - 1))]
    *found, mirror = wide(oj.logm(np.concatenate([q, exact]).astype(dtype)))
    found, allowed = np.array(found), bound(n, dtype)
    assert np.isnan(mirror).all()
    assert_close(found, -found.mT, 0)
    assert_close(scipy.linalg.expm(found), [*q, exact[0]], allowed)
    assert np.linalg.norm(found, 2, axis=(1, 2)).max() <= PI + 2 * allowed
    assert_close(found[:7], a[:7], allowed)


def test_tiny_angles_keep_their_digits(rng):
    a = 1e-20 * np.float32(gaussian(rng, (16, 7, 7)))
    a = a - a.mT
    assert_close(oj.logm(np.eye(7, dtype="float32") + a), a, 1e-20 * 64 * EPS)


def test_the_unitary_logarithm_matches_mpmath_and_takes_half_turns_to_plus_pi(rng):
    q = orthogonal(rng, (3, 3), "complex64")
    values, vectors = mpmath.eig(mpmath.matrix(q))
    expected = vectors * mpmath.diag([mpmath.log(x) for x in values]) * vectors**-1
    half_turn = (q * [-1, -1, 1]) @ H(q)
    found = oj.logm(np.complex64([q, half_turn]))
    assert_close(found[0], np.array(expected.tolist(), complex), 32 * EPS)
    assert_close(found[1], (q * [1j * PI, 1j * PI, 0]) @ H(q), 32 * EPS)


def test_known_logarithms():
    q = np.float32([scipy.linalg.block_diag(R(0.3), R(3)), np.eye(4), np.kron(np.eye(2), R(1))])

    def with_gradient(q):
        a, backward = jax.vjp(oj.logm, q)
        return a, *backward(jnp.zeros_like(a).at[1, 0].set(1))

    a, gradient = quick_jit(jax.vmap(with_gradient))(q)
    assert_close(a[0], scipy.linalg.block_diag(J(0.3), J(3)), 16 * EPS)
    # Within one plane the logarithm is the angle, whose gradient is R·J/2, also at ties.
    expected = [scipy.linalg.block_diag(R(t) @ J(0.5), 0, 0) for t in (0.3, 0, 1)]
    assert_close(gradient, expected, 64 * EPS)
    half_turns = oj.vee(oj.logm([np.diag([1, -1, -1]), [[0, 1, 0], [1, 0, 0], [0, 0, -1]]]))
    assert_close(abs(half_turns), [[PI, 0, 0], [2.221441, 2.221441, 0]], 1e-6)


@given(st.lists(st.floats(0, PI), min_size=3, max_size=3))
def test_the_distance_is_the_length_of_the_angles(angles):
    rng = np.random.default_rng(0)
    start, turn = orthogonal(rng, (6, 6)), with_angles(rng, 6, angles)[0]
    assert_close(oj.distance(start, start @ turn), np.linalg.norm(angles), 32 * EPS)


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
    assert_close(quick_jit(jax.grad(oj.distance))(identity, identity), np.zeros((3, 3)), 0)


@pytest.mark.parametrize("n", [1, 2, 7, 12])
def test_the_canonical_form_has_the_angles_in_order(n, rng):
    cases = [
        (np.sort(angles)[::-1], ends)
        for ends in ([[1], [-1]] if n % 2 else [[], [1, -1]])
        for angles in hard_angles((n - len(ends)) // 2)
    ]
    q = np.float32([with_angles(rng, n, *case)[0] for case in cases])
    expected = [scipy.linalg.block_diag(*map(R, angles), *ends) for angles, ends in cases]
    basis, blocks = oj.canonical_form(q)
    assert_orthogonal(basis)
    assert_close(blocks, expected, bound(n, "float32"))
    assert_close(wide(basis) @ wide(blocks) @ wide(basis).mT, q, bound(n, "float32"))


def test_the_canonical_form_matches_the_real_schur_form(rng):
    q = orthogonal(rng, (28, 7, 7))
    cosines = [np.diag(scipy.linalg.schur(x)[0]) for x in q]
    found = np.diagonal(oj.canonical_form(q).blocks, axis1=1, axis2=2)
    assert_close(np.sort(found), np.sort(cosines), 16 * EPS)
