"""Derivative rules whose reverse mode runs hand-written code."""

import jax
import pytest

import orthojax as oj


@pytest.mark.parametrize(
    ("function", "shape", "most"),
    [
        (lambda x: oj.structured.haar(jax.random.key(0), x), (65536,), 1),
        # JAX 0.10 also stores the tables of indices.
        (oj.givens.product, (512 * 511 // 2,), 40),
        (oj.expm, (256, 256), 3),
    ],
    ids=["structured.haar", "givens.product", "expm"],
)
def test_a_pullback_outside_jit_stores_a_few_arrays(function, shape, most):
    x = jax.ShapeDtypeStruct(shape, "float32")
    stored = jax.tree.leaves(jax.eval_shape(lambda x: jax.vjp(function, x)[1], x))
    assert sum(y.size * y.dtype.itemsize for y in stored) <= most * 4 * x.size
