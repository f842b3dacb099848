"""Kronecker products of square factors."""

from __future__ import annotations

import math
from collections.abc import Sequence

from jax import Array
from jaxtyping import Inexact

from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.axis import along_axis, checked_vectors
from orthojax._core.nan import spread_nan, taint
from orthojax._dense import parts
from orthojax._dense.modes import kronecker_product

_NAME = "structured.kronecker"


def kronecker(
    factors: Sequence[Operand], x: Operand, /, *, axis: int = -1, adjoint: bool = False
) -> Inexact[Array, "*shape"]:
    """Multiply the vectors along `axis` by the Kronecker product `factors[0] ⊗ factors[1] ⊗ …`.

    The order of the entries is that of `jnp.kron`. For factors of sizes mᵢ, each vector takes n·Σ
    mᵢ multiplications.

    Shapes: `factors` each (mᵢ, mᵢ), `x` (..., n) → (..., n), with n along `axis`.

    Args:
        factors: Square matrices, whose sizes multiply to n.
        x: An array with length n along `axis`.
        axis: The axis of the vectors.
        adjoint: Multiply by the conjugate transpose, which undoes an orthogonal operator.

    Examples:
        >>> swap = jnp.array([[0, 1], [1, 0]])
        >>> print(oj.structured.kronecker([swap, jnp.eye(2)], [1, 2, 3, 4]))
        [3. 4. 1. 2.]
    """
    if not isinstance(factors, list | tuple):
        shape = arguments.array(_NAME, "factors", factors).shape
        if len(shape) != 3:
            raise ValueError(
                f"{_NAME} needs a list of matrices, but `factors` is one array of shape {shape}. "
                "For a single factor write [factor]."
            )
    matrices = [arguments.square(_NAME, "factors", factor) for factor in factors]
    x, axis = checked_vectors(_NAME, x, axis)
    shapes, n = [factor.shape for factor in matrices], x.shape[axis]
    if any(len(shape) > 2 for shape in shapes):
        raise ValueError(
            f"{_NAME} needs single matrices, but `factors` have shapes {shapes}. "
            "For a batch, use vmap."
        )
    if (size := math.prod(shape[0] for shape in shapes)) != n:
        first = max((d for d in range(1, math.isqrt(n) + 1) if n % d == 0), default=1)
        raise ValueError(
            f"{_NAME} needs `factors` whose sizes multiply to {n}, such as {first} and "
            f"{n // first}, or `x` of length {size} along axis {axis}. But they have shapes "
            f"{shapes}, and `x` has {x.shape}."
        )
    adjoint = arguments.flag(_NAME, "adjoint", adjoint)
    return along_axis(_kronecker, matrices, x, axis=axis, adjoint=adjoint)


def _kronecker(x: Array, *factors: Array, adjoint: bool) -> Array:
    y = kronecker_product([parts.adjoint(f) if adjoint else f for f in factors], x, trained=True)
    # Every entry of x reaches every entry of y, if only as zero times infinity.
    return spread_nan(y, sum(map(taint, factors), taint(y, 0)))
