"""What every function promises about shapes, dtypes and bad input."""

import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import orthojax as oj
from tests.support.compare import CLOSE, assert_trees_close
from tests.support.table import TABLE, every_row, floating


def public_functions(module=oj, prefix=""):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public_functions(value, f"{prefix}{name}.")
        elif inspect.isfunction(value):
            yield prefix + name


def pick(results, index):
    return jax.tree.map(lambda x: np.asarray(x)[index], results)


def test_the_table_has_every_public_function():
    # These take keys, indices or pytrees; their own files test the same points.
    apart = re.compile(r"haar|optim\.|permutation\.")
    missing = set(public_functions()) - {row.name for row in TABLE}
    assert not [name for name in missing if not apart.match(name)]


@pytest.mark.slow
@every_row
def test_a_nan_or_infinity_spoils_only_its_own_item(row, rng):
    function = row.compiled
    inputs = row.inputs(rng, (4,), np.float32)
    clean = function(*inputs)
    assert all(np.isfinite(x).all() for x in floating(clean))
    for position in range(len(inputs)):
        bad = [x.copy() for x in inputs]
        flat = bad[position].reshape(4, -1)
        flat[0, 0], flat[2, -1] = np.nan, -np.inf
        spoiled = function(*bad)
        assert all(np.isnan(pick(x, [0, 2])).all() for x in floating(spoiled))
        assert_trees_close(pick(spoiled, [1, 3]), pick(clean, [1, 3]), CLOSE)


@every_row
def test_dtypes_return_as_they_came(row, x64):
    def result_dtypes(dtype):
        operands = [jax.ShapeDtypeStruct((4, *core), dtype) for _, core in row.operands]
        return {x.dtype for x in floating(jax.eval_shape(row.function, *operands))}

    for dtype, allowed in [("bfloat16",) * 2, ("float32",) * 2, ("int32", "float64")]:
        assert result_dtypes(dtype) <= {jnp.dtype(allowed)}
    if row.real:
        with pytest.raises(TypeError, match=r"real.*`\w+`.*complex64"):
            result_dtypes("complex64")
    elif not row.closed:
        assert result_dtypes("complex64") <= {jnp.dtype("complex64"), jnp.dtype("float32")}


@every_row
def test_batches_broadcast_and_may_be_empty(row):
    def result_shapes(batches, resize=lambda core: core):
        shapes = [
            batch + resize(core) for batch, (_, core) in zip(batches, row.operands, strict=False)
        ]
        results = jax.eval_shape(
            row.function, *(jax.ShapeDtypeStruct(s, "float32") for s in shapes)
        )
        return [x.shape for x in jax.tree.leaves(results)]

    cores = [shape[1:] for shape in result_shapes([(4,)] * 5)]
    assert result_shapes([(2, 0), (1,), (), (2, 1), ()]) == [(2, 0, *core) for core in cores]
    for size in (0, 1) if row.any_size else ():
        shapes = result_shapes([(2,)] * 5, lambda core, size=size: (size,) * len(core))
        assert [len(shape) for shape in shapes] == [1 + len(core) for core in cores]


@every_row
def test_wrong_arguments_are_named(row, rng):
    inputs = row.inputs(rng, (), np.float32)
    name = row.name.split(".")[-1]
    for position, x in enumerate(inputs):
        cases = [("text", TypeError), (jax.random.key(0), TypeError), ([[1], [1, 2]], ValueError)]
        for bad, error in cases + [(1.0, ValueError)] * (x.ndim > 0):
            with pytest.raises(error, match=rf"{name}.* needs .*`\w+`"):
                row.function(*inputs[:position], bad, *inputs[position + 1 :])
