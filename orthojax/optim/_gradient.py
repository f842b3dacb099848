"""The Riemannian gradient, made safe to normalize."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend.hints import materialize
from orthojax._core.dtypes import epsilon
from orthojax._core.scalars import magnitude, power_of_two, reciprocal, scale
from orthojax._dense.parts import squared_norm
from orthojax._dense.products import adjoint_times
from orthojax._frames.tangent import to_coordinates


class TangentGradient(NamedTuple):
    """A tangent gradient, in the coordinates of `to_coordinates`."""

    tangent: Array
    mean_square: Array  # of its entries
    rounding: Array  # the share of it that may be rounding errors of the whole gradient


def tangent_gradient(x: Array, g: Array, rounding: float) -> TangentGradient:
    """The tangent part of g.

    It is zero if it is under the share `rounding` of g, as the projection of weight decay is. And
    it is shortened if its squares could overflow.
    """
    n, k = x.shape[-2:]
    along = materialize(adjoint_times(x, g))
    tangent, peak = to_coordinates(x, g, along), magnitude(along)
    unit = power_of_two(peak if n == k else jnp.maximum(peak, magnitude(g)))
    # Both squared norms are in that unit. The second is exact for a multiple of x, and spares a
    # pass.
    own, whole = materialize(squared_norm(scale(tangent, unit))), k * (peak * unit) ** 2
    noise, most = own < rounding**2 * whole, math.sqrt(float(jnp.finfo(x.dtype).max)) / 4
    factor = jnp.where(noise, 0, jnp.minimum(most * unit, 1))
    square = jnp.minimum(own / max(n * k, 1) * (factor / unit) ** 2, 8 * most**2)
    share = epsilon(x) * jnp.sqrt(lax.stop_gradient(whole * reciprocal(own, ~noise)))
    return TangentGradient(scale(tangent, factor), square, share)
