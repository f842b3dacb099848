"""What every public function of arrays promises, over the rows of one table."""

import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding

import orthojax as oj
from tests.helpers import EPS, assert_close, assert_trees_close, gaussian, quick_jit, wide
from tests.table import TABLE

every_row = pytest.mark.parametrize("row", TABLE, ids=str)
CLOSE = 200 * EPS


def public_functions(module=oj, prefix=""):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public_functions(value, f"{prefix}{name}.")
        elif inspect.isfunction(value):
            yield prefix + name


def floating(results):
    return [x for x in jax.tree.leaves(results) if jnp.issubdtype(x.dtype, jnp.inexact)]


def pick(results, index):
    return jax.tree.map(lambda x: np.asarray(x)[index], results)


def test_the_table_has_every_public_function():
    # These take keys, indices or pytrees; their own files test the same points.
    apart = re.compile(r"haar|optim\.|permutation\.")
    missing = set(public_functions()) - {row.name for row in TABLE}
    assert not [name for name in missing if not apart.match(name)]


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


def assert_only_scalars_travel(compiled):
    text = compiled.as_text()
    pattern = r"= (.*) (?:all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)\S*\("
    for result in re.findall(pattern, text):
        assert not re.search(r"\[\d", result), result


def mesh_of(axis_type):
    return jax.make_mesh((4,), ("batch",), (axis_type,), devices=jax.devices("cpu"))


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


def real_inner(a, b):
    """JAX pairs cotangents with tangents without conjugating."""
    return sum((x * y).sum().real for x, y in zip(a, b, strict=True))


@pytest.mark.parametrize(
    "row",
    [pytest.param(row, marks=[pytest.mark.slow] * row.slow) for row in TABLE if row.order],
    ids=str,
)
def test_derivatives_match_differences_in_both_modes(row, rng, x64):
    dtype = np.float64 if row.real or row.closed else np.complex128
    inputs = row.inputs(rng, (2,), dtype)
    direction = [gaussian(rng, x.shape, dtype) for x in inputs]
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

    if row.order == 1:
        (_, forward, gradient), (slope, _, _) = around(quick_jit(first))
    else:
        (curvature, (_, forward, gradient)), (_, (slope, _, change)) = around(quick_jit(second))
        assert_trees_close([wide(x) / 3 for x in curvature], change, 1e-6 * (1 + abs(slope)))
    assert_close(forward, slope, 1e-7 * (1 + abs(slope)))
    assert_close(real_inner(map(wide, gradient), direction), forward, 1e-11 * (1 + abs(slope)))


def assert_fit_for_accelerators(traced, factorizes=False):
    """Lower for GPUs and TPUs. This starts no runtime."""
    for platform in ("cuda", "tpu"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert all("HIGHEST, HIGHEST" in line for line in products)
        calls = " ".join(re.findall(r"custom_call @(\w+)", text)).lower()
        assert not re.search("callback|lapack", calls)
        assert factorizes or not re.search("qr|svd|householder", calls)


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
