"""A user's function gives the result for what it reads now, and compiles only if it must."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import orthojax as oj
from orthojax._core.closures import trace
from tests.support.compare import EPS, assert_close

X = np.float32([-1, 2, 3])


def scaled_gradient(factor):
    @jax.custom_vjp
    def identity(x):
        return x

    identity.defvjp(lambda x: (x, None), lambda _, w: (factor * w,))
    return identity


def scaled_tangent(factor):
    identity = jax.custom_jvp(lambda x: x)
    identity.defjvp(lambda x, t: (identity(*x), factor * t[0]))
    return identity


# Each reads `a` in another place.
READERS = {
    "operand": lambda a, x: a * x * x,
    "after a rule": lambda a, x: a * jax.nn.relu(x) * jax.nn.softplus(x),
    "loop": lambda a, x: jax.lax.fori_loop(0, 2, lambda _, y: a * jnp.sin(y), x),
    "branch": lambda a, x: jax.lax.cond(x[0] < 0, lambda: a * x, lambda: x),
    "checkpoint": lambda a, x: jax.checkpoint(lambda y: a * y * y)(x),
    "kernel": lambda a, x: oj.cayley(oj.hat(a * x))[0],
    "inner jit": lambda a, x: jax.jit(lambda y: a * y * y)(x),
    "reverse rule": lambda a, x: scaled_gradient(a)(x),
    "forward rule": lambda a, x: scaled_tangent(a)(x),
}


@pytest.mark.parametrize("kind", [float, lambda a: np.full(3, a, "f"), lambda a: jnp.full(3, a)])
@pytest.mark.parametrize("reader", READERS)
def test_a_changed_variable_changes_the_result_and_the_gradient(reader, kind):
    def function(x):
        return READERS[reader](a, x).sum()

    compiled = jax.jit(lambda f, x: jax.value_and_grad(f)(x))
    for number in (0.5, 1.5):
        a = kind(number)
        found, expected = compiled(trace(function, X), X), jax.value_and_grad(function)(X)
        for x, y in zip(found, expected, strict=True):
            assert_close(x, y, 64 * EPS)


@pytest.mark.parametrize("reader", [*READERS][:6])
def test_other_arrays_need_no_new_program(reader):
    first, second = (
        trace(lambda x, a=a: READERS[reader](a, x), X) for a in (jnp.ones(3), jnp.zeros(3))
    )
    assert jax.tree.structure(first) == jax.tree.structure(second)


@pytest.mark.parametrize("rule", [scaled_gradient, scaled_tangent])
def test_an_equal_rule_needs_no_new_program(rule):
    first, second = (trace(rule(2.0), X) for _ in range(2))
    assert jax.tree.structure(first) == jax.tree.structure(second)
