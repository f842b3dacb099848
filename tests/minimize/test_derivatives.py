"""A derivative of a solve is correct or NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.sharding import AxisType

import orthojax as oj
from tests.support.compare import assert_close
from tests.support.matrices import gaussian, orthogonal
from tests.support.programs import mesh_of

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]


def test_the_linear_solve_uses_the_preconditioner_and_is_nan_if_it_fails():
    diagonal = np.arange(1.0, 301) ** 4

    def mode(u):
        """The lowest eigenvector of diag − uuᵀ, from the secular equation."""
        value = scipy.optimize.brentq(
            lambda v: 1 - np.sum(u * u / (diagonal - v)), -9, 1 - 1e-9, xtol=1e-15
        )
        return (x := 1 / (diagonal - value)) / np.linalg.norm(x)

    @jax.jit
    @jax.grad
    def slope(u, scales):
        def cost(x):
            return jnp.sum(diagonal * x[:, 0] ** 2) - (u * x.sum()) ** 2

        found = oj.minimize(
            cost, mode(0.5)[:, None], tol=1e-6, precondition=lambda x, v: v / scales[:, None]
        )
        return found.x[1, 0]

    assert_close(slope(0.5, diagonal), (mode(0.5 + 1e-6) - mode(0.5 - 1e-6))[1] / 2e-6, 1e-8)
    assert np.isnan(slope(0.5, diagonal[::-1]))


@jax.jit
def derivatives(a, start, max_steps, change, of_x, of_value):
    """A solve for an eigenspace, with its derivatives in both modes."""

    def solution(a):
        found = oj.minimize(lambda x: jnp.sum(x * (a @ x)), start, max_steps=max_steps)
        return found.x, found.value

    (x, _), forward = jax.linearize(solution, a)
    return x, forward(change), jax.linear_transpose(forward, a)((of_x(x), of_value))[0]


def test_what_has_no_derivative_or_has_not_converged_gives_nan(rng):
    q, (change, weights) = orthogonal(rng, (6, 6)), gaussian(rng, (2, 6, 6))
    change, weights = change + change.T, weights + weights.T

    def run(values, steps, shared, apart, of_value):
        of_x = jax.tree_util.Partial(cotangent, shared * weights, apart * weights[:, :2])
        return derivatives(q * values @ q.T, np.eye(6, 2), steps, change, of_x, of_value)

    def projector(t):
        x = np.linalg.eigh(q * values @ q.T + t * change).eigenvectors[:, :2]
        return x @ x.T

    values = np.arange(1.0, 7)
    expected = (projector(1e-6) - projector(-1e-6)) / 2e-6
    x, (moved, slope), gradient = run(values, 1000, 1, 0, 0.0)
    assert_close(moved @ x.T + x @ moved.T, expected, 1e-8)
    assert_close(slope, np.sum(projector(0) * change), 1e-12)
    assert_close(np.sum(gradient * change), np.sum(weights * expected) / 2, 1e-8)
    # A loss that depends on the basis, even slightly
    for apart in (1, 1e-4):
        assert np.isnan(run(values, 1000, 1, apart, 0.0)[2]).all()

    # At a tie the eigenspace has no derivative, and the value has a subgradient.
    x, (moved, slope), gradient = run(np.array([1.0, 2, 2, 4, 5, 6]), 1000, 0, 0, 1.0)
    assert np.isnan(moved).all()
    assert_close(gradient, x @ x.T, 1e-12)
    assert_close(slope, np.sum(x @ x.T * change), 1e-12)

    for shared, of_value in [(1, 0.0), (0, 1.0)]:
        _, (moved, slope), gradient = run(values, 3, shared, 0, of_value)
        assert np.isnan(moved).all() and np.isnan(slope) and np.isnan(gradient).all()
    # A start that the loss does not use does no harm.
    assert (run(values, 3, 0, 0, 0.0)[2] == 0).all()


def cotangent(shared, apart, x):
    return shared @ x + apart


def test_stiff_entries_do_not_hide_the_derivatives_of_soft_ones():
    # The root has no derivative at the weight of zero, and none is asked for.
    squares = np.float32([1e14, 1, 0.1, 0.01, 0])

    def solution(target):
        def cost(x, squares):
            return jnp.sum(jnp.sqrt(squares) * (x - target) ** 2)

        return oj.minimize(cost, np.zeros(5, "float32"), args=(squares,), mask=False).x

    target = np.float32([1.1, 1, 2, 3, 4])
    moved = jax.jit(lambda t: jax.jvp(solution, (t,), (t,))[1])(target)
    assert_close(moved, [1.1, 1, 2, 3, 0], 1e-5)


def test_a_shared_start_serves_costs_that_are_split_over_devices(rng):
    targets, weights = gaussian(rng, (2, 4, 3, 1))

    def loss(target, weights):
        found = oj.minimize(lambda x: -jnp.sum(x * target), np.ones((1, 3, 1)))
        return jax.lax.psum(jnp.sum(found.x * weights) + found.value, "batch")

    mesh, split = mesh_of(AxisType.Auto), jax.P("batch")
    whole = jax.shard_map(loss, mesh=mesh, in_specs=split, out_specs=jax.P())
    x = targets / (length := np.linalg.norm(targets, axis=1, keepdims=True))
    expected = (weights - x * (x.mT @ weights)) / length - x
    assert_close(jax.jit(jax.grad(whole))(targets, weights), expected, 1e-12)


def test_a_soft_entry_does_not_spoil_the_gradient_of_a_stiff_one():
    def total(target, weights):
        def cost(x):
            return jnp.sum(weights * (x - target) ** 2)

        return oj.minimize(cost, np.zeros(3, "float32"), mask=False).x.sum()

    weights = np.float32([[1e-8, 1, 1], [1e-6, 1, 1e6], [1e-20, 1, 1]])
    found = jax.jit(jax.vmap(jax.grad(total), (None, 0)))(np.float32([1, 2, 3]), weights)
    assert_close(found, np.ones((3, 3)), 1e-4)


def test_a_soft_unit_vector_does_not_spoil_the_gradient_of_a_stiff_one():
    def total(target, weights):
        def cost(x):
            return jnp.sum(weights[:, None, None] * (x - target) ** 2)

        return oj.minimize(cost, np.ones((2, 3, 1), "float32")).x.sum()

    target, weights = np.float32([[1, 2, 2], [2, -1, 2]]), np.float32([[1e-6, 1], [1e-4, 1e4]])
    found = jax.jit(jax.vmap(jax.grad(total), (None, 0)))(target[..., None], weights)
    expected = (1 - target * target.sum(1, keepdims=True) / 9) / 3
    assert_close(found[..., 0], [expected] * 2, 1e-4)
