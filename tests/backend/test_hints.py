"""The hints to XLA are in the program that it gets. The benchmark shows what they gain."""

import jax
import jax.numpy as jnp
import pytest

import orthojax as oj
from orthojax._core.linear import linear_map
from tests.support.programs import cpu_program

pytestmark = pytest.mark.slow


def lowered(function, shape):
    traced = jax.jit(function).trace(jax.ShapeDtypeStruct(shape, "float32"))
    return traced.lower(lowering_platforms=("cpu",)).as_text()


def sample(like):
    return oj.haar(like[0, 0, :2].view("uint32"), like.shape)


def test_the_noise_is_materialized_and_takes_no_loop():
    assert "optimization_barrier" in lowered(sample, (4096, 8, 8))
    assert "stablehlo.while" not in lowered(sample, (4096, 3, 3))


def test_entries_join_without_a_concatenation():
    assert "concatenate" not in lowered(oj.expm, (4096, 3, 3))


def test_a_hand_written_adjoint_sums_no_more_than_jaxs_own():
    def sums(flip):
        return cpu_program(jax.grad(lambda x: jnp.sum(flip(x) ** 2)), (64,)).count(" reduce(")

    assert sums(lambda x: linear_map(jnp.flip, jnp.flip, x)) <= sums(jnp.flip)
