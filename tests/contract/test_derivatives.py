"""Every function's derivatives, against central differences in float64.

These test the rules, and so compile without optimizations. The gallery tests their accuracy.
"""

import jax
import numpy as np
import pytest

import orthojax as oj
from tests.support.compare import assert_close, assert_trees_close, real_inner, wide
from tests.support.marks import slow
from tests.support.matrices import gaussian
from tests.support.programs import quick_jit
from tests.support.table import TABLE, floating, rows_where

pytestmark = pytest.mark.both_paths

# `make test` takes these rows.
SAMPLE = ("cayley-5x5", "expm-3x3", "so3.quat_apply-4-3")
ROWS = [row if str(row) in SAMPLE else slow(row)[0] for row in TABLE if row.smooth]


@pytest.mark.every_case
@pytest.mark.parametrize("row", ROWS, ids=str)
def test_first_derivatives_match_differences_in_both_modes(row, rng, x64):
    assert_derivatives(row, rng, twice=False)


@pytest.mark.slow
@pytest.mark.in_depth
@rows_where(lambda row: row.smooth)
def test_second_derivatives_match_differences_in_both_modes(row, rng, x64):
    assert_derivatives(row, rng, twice=True)


def assert_derivatives(row, rng, *, twice):
    dtype = np.float64 if row.real or row.closed else np.complex128
    inputs = row.inputs(rng, (2,), dtype)
    direction = [gaussian(rng, x.shape, x.dtype) for x in inputs]
    shapes = floating(jax.eval_shape(row.function, *inputs))
    weights = [gaussian(rng, x.shape, x.dtype) for x in shapes]

    def loss(xs):
        return real_inner(floating(row.function(*xs)), weights)

    def around(function, step=1e-5):
        """The results at the inputs, and their central differences along the direction."""
        points = [
            [x + t * d for x, d in zip(inputs, direction, strict=True)] for t in (0, step, -step)
        ]
        here, ahead, behind = map(function, points)
        return here, jax.tree.map(lambda a, b: (wide(a) - wide(b)) / (2 * step), ahead, behind)

    def first(xs):
        value, forward = jax.linearize(loss, xs)
        return value, forward(direction), jax.linear_transpose(forward, xs)(1.0)[0]

    def second(xs):
        # Reverse over both modes at once. It linearizes them, which is forward over both.
        def slopes(xs):
            results = first(xs)
            return results[1] + 2 * real_inner(results[2], direction), results

        return jax.grad(slopes, has_aux=True)(xs)

    if twice:
        # A gradient may also be differentiated in its cotangent alone.
        pull = jax.eval_shape(lambda: jax.jvp(jax.vjp(loss, inputs)[1], (1.0,), (1.0,))[1][0])
        assert [x.shape for x in pull] == [x.shape for x in inputs]
        (curvature, (_, forward, gradient)), (_, (slope, _, change)) = around(quick_jit(second))
        assert_trees_close([wide(x) / 3 for x in curvature], change, 1e-6 * (1 + abs(slope)))
    else:
        (_, forward, gradient), (slope, _, _) = around(quick_jit(first))
    assert_close(forward, slope, 1e-7 * (1 + abs(slope)))
    assert_close(real_inner(map(wide, gradient), direction), forward, 1e-11 * (1 + abs(slope)))


@pytest.mark.slow
@pytest.mark.parametrize("function", [oj.expm, oj.cayley, oj.nearest_orthogonal])
def test_no_nan_arises_in_a_discarded_branch(function):
    points = np.float32([np.zeros((3, 3)), np.eye(3), np.ones((3, 3))])
    with jax.disable_jit(), jax.debug_nans():
        assert np.isfinite(jax.grad(lambda m: function(m)[:, 0, 1].sum())(points)).all()
