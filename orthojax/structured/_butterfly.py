"""Products of block diagonal matrices, with a shuffle between them."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jaxtyping import Inexact

from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.nan import spread_nan, taint
from orthojax._core.platform import by_platform
from orthojax._dense import parts
from orthojax._dense.modes import block_product
from orthojax.structured._axis import along_axis, checked_vectors

_NAME = "structured.butterfly"


def butterfly(
    blocks: Operand, x: Operand, /, *, axis: int = -1, adjoint: bool = False
) -> Inexact[Array, "*shape"]:
    """Multiply the vectors along `axis` by the product of `S⁻ˡ·blockdiag(blocks[l])·Sˡ`.

    Level 0 acts first, and the shuffle is `S·x = x.reshape(n/b, b).T.ravel()`. This order is a
    stored format. One level is block diagonal, identity blocks give the identity, and from
    ⌈log_b n⌉ levels every entry reaches every other. A vector takes n·b multiplications a level.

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
        sizes = sorted((b for b in range(1, n + 1) if n % b == 0), key=lambda b: abs(b - asked))
        fitting = " or ".join(f"(levels, {n // b}, {b}, {b})" for b in sorted(sizes[:3]))
        raise ValueError(
            f"{_NAME} needs `blocks` of shape (levels, n/b, b, b), but got {shape}. Along axis "
            f"{axis}, `x` of shape {x.shape} has n = {n}, which fits {fitting or 'no blocks'}."
        )
    adjoint = arguments.flag(_NAME, "adjoint", adjoint)
    return along_axis(_butterfly, [blocks], x, axis=axis, adjoint=adjoint)


def _butterfly(x: Array, blocks: Array, *, adjoint: bool) -> Array:
    levels, count, size = blocks.shape[:3]

    def shuffled(y: Array, power: int) -> Array:
        shape = (count, size) if power > 0 else (size, count)
        for _ in range(abs(power)):
            y = y.reshape(*shape, *y.shape[1:]).swapaxes(0, 1).reshape(y.shape)
        return y

    # Between two levels, all but one of their shuffles cancel.
    y, power = jnp.moveaxis(x, -1, 0), 0
    for level in reversed(range(levels)) if adjoint else range(levels):
        own = parts.adjoint(blocks[level]) if adjoint else blocks[level]
        y, power = block_product(own, shuffled(y, level - power)), level
    result, firsts = (
        jnp.moveaxis(z, 0, -1) for z in (shuffled(y, -power), y[::size] if levels else y)
    )
    # Every entry of x reaches the first of some block. An accelerator would rather read them all
    # than launch a kernel for the blocks.
    marks = by_platform(
        cpu=lambda: taint(firsts, 1) + taint(blocks, 4), accelerator=lambda: taint(y.sum(0), 0)
    )
    return spread_nan(result, marks)
