"""What the search must know of a matrix b that is far from a multiple of the identity.

A residual hardly shows an eigenvector that b makes light, and a heavy row of b can hide the errors
of all others. So residuals are also judged row by row, and the search starts from vectors that
give the light directions their share.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend.reductions import total
from orthojax._core.nan import nan_unless
from orthojax._core.scalars import abs2, phase, reciprocal, scale, scaled_exactly
from orthojax._dense.parts import fixed_perturbation
from orthojax._partial.operators import Scaled, norm_from_below

_MOST_STEPS = 500


class Mass(NamedTuple):
    """b, the column of the lengths of its rows, and the norm of a in `balanced` coordinates."""

    b: Scaled
    rows: Array
    balanced_norm: Array

    def balanced(self, x: Array) -> Array:
        """The block in the coordinates in which those lengths are about 1."""
        return scale(x, jnp.sqrt(self.rows))


def measured(a: Scaled, b: Scaled, like: Array, probes: int | None) -> Mass:
    """Find the lengths from so many vectors of signs, or from all entries."""
    if probes is None:
        images = b.matrix(like)
    else:
        zeros = jnp.zeros_like(like, shape=(like.shape[0], probes))
        images = b(zeros + phase(fixed_perturbation(zeros.real, 2)).astype(like.dtype))
        images /= math.sqrt(probes)
    images, unit = scaled_exactly(images, (-1,))
    rows = jnp.sqrt(total(abs2(images), (-1,))) / unit
    units = lax.rsqrt(rows)
    return Mass(b, rows, norm_from_below(lambda x: scale(a(scale(x, units)), units), like))


def by_rows(rows: Array, x: Array) -> Array:
    """The preconditioner that serves if there is no other."""
    return scale(x, 1 / rows)


def lightened(mass: Mass, noise: Array) -> Array:
    """Random columns in which no direction is scarce in the norm of b.

    They are b⁻¹ times the balanced noise, by conjugate gradients, which go on until a single
    direction would show in the residual. They are NaN if those find that b is not definite.
    """
    b, rows, z = mass.b, mass.rows, mass.balanced(noise)

    def dot(x: Array, y: Array) -> Array:
        return total((x.conj() * y).real)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, r, p, size, count = state
        image = b(p)
        curvature = dot(p, image)
        length = size * reciprocal(curvature) * nan_unless(curvature > 0, size)
        r -= scale(image, length)
        scaled = by_rows(rows, r)
        new = dot(r, scaled)
        return x + scale(p, length), r, scaled + scale(p, new / size), new, count + 1

    first = by_rows(rows, z)
    size = dot(z, first)
    start: tuple[Array, ...] = jnp.zeros_like(z), z, first, size, jnp.zeros_like(z, jnp.int32, ())
    goal = 0.01 * size / z.shape[0]
    return lax.while_loop(lambda now: (now[3] > goal)[0, 0] & (now[4] < _MOST_STEPS), step, start)[
        0
    ]
