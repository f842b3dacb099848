"""Products, parts and norms of batched matrices.

One number per matrix is kept with shape (..., 1, 1), so that it broadcasts at equal rank.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from orthojax._core import thresholds

Stored = TypeVar("Stored")


def epsilon(x: Array) -> float:
    """The spacing of x's dtype at 1."""
    return float(jnp.finfo(x.dtype).eps)


def tolerance(n: int, dtype: DTypeLike) -> float:
    """The bound on the orthogonality error of a result whose longer side is n."""
    info = jnp.finfo(dtype)
    return float(info.eps) * (2 if info.bits == 16 else 16 + 2 * math.sqrt(n))


def stored(x: Stored) -> Stored:
    """x, computed once. Otherwise XLA may fuse its formula into every use of every entry."""
    return lax.optimization_barrier(x)


def matmul(a: Array, b: Array) -> Array:
    """The product a @ b at full precision, for operands of equal rank."""
    rows, terms = a.shape[-2:]
    if thresholds.unrolls_product(rows, terms, b.shape[-1]):
        a, b = stored(a), stored(b)
        return functools.reduce(operator.add, map(operator.mul, slices(a, -1), slices(b, -2)))
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def adjoint(a: Array) -> Array:
    """The conjugate transpose aᴴ."""
    return a.mT.conj()


def inner(a: Array, b: Array) -> Array:
    """The product aᴴ @ b."""
    left = adjoint(a)
    unrolled = thresholds.unrolls_product(a.shape[-1], a.shape[-2], b.shape[-1])
    if thresholds.OLD_CPU_RUNTIME and not unrolled:
        left = lax.platform_dependent(left, cpu=stored, default=lambda x: x)
    return matmul(left, b)


def sandwich(outer: Array, middle: Array) -> Array:
    """The product outer @ middle @ outer."""
    return matmul(matmul(outer, middle), outer)


def skew_part(a: Array) -> Array:
    """(a − aᴴ)/2."""
    return 0.5 * a - 0.5 * adjoint(a)


def hermitian_part(a: Array) -> Array:
    """(a + aᴴ)/2."""
    return 0.5 * a + 0.5 * adjoint(a)


def as_tall(function: Callable[..., Array], x: Array, *others: Array) -> Array:
    """Apply a function of tall matrices to any: wide ones are transposed there and back."""
    if x.shape[-2] >= x.shape[-1]:
        return function(x, *others)
    return function(x.mT, *(other.mT for other in others)).mT


def indices(x: Array) -> tuple[Array, Array]:
    """The row and column numbers of x's entries, at x's rank."""
    ones = (1,) * (x.ndim - 2)
    rows, columns = x.shape[-2:]
    return (
        lax.broadcasted_iota(jnp.int32, (*ones, rows, 1), x.ndim - 2),
        lax.broadcasted_iota(jnp.int32, (*ones, 1, columns), x.ndim - 1),
    )


def eye_like(x: Array) -> Array:
    """The n×k identity at x's rank and dtype."""
    row, column = indices(x)
    return (row == column).astype(x.dtype)


def batched_eye(like: Array, shape: tuple[int, ...]) -> Array:
    """An identity for every matrix of `shape`, which unlike `eye_like` can start a loop."""
    zeros = jnp.zeros_like(like, shape=shape)
    return zeros + eye_like(zeros)


def pad_with_identity(m: Array, extra: int) -> Array:
    """The block diagonal of a square matrix and an identity of size `extra`."""
    if extra == 0:
        return m
    padded = jnp.pad(m, [(0, 0)] * (m.ndim - 2) + [(0, extra)] * 2)
    return jnp.where(indices(padded)[0] < m.shape[-1], padded, eye_like(padded))


def scale(x: Array, factor: Array) -> Array:
    """x times a factor that may be real or boolean where x is not."""
    return x * factor.astype(x.dtype)


def as_complex(x: Array) -> Array:
    """x with a complex dtype of its precision."""
    return x if jnp.iscomplexobj(x) else lax.complex(x, jnp.zeros_like(x))


def abs2(x: Array) -> Array:
    """|x|², smooth at zero."""
    return x.real * x.real + x.imag * x.imag if jnp.iscomplexobj(x) else x * x


def phase(x: Array) -> Array:
    """x/|x|, and 1 at zero."""
    if jnp.iscomplexobj(x):
        x = jnp.where(x == 0, 1, x)
        return scale(x, 1 / jnp.abs(x))
    return jnp.where(x < 0, -1, jnp.ones_like(x))


def slices(x: Array, axis: int) -> list[Array]:
    """Cut x along an axis, which stays with length 1."""
    return [lax.slice_in_dim(x, i, i + 1, axis=x.ndim + axis) for i in range(x.shape[axis])]


def _reduce(
    pairwise: Callable[[Array, Array], Array],
    whole: Callable[..., Array],
    x: Array,
    axes: tuple[int, ...],
) -> Array:
    if all(0 < x.shape[axis] <= thresholds.UNROLLED_REDUCTION for axis in axes):
        for axis in axes:
            x = functools.reduce(pairwise, slices(x, axis))
        return x
    return whole(x, axis=axes, keepdims=True, initial=0)


def total(x: Array, axes: tuple[int, ...] = (-2, -1)) -> Array:
    """The sum over axes, which stay with length 1."""
    return _reduce(operator.add, jnp.sum, x, axes)


def largest(x: Array, axes: tuple[int, ...] = (-2, -1)) -> Array:
    """The maximum of non-negative entries over axes, which stay with length 1."""
    return _reduce(jnp.maximum, jnp.max, x, axes)


def squared_norm(x: Array) -> Array:
    """The squared Frobenius norm."""
    return total(abs2(x))


def diagonal(x: Array) -> Array:
    """The diagonal of a square matrix, as a row."""
    n = x.shape[-1]
    flat = x.reshape(*x.shape[:-2], 1, n * n)
    return lax.slice_in_dim(flat, 0, n * n, n + 1, x.ndim - 1)


def mean_eigenvalue(h: Array) -> Array:
    """The trace of a Hermitian matrix over its size."""
    return total(diagonal(h.real), (-1,)) / h.shape[-1]


def polish(q: Array) -> Array:
    """One Newton-Schulz step, which squares the orthogonality error of a tall q."""
    gram = inner(q, q)
    return matmul(q, 1.5 * eye_like(gram) - 0.5 * gram)
