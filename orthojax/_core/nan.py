"""Giving NaN for the bad items of a batch, and for those alone."""

import jax.numpy as jnp
from jax import Array

from orthojax._core.reductions import total


def nan_unless(valid: Array, like: Array) -> Array:
    """A factor of like's dtype: 1 where valid, else NaN. A valid batch never holds a NaN."""
    one = valid.astype(like.real.dtype)
    return (one / one).astype(like.dtype)


def is_finite(x: Array, core: int = 2) -> Array:
    """Whether each item, made of the last `core` axes, is finite. Those axes stay with length 1."""
    faults = (~jnp.isfinite(x)).astype(jnp.float32)
    return total(faults, tuple(range(-core, 0))) == 0
