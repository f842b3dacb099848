"""Eigenvalues of graded matrices, whose small entries are exact on their own scale.

An eigensolver finds every value to eps times the largest. But its vectors still tell the small
values from the large ones. So the matrix is projected onto the span of the small ones, and that
block is diagonalized again on its own scale.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend.reductions import largest
from orthojax._core.dtypes import epsilon
from orthojax._core.loops import iterate
from orthojax._core.scalars import reciprocal, scale, scaled_exactly
from orthojax._dense.hermitian import diagonalize_rarely
from orthojax._dense.parts import diagonal, eye_like, hermitian_part, skew_part, squared_norm
from orthojax._dense.products import adjoint_times, matmul

# A value under this share of the largest would lose three digits, and so counts as small.
SMALL_SHARE = 2.0**-10
# So many rounds reach eps² in float64.
_ROUNDS = 11


def has_small_diagonal(h: Array) -> Array:
    """Whether each diagonal entry of h is small beside the largest, as a row."""
    sizes = jnp.abs(diagonal(lax.stop_gradient(h)))
    return sizes < SMALL_SHARE * largest(sizes)


def is_graded(h: Array) -> Array:
    """Whether h has a small diagonal entry, with shape (..., 1, 1)."""
    return jnp.any(has_small_diagonal(h), -1, keepdims=True)


class _Round(NamedTuple):
    values: Array
    vectors: Array
    small: Array  # the row of the leading values that are to be found again


def diagonalize_graded(
    h: Array, solver: Callable[[Array], tuple[Array, Array]] = diagonalize_rarely
) -> tuple[Array, Array]:
    """The `solver`'s ascending values and vectors of a semidefinite h, refined if h is graded."""
    h, identity = lax.stop_gradient(h), eye_like(h)

    def small_among(values: Array, block: Array) -> Array:
        bound = SMALL_SHARE * largest(jnp.where(block, jnp.abs(values), 0))
        some = jnp.any(block & (jnp.abs(values) < bound), -1, keepdims=True)
        return block & some & (values < bound)

    def refine(_: Array, now: _Round) -> _Round:
        inside = now.small & now.small.mT
        projected = hermitian_part(adjoint_times(now.vectors, matmul(h, now.vectors)))
        # To first order, this is how far each small value's vector leans towards the others.
        lean = scale(projected, reciprocal(now.values.mT, now.small & ~now.small.mT))
        # A large lean is a quotient of rounding errors, and would spoil the vectors.
        lean = jnp.where(jnp.abs(lean) < epsilon(h) ** 0.25, lean, 0)
        block, unit = scaled_exactly(
            jnp.where(inside, projected - adjoint_times(lean, projected), 0)
        )
        # The other values are put above those of the block, which so keep their places.
        above = jnp.where(now.small, 0, 1 + jnp.sqrt(squared_norm(block)))
        values, turn = diagonalize_rarely(block + scale(identity, above))
        values = jnp.where(now.small, values / unit, now.values)
        upright = now.vectors - matmul(now.vectors, 2 * skew_part(lean))
        vectors = matmul(upright, jnp.where(inside, turn, identity))
        return _Round(values, vectors, small_among(values, now.small))

    values, vectors = solver(h)
    start = _Round(values, vectors, small_among(values, is_graded(h)))
    return iterate(lambda now: now.small, refine, start, _ROUNDS)[:2]
