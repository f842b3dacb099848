"""Products of block diagonal matrices, with a shuffle between them."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Inexact

from orthojax._backend.platform import by_platform
from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.kernel import along_axis, checked_vectors
from orthojax._core.nan import spread_nan, taint
from orthojax._dense import parts

_NAME = "structured.butterfly"


def butterfly(
    blocks: Operand, x: Operand, /, *, axis: int = -1, adjoint: bool = False
) -> Inexact[Array, "*shape"]:
    """Multiply the vectors along `axis` by a product of block diagonal matrices and shuffles.

    Level l multiplies by `S⁻ˡ·blockdiag(blocks[l])·Sˡ`, with the shuffle
    `S·x = x.reshape(n/b, b).T.ravel()`. Level 0 acts first. This order is a stored format.

    A single level is block diagonal, and identity blocks give the identity. With at least ⌈log_b n⌉
    levels, every entry of the result depends on every entry of `x`. Each level takes n·b
    multiplications for each vector.

    Shapes: `blocks` (levels, n/b, b, b), `x` (..., n) → (..., n), with n along `axis`.

    Args:
        blocks: Matrices of shape `(levels, n/b, b, b)`.
        x: An array with length n along `axis`.
        axis: The axis of the vectors.
        adjoint: Multiply by the conjugate transpose, which undoes an orthogonal operator.

    Examples:
        >>> blocks = jnp.tile(jnp.eye(2), (2, 3, 1, 1)).at[1, 0].set(jnp.array([[0, -1], [1, 0]]))
        >>> print(oj.structured.butterfly(blocks, [1, 2, 3, 4, 5, 6]))
        [-3.  2.  1.  4.  5.  6.]
    """
    blocks = arguments.array(_NAME, "blocks", blocks)
    x, axis = checked_vectors(_NAME, x, axis)
    shape, n = blocks.shape, x.shape[axis]
    if len(shape) != 4 or shape[2] != shape[3] or shape[1] * shape[2] != n:
        asked = shape[-1] if shape else 2
        small = [b for b in range(1, math.isqrt(n) + 1) if n % b == 0]
        sizes = sorted({*small, *(n // b for b in small)}, key=lambda b: (abs(b - asked), b))
        fitting = " or ".join(f"(levels, {n // b}, {b}, {b})" for b in sorted(sizes[:3]))
        hint = f", so `blocks` could be {fitting}" if fitting else ""
        raise ValueError(
            f"{_NAME} needs `blocks` of shape (levels, n/b, b, b), but got {shape}. Along axis "
            f"{axis}, `x` of shape {x.shape} has n = {n}{hint}."
        )
    adjoint = arguments.flag(_NAME, "adjoint", adjoint)
    return along_axis(_butterfly, [blocks], x, axis=axis, adjoint=adjoint)


def _butterfly(x: Array, blocks: Array, *, adjoint: bool) -> Array:
    # NaN is spread in a pass that runs anyway. A CPU wants a plain transposition as its last,
    # and an accelerator would rather read all of the result than launch a kernel for the blocks.
    def on_cpu(x: Array, blocks: Array) -> Array:
        y, power = _levels(spread_nan(x, taint(x, 1) + taint(blocks, 4)), blocks, adjoint)
        return _restored(y, power, blocks.shape[-1])

    def on_accelerator(x: Array, blocks: Array) -> Array:
        y, power = _levels(x, blocks, adjoint)
        return spread_nan(_restored(y, power, blocks.shape[-1]), taint(y.sum(0), 0))

    return by_platform(x, blocks, cpu=on_cpu, accelerator=on_accelerator)


def _levels(x: Array, blocks: Array, adjoint: bool) -> tuple[Array, int]:
    """The result with its last axis first, and how many shuffles remain to be undone."""
    levels, _, size = blocks.shape[:3]
    # Between two levels, all but one of their shuffles cancel.
    y, power = jnp.moveaxis(x, -1, 0), 0
    for done, level in enumerate(reversed(range(levels)) if adjoint else range(levels)):
        own = parts.adjoint(blocks[level]) if adjoint else blocks[level]
        if done == level == 0:
            y = _block_product(own, x, last=True)
        else:
            y, power = _block_product(own, _shuffled(y, level - power, size)), level
    return y, power


def _shuffled(y: Array, power: int, size: int) -> Array:
    """The shuffle for blocks of this size, to a power, along the first axis."""
    shape = (y.shape[0] // size, size) if power > 0 else (size, y.shape[0] // size)
    for _ in range(abs(power)):
        y = y.reshape(*shape, *y.shape[1:]).swapaxes(0, 1).reshape(y.shape)
    return y


def _restored(y: Array, power: int, size: int) -> Array:
    """Undo `power` shuffles, the last in one transposition with the move of the first axis."""
    n, *others = y.shape
    rows = size if power else 1
    grid = _shuffled(y, min(1 - power, 0), size).reshape(rows, n // rows, *others)
    return jnp.moveaxis(grid, (1, 0), (-2, -1)).reshape(*others, n)


def _block_product(blocks: Array, x: Array, *, last: bool = False) -> Array:
    """The block diagonal matrix of `blocks` times the vectors along x's first axis, or its `last`.

    The result has that axis first, so that a shuffle between two such products moves whole rows.
    """
    if last:
        others = x.shape[:-1]
        pieces = jnp.moveaxis(x.reshape(*others, *blocks.shape[:2]), -2, 0)
    else:
        others = x.shape[1:]
        pieces = x.reshape(*blocks.shape[:2], *others)
    axes = ((2,), (x.ndim if last else 1,)), ((0,), (0,))
    product = lax.dot_general(blocks, pieces, axes, precision="highest")
    return product.reshape(math.prod(blocks.shape[:2]), *others)
