"""Preconditioners, callbacks and free leaves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import orthojax as oj
from tests.support.compare import assert_close
from tests.support.marks import slow
from tests.support.matrices import orthogonal

pytestmark = pytest.mark.usefixtures("default_promotion")


def trace(x, a):
    return jnp.sum(a[:, None] * x * x)


def by_inverse(x, v, a):
    return 1e-12 * v / a[:, None]


@pytest.mark.slow
@pytest.mark.every_case
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("method", ["lbfgs", "trust_region"])
def test_a_preconditioner_finds_the_lowest_eigenvectors_in_few_steps(method, dtype, rng, x64):
    a = np.arange(1, 301, dtype=dtype) ** 2
    for start in orthogonal(rng, (4, 300, 2)).astype(dtype):
        found = oj.minimize(trace, start, args=(a,), method=method, precondition=by_inverse)
        assert found.converged and found.steps < 80
        assert_close(found.x[2:], np.zeros((298, 2)), np.finfo(dtype).eps ** 0.7)


@pytest.mark.slow
def test_a_preconditioner_changes_no_derivative():
    def nearest(t):
        def cost(x):
            return -x[0, 0] - t * x[1, 0]

        return oj.minimize(cost, jnp.ones((2, 1)), precondition=lambda x, v: t * v).x[1, 0]

    assert_close(jax.grad(nearest)(0.75), 0.512, 1e-4)


@pytest.mark.slow
def test_rounding_that_steps_carry_into_entries_near_zero_does_not_stop_convergence(rng, x64):
    a = np.arange(1.0, 3001) ** 2
    for start in orthogonal(rng, (6, 3000, 3)):
        found = oj.minimize(trace, start, args=(a,), precondition=by_inverse)
        assert found.converged and found.steps < 80
        assert_close(found.x[3:], np.zeros((2997, 3)), 1e-15)


def test_a_preconditioner_of_the_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"`precondition`.*\(3, 1\).*\(3,\)"):
        oj.minimize(trace, np.ones((3, 1)), args=(np.ones(3),), precondition=lambda x, v, a: a)


@pytest.mark.parametrize("method", slow("lbfgs", "trust_region"))
def test_the_callback_sees_each_step_of_each_start_once(method, rng):
    seen, starts = [], np.float32(orthogonal(rng, (3, 6, 1)))

    def cost(p):
        return trace(p["x"], jnp.arange(1.0, 7))

    def solve(x):
        start, mask = {"x": x, "name": "a"}, oj.optim.select("x")
        found = oj.minimize(cost, start, mask=mask, method=method, callback=seen.append)
        return found._replace(x=found.x["x"])

    found = solve(starts[0])
    assert [x.steps for x in seen] == list(range(1, found.steps + 1))
    assert seen[-1].converged and seen[-1].x["name"] == "a" and (seen[-1].x["x"] == found.x).all()
    assert_close([x.value for x in seen], [cost(x.x) for x in seen], 1e-5)
    seen.clear()
    steps = jax.vmap(solve)(starts).steps
    jax.effects_barrier()
    assert sorted(x.steps for x in seen) == sorted(i + 1 for count in steps for i in range(count))


@pytest.mark.slow
def test_without_a_callback_the_program_calls_no_host():
    solve = jax.jit(lambda x: oj.minimize(trace, x, args=(np.ones(3),)))
    assert "callback" not in solve.lower(np.ones((3, 1))).as_text()


@pytest.mark.parametrize("method", ["lbfgs", *slow("trust_region")])
def test_a_mask_of_false_constrains_nothing(method):
    def rosenbrock(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    found = oj.minimize(rosenbrock, jnp.array([-1.2, 1]), mask=False, method=method)
    assert found.converged
    assert_close(found.x, np.ones(2), 1e-3)
