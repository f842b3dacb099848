"""Reflections, against their matrices."""

import jax
import numpy as np
import pytest
import scipy.linalg

from orthojax import householder
from tests.support.compare import EPS, H, assert_close, assert_orthogonal, bound
from tests.support.matrices import R, awkward, gaussian, orthogonal
from tests.support.references import reflections, svd_polar


@pytest.mark.both_paths
@pytest.mark.parametrize(("r", "n", "dtype"), [(7, 3, "complex64"), (21, 40, "float32")])
@pytest.mark.slow
def test_blocks_match_one_reflection_after_another(r, n, dtype, rng):
    v, x = gaussian(rng, (2, r, n), dtype).astype(dtype), gaussian(rng, (n, 4), dtype).astype(dtype)
    v[0, 1], v[0, 2], v[0, 3], v[1] = 0, 1e-30 * v[0, 2], 1e30 * v[0, 3], v[1, :1] + 1e-3 * v[1]
    expected = np.array([reflections(rows) for rows in v])
    assert_orthogonal(householder.product(v))
    assert_close(householder.product(v), expected, bound(n, dtype))
    assert_close(householder.apply(v, x, adjoint=True), H(expected) @ x, 4 * bound(n, dtype))


def test_a_vector_reflects_onto_the_first_axis():
    x = np.complex64([[3j, 4, 0], [0, 0, 1e30], [-1e-30, 0, 0], [0, 0, 0]])
    images = [reflections(v[None]) @ y for v, y in zip(householder.vector(x), x, strict=True)]
    assert_close(images, np.outer([-5j, -1e30, 1e-30, 0], [1, 0, 0]), 8 * EPS * abs(x).max(1))


def test_reflections_multiply_back(rng):
    q = np.float32([*awkward(rng, 7), -np.eye(7), orthogonal(rng, (7, 7))])
    rows = householder.decompose(q)
    assert_close([reflections(v) for v in rows], q, bound(7, "float32"))
    assert not rows[4].any()


@pytest.mark.slow
def test_reflections_need_little_memory_and_work():
    v, x = (jax.ShapeDtypeStruct(shape, "float32") for shape in [(8, 4096), (4096, 8)])
    gradient = jax.jit(jax.grad(lambda v, x: (householder.apply(v, x) ** 3).sum(), (0, 1)))
    assert gradient.lower(v, x).compile().memory_analysis().temp_size_in_bytes < 40 * 4 * v.size
    v = jax.ShapeDtypeStruct((512, 512), "float32")
    value = jax.jit(lambda v: (householder.product(v) ** 3).sum())
    costs = [f.lower(v).cost_analysis()["flops"] for f in (value, jax.jit(jax.grad(value)))]
    assert costs[1] < 5 * costs[0]


def test_shapes_that_do_not_fit_are_named():
    with pytest.raises(ValueError, match=r"`x` has \(2, 2\)"):
        householder.apply(np.eye(3), np.eye(2))


@pytest.mark.parametrize(
    ("batch", "shape", "axis", "formula"),
    [
        ((), (5,), None, "ij,j->i"),
        ((), (2, 3, 5), -1, "ij,abj->abi"),
        ((), (5, 2, 3), 0, "ij,jab->iab"),
        ((2,), (2, 3, 5), -1, "aij,abj->abi"),
    ],
)
@pytest.mark.slow
def test_reflections_act_along_any_axis(batch, shape, axis, formula, rng):
    v, x = (np.float32(rng.normal(size=size)) for size in ((*batch, 3, 5), shape))
    q = np.float64(householder.product(v))
    for adjoint, matrix in [(False, q), (True, q.mT)]:
        found = householder.apply(v, x, axis=axis, adjoint=adjoint)
        assert_close(found, np.einsum(formula, matrix, x), 1e-5)
    with pytest.raises(ValueError, match="`x` has"):
        householder.apply(v, x[..., None], axis=-1)


def test_another_matrix_is_decomposed_as_its_nearest_orthogonal_one(rng):
    m = np.float32(orthogonal(rng, (9, 7, 7)) + 0.2 * np.eye(7))
    assert_close([reflections(v) for v in householder.decompose(m)], svd_polar(m), 32 * EPS)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd, jax.hessian])
def test_the_derivative_is_nan_where_the_rows_jump(mode, rng):
    derivative = jax.jit(mode(lambda q: householder.decompose(q)[0, 1]))
    q = np.linalg.qr(gaussian(rng, (3, 3))).Q @ orthogonal(rng, (3, 3))
    for jump in (np.eye(3), q @ q.T, scipy.linalg.block_diag(1, R(1))):
        assert np.isnan(derivative(np.float32(jump))).all()
    # One of these has a last row of zeros.
    for smooth in (q, -q):
        assert np.isfinite(derivative(np.float32(smooth))).all()
