"""householder, givens and permutation."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.sharding import AxisType, NamedSharding

import orthojax as oj
from orthojax import givens, householder, permutation
from tests.helpers import (
    EPS,
    H,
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
from tests.test_contract import assert_fit_for_accelerators, assert_only_scalars_travel, mesh_of


def reflections(rows):
    identity = np.eye(rows.shape[-1])
    mirrors = [identity - 2 * np.outer(v, v.conj()) / (v @ v.conj()) for v in wide(rows) if v.any()]
    return functools.reduce(np.matmul, mirrors, identity)


@pytest.mark.parametrize(("r", "n", "dtype"), [(7, 3, "complex64"), (21, 40, "float32")])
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


def awkward(rng, n):
    tiny = [with_angles(rng, n, [angle] * (n // 2))[0] for angle in (1e-8, 1e-6, 1e-3, np.pi)]
    return [*tiny, np.eye(n), np.roll(np.eye(n), 2, 0), rotation(rng, (n, n))]


def test_reflections_multiply_back(rng):
    q = np.float32([*awkward(rng, 7), -np.eye(7), orthogonal(rng, (7, 7))])
    rows = householder.decompose(q)
    assert_close([reflections(v) for v in rows], q, bound(7, "float32"))
    assert not rows[4].any()


def test_reflections_need_little_memory_and_work():
    v, x = (jax.ShapeDtypeStruct(shape, "float32") for shape in [(8, 4096), (4096, 8)])
    gradient = quick_jit(jax.grad(lambda v, x: (householder.apply(v, x) ** 3).sum(), (0, 1)))
    assert gradient.lower(v, x).compile().memory_analysis().temp_size_in_bytes < 40 * 4 * v.size
    v = jax.ShapeDtypeStruct((512, 512), "float32")
    value = jax.jit(lambda v: (householder.product(v) ** 3).sum())
    costs = [f.lower(v).cost_analysis()["flops"] for f in (value, jax.jit(jax.grad(value)))]
    assert costs[1] < 5 * costs[0]


def test_coefficients_clear_the_second_entry_at_any_scale():
    a, b = np.float32([[3, -3e30, 3e-30, 0, -2, 0], [4, 4e30, -4e-30, -2, 0, 0]])
    c, s, r = givens.coefficients(a, b)
    assert_close([c, s], [[0.6, -0.6, 0.6, 0, -1, 1], [0.8, 0.8, -0.8, -1, 0, 0]], 2 * EPS)
    assert_close(r, np.hypot(wide(a), b), 2 * EPS * np.hypot(a, b))


@given(st.tuples(*[st.integers(-9, 9)] * 3), st.sampled_from([1e-30, 1, 1e30]))
def test_jacobi_diagonalizes_by_the_smaller_turn(entries, size):
    app, apq, aqq = entries
    c, s = wide(givens.jacobi(*np.float32(size) * np.float32(entries)))
    g = np.array([[c, s], [-s, c]])
    assert_close((g @ [[app, apq], [apq, aqq]] @ g.T)[0, 1], 0, 32 * EPS)
    assert_close(c * c + s * s, 1, 4 * EPS)
    assert c >= abs(s) - EPS


def test_rotations_act_on_their_rows_alone(rng):
    m = np.float32(gaussian(rng, (5, 3)))
    expected = wide(m)
    expected[[3, 0]], expected[[1, 4]] = R(-1) @ m[[3, 0]], R(-2) @ m[[1, 4]]
    assert_close(
        givens.apply(m, [3, 1], [0, -1], np.cos([1, 2]), np.sin([1, 2])), expected, 8 * EPS
    )
    traced = jax.vmap(lambda j: givens.apply(m, 3, j, np.cos(1), np.sin(1)))(jnp.array([0, 3, 5]))
    assert_close(traced[0, [3, 0], :], expected[[3, 0]], 8 * EPS)
    assert np.isnan(traced[1:]).all()
    for j in (3, -2, 5):
        with pytest.raises(ValueError, match="`i` and `j` to be distinct rows of 5"):
            givens.apply(m, 3, j, 1, 0)


def test_the_stored_order_of_angles():
    angles = np.linspace(0.1, 1.4, 21)
    expected = np.eye(7)
    for pair, angle in zip(itertools.combinations(range(7), 2), angles, strict=True):
        expected[:, pair] = expected[:, pair] @ R(angle)
    assert_close(givens.product(angles), expected, 16 * EPS)
    assert_close(givens.product([0.1, 0.2, 0.3])[:, 0], [0.9751703, 0.0978434, 0.1986693], 4 * EPS)


def test_angles_multiply_back(rng):
    q = np.float32([*awkward(rng, 7), -np.eye(7)])
    angles = givens.decompose(q)
    assert np.isnan(angles[-1]).all() and not angles[4].any()
    assert_close(givens.product(angles[:-1]), q[:-1], bound(7, "float32"))


def test_the_stored_codes():
    c, s = np.float32([[1, 0.8, -0.8, 0.6, 0.6, 0, 1e-20], [0, 0.6, 0.6, 0.8, -0.8, -1, 1]])
    codes = np.array([0, 0.3, -0.3, 10 / 3, -10 / 3, 1, 2e20])
    assert_close(givens.encode(c, s), codes, 2 * EPS * abs(codes))
    signs = np.array([1, 1, -1, 1, -1, -1, 1])
    assert_close(givens.decode(codes), [signs * c, signs * s], 2 * EPS)
    assert np.isnan(givens.decode([0.7, -1, 1.5])).all()
    assert givens.encode(np.float16(1e-6), np.float16(1)) == 1


@given(st.permutations(range(7)), st.permutations(range(7)))
def test_permutations_act_as_their_matrices(p, q):
    x, (a, b) = np.arange(7.0) ** 2, (np.eye(7)[index] for index in (p, q))
    assert_close(permutation.to_matrix(p), a, 0)
    assert_close(permutation.from_matrix(a), p, 0)
    assert_close(permutation.apply(p, x), a @ x, 0)
    assert_close(permutation.apply([p, q], b[None], axis=1), [a @ b, b @ b], 0)
    assert_close(np.eye(7)[permutation.compose(p, q)], a @ b, 0)
    assert_close(np.eye(7)[permutation.inverse(p)], a.T, 0)
    assert permutation.sign(p) == round(np.linalg.det(a))
    swaps, swapped = np.asarray(permutation.transpositions(p)), x.copy()
    for i, j in swaps:
        swapped[[i, j]] = swapped[[j, i]]
    assert swaps.shape == (6, 2) and (swapped == x[p]).all()


def everything(p):
    lists = permutation.inverse(p), permutation.compose(p, p), permutation.transpositions(p)
    m = permutation.to_matrix(p)
    return m, permutation.apply(p, p * 1.0), permutation.sign(p), permutation.from_matrix(m), *lists


def test_a_list_that_is_no_permutation_spoils_only_itself(default_promotion):
    p = jnp.array([[1, 2, 0], [0, 0, 1], [0, 1, 3], [0, 1, -1]])
    placed = jax.device_put(p, NamedSharding(mesh_of(AxisType.Explicit), jax.P("batch")))
    traced = quick_jit(everything).trace(placed)
    compiled = traced.lower().compile()
    assert_only_scalars_travel(compiled)
    assert_fit_for_accelerators(jax.jit(everything).trace(p))
    m, applied, sign, *lists = jax.device_get(compiled(placed))
    assert np.isnan(m[1:]).all() and np.isnan(applied[1:]).all()
    assert (applied[0] == [2, 0, 1]).all() and (sign == [1, 0, 0, 0]).all()
    assert all((x[1:] == -1).all() and (x[0] >= 0).all() for x in lists)


@pytest.mark.parametrize("shape", [(0,), (1,), (0, 3)])
def test_permutations_may_be_empty(shape, default_promotion):
    m, _, sign, *_ = quick_jit(everything)(np.zeros(shape, "int32"))
    assert m.shape == (*shape, shape[-1]) and sign.shape == shape[:-1] and (sign == 1).all()


def test_wrong_arguments_are_named():
    with pytest.raises(TypeError, match="integers.*`p`.*float32"):
        permutation.sign([0.0, 1.0])
    for call, message in [
        (lambda: permutation.compose([0, 1], [0, 1, 2]), r"`q`.*\(3,\)"),
        (lambda: permutation.apply([0, 1], np.eye(2), axis=2), "`axis`"),
        (lambda: householder.apply(np.eye(3), np.eye(2)), r"`x` has \(2, 2\)"),
        (lambda: oj.givens.product([1, 2]), "`angles`"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
