"""Least squares and the pseudoinverse, from the SVD."""

from __future__ import annotations

from jax import Array
from jaxtyping import Inexact

from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.dtypes import common_dtype, tolerance
from orthojax._core.kernel import kernel
from orthojax._core.scalars import scale
from orthojax._core.scaling import normalized
from orthojax._decompose.pseudoinverse import minimum_norm_solution, pseudoinverse, truncated_svd


def lstsq(
    a: Operand, b: Operand, /, *, rtol: Operand | None = None
) -> Inexact[Array, "*batch k m"]:
    """Find the `x` that minimizes `‖a @ x − b‖`.

    If `a` is rank deficient, the solution of smallest norm is returned.

    Shapes: `a` (..., n, k), `b` (..., n, m) → (..., k, m).

    Args:
        a: Matrices of shape `(..., n, k)`.
        b: Matrices of shape `(..., n, m)`.
        rtol: The cutoff for small singular values, as in `pinv`.

    Examples:
        >>> print(oj.lstsq([[1, 0], [1, 1], [1, 2]], [[1], [2], [4]]).T.round(3))
        [[0.833 1.5  ]]
    """
    a, b = arguments.matrices("lstsq", "a", a), arguments.matrices("lstsq", "b", b)
    if a.shape[-2] != b.shape[-2]:
        raise ValueError(
            f"lstsq needs equal row counts, but `a` has shape {a.shape} and `b` has {b.shape}."
        )
    return _lstsq(a, b, _cutoff("lstsq", rtol, a=a, b=b))


def pinv(a: Operand, /, *, rtol: Operand | None = None) -> Inexact[Array, "*batch k n"]:
    """Compute the Moore-Penrose pseudoinverse.

    The derivative is that of the pseudoinverse with the same number of singular values kept. It is
    NaN if `rtol` cuts through equal values.

    Shapes: `a` (..., n, k), `rtol` (...) → (..., k, n).

    Args:
        a: Matrices of shape `(..., n, k)`.
        rtol: Singular values below `rtol` times the largest are treated as zero. The default is the
            tolerance of `is_orthogonal`.

    Examples:
        >>> print(oj.pinv([[1, 1], [1, 1]]).round(3))
        [[0.25 0.25]
         [0.25 0.25]]
    """
    a = arguments.matrices("pinv", "a", a)
    return _pinv(a, _cutoff("pinv", rtol, a=a))


def _cutoff(function: str, rtol: Operand | None, **operands: Array) -> Array:
    if rtol is None:
        shape = operands["a"].shape
        arguments.known_sizes(function, "a", shape, shape[-2:])
        rtol = tolerance(max(shape[-2:]), common_dtype(*operands.values()))
    rtol = arguments.non_negative(function, "rtol", rtol)
    arguments.batches(function, **{n: x.shape[:-2] for n, x in operands.items()}, rtol=rtol.shape)
    return rtol


@kernel("(n,k),()", settings=1)
def _pinv(a: Array, rtol: Array) -> Array:
    a, unit = normalized(a)
    return scale(pseudoinverse(a, truncated_svd(a, rtol)), unit)


@kernel("(n,k),(n,m),()", settings=1)
def _lstsq(a: Array, b: Array, rtol: Array) -> Array:
    a, unit = normalized(a)
    return scale(minimum_norm_solution(a, b, truncated_svd(a, rtol)), unit)
