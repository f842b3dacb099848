"""orthogonality_error and is_orthogonal."""

import jax.numpy as jnp
import numpy as np
import pytest

import orthojax as oj
from tests.support.compare import bound


def test_orthogonality_error_takes_the_short_side():
    q = np.array([[1j, 0, 0], [0, 0, 2]], "complex64")
    assert oj.orthogonality_error(q) == oj.orthogonality_error(q.T) == 3
    assert oj.orthogonality_error(np.zeros((3, 0))) == 0


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
def test_default_tolerance_follows_the_dtype(dtype):
    q = np.stack([np.eye(4)] * 3)
    q[:, 0, 1] = 0.9 * bound(4, dtype), 1.1 * bound(4, dtype), np.nan
    assert oj.is_orthogonal(q.astype(dtype)).tolist() == [True, False, False]
    assert oj.is_orthogonal(q.astype(dtype), atol=0.1).tolist() == [True, True, False]
