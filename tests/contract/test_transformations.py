"""Every function under JAX's transformations."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding

import orthojax as oj
from orthojax._backend import thresholds
from tests.support.compare import CLOSE, assert_close, assert_trees_close, real_inner, wide
from tests.support.matrices import gaussian, orthogonal
from tests.support.programs import (
    assert_fit_for_accelerators,
    assert_only_scalars_travel,
    mesh_of,
    quick_jit,
)
from tests.support.references import tangent
from tests.support.table import SAMPLERS, every_row, floating, rows_where

pytestmark = pytest.mark.slow


def under_meshes(row, inputs):
    """The function under `shard_map`, `scan`, `checkpoint` and `vmap`, and its split inputs."""

    def nested(*shard):
        body = jax.checkpoint(lambda _, xs: (None, jax.vmap(row.function)(*xs)))
        stacked = jax.lax.scan(body, None, [x[None] for x in shard])[1]
        return jax.tree.map(lambda x: x[0], stacked)

    explicit, split = mesh_of(AxisType.Explicit), jax.P("batch")
    manual = jax.shard_map(nested, mesh=explicit, in_specs=split, out_specs=split)
    return manual, jax.device_put(inputs, NamedSharding(explicit, split))


@pytest.mark.every_case
@every_row
def test_transformations_and_meshes_trace_to_split_results_of_one_shape(row, rng):
    manual, placed = under_meshes(row, row.inputs(rng, (4,), np.float32))
    shapes = (jax.tree.leaves(jax.eval_shape(f, *placed)) for f in (manual, row.function))
    for x, y in zip(*shapes, strict=True):
        assert x.shape == y.shape and y.sharding.spec[0] == "batch"


@pytest.mark.both_paths
@pytest.mark.in_depth
@every_row
def test_transformations_and_meshes_change_no_value(row, rng):
    inputs = row.inputs(rng, (4,), np.float32)
    manual, placed = under_meshes(row, inputs)
    with jax.debug_key_reuse(True):
        expected = row.compiled(*inputs)
    # An explicit mesh runs the kernels on automatic axes, so it tests XLA's partitioner as well.
    for function in (manual, row.function):
        compiled = quick_jit(function).lower(*placed).compile()
        assert_only_scalars_travel(compiled)
        results = compiled(*placed)
        assert_trees_close(results, expected, CLOSE)
        assert all(x.sharding.shard_shape(x.shape)[0] == 1 for x in jax.tree.leaves(results))


@every_row
def test_value_and_gradient_lower_for_accelerators_at_full_precision(row):
    # Large enough that products are not unrolled.
    cores = [
        tuple(n + 16 for n in core) if (len(core) == 2 or row.summed) and row.any_size else core
        for _, core in row.operands
    ]
    if row.closed or max(cores[0], default=0) < 20 and row.real:
        cores = [core for _, core in row.operands]

    def both(*xs):
        results, backward = jax.vjp(lambda *xs: floating(row.function(*xs)), *xs)
        return results, backward(results)

    operands = [jax.ShapeDtypeStruct((4, *core), "float32") for core in cores]
    assert_fit_for_accelerators(
        jax.jit(both).trace(*operands), row.factorizes, row.default_precision
    )


@pytest.mark.parametrize("function", [oj.expm, oj.cayley, oj.nearest_orthogonal])
def test_vmap_keeps_branches_and_loops_shared(function):
    m = jax.ShapeDtypeStruct((4, 9, 9), "float32")
    mapped, batched = (jax.jit(f).lower(m).as_text() for f in (jax.vmap(function), function))
    for operation in ("stablehlo.case", "stablehlo.while", "stablehlo.dot_general"):
        assert mapped.count(operation) == batched.count(operation)


def symbolic_operands(row):
    batch, length = jax.export.symbolic_shape("batch, length")
    cores = [(length, *core[1:]) if row.summed else core for _, core in row.operands]
    return [jax.ShapeDtypeStruct((batch, *core), "float32") for core in cores]


@pytest.mark.every_case
@every_row
def test_a_symbolic_batch_traces(row):
    operands = symbolic_operands(row)
    results = jax.tree.leaves(jax.eval_shape(row.function, *operands))
    assert all(x.shape[0] == operands[0].shape[0] for x in results)


@pytest.mark.in_depth
@every_row
def test_gradients_survive_shared_operands_and_symbolic_sizes(row, rng):
    def with_gradient(function):
        def both(*xs):
            results, backward = jax.vjp(lambda *xs: floating(function(*xs)), *xs)
            return results, backward([jnp.sin(x) for x in results])

        return both

    # The first operand is the same for all items, so that it can also be shared.
    inputs = row.inputs(rng, (4,), np.float32)
    inputs[0][:] = inputs[0][0]
    expected = quick_jit(with_gradient(row.function))(*inputs)
    allowed = CLOSE * max(1, *(abs(x).max() for x in jax.tree.leaves(expected)))

    exported = jax.export.export(jax.jit(with_gradient(row.function)))(*symbolic_operands(row))
    assert_trees_close(quick_jit(exported.call)(*inputs), expected, allowed)

    for shared in range(len(inputs)) if len(inputs) > 1 else ():
        specs = tuple(jax.P() if i == shared else jax.P("batch") for i in range(len(inputs)))
        mesh = mesh_of(AxisType.Auto)
        manual = jax.shard_map(row.function, mesh=mesh, in_specs=specs, out_specs=jax.P("batch"))
        operands = [x[:1] if i == shared else x for i, x in enumerate(inputs)]
        traced = quick_jit(with_gradient(manual)).trace(*operands)
        if shared == 0:
            results, (first, *others) = expected
            summed = (results, (first.sum(0, keepdims=True), *others))
            assert_trees_close(traced.lower().compile()(*operands), summed, 4 * allowed)


@pytest.mark.both_paths
@rows_where(lambda row: row.linear)
def test_a_linear_function_transposes(row, rng):
    inputs = row.inputs(rng, (2,), np.float32 if row.real or row.closed else np.complex64)
    for at in row.linear:

        def function(x, at=at):
            return row.function(*inputs[:at], x, *inputs[at + 1 :])

        y = function(inputs[at])
        w = gaussian(rng, y.shape, y.dtype).astype(y.dtype)
        back = jax.jit(jax.linear_transpose(function, inputs[at]))(w)
        assert_close(real_inner(map(wide, back), [inputs[at]]), real_inner([wide(y)], [w]), CLOSE)


def test_gmres_solves_on_a_tangent_space(rng, default_promotion):
    x, b = np.float32(orthogonal(rng, (5, 2))), np.float32(gaussian(rng, (5, 2)))
    found = jax.scipy.sparse.linalg.gmres(lambda v: v + oj.stiefel.project_tangent(x, v), b)[0]
    assert_close(found, b - tangent(x, b) / 2, 1e-5)


@pytest.mark.parametrize("name", SAMPLERS)
def test_a_sampler_consumes_its_key_and_exports(name):
    def draw(key, like):
        return SAMPLERS[name](key, like.shape)

    like = np.zeros(4, "float32")
    with jax.debug_key_reuse(True):
        key = jax.random.key(0)
        expected = draw(key, like)
        with pytest.raises(jax.errors.KeyReuseError):
            jax.random.normal(key)
    symbolic = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch"), "float32")
    exported = jax.export.export(jax.jit(draw))(jax.random.key(0), symbolic)
    assert_close(quick_jit(exported.call)(jax.random.key(0), like), expected, CLOSE)


@pytest.mark.parametrize("shape", [(2000, 256, 32), (500, 64, 200), (256, 200, 200)])
@pytest.mark.parametrize("function", [oj.qr, oj.svd, oj.pinv])
def test_no_factorization_calls_a_solver_that_loops_over_the_batch(function, shape):
    traced = jax.jit(jax.vmap(function)).trace(jax.ShapeDtypeStruct(shape, "float32"))
    assert not re.search("orgqr|ormqr|gesvd", traced.lower(lowering_platforms=("cuda",)).as_text())


@pytest.mark.parametrize(
    "function", [oj.eigh, functools.partial(oj.nearest_orthogonal, special=True), jax.vmap(oj.svd)]
)
def test_no_jacobi_routine_gets_a_batch_that_it_could_refuse(function):
    traced = jax.jit(function).trace(jax.ShapeDtypeStruct((3, 2**20 + 1, 4, 4), "float32"))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    batches = re.findall(r"custom_call @cusolver_(?:syevd|gesvd).*: \(tensor<([\dx]+)x4x4x", text)
    assert batches and all(int(batch) <= thresholds.SOLVER_BATCH for batch in batches)


SPECIAL = [
    functools.partial(function, special=True)
    for function in (oj.svd, oj.polar, lambda a, special: oj.procrustes(a, 1 - a, special=special))
]


@pytest.mark.every_case
@pytest.mark.parametrize(
    ("function", "core", "dtype"),
    [
        *((f, (n, n), "float32") for f in (oj.eigh, oj.svd, *SPECIAL) for n in (1, 2, 3)),
        *((oj.svd, core, "complex64") for core in [(3, 3), (2, 3), (3, 1)]),
        (oj.eigh, (3, 3), "complex64"),
    ],
)
def test_a_gpu_calls_no_solver_up_to_3x3(function, core, dtype):
    traced = jax.jit(function).trace(jax.ShapeDtypeStruct((1000, *core), dtype))
    assert "cusolver" not in traced.lower(lowering_platforms=("cuda",)).as_text()


@every_row
def test_a_symbolic_side_works_or_is_named(row):
    (side,) = jax.export.symbolic_shape("side")
    for size in {size for _, core in row.operands for size in core}:
        cores = [[side if n == size else n for n in core] for _, core in row.operands]
        try:
            jax.eval_shape(row.function, *(jax.ShapeDtypeStruct(core, "float32") for core in cores))
        except ValueError as error:
            assert re.search(r"needs .*`\w+`.*side", str(error))
