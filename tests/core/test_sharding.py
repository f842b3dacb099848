"""Gradients and optimizer steps over several devices and processes."""

import itertools
import json
import math
import re
import socket
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding

import orthojax as oj
from orthojax.optim import Axes
from tests.support.compare import EPS, assert_close, assert_trees_close
from tests.support.matrices import gaussian, orthogonal
from tests.support.programs import ROOT, assert_only_scalars_travel, mesh_of, quick_jit, run_python
from tests.support.training import OPTIMIZERS
from tests.support.two_processes import sample_and_train

pytestmark = pytest.mark.slow


def gradient_of(function):
    return jax.grad(lambda m: jnp.sum(function(m) * m.mT))


def adam_step(x):
    optimizer = oj.optim.adam(0.01)
    updates, state = optimizer.update(x**3, optimizer.init(x), x)
    return x + updates, state.mu


def run_split(function, x, spec, mode):
    """Check the values and the sharding against one device, and return the program."""
    mesh = mesh_of(AxisType.Explicit if mode == "explicit" else AxisType.Auto)
    sharding, split = NamedSharding(mesh, spec), function
    if mode == "manual":
        split = jax.shard_map(function, mesh=mesh, in_specs=spec, out_specs=spec)
    placed = jax.device_put(x, sharding)
    with jax.set_mesh(mesh):
        compiled = quick_jit(split).lower(placed).compile()
        results = compiled(placed)
    assert all(y.sharding.is_equivalent_to(sharding, x.ndim) for y in jax.tree.leaves(results))
    assert_trees_close(results, quick_jit(function)(x), 64 * EPS)
    return compiled


@pytest.mark.parametrize(
    "function",
    [*map(gradient_of, (oj.expm, oj.cayley, oj.nearest_orthogonal)), adam_step],
    ids=["expm", "cayley", "polar", "adam"],
)
@pytest.mark.parametrize(
    ("shape", "mode"), [((4, 3, 3), "explicit"), ((8, 32, 32), "auto"), ((8, 32, 32), "manual")]
)
def test_a_split_batch_stays_split(function, shape, mode, rng):
    m = np.float32(np.eye(shape[-1]) + 0.05 * gaussian(rng, shape))
    assert_only_scalars_travel(run_split(function, m, jax.P("batch"), mode))


def rejected(f):
    return oj.stiefel.von_mises_fisher(jax.random.key(0), f)


@pytest.mark.parametrize(
    ("function", "shape"),
    [(oj.eigh, (1204, 6, 6)), (oj.svd, (600, 5, 5)), (rejected, (4100, 4, 1))],
)
def test_a_long_batch_stays_split_if_only_jit_knows_of_the_split(function, shape, rng):
    m = np.float32(gaussian(rng, shape))
    split = NamedSharding(mesh_of(AxisType.Auto), jax.P("batch"))
    compiled = jax.jit(function, in_shardings=split, out_shardings=split).lower(m).compile()
    assert_only_scalars_travel(compiled)
    assert_trees_close(compiled(m), jax.jit(function)(m), 64 * EPS)


@pytest.mark.parametrize(
    ("method", "mode"),
    [("adam", "explicit"), ("adam", "auto"), ("cayley", "auto"), ("qr", "explicit")],
)
def test_a_frame_split_by_rows_only_sums_small_squares(method, mode, rng):
    def retract(x):
        return oj.stiefel.retract(x, x**3, method=method)

    x = np.float32(orthogonal(rng, (256, 3)))
    text = run_split(adam_step if method == "adam" else retract, x, jax.P("batch"), mode).as_text()
    assert not re.search(r" (all-gather|all-to-all|collective-permute)\S*\(", text)
    sums = " ".join(re.findall(r"= (.*) all-reduce\S*\(", text))
    shapes = [map(int, shape.split(",")) for shape in re.findall(r"\[([\d,]+)\]", sums)]
    assert max(map(math.prod, shapes)) == 3 * 3


def test_two_processes_match_one():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    with ThreadPoolExecutor() as pool:
        script = ROOT / "tests/support/two_processes.py"
        outputs = list(pool.map(lambda number: run_python(script, 2, number, port), range(2)))
    expected = np.array(sample_and_train())
    assert abs(expected[1] - expected[0]).max() > 0.1
    for output in outputs:
        assert_close(json.loads(output.splitlines()[-1]), expected, 64 * EPS)


def assert_split_alike(name, mask, params, specs, kind, rng):
    optimizer = OPTIMIZERS[name](0.1, mask=mask)

    def step(params, gradient, state):
        updates, state = optimizer.update(gradient, state, params)
        return updates, state, oj.optim.project(params, mask=mask)

    gradient = [np.float32(gaussian(rng, x.shape)) for x in params]
    expected = quick_jit(step)(params, gradient, optimizer.init(params))
    shardings = [NamedSharding(mesh_of(kind), spec) for spec in specs]
    params, gradient = (jax.device_put(tree, shardings) for tree in (params, gradient))
    found = quick_jit(step)(params, gradient, optimizer.init(params))
    assert_trees_close(found, expected, 1e-4)
    whole = [x for x in jax.tree.leaves(found) if x.shape == params[0].shape]
    assert len(whole) == 3 * len(params)
    for x, sharding in zip(whole, itertools.cycle(shardings)):
        assert x.sharding.is_equivalent_to(sharding, x.ndim)


@pytest.mark.parametrize("name", ["sgd", "adam", "muon", "landing", "constrain"])
def test_a_kernel_may_be_split_along_an_axis_of_its_rows(name, rng, default_promotion):
    kernel = np.float32(orthogonal(rng, (36, 8))).reshape(3, 3, 4, 8)
    specs = [jax.P(None, None, "batch")]
    assert_split_alike(name, Axes((0, 1, 2), (3,)), [kernel], specs, AxisType.Explicit, rng)


@pytest.mark.parametrize("name", ["adam", "muon"])
@pytest.mark.parametrize("other", [jax.P(None, "batch"), jax.P("batch")], ids=["columns", "rows"])
def test_stacked_leaves_keep_their_automatic_split(name, other, rng, default_promotion):
    params = [*np.float32(orthogonal(rng, (2, 16, 16)))]
    assert_split_alike(name, True, params, [jax.P(None, "batch"), other], AxisType.Auto, rng)


@pytest.mark.parametrize("name", ["orthogonalize", "fisher"])
def test_vmap_may_run_along_an_axis_that_an_explicit_mesh_splits(name, rng):
    function = {
        "orthogonalize": lambda m: oj.optim.orthogonalize(steps=2).update(m, None)[0],
        "fisher": lambda f: oj.so3.fisher(jax.random.key(0), f),
    }[name]
    m = np.float32(gaussian(rng, (4, 3, 3)))
    mesh = jax.make_mesh((2, 2), ("a", "b"), (AxisType.Explicit,) * 2, devices=jax.devices("cpu"))
    placed = jax.device_put(m, NamedSharding(mesh, jax.P("a")))
    found = quick_jit(jax.vmap(function))(placed)
    assert found.sharding.is_equivalent_to(placed.sharding, 3)
    assert_close(found, quick_jit(jax.vmap(function))(m), 1e-4)
