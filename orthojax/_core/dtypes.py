"""Which dtype a kernel computes in, and how precise that is."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike


def epsilon(x: Array) -> float:
    """The spacing of x's dtype at 1."""
    return float(jnp.finfo(x.dtype).eps)


def tolerance(n: int, dtype: DTypeLike) -> float:
    """The bound on the orthogonality error of a result whose longer side is n."""
    info = jnp.finfo(dtype)
    return float(info.eps) * (2 if info.bits == 16 else 16 + 2 * math.sqrt(n))


def as_complex(x: Array) -> Array:
    """x with a complex dtype of its precision."""
    return x if jnp.iscomplexobj(x) else lax.complex(x, jnp.zeros_like(x))


def common_dtype(*operands: Array) -> jnp.dtype:
    """The floating dtype of a result. Integers and bools alone give the default float."""
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(*operands, float)


def working_dtype(dtype: DTypeLike) -> jnp.dtype:
    """The dtype to compute in: float32 for half precision."""
    return jnp.dtype(jnp.float32 if jnp.finfo(dtype).bits < 32 else dtype)
