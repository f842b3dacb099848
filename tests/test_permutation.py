"""Permutations, against their matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.sharding import AxisType, NamedSharding

from orthojax import permutation
from tests.support.compare import assert_close
from tests.support.programs import (
    assert_fit_for_accelerators,
    assert_only_scalars_travel,
    mesh_of,
    quick_jit,
)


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
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_reordering_transposes_and_exports():
    p, x = np.int32([[1, 2, 0], [0, 2, 1]]), np.float32([[1, 2, 3], [4, 5, 6]])
    (back,) = jax.linear_transpose(lambda x: permutation.apply(p, x), x)(x)
    assert_close(back, np.take_along_axis(x, np.argsort(p), 1), 0)
    symbolic = jax.export.symbolic_args_specs((p, x), "batch, _")
    exported = jax.export.export(jax.jit(permutation.apply))(*symbolic)
    assert_close(exported.call(p, x), np.take_along_axis(x, p, 1), 0)
