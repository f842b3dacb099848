"""Matrix products."""

import functools
import operator

import jax
import jax.numpy as jnp
from jax import Array, lax

from orthojax._core import thresholds
from orthojax._core.compiler import materialize
from orthojax._core.dtypes import working_dtype
from orthojax._core.platform import by_platform
from orthojax._core.reductions import slices
from orthojax._dense.parts import adjoint


@jax.jit
def matmul(a: Array, b: Array) -> Array:
    """The product a @ b at full precision, for operands of equal rank."""
    rows, terms = a.shape[-2:]
    if not thresholds.unrolls_product(rows, terms, b.shape[-1]):
        return _whole(a, b)
    fused = terms <= thresholds.FUSED_TERMS
    return by_platform(a, b, cpu=_unrolled, accelerator=_unrolled if fused else _whole)


def _whole(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def _unrolled(a: Array, b: Array) -> Array:
    a, b = materialize(a), materialize(b)
    return functools.reduce(operator.add, map(operator.mul, slices(a, -1), slices(b, -2)))


def inner(a: Array, b: Array) -> Array:
    """The product aᴴ @ b."""
    left = adjoint(a)
    unrolled = thresholds.unrolls_product(a.shape[-1], a.shape[-2], b.shape[-1])
    if thresholds.SLOW_TRANSPOSED_PRODUCTS and not unrolled:
        left = materialize(left)
    return matmul(left, b)


def sandwich(outer: Array, middle: Array) -> Array:
    """The product outer @ middle @ outer."""
    return matmul(matmul(outer, middle), outer)


def rough_matmul(a: Array, b: Array) -> Array:
    """a @ b at JAX's default precision, summed in at least float32."""
    return jnp.matmul(a, b, preferred_element_type=working_dtype(a.dtype))
