"""The Clifford algebra, against the matrices of its generators."""

import functools
import itertools

import jax
import numpy as np
import pytest
import scipy.linalg

import orthojax as oj
from orthojax import clifford
from tests.support.compare import EPS, assert_close, assert_orthogonal, bound, wide
from tests.support.marks import slow
from tests.support.matrices import J, embed, gaussian, orthogonal, skew_with_norms
from tests.support.references import reflections


def blades(n):
    """Each blade as a product of generators."""
    g = wide(clifford.generators(n))
    factors = ([g[i] for i in range(n) if index >> i & 1] for index in range(2**n))
    return np.array([functools.reduce(np.matmul, own, np.eye(2**n)) for own in factors])


def as_matrix(s):
    return np.tensordot(wide(s), blades(s.shape[-1].bit_length() - 1), 1)


def test_the_order_of_blades_is_a_stored_format():
    e0, e1, e2 = np.eye(8)[[1, 2, 4]]
    assert_close(
        clifford.multiply([e0, e2, e1], [e1, e0, e1]), np.eye(8)[[3, 5, 0]] * np.c_[[1, -1, 1]], 0
    )
    assert_close(clifford.exp(J(1.0)), [np.cos(0.5), 0, 0, -np.sin(0.5)], 2 * EPS)


@pytest.mark.parametrize("n", [0, 1, 5])
def test_products_and_reversion_are_those_of_matrices(n, rng):
    g = wide(clifford.generators(n))
    assert_close(g, g.mT, 0)
    assert_close(g[:, None] @ g + g @ g[:, None], 2 * np.eye(n)[..., None, None] * np.eye(2**n), 0)
    a, b = np.float32(rng.integers(-9, 9, (2, 3, 2**n)))
    assert_close(as_matrix(clifford.multiply(a, b)), as_matrix(a) @ as_matrix(b), 0)
    assert_close(as_matrix(clifford.reverse(a)), as_matrix(a).mT, 0)


@pytest.mark.both_paths
@pytest.mark.parametrize("n", [3, *slow(1, 6, 10)])
@pytest.mark.slow
def test_the_cover_is_a_two_to_one_homomorphism(n, rng):
    v = np.float32(gaussian(rng, (4, 5, n)))
    v[0, 1], v[1, 0], v[1, 2] = 0, 1e-30 * v[1, 0], 1e30 * v[1, 2]
    s, q = clifford.from_vectors(v), np.array([reflections(rows) for rows in v])
    allowed = bound(n, "float32")
    for factor in (1, -1e30, 1e-30):
        assert_close(clifford.to_matrix(factor * s), q, allowed)
    assert_close(clifford.to_matrix(clifford.multiply(s, s[::-1])), q @ q[::-1], allowed)
    assert_close(clifford.multiply(s, clifford.reverse(s)), np.eye(2**n)[[0] * 4], allowed)
    lifted = wide(clifford.from_matrix(np.float32(q)))
    assert_close(lifted * np.sign(np.sum(lifted * s, -1, keepdims=True)), s, allowed)
    assert np.isnan(clifford.to_matrix(0 * s)).all()
    assert_orthogonal(clifford.to_matrix(np.float32(gaussian(rng, s.shape))))


@pytest.mark.both_paths
@pytest.mark.parametrize("n", [3, *slow(4)])
@pytest.mark.slow
def test_every_signed_permutation_lifts(n):
    orders, signs = itertools.permutations(range(n)), itertools.product((1, -1), repeat=n)
    q = np.float32([np.eye(n)[list(p)] * s for p, s in itertools.product(orders, signs)])
    s = clifford.from_matrix(q)
    assert_close(clifford.to_matrix(s), q, 4 * EPS)
    assert_close(s[0], np.eye(2**n)[0], EPS)


@pytest.mark.both_paths
@pytest.mark.parametrize("n", [3, *slow(6)])
def test_exp_is_the_exponential_of_the_bivector(n, rng):
    norms = np.array([0, 1e-6, 1, np.pi, 2 * np.pi, 4 * np.pi, 30])
    a, plane = skew_with_norms(rng, n, norms), orthogonal(rng, (n, 2))
    a = np.float32([*a, plane @ J(2 * np.pi) @ plane.T])
    g = wide(clifford.generators(n))
    expected = scipy.linalg.expm(np.einsum("bij,ikl,jlm->bkm", wide(a), g, g, optimize=True) / 4)[
        ..., 0
    ]
    assert_close(clifford.exp(a), expected, 8 * EPS * (1 + np.r_[norms, 7]))
    assert_close(expected[-1], -np.eye(2**n)[0], 8 * EPS)


@pytest.mark.slow
def test_in_space_the_even_part_is_a_quaternion(rng):
    v = np.float32(gaussian(rng, (20, 3)))
    x, y, z, w = wide(oj.so3.rotvec_to_quat(v)).T
    expected = np.stack([w, 0 * w, 0 * w, -z, 0 * w, y, -x, 0 * w], -1)
    assert_close(clifford.exp(oj.hat(v)), expected, 8 * EPS)
    lifted = clifford.from_matrix(oj.so3.rotvec_to_matrix(v))
    assert_close(lifted, expected * np.sign(w)[:, None], 8 * EPS)


def test_the_lift_has_a_derivative_at_the_identity():
    change = jax.jvp(clifford.from_matrix, (np.eye(2, dtype="float32"),), (np.float32(J(1)),))[1]
    assert_close(change, [0, 0, 0, -0.5], EPS)


@pytest.mark.slow
def test_only_the_product_is_quadratic_and_its_memory_is_not():
    a, m = (jax.ShapeDtypeStruct((1000, *core), "float32") for core in [(256,), (8, 8)])
    gradient = jax.grad(lambda a, b: (clifford.multiply(a, b) ** 2).sum(), (0, 1))
    calls = [(gradient, a, a), (clifford.to_matrix, a), (clifford.exp, m)]
    for function, *operands in calls:
        compiled = jax.jit(function).lower(*operands).compile()
        assert compiled.memory_analysis().temp_size_in_bytes < 200e6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: clifford.reverse(np.ones(2**11)), "at most 10"),
        (lambda: clifford.exp(np.ones((11, 11))), "at most 10"),
        (lambda: clifford.from_vectors(np.ones((1, 40))), "at most 10"),
        (lambda: clifford.generators(11), "at most 10"),
        (lambda: clifford.generators(-1), "from 0 up"),
        (lambda: clifford.to_matrix(np.ones(6)), "such as 4 or 8"),
        (lambda: clifford.multiply(np.ones(4), np.ones(8)), "one length"),
    ],
)
def test_wrong_sizes_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_a_full_turn_in_space_has_no_plane_and_its_logarithm_no_derivative():
    s = np.float32([-np.eye(8)[0], np.eye(8)[0]])
    change = jax.jvp(clifford.log, (s,), (np.float32([np.eye(8)[3]] * 2),))[1]
    assert np.isnan(change[0]).any()
    assert_close(change[1], embed(J(-2), 3), 8 * EPS)
