"""The default tolerance, on problems with known minimizers: converged has to mean accurate."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import orthojax as oj
from tests.support.compare import assert_close, eps, wide
from tests.support.marks import slow
from tests.support.matrices import gaussian, orthogonal
from tests.support.references import svd_polar

every_solver = pytest.mark.parametrize(
    ("method", "dtype"),
    [
        ("lbfgs", "float32"),
        *slow(("trust_region", "float32"), ("lbfgs", "float64"), ("trust_region", "float64")),
    ],
)
pytestmark = pytest.mark.usefixtures("x64")


def on_the_sphere(x, weights, pull, penalty, well):
    """Four kinds of cost in one function, so that they compile once."""
    x = x[:, 0]
    quadratic = jnp.sum(weights * x * x) + pull * jnp.sum(
        (x - np.array([-0.6, 0.8, 0], x.dtype)) ** 2
    )
    return quadratic + penalty * jnp.maximum(x[0] - 0.2, 0) ** 2 - well * jnp.exp(40 * (x[0] - 1))


@every_solver
def test_stiffness_constants_penalties_and_flat_starts_do_not_stop_it_early(method, dtype):
    # The start, the arguments, the minimizer, and the condition number
    cases = [
        ([1, 1, 1], ([1, 2, 1e4], 0, 0, 0), [1, 0, 0], 1),
        ([1, 1, 1], (np.add([1, 2, 3], 1e4), 0, 0, 0), [1, 0, 0], 1e4),
        ([1, 1, 1], ([0, 1, 2], 0, 0, 0), [1, 0, 0], 1),
        ([0.9, 0.1, 0.4], ([0, 0, 0], 1, 1e4, 0), [0.6, 0.8, 0], 1),
        ([0.9, 0.1, 0.4], ([2e3] * 3, 1, 0, 0), [0.6, 0.8, 0], 2e3),
        ([0, 1, 0], ([0, 0, 0], 0, 0, 1), [1, 0, 0], 1),
    ]
    for start, arguments, expected, condition in cases:
        for scale in (1, 1e-12, 1e25):
            args = tuple(scale * np.array(x, dtype) for x in arguments)
            found = oj.minimize(on_the_sphere, np.c_[start].astype(dtype), args=args, method=method)
            assert found.converged, (arguments, scale)
            assert_close(abs(found.x[:, 0]), expected, 16 * eps(dtype) * condition)


def family(p, a, b, target, offset, constant):
    """The sum of an eigenvalue problem, the distance to a frame, and free numbers far from zero."""
    x, z, free = p["vector"], p["frame"], p["free"] - offset
    return jnp.sum(x * (a @ x)) + jnp.sum((z - target) ** 2) + jnp.sum(b * free**2) + constant


@every_solver
@pytest.mark.slow
def test_the_point_and_its_derivative_are_as_accurate_as_the_conditioning_allows(
    method, dtype, rng
):
    mask = {"vector": True, "frame": True, "free": False}

    @jax.jit
    def solve(start, args, change):
        def solution(a, target):
            found = oj.minimize(
                family, start, args=(a, args[1], target, *args[3:]), mask=mask, method=method
            )
            x = found.x["vector"]
            return (x @ x.T, found.x["frame"], found.x["free"]), found.converged

        return jax.jvp(solution, (args[0], args[2]), change, has_aux=True)

    most = min(0.01 / eps(dtype), 1e13)
    for condition in np.geomspace(10, most, 6):
        for kind in ("far", "warm", "exact"):
            values, q = np.r_[0, np.geomspace(1, condition, 5)], orthogonal(rng, (6, 6))
            a, target = (q * values) @ q.T, svd_polar(gaussian(rng, (5, 3)))
            offset, constant = (
                10 ** rng.uniform(-2, 1) * gaussian(rng, (2,)),
                rng.choice([0, 1e6, 1e20]),
            )
            args = [np.array(x, dtype) for x in (a, [1, 3], target, offset, constant)]
            values, q = np.linalg.eigh(wide(args[0]) / 2 + wide(args[0]).T / 2)
            best = {"vector": q[:, :1], "frame": target, "free": offset}
            away = {"far": 1, "warm": 1e-6, "exact": 0}[kind]
            start = {k: (x + away * gaussian(rng, x.shape)).astype(dtype) for k, x in best.items()}
            da, dt = gaussian(rng, (6, 6)), gaussian(rng, (5, 3))
            da += da.T
            found, changes, success = solve(start, args, (da.astype(dtype), dt.astype(dtype)))
            if not success:
                # Without a preconditioner, L-BFGS may stall at the very end of float64's range.
                assert method == "lbfgs" and condition > 1e9
                continue
            moved = (q[:, 1:] / (values[0] - values[1:])) @ q[:, 1:].T @ da @ q[:, :1] @ q[:, :1].T
            turned = dt - target @ (target.T @ dt + dt.T @ target) / 2
            allowed = 16 * eps(dtype) * (condition + abs(offset).max())
            for x, y in zip(found, (q[:, :1] @ q[:, :1].T, target, offset), strict=True):
                assert_close(x, y, allowed)
            for x, y in zip(changes, (moved + moved.T, turned, np.zeros(2)), strict=True):
                assert_close(x, y, allowed * max(np.linalg.norm(da, 2), np.linalg.norm(dt, 2)))


def laplacian(x):
    steps = jnp.diff(jnp.pad(x, [(1, 1), (0, 0)]), axis=0)
    return 1001.0**2 * jnp.sum(steps**2)


@every_solver
@pytest.mark.slow
def test_the_lowest_modes_of_a_fine_grid(method, dtype, rng):
    found = oj.minimize(laplacian, gaussian(rng, (1000, 3)).astype(dtype), method=method)
    exact = np.sum((2 * 1001 * np.sin(np.pi * np.arange(1, 4) / 2002)) ** 2)
    assert found.converged
    assert_close(found.value, exact, 1e-2 if dtype == "float32" else 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lbfgs", "trust_region"])
@pytest.mark.parametrize("away", [0, 1e-6])
def test_a_warm_start_has_the_derivative_of_the_polar_factor(method, away, rng):
    a, weights = np.float32([orthogonal(rng, (5, 3)), gaussian(rng, (5, 3))])
    start = np.float32(a + away * gaussian(rng, (5, 3)))
    expected = weights - wide(a) @ (a.T @ wide(weights) + wide(weights).T @ a) / 2
    assert_close(warm_gradient(a, start, weights, method), expected, 32 * eps("float32"))


@functools.partial(jax.jit, static_argnums=3)
@jax.grad
def warm_gradient(a, start, weights, method):
    found = oj.minimize(lambda x: jnp.sum((x - a) ** 2), start, method=method)
    return jnp.sum(found.x * weights)


@pytest.mark.slow
def test_a_kink_is_not_taken_for_rounding(rng):
    def cost(x):
        return 50 * jnp.abs(x[0, 0] - 0.3) + jnp.sum((x[1:, 0] - np.float32([1, 2, 2])) ** 2)

    starts = np.float32(gaussian(rng, (64, 4, 1)))
    found = jax.jit(jax.vmap(lambda x: oj.minimize(cost, x)))(starts)
    best = np.r_[0.3, 0.91**0.5 * np.array([1, 2, 2]) / 3]
    accurate = abs(wide(found.x)[..., 0] - best).max(-1) < 1e-3
    assert not (found.converged & ~accurate).any()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lbfgs", "trust_region"])
def test_a_batch_axis_of_a_leaf_may_be_symbolic(method, rng):
    @jax.jit
    def solve(m):
        return oj.minimize(lambda x: -jnp.sum(m * x), 0 * m + np.eye(4, 2)[None], method=method).x

    kind = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 4, 2"), "float64")
    m = gaussian(rng, (3, 4, 2))
    assert_close(jax.export.export(solve)(kind).call(m), svd_polar(m), 1e-13)


def rayleigh(x, a):
    return jnp.sum(x * (a @ x))


@pytest.mark.parametrize(
    ("method", "tol"), [("lbfgs", None), *slow(("trust_region", None), ("lbfgs", 1e-3))]
)
def test_a_maximum_or_a_saddle_point_is_left(method, tol):
    a = np.diag(np.float32([3, 2, 1]))
    for start in np.float32([[1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1]]):
        found = oj.minimize(rayleigh, start[:, None], args=(a,), method=method, tol=tol)
        assert found.converged
        assert_close(found.value, 1, 1e-6)


@every_solver
@pytest.mark.slow
def test_eigenvectors_that_are_not_the_lowest_are_left(method, dtype, rng):
    q = orthogonal(rng, (100, 100))
    a = np.array(q * np.arange(1, 101) @ q.T, dtype)
    for columns in ([0, 1, 3], [1, 2, 3], [97, 98, 99]):
        found = oj.minimize(rayleigh, q[:, columns].astype(dtype), args=(a,), method=method)
        assert found.converged
        assert_close(found.value, 6, 100 * eps(dtype))


def separate(p, weights, targets):
    """Two rotations and ten free numbers, each with its own weight and target."""
    return sum(jnp.sum(w * (x - t) ** 2) for x, w, t in zip(p, weights, targets, strict=True))


@every_solver
@pytest.mark.slow
def test_stiff_entries_do_not_hide_soft_ones(method, dtype, rng):
    turns = orthogonal(rng, (2, 3, 3))
    turns *= np.linalg.det(turns)[:, None, None]
    soft, numbers = np.linspace(0.1, 1, 10), gaussian(rng, (10,))
    cases = [
        ([1, 1], np.r_[1e6, soft[1:]], np.r_[1.1, np.ones(9)]),
        ([1e6, 1], soft, numbers),
        ([1e-6, 1e6], np.r_[1e10, 1e5, soft[2:]], numbers),
        ([1, 1], np.geomspace(1e6, 0.1, 10), numbers),
        ([1, 1], soft, np.geomspace(1e4, 1e-4, 10)),
    ]
    for of_turns, of_numbers, target in cases:
        start, *args = (
            [np.array(x, dtype) for x in pair]
            for pair in [
                ([np.eye(3)] * 2, np.zeros(10)),
                (np.reshape(of_turns, (2, 1, 1)), of_numbers),
                (turns, target),
            ]
        )
        found = oj.minimize(separate, start, args=args, mask=[True, False], method=method)
        assert found.converged
        assert_close(found.x[0], turns, 32 * eps(dtype))
        assert_close(wide(found.x[1]) / target, np.ones(10), 32 * eps(dtype))


def weighted_distance(x, weights, target):
    return jnp.sum(weights * (x - target) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lbfgs", "trust_region"])
def test_a_stiff_column_does_not_hide_soft_ones(method, rng):
    for weights in np.float32([[1e6, 1, 1], [1, 1e5, 1e2]]):
        for start, target in np.float32(orthogonal(rng, (4, 2, 6, 3))):
            found = oj.minimize(
                weighted_distance, start, args=(weights[None], target), method=method
            )
            assert found.converged
            assert_close(found.x, svd_polar(wide(target) * weights), 64 * eps("float32"))
