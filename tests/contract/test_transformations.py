"""Every function under JAX's transformations."""

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding

import orthojax as oj
from tests.support.compare import CLOSE, assert_trees_close
from tests.support.programs import (
    assert_fit_for_accelerators,
    assert_only_scalars_travel,
    mesh_of,
    quick_jit,
)
from tests.support.table import every_row, floating

pytestmark = pytest.mark.slow


@every_row
def test_transformations_and_meshes_change_no_value(row, rng):
    inputs = row.inputs(rng, (4,), np.float32)
    expected = row.compiled(*inputs)

    def nested(*shard):
        body = jax.checkpoint(lambda _, xs: (None, jax.vmap(row.function)(*xs)))
        stacked = jax.lax.scan(body, None, [x[None] for x in shard])[1]
        return jax.tree.map(lambda x: x[0], stacked)

    explicit, split = mesh_of(AxisType.Explicit), jax.P("batch")
    manual = jax.shard_map(nested, mesh=explicit, in_specs=split, out_specs=split)
    # An explicit mesh runs the kernels on automatic axes, so it tests XLA's partitioner as well.
    for function in (manual, row.function):
        placed = jax.device_put(inputs, NamedSharding(explicit, split))
        compiled = quick_jit(function).lower(*placed).compile()
        assert_only_scalars_travel(compiled)
        results = compiled(*placed)
        assert_trees_close(results, expected, CLOSE)
        assert all(x.sharding.shard_shape(x.shape)[0] == 1 for x in jax.tree.leaves(results))


@every_row
def test_value_and_gradient_lower_for_accelerators_at_full_precision(row):
    # Large enough that products are not unrolled.
    cores = [
        tuple(n + 16 for n in core) if len(core) == 2 and row.any_size else core
        for _, core in row.operands
    ]
    if row.closed or max(cores[0], default=0) < 20 and row.real:
        cores = [core for _, core in row.operands]

    def both(*xs):
        results, backward = jax.vjp(lambda *xs: floating(row.function(*xs)), *xs)
        return results, backward(results)

    operands = [jax.ShapeDtypeStruct((4, *core), "float32") for core in cores]
    assert_fit_for_accelerators(jax.jit(both).trace(*operands), row.factorizes)


@pytest.mark.parametrize("function", [oj.expm, oj.cayley, oj.nearest_orthogonal])
def test_vmap_keeps_branches_and_loops_shared(function):
    m = jax.ShapeDtypeStruct((4, 9, 9), "float32")
    mapped, batched = (jax.jit(f).lower(m).as_text() for f in (jax.vmap(function), function))
    for operation in ("stablehlo.case", "stablehlo.while", "stablehlo.dot_general"):
        assert mapped.count(operation) == batched.count(operation)
