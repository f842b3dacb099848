"""Measures of size, one number for each matrix."""

from jax import Array

from orthojax._core.reductions import total
from orthojax._core.scalars import abs2
from orthojax._dense.parts import diagonal


def squared_norm(x: Array) -> Array:
    """The squared Frobenius norm."""
    return total(abs2(x))


def mean_eigenvalue(h: Array) -> Array:
    """The trace of a Hermitian matrix over its size."""
    return total(diagonal(h.real), (-1,)) / h.shape[-1]
