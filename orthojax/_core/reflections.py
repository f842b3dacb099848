"""Products of Householder reflections, in blocks.

For vectors that are the columns of V, H(v₀)H(v₁)… = I − V·T⁻¹·Vᴴ, where T is the upper triangle
of VᴴV with its diagonal halved.
"""

import jax.numpy as jnp
from jax import Array

from orthojax._core import thresholds
from orthojax._core.inverse import inverse
from orthojax._core.loops import fold
from orthojax._core.matrix import indices, inner, matmul


def reflect(rows: Array, x: Array) -> Array:
    """H(v₀)H(v₁)…·x for the rows v, with entries of order 1. A zero row is the identity."""
    *batch, count, n = rows.shape
    width = thresholds.reflection_panel(count, n)
    rows = jnp.pad(rows.conj(), [(0, 0)] * len(batch) + [(0, -count % width), (0, 0)])
    panels = jnp.moveaxis(rows.reshape(*batch, -(-count // width), width, n), -3, 0)

    def apply(vh: Array, x: Array) -> Array:
        gram = matmul(vh, vh.mT.conj())
        i, j = indices(gram)
        halved = jnp.where(gram == 0, 1, 0.5 * gram)
        t = jnp.where(i == j, halved, jnp.where(i < j, gram, 0))
        return x - inner(vh, matmul(inverse(t), matmul(vh, x)))

    return fold(apply, x, panels, reverse=True)
