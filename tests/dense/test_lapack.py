"""The guard around LAPACK."""

import pytest

from tests.support.programs import run_python

pytestmark = pytest.mark.slow

TWO_LAYERS = """
import jax, numpy as np, orthojax as oj

def layers(m):
    return oj.cayley(m), jax.vmap(lambda m: oj.nearest_orthogonal(m, method="svd"))(m)

a, b = np.random.default_rng(0).standard_normal((2, 512, 32, 32), "float32")
model = jax.jit(lambda a, b: (*layers(a), *layers(b)))
for _ in range(3):
    print(all(oj.is_orthogonal(q).all() for q in model(a, b)))
"""


def test_two_constrained_layers_do_not_deadlock():
    assert run_python("-c", TWO_LAYERS).split() == ["True"] * 3
