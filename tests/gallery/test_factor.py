"""The factorizations on hard matrices, on every path."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import orthojax as oj
from tests.support.compare import (
    EPS,
    assert_close,
    assert_orthogonal,
    assert_polar_factor,
    bound,
    wide,
)
from tests.support.gallery import check, condition_number, gallery, mixed_and_alone, sizes
from tests.support.matrices import gaussian, with_spectrum
from tests.support.references import nearest_rotation, signed_q, svd_polar

pytestmark = [pytest.mark.slow, pytest.mark.both_paths]


@pytest.mark.parametrize(
    ("n", "k", "dtype"),
    [
        *((n, n, "float32") for n in sizes("polar")),
        *((9 * ratio, 9, "float32") for ratio in sizes("gram steps")),
        (400, 24, "float32"),
        (5, 22, "complex64"),
        *((n, n, "complex64") for n in sizes("complex")),
    ],
)
def test_the_polar_factor(n, k, dtype, rng):
    m = gallery(rng, n, k, dtype)
    condition, few = condition_number(m), n in (5, 17)
    for q in check(oj.nearest_orthogonal, svd_polar, m, condition, rng, compared=13, few=few):
        assert_polar_factor(q, m)


@pytest.mark.parametrize(("method", "n"), [("newton", 32), ("babylonian", 9), ("svd", 9)])
def test_the_other_methods(method, n, rng):
    m = gallery(rng, n, n)
    for q in mixed_and_alone(functools.partial(oj.nearest_orthogonal, method=method), m):
        assert_polar_factor(q, m)


@pytest.mark.parametrize(("n", "k"), [(3, 3), (9, 9), (9, 4)])
def test_the_nuclear_norm_has_a_gradient_without_rank(n, k, rng):
    m = gallery(rng, n, k)[-2:]
    q, gradient = jax.jit(
        lambda m: (oj.polar(m).q, jax.grad(lambda m: jnp.einsum("bii", oj.polar(m).s).sum())(m))
    )(m)
    assert_close(gradient, q, 1e-3)


@pytest.mark.parametrize("n", sizes("rotation"))
def test_the_nearest_rotation(n, rng):
    m = gallery(rng, n, n)
    m[::2, 0] *= -1
    values = np.linalg.svd(wide(m), compute_uv=False)
    values[:, -1] *= np.linalg.slogdet(wide(m)).sign
    condition = values[:, 0] / np.maximum(values[:, -2:].sum(-1), 1e-20)
    function = functools.partial(oj.nearest_orthogonal, special=True)
    for q in check(function, nearest_rotation, m, condition, rng, compared=11):
        assert_orthogonal(q)
        assert (np.linalg.det(wide(q)) > 0).all()
        assert_close(np.sum(wide(q) * m, (1, 2)), values.sum(-1), 16 * EPS * abs(values).sum(-1))


@pytest.mark.parametrize(
    ("n", "k", "dtype"),
    [
        *((n, n, "float32") for n in sizes("qr")),
        *((n, 9, "float32") for n in sizes("tall qr")),
        (140, 9, "complex64"),
        (140, 90, "complex64"),
        (9, 140, "float32"),
    ],
)
def test_qr(n, k, dtype, rng):
    m = gallery(rng, n, k, dtype)
    # Q depends on the first columns alone, while a direction has the size of all of them.
    lengths = [np.linalg.norm(x, 2, axis=(1, 2)) + 1e-20 for x in (wide(m), wide(m)[..., :n])]
    condition = condition_number(m[..., :n]) * lengths[0] / lengths[1]
    check(lambda m: oj.qr(m).q, signed_q, m, condition, rng, compared=8, smooth=False)
    for q, r in mixed_and_alone(oj.qr, m, few=True):
        assert_orthogonal(q)
        assert_close(wide(q) @ np.triu(wide(r)), m, bound(max(n, k), dtype))


def gap_condition(values):
    gaps = np.minimum(abs(np.diff(values)).min(-1), 1)
    return abs(values).max(-1) / np.maximum(gaps, 1e-20)


def assert_subspaces(vectors, exact, values, n):
    """The vectors on one side of a gap span a subspace that is well defined, even if they are not.

    Only the three orthogonal matrices and the one with a single cluster have no gap.
    """
    share = bound(n, "float32") * (
        1 + abs(values).max(-1, keepdims=True) / (abs(np.diff(values)) + 1e-20)
    )
    overlaps = abs(exact.mT @ wide(vectors))
    across = [overlaps[:, :cut, cut:].max((1, 2)) for cut in range(1, values.shape[-1])]
    assert (np.transpose(across) <= share)[share < 0.1].all()
    assert (share < 0.1).any(-1).sum() >= len(values) - 4


def in_a_long_batch(function):
    """The function on enough copies of its batch that a CPU rotates them all at once."""

    def on_copies(m):
        found = function(jnp.tile(m, (-(-sizes("many")[1] // len(m)), 1, 1)))
        return jax.tree.map(lambda x: x[: len(m)], found)

    return on_copies


@pytest.mark.parametrize(
    ("n", "long"),
    [*((n, False) for n in sizes("eigh")), *((n, True) for n in sizes("long batch")[1:3])],
)
def test_eigh(n, long, rng):
    m, eigh = gallery(rng, n, n), in_a_long_batch(oj.eigh) if long else oj.eigh
    h = (wide(m) + wide(m).mT) / 2
    exact_values, exact = np.linalg.eigh(h)
    # The squares of the vectors' entries do not depend on their signs.
    check(
        lambda m: eigh(m).vectors ** 2,
        lambda m: np.linalg.eigh(m + m.mT)[1] ** 2,
        m,
        1 + gap_condition(exact_values),
        rng,
        compared=10 if n < 16 else 5,
        least_change=gap_condition(exact_values) / 2,
        smooth=False,
    )
    for values, vectors in mixed_and_alone(eigh, m):
        assert_orthogonal(vectors)
        assert_close(h @ wide(vectors), wide(vectors) * values[:, None], bound(n, "float32"))
        assert_subspaces(vectors, exact, exact_values, n)


@pytest.mark.parametrize("n", [1024])
def test_qr_and_eigh_of_large_matrices(n, rng):
    m = np.float32(gaussian(rng, (2, n, n)) * np.geomspace(1, 1e-3, n) / np.sqrt(n))
    (q, r), (values, vectors) = oj.qr(m), oj.eigh(m)
    assert_orthogonal(q)
    assert_orthogonal(vectors)
    assert_close(wide(q) @ np.triu(wide(r)), m, bound(n, "float32"))
    h = (wide(m) + wide(m).mT) / 2
    assert_close(h @ wide(vectors), wide(vectors) * wide(values)[:, None], bound(n, "float32"))


@pytest.mark.parametrize(
    ("n", "k", "long"),
    [
        *((n, n, False) for n in sizes("svd")),
        (40, 6, False),
        (6, 40, False),
        (8, 8, True),
        (40, 5, True),
    ],
)
def test_svd(n, k, long, rng):
    m, svd = gallery(rng, n, k), in_a_long_batch(oj.svd) if long else oj.svd
    left, values, right = np.linalg.svd(wide(m), full_matrices=False)
    check(
        lambda m: svd(m).u ** 2,
        lambda m: np.linalg.svd(m, full_matrices=False).U ** 2,
        m,
        condition_number(m) + gap_condition(values),
        rng,
        compared=8 if min(n, k) < 16 else 2,
        smooth=False,
    )
    for u, s, vh in mixed_and_alone(svd, m, few=not long):
        assert_orthogonal(u)
        assert_orthogonal(vh)
        assert_subspaces(u, left, values, max(n, k))
        assert_subspaces(vh.mT, right.mT, values, max(n, k))
        assert_close(s, values, bound(max(n, k), "float32"))
        assert_close((wide(u) * wide(s)[:, None]) @ wide(vh), m, bound(max(n, k), "float32"))


@pytest.mark.parametrize(("n", "k"), [(4, 4), (17, 17), (5, 9), (9, 5)])
def test_least_squares(n, k, rng):
    # The right-hand side is the last column. In the range of a, it gives a solution of order 1.
    a = gallery(rng, n, k)
    joined = np.concatenate([a, a.sum(-1, keepdims=True)], -1)
    check(
        lambda m: oj.lstsq(m[..., :k], m[..., k:]),
        lambda m: np.linalg.pinv(m[..., :k]) @ m[..., k:],
        joined,
        condition_number(a),
        rng,
        compared=13,
    )
    # The derivative goes with the square of the inverse, and so has twice its relative error.
    check(oj.pinv, np.linalg.pinv, a, 2 * condition_number(a), rng, compared=13)


@pytest.mark.parametrize(("n", "k"), [(40, 16), (16, 16)])
def test_the_polar_factor_with_one_large_singular_value(n, k, rng):
    m = np.float32(
        with_spectrum(rng, n, k, [np.r_[1, [s] * (k - 1)] for s in (3e-3, 1e-3, 1e-4, 4e-5)])
    )
    check(oj.nearest_orthogonal, svd_polar, m, condition_number(m), rng, compared=len(m))


@pytest.mark.parametrize("count", sizes("thin sets"))
def test_procrustes_of_fewer_points_than_dimensions(count, rng):
    a, b = np.float32(gaussian(rng, (2, 4, count, 20)))
    assert_polar_factor(oj.procrustes(a, b), wide(a).mT @ wide(b))
