"""The tangent gradient for rules that divide by its size."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from orthojax._core.dtypes import epsilon
from orthojax._core.scalars import reciprocal, safe_sqrt, scale
from orthojax._core.scaling import magnitude, power_of_two
from orthojax._dense.norms import squared_norm
from orthojax._dense.products import inner
from orthojax._frames.tangent import to_coordinates


class Signal(NamedTuple):
    """A tangent gradient, in the coordinates of `to_coordinates`."""

    tangent: Array
    mean_square: Array  # of its entries
    rounding: Array  # the share of it that may be rounding errors of the whole gradient


def tangent_signal(x: Array, g: Array, noise: float) -> Signal:
    """The tangent part of g, made safe to normalize.

    It is zero if it is under the share `noise` of g, as the projection of weight decay is. And it
    is shortened if its squares would overflow.
    """
    along, unit = inner(x, g), power_of_two(magnitude(g))
    tangent = to_coordinates(x, g, along)
    own, whole = (squared_norm(scale(part, unit)) for part in (tangent, along))
    root = safe_sqrt(own / max(math.prod(x.shape[-2:]), 1))
    most = math.sqrt(float(jnp.finfo(x.dtype).max)) / 2 * lax.stop_gradient(jnp.minimum(unit, 1))
    factor = jnp.where(own < noise**2 * whole, 0, most / jnp.maximum(root, most))
    rounding = epsilon(x) * jnp.sqrt(lax.stop_gradient(whole * reciprocal(own, factor * own != 0)))
    return Signal(scale(tangent, factor), (root * factor / unit) ** 2, rounding)
