"""Solves with known answers, and solves that cannot succeed."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding

import orthojax as oj
from orthojax.optim import Axes
from tests.support.compare import H, assert_close, assert_orthogonal, assert_trees_close
from tests.support.marks import slow
from tests.support.matrices import gaussian, orthogonal
from tests.support.programs import assert_fit_for_accelerators, mesh_of
from tests.support.references import svd_polar

METHODS = ["lbfgs", "trust_region"]
ROWS = np.arange(1.0, 101)[:, None]
LAPLACIAN = 2 * np.eye(100) - np.eye(100, k=1) - np.eye(100, k=-1)
every_method = pytest.mark.parametrize("method", METHODS)
WEIGHTS = np.float32(np.arange(1, 7)[:, None])


def trace(x, scale=1.0):
    return scale * jnp.sum(WEIGHTS * x * x)


def orbitals(x):
    density = (x * x).sum(1)
    return (x * (LAPLACIAN @ x)).sum() / 2 + density @ (np.linalg.inv(LAPLACIAN) @ density) / 4


# The cost, the columns and the minimum. The last is the least value that any solver has found.
PROBLEMS = {
    "trace": (lambda x: (ROWS * x * x).sum(), 5, 15),
    "brockett": (lambda x: (ROWS * np.arange(5.0, 0, -1) * x * x).sum(), 5, 35),
    "orbitals": (orbitals, 10, 35.70857078),
}


@pytest.mark.slow
@every_method
@pytest.mark.parametrize("name", PROBLEMS)
def test_three_problems_are_solved_from_every_start(name, method, rng, x64):
    cost, columns, optimum = PROBLEMS[name]
    starts = orthogonal(rng, (8, 100, columns))

    @jax.jit
    def solve(tol):
        return jax.vmap(lambda x: oj.minimize(cost, x, method=method, tol=tol))(starts)

    rough, fine = solve(1e-6), solve(1e-12)
    assert fine.converged.all() and (fine.gradient_norm <= 1e-12).all()
    assert_close(fine.value, np.full(8, optimum), 1e-8)
    assert_orthogonal(fine.x)
    assert len({*rough.steps.tolist()}) > 1 and (method == "lbfgs" or rough.steps.max() <= 25)


@every_method
@pytest.mark.slow
def test_float32_converges_at_any_scale_and_from_the_optimum(method, rng):
    start = np.float32(gaussian(rng, (6, 2)))
    for scale in (1e-8, 1.0, 1e8):
        found = oj.minimize(trace, start, args=(scale,), method=method)
        assert found.converged and 0 < found.steps < 40
        assert_close(found.value / scale, 3, 1e-4)
        gradient = oj.stiefel.project_tangent(found.x, 2 * WEIGHTS * found.x)
        assert_close(found.gradient_norm / scale, np.linalg.norm(gradient), 1e-5)
    for scale in (1.0, 0.0):
        found = oj.minimize(trace, np.eye(6, 2, dtype="float32"), args=(scale,), method=method)
        assert found.converged and found.steps <= int(20 * scale)
        assert_close(found.x[2:], np.zeros((4, 2)), 1e-6)


@pytest.mark.parametrize("method", slow(*METHODS))
def test_a_pytree_mixes_complex_constrained_free_and_fixed_leaves(method, rng, x64):
    a, b = gaussian(rng, (2, 4), "complex128"), gaussian(rng, (3, 4))
    start = {"u": np.eye(2, 4) + 0j, "w": np.tile(np.eye(3, 2), 2), "far": np.zeros(2), "count": 7}
    mask = oj.optim.select({"u": True, "w": Axes(0, 1, scale=3, split=2)})

    def cost(p):
        near = jnp.sum(jnp.abs(p["u"] - a) ** 2) + jnp.sum((p["w"] - b) ** 2)
        return near + 1e-2 * jnp.sum((p["far"] - 100 * p["count"]) ** 2)

    found = oj.minimize(cost, start, mask=mask, method=method, tol=1e-10)
    parts = 3 * np.concatenate([*map(svd_polar, np.split(b, 2, 1))], 1)
    expected = {"u": svd_polar(a), "w": parts, "far": np.full(2, 700), "count": 7}
    assert found.converged
    assert_trees_close(found.x, expected, 1e-7)


@every_method
@pytest.mark.slow
def test_a_failure_gives_the_best_finite_point(method, rng):
    def cost(x, wall):
        return jnp.where(trace(x) < wall, jnp.nan, trace(x))

    start = np.eye(6, 2, -4, dtype="float32") + np.float32(0.1 * gaussian(rng, (6, 2)))
    solve = functools.partial(oj.minimize, cost, start, method=method)
    first = trace(oj.nearest_orthogonal(start))
    short, blocked = solve(args=(0.0,), tol=0.0, max_steps=2), solve(args=(5.0,), tol=1e-3)
    stalled, lost = solve(args=(0.0,), tol=1e-30, max_steps=10**6), solve(args=(99.0,), tol=1e-3)
    assert short.steps == 2 and 3.1 < short.value < first and 5 <= blocked.value < 5.5
    assert stalled.steps < 2000 and abs(stalled.value - 3) < 1e-5
    assert lost.steps == 0 and not (short.converged or blocked.converged or lost.converged)
    for found in (short, blocked, stalled, lost):
        assert_orthogonal(found.x)


@pytest.mark.parametrize("method", ["lbfgs", *slow("trust_region")])
@pytest.mark.slow
def test_the_solution_has_the_derivatives_of_the_polar_factor(method, rng, x64):
    m, change, weights = gaussian(rng, (3, 5, 3))

    def solution(m):
        return oj.minimize(lambda x: -jnp.sum(m * x), np.eye(5, 3), method=method, tol=1e-11)

    @jax.jit
    def derivatives(m):
        _, forward = jax.linearize(lambda m: solution(m)[:2], m)
        return forward(change), jax.linear_transpose(forward, m)((weights, 0.0))[0]

    (moved, slope), gradient = derivatives(m)
    expected = (svd_polar(m + 1e-6 * change) - svd_polar(m - 1e-6 * change)) / 2e-6
    assert_close(moved, expected, 1e-7)
    assert_close(slope, -np.sum(svd_polar(m) * change), 1e-9)
    assert_close(np.sum(gradient * change), np.sum(weights * expected), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "tol", "allowed"), [("complex128", None, 1e-5), ("float32", 1e-4, 1e-3)]
)
def test_an_eigenspace_has_its_derivative_despite_the_symmetry(dtype, tol, allowed, rng, x64):
    q = orthogonal(rng, (12, 12), dtype)
    a, weights = q * np.r_[1, 1, 2:12] @ H(q), gaussian(rng, (12, 12), dtype)
    change = gaussian(rng, (12, 12), dtype)
    change += H(change)

    def cost(x, a):
        return jnp.sum(x.conj() * (a @ x)).real

    def loss(a):
        x = oj.minimize(cost, np.eye(12, 3, dtype=dtype), args=(a,), tol=tol).x
        return jnp.sum(weights.astype(dtype) * (x @ H(x))).real

    def exact(a):
        x = np.linalg.eigh(a).eigenvectors[:, :3]
        return np.sum(weights * (x @ H(x))).real

    expected = (exact(a + 1e-6 * change) - exact(a - 1e-6 * change)) / 2e-6
    assert_close(
        np.sum(np.asarray(jax.grad(loss)(a.astype(dtype))) * change).real, expected, allowed
    )


@pytest.mark.slow
def test_second_derivatives_hold_too(rng, x64):
    m, change, weights = gaussian(rng, (3, 3, 2))

    def curvature(factor):
        return jax.grad(jax.grad(lambda t: jnp.sum(factor(m + t * change) * weights)))(0.0)

    def solution(m):
        return oj.minimize(lambda x: -jnp.sum(m * x), np.eye(3, 2), tol=1e-11).x

    assert_close(curvature(solution), curvature(oj.nearest_orthogonal), 1e-7)


@pytest.mark.slow
def test_a_gradient_lowers_for_accelerators_and_stores_no_steps():
    def traced(max_steps):
        def loss(scale):
            return oj.minimize(trace, np.ones((6, 2)), args=(scale,), max_steps=max_steps).x[0, 0]

        return jax.jit(jax.grad(loss)).trace(1.0)

    assert_fit_for_accelerators(traced(10))
    short, long = (traced(n).lower().as_text() for n in (111, 99999))
    assert long.replace("dense<99999>", "dense<111>") == short


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["auto", "manual", "explicit"])
def test_starts_may_be_split_over_devices(mode, rng):
    mesh = mesh_of(AxisType.Explicit if mode == "explicit" else AxisType.Auto)
    split, solve = jax.P("batch"), jax.vmap(lambda x: oj.minimize(trace, x, tol=1e-4))
    if mode == "manual":
        solve = jax.shard_map(solve, mesh=mesh, in_specs=split, out_specs=split)
    starts = jax.device_put(np.float32(gaussian(rng, (4, 6, 2))), NamedSharding(mesh, split))
    with jax.set_mesh(mesh):
        found = jax.jit(solve)(starts)
    assert found.x.sharding.is_equivalent_to(starts.sharding, 3)
    assert_close(found.value, np.full(4, 3), 1e-5)


@pytest.mark.parametrize(
    ("fun", "options", "error", "message"),
    [
        (trace, {"method": "cg"}, ValueError, "`method`"),
        (trace, {"tol": -1.0}, ValueError, "`tol`"),
        (trace, {"max_steps": 1.5}, ValueError, "`max_steps`"),
        (trace, {"args": np.ones(2)}, TypeError, "`args`"),
        (lambda x: x, {}, ValueError, "one number"),
        (lambda x: jax.lax.complex(x, x).sum(), {}, TypeError, "real number"),
    ],
)
def test_wrong_arguments_are_named(fun, options, error, message):
    with pytest.raises(error, match=message):
        oj.minimize(fun, np.eye(6, 2, dtype="float32"), **options)
