"""What the user's functions see at each call, and what may change without compiling again."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import orthojax as oj
from orthojax._minimize.solve import _solve
from tests.support.compare import assert_close

pytestmark = pytest.mark.usefixtures("default_promotion")


def solve(cost, *args, **options):
    return oj.minimize(cost, jnp.zeros(2), args=args, mask=False, **options).x


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Distance:
    offset: float

    def __call__(self, x, weight, target):
        return weight * jnp.sum((x - target - self.offset) ** 2)


def test_other_floats_and_arrays_give_their_own_answer_without_compiling_again():
    def scoped(x, distance, weight):
        return distance(x, weight, target)

    programs = []
    for tol, weight, offset in [(1e-3, 1.0, 2.0), (1, 2e4, 3.0), (np.float64(1e-4), 0.5, -1.0)]:
        target = jnp.array([offset, 1])
        found = solve(scoped, Distance(offset), weight, tol=tol)
        assert_close(found, target + offset, 1e-3)
        programs.append(_solve._cache_size())
    assert len(set(programs)) == 1


@pytest.mark.slow
def test_a_cost_and_a_preconditioner_see_the_numbers_of_their_scope():
    def cost(x):
        return jnp.sum((x - target) ** 2)

    def precondition(x, v):
        return v * allowed

    for target, allowed in [(1.0, np.float32([1, 0])), (2.0, np.float32([0, 1]))]:
        found = solve(cost, precondition=precondition, max_steps=20)
        assert_close(found, target * allowed, 1e-2)


@pytest.mark.slow
def test_an_integer_stays_an_integer():
    def cost(x, t, k):
        assert type(k) is int
        return jnp.sum((x[: k // 10] - t % k) ** 2 + x[: k // 10] ** (k - 8) - 10**-k)

    # The cost does not depend on the second entry, which stays as it is.
    found = solve(cost, jnp.int32(1_700_000_003), 10)
    assert_close(found[0], 1.5, 1e-5)
    assert found[1] == 0


@dataclasses.dataclass(frozen=True)
class Recorder:
    seen: list = dataclasses.field(default_factory=list, compare=False)

    def __call__(self, now):
        self.seen.append(now)


@pytest.mark.slow
def test_each_of_two_equal_callbacks_gets_its_own_steps():
    first, second = Recorder(), Recorder()
    for callback in (first, second, second):
        solve(Distance(1.0), 1.0, 0.0, callback=callback, tol=1e-3)
    assert len(second.seen) == 2 * len(first.seen) > 0
