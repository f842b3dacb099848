"""How far matrices are from orthogonal."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from orthojax._backend.reductions import largest
from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.dtypes import common_dtype, tolerance
from orthojax._core.kernel import kernel
from orthojax._core.nan import is_finite
from orthojax._dense.parts import eye_like
from orthojax._dense.products import gram_matrix, with_accurate_diagonal


def orthogonality_error(q: Operand, /) -> Float[Array, "*batch"]:
    """Compute the largest entry of `abs(QᴴQ − I)` for each matrix, or of `abs(QQᴴ − I)` if wide.

    Shapes: `q` (..., n, k) → (...).

    Examples:
        >>> print(oj.orthogonality_error([[1, 0], [0, 2]]))
        3.0
    """
    return _orthogonality_error(arguments.matrices("orthogonality_error", "q", q))


def is_orthogonal(q: Operand, /, *, atol: Operand | None = None) -> Bool[Array, "*batch"]:
    """Test each matrix for `orthogonality_error(q) <= atol`. A matrix with a NaN gives False.

    The default `atol` is the bound that this library's results meet. It is `(16 + 2√n)·eps`, where
    n is the longer side, or `2·eps` in half precision.

    Shapes: `q` (..., n, k) → (...).

    Examples:
        >>> print(oj.is_orthogonal([[[0, 1], [1, 0]], [[1, 1], [0, 1]]]))
        [ True False]
    """
    q = arguments.matrices("is_orthogonal", "q", q)
    if atol is None:
        arguments.known_sizes("is_orthogonal", "q", q.shape, q.shape[-2:])
        atol = tolerance(max(q.shape[-2:]), common_dtype(q))
    atol = arguments.non_negative("is_orthogonal", "atol", atol)
    arguments.batches("is_orthogonal", q=q.shape[:-2], atol=atol.shape)
    return _is_orthogonal(q, atol)


@kernel("(n,k)")
def _orthogonality_error(q: Array) -> Array:
    return _error(q)


@kernel("(n,k),()", settings=1)
def _is_orthogonal(q: Array, atol: Array) -> Array:
    return (_error(q) <= atol.real) & is_finite(q)[..., 0, 0]


def _error(q: Array) -> Array:
    tall = q if q.shape[-2] >= q.shape[-1] else q.mT
    gram = with_accurate_diagonal(gram_matrix(tall), tall)
    deviation = jnp.abs(gram - eye_like(gram))
    # Products that overflow can cancel to NaN, which a maximum may drop.
    return largest(jnp.where(jnp.isnan(deviation), jnp.inf, deviation))[..., 0, 0]
