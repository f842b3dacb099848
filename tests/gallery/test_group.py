"""The maps and the retractions on hard matrices, on every path."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import orthojax as oj
from orthojax import givens, householder
from tests.support.compare import EPS, assert_close, assert_orthogonal, bound, wide
from tests.support.gallery import check, gallery, mixed_and_alone, sizes
from tests.support.matrices import gaussian, orthogonal
from tests.support.references import (
    SCALARS,
    by_definition,
    nearest_rotation,
    reflections,
    spectral,
    svd_polar,
    tangent,
)

pytestmark = [pytest.mark.slow, pytest.mark.both_paths]

# On both sides of where the maps change their method, and far beyond.
LENGTHS = [0.5, 1.9, 2.9, 7.9, 8.1, 30, 1e3]


def rotations(rng, n):
    return np.float32(nearest_rotation(wide(gallery(rng, n, n)) + 1e-3 * gaussian(rng, (n, n))))


@pytest.mark.parametrize(
    ("name", "n"), [(name, n) for name in ("expm", "cayley") for n in sizes(name)]
)
def test_the_maps(name, n, rng):
    function, a = getattr(oj, name), np.triu(gallery(rng, n, n), 1)
    a = a[a.any((1, 2))]
    a = (a - a.mT) / np.linalg.norm(a - a.mT, 2, axis=(1, 2), keepdims=True)
    for length in LENGTHS:
        for q in check(
            function,
            lambda a: spectral(SCALARS[function], (a - a.mT) / 2).real,
            np.float32(length * a),
            np.full(len(a), 1 + length),
            rng,
            compared=len(a),
        ):
            assert_orthogonal(q)


@pytest.mark.parametrize("n", [*sizes("large cayley"), 4 * sizes("large cayley")[0] + 1])
def test_the_largest_blocks_of_an_elimination(n, rng):
    a = np.triu(gallery(rng, n, n)[[1, 4, 8]], 1)
    a = np.float32(2 * (a - a.mT) / np.linalg.norm(a - a.mT, 2, axis=(1, 2), keepdims=True))
    expected = np.linalg.solve(np.eye(n) - wide(a) / 2, np.eye(n) + wide(a) / 2)
    assert_close(oj.cayley(a), expected, bound(n, "float32"))


@pytest.mark.parametrize("n", [5, 12, 33])
def test_steep_cayley_transforms_are_as_accurate_as_a_pivoted_solve(n, rng):
    a = np.triu(gallery(rng, n, n), 1)
    a = np.float32(np.concatenate([size * (a - a.mT) for size in (5, 50, 500)]))
    exact, solved = (
        np.linalg.solve(np.eye(n) - wide(a) / 2, np.eye(n) + wide(a) / 2),
        jnp.linalg.solve(*np.float32([np.eye(n) - a / 2, np.eye(n) + a / 2])),
    )
    allowed = bound(n, "float32") + 8 * abs(wide(solved) - exact).max((1, 2))
    for q in mixed_and_alone(oj.cayley, a, few=True):
        assert_orthogonal(q)
        assert_close(q, exact, allowed)


@pytest.mark.parametrize("n", [5, 12, 33])
def test_cayley_transforms_are_rotations_at_every_norm(n, rng):
    a = np.triu(wide(gallery(rng, n, n)), 1)
    a = np.concatenate([a[a.any((1, 2))], gaussian(rng, (4, n, 1)) * gaussian(rng, (4, 1, n))])
    a = (a - a.mT) / np.linalg.norm(a - a.mT, 2, axis=(1, 2), keepdims=True)
    for norm in (100, 3e3, 1e5, 1e6, 1 / EPS):
        x = np.float32(norm * a)
        exact = np.linalg.solve(np.eye(n) - wide(x) / 2, np.eye(n) + wide(x) / 2)
        for q in mixed_and_alone(oj.cayley, x):
            assert_orthogonal(q)
            assert (np.linalg.det(wide(q)) > 0).all()
            assert_close(q, exact, bound(n, "float32") * (1 + norm / 16))


def logarithm(q):
    values, vectors = np.linalg.eig(svd_polar(q))
    return ((vectors * np.log(values + 0j)[:, None]) @ np.linalg.inv(vectors)).real


def half_turn_condition(q):
    return 2 / np.maximum(abs(np.linalg.eigvals(wide(q)) + 1).min(-1), 1e-20)


@pytest.mark.parametrize("n", [*sizes("logm"), 32])
def test_the_logarithm(n, rng):
    q = rotations(rng, n)
    # Near the identity the logarithm is small, and its error is not.
    condition = half_turn_condition(q) * (1 + 1 / np.linalg.norm(logarithm(q), 2, axis=(1, 2)))
    for a in check(oj.logm, logarithm, q, condition, rng, compared=15):
        assert_close(scipy.linalg.expm(wide(a)), q, bound(n, "float32"))


@pytest.mark.parametrize("n", [9, 32])
def test_the_inverse_cayley_transform(n, rng):
    def reference(q):
        r = np.linalg.inv(q + np.eye(n))
        return 2 * (r.mT - r)

    q = rotations(rng, n)
    q = q[half_turn_condition(q) < 1e4]
    check(oj.inverse_cayley, reference, q, half_turn_condition(q), rng, compared=15)


@pytest.mark.parametrize("n", [9, 33])
def test_decompositions_multiply_back(n, rng):
    q = rotations(rng, n)
    rows = householder.decompose(q)
    assert_close([reflections(v) for v in rows], q, bound(n, "float32"))
    assert_close(householder.product(rows), q, bound(n, "float32"))
    assert_close(givens.product(givens.decompose(q)), q, bound(n, "float32"))


@pytest.mark.parametrize("n", sizes("haar"))
def test_samples_are_orthogonal(n):
    assert_orthogonal(oj.haar(jax.random.key(0), (2**18 // n**2, n, n)))


@pytest.mark.parametrize(
    ("n", "k", "dtype"),
    [
        *((9 * ratio, 9, "float32") for ratio in sizes("tall haar")),
        *((n, 20, "complex64") for n in sizes("complex haar")),
    ],
)
def test_tall_samples_are_orthogonal(n, k, dtype):
    assert_orthogonal(oj.haar(jax.random.key(0), (64, n, k), dtype))


def test_complex_samples_of_medium_size_are_special_unitary():
    q = oj.haar(jax.random.key(0), (64, 20, 20), "complex64", special=True)
    assert_orthogonal(q)
    assert_close(np.linalg.det(wide(q)), np.ones(64), 20 * bound(20, "float32"))


@pytest.mark.parametrize(
    ("method", "n", "k"),
    [
        *((method, 12, k) for method in ("cayley", "qr") for k in sizes("frames")),
        *(("exp", n, 5) for n in (9, 10)),
        ("cayley", 9, 5),
        ("polar", 12, 5),
        ("polar", 140, sizes("probes")[1]),
    ],
)
def test_retractions(method, n, k, rng):
    x = np.float32(orthogonal(rng, (n, k)))
    # The gallery holds steps of low rank. Add turns within the frame, and out of it.
    v = wide(gallery(rng, n, k))
    v = tangent(wide(x), np.concatenate([v, x @ (x.T @ v[-3:]), v[-3:] - x @ (x.T @ v[-3:])]))
    v /= np.linalg.norm(v, axis=(1, 2), keepdims=True)
    function = functools.partial(oj.stiefel.retract, x, method=method)
    for length in LENGTHS:
        for y in check(
            function,
            lambda v: by_definition(wide(x), v, method),
            np.float32(length * v),
            np.full(len(v), 1 + length),
            rng,
            compared=len(v),
        ):
            assert_orthogonal(y)
