"""Matrix products at full precision."""

import functools
import operator

import jax.numpy as jnp
from jax import Array, lax

from orthojax._core import thresholds
from orthojax._core.compiler import materialize
from orthojax._core.reductions import slices
from orthojax._dense.parts import adjoint


def matmul(a: Array, b: Array) -> Array:
    """The product a @ b at full precision, for operands of equal rank."""
    rows, terms = a.shape[-2:]
    if thresholds.unrolls_product(rows, terms, b.shape[-1]):
        a, b = materialize(a), materialize(b)
        return functools.reduce(operator.add, map(operator.mul, slices(a, -1), slices(b, -2)))
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def inner(a: Array, b: Array) -> Array:
    """The product aᴴ @ b."""
    left = adjoint(a)
    unrolled = thresholds.unrolls_product(a.shape[-1], a.shape[-2], b.shape[-1])
    if thresholds.SLOW_TRANSPOSED_PRODUCTS and not unrolled:
        left = lax.platform_dependent(left, cpu=materialize, default=lambda x: x)
    return matmul(left, b)


def sandwich(outer: Array, middle: Array) -> Array:
    """The product outer @ middle @ outer."""
    return matmul(matmul(outer, middle), outer)
