"""The geometric product, reversion, and products with vectors, which permute the blades."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float

from orthojax._backend.reductions import total
from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.kernel import kernel
from orthojax._dense.products import matmul


def multiply(a: Operand, b: Operand, /) -> Float[Array, "*batch 2ⁿ"]:
    """Compute the geometric product of two multivectors.

    Each product takes O(4ⁿ) operations and O(2^(3n/2)) memory.

    Shapes: `a` (..., 2ⁿ), `b` (..., 2ⁿ) → (..., 2ⁿ).

    Examples:
        >>> e0, e1 = [0, 1, 0, 0], [0, 0, 1, 0]
        >>> print(oj.clifford.multiply(e1, e0) + 0)
        [ 0.  0.  0. -1.]
    """
    name = "clifford.multiply"
    a, b = multivectors(name, "a", a), multivectors(name, "b", b)
    if a.shape[-1] != b.shape[-1]:
        raise ValueError(
            f"{name} needs multivectors of one length, "
            f"but `a` has shape {a.shape} and `b` has {b.shape}."
        )
    arguments.batches(name, a=a.shape[:-1], b=b.shape[:-1])
    return _multiply(a, b)


def reverse(a: Operand, /) -> Float[Array, "*batch 2ⁿ"]:
    """Reverse the order of the factors in each blade. This inverts an element of Pin(n).

    Shapes: `a` (..., 2ⁿ) → (..., 2ⁿ).

    Examples:
        >>> print(oj.clifford.reverse([1, 2, 3, 4]))
        [ 1.  2.  3. -4.]
    """
    return _reverse(multivectors("clifford.reverse", "a", a))


def generators(n: int, dtype: DTypeLike | None = None) -> Float[Array, "n 2ⁿ 2ⁿ"]:
    """Return n real, symmetric, orthogonal matrices that anticommute.

    Matrix i multiplies a multivector by eᵢ from the left. So the products of these matrices
    represent the algebra faithfully, and the first column of a product is the multivector that it
    represents.

    Shapes: a number `n` → (n, 2ⁿ, 2ⁿ).

    Examples:
        >>> g = oj.clifford.generators(2)
        >>> print((g[0] @ g[1])[:, 0] + 0)
        [0. 0. 0. 1.]
    """
    name = "clifford.generators"
    n = arguments.count(name, "n", n, least=0)
    check_dimension(name, "n", n)
    return _generators(n, arguments.inexact_dtype(name, dtype, real=True))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _generators(n: int, dtype: jnp.dtype) -> Array:
    return with_axes(jnp.eye(2**n, dtype=dtype)).swapaxes(0, 1) + 0


@kernel("(b)")
def _reverse(a: Array) -> Array:
    return signed(a, (-1) ** (grades(dimension(a)) // 2))


def _table(n: int) -> np.ndarray:
    """table[i, j, k] is the coefficient of blade k in the product of the blades i and j."""
    i, j, k = np.ix_(*[np.arange(2**n)] * 3)
    return product_signs(i, j) * (i ^ j == k)


@kernel("(b),(b)")
def _multiply(a: Array, b: Array) -> Array:
    # A blade is a low part times a high part, and each half has a small table. Between the two,
    # the high part of a passes the low part of b.
    n, einsum = dimension(a), functools.partial(jnp.einsum, precision="highest")
    low, high = n // 2, n - n // 2
    shape = (*a.shape[:-1], 2**high, 2**low)
    left = einsum("...hl,lmk->...hmk", a.reshape(shape), _table(low).astype(a.dtype))
    right = einsum("...gm,hgj->...hmj", b.reshape(shape), _table(high).astype(a.dtype))
    passing = (-1) ** np.outer(grades(high), grades(low))[..., None]
    return einsum("...hmj,...hmk->...jk", right, signed(left, passing)).reshape(a.shape)


_LARGEST = 10


def check_dimension(function: str, name: str, n: int) -> None:
    """Refuse an n whose multivectors would be too long."""
    arguments.known_sizes(function, name, (n,), (n,))
    if n > _LARGEST:
        raise ValueError(
            f"{function} needs a dimension n of at most {_LARGEST}, since a multivector has 2ⁿ "
            f"entries, but `{name}` gives n = {n}."
        )


def multivectors(function: str, name: str, value: Operand) -> Array:
    """Convert `value` to a batch of multivectors."""
    s = arguments.vectors(function, name, value, real=True)
    arguments.known_sizes(function, name, s.shape, s.shape[-1:])
    n = max(dimension(s), 0)
    if s.shape[-1] != 2**n:
        raise ValueError(
            f"{function} needs 2ⁿ numbers in the last axis, such as {2**n} or {2 ** (n + 1)}, "
            f"but `{name}` has shape {s.shape}."
        )
    check_dimension(function, name, n)
    return s


def dimension(s: Array) -> int:
    """The n of multivectors."""
    return s.shape[-1].bit_length() - 1


def grades(n: int) -> np.ndarray:
    """How many factors each blade has."""
    return np.bitwise_count(np.arange(2**n)).astype(int)


def product_signs(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The sign in e_left·e_right = ±e_(left xor right): each factor passes the smaller ones."""
    swaps = sum(np.bitwise_count(left >> shift & right) for shift in range(1, _LARGEST))
    return np.where(swaps % 2, -1, 1)


def signed(x: Array, signs: np.ndarray) -> Array:
    """x times constant signs along its last axes."""
    return x * signs.astype(x.dtype)[(None,) * (x.ndim - signs.ndim)]


def with_axes(s: Array, *, on_left: bool = True) -> Array:
    """The n products eᵢ·s, or s·eᵢ, as rows."""
    axes, sources = _neighbours(dimension(s))
    signs = product_signs(axes, sources) if on_left else product_signs(sources, axes)
    return signed(jnp.take(s, sources, axis=-1, mode="clip"), signs)


def vector_times(v: Array, s: Array) -> Array:
    """The product v·s."""
    return total(v[..., None] * with_axes(s), (-2,))[..., 0, :]


def bivector_times(a: Array, s: Array) -> Array:
    """The product of Σ_{i<j} a[i, j]·eᵢeⱼ and s, for a skew a. It is ½ Σ eᵢ·(aᵢ·s) over rows."""
    n = dimension(s)
    axes, sources = _neighbours(n)
    rows = matmul(a, with_axes(s)).reshape(*s.shape[:-1], n << n)
    moved = jnp.take(rows, sources + (np.arange(n)[:, None] << n), axis=-1, mode="clip")
    return total(signed(moved, product_signs(axes, sources) / 2), (-2,))[..., 0, :]


def blade_times(factors: Array, s: Array) -> Array:
    """The product of s with the blade whose `factors` are marked, on its left."""
    n = dimension(s)
    axes, blades = _neighbours(n)[0], np.arange(2**n, dtype=np.int32)
    swaps = signed(factors[..., None].astype("int32"), product_signs(axes, blades) < 0)
    index = total(signed(factors[..., None].astype("int32"), axes), (-2,))[..., 0, :]
    s = jnp.where(total(swaps, (-2,))[..., 0, :] % 2 == 1, -s, s)
    return jnp.take_along_axis(s, index ^ blades[(None,) * (s.ndim - 1)], axis=-1, mode="clip")


def _neighbours(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The index of each eᵢ as a column, and for each blade the one that eᵢ takes to it."""
    axes = 1 << np.arange(n)[:, None]
    return axes, axes ^ np.arange(2**n)
