"""Which eigenvalues or singular values tie, so that their vectors have no derivative."""

import math

import jax.numpy as jnp
from jax import Array

from orthojax._backend.reductions import largest, total
from orthojax._core.dtypes import epsilon, tolerance
from orthojax._core.scalars import reciprocal
from orthojax._dense.parts import column_norms, entry_indices
from orthojax._dense.rounding import rounding_level, value_error

# Equal values of a matrix that is itself a rounded product lie within this multiple of their error.
_MARGIN = 3


def uncertainty(m: Array, left: Array, values: Array, right: Array) -> Array:
    """How far rounding may have moved each value of m, as a row. The bound is generous."""
    error = value_error(m, left, values, right, rounding_level(column_norms(m)))
    most = tolerance(values.shape[-1], values.dtype) / 4 * largest(jnp.abs(values))
    return _MARGIN * jnp.minimum(error, most)


def tied_pairs(values: Array, error: Array) -> Array:
    """The table of the values that are equal within their errors. Its diagonal is true."""
    return ~(jnp.abs(values - values.mT) > error + error.mT)


def has_tie(pairs: Array) -> Array:
    """The row of the values that tie with another."""
    return total(pairs.astype(jnp.int32), (-2,)) > 1


def has_near_tie(values: Array, error: Array) -> Array:
    """The row of the values with a gap at which an invariant loss has no second derivative left.

    Its terms of size 1/gap² cancel, which at this gap leaves less than two digits.
    """
    near = tied_pairs(values, error / (5 * math.sqrt(epsilon(error)))) & ~tied_pairs(values, error)
    return total(near.astype(jnp.int32), (-2,)) > 0


def inverse_gaps(values: Array, pairs: Array) -> Array:
    """1/(λⱼ − λᵢ), and zero for the tied pairs."""
    return reciprocal(values - values.mT, ~pairs)


def places(pairs: Array, like: Array) -> Array:
    """The place of each value among those that it ties with, from 0 to 1."""
    row, column = entry_indices(pairs)
    before, others = (
        total((pairs & x).astype(like.dtype), (-2,)) for x in (row < column, row != column)
    )
    return before / jnp.maximum(others, 1)


def spread(values: Array, error: Array, place: Array, dtype: jnp.dtype) -> Array:
    """Offsets that part tied values by a few rounding errors of `dtype`, in the order of `place`.

    No offset is zero, and no sign changes. The unit of a zero is the least other value.
    """
    size = jnp.abs(values)
    zero = size <= error
    least = reciprocal(largest(reciprocal(size, ~zero)))
    eps = float(jnp.finfo(dtype).eps)
    steps = (2 * place - 1) * (4 if eps == epsilon(values) else 1)
    steps = jnp.where(jnp.abs(steps) < 1, 1, steps)
    return eps * jnp.where(zero, (1 + place) * least, steps * size)
