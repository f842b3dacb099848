"""Householder reflections `H(v) = I − 2·v·vᴴ/‖v‖²`. A zero vector stands for the identity."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Inexact

from orthojax._backend.reductions import total
from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.dtypes import epsilon, tolerance
from orthojax._core.kernel import along_axis, checked_vectors, kernel
from orthojax._core.linear import differentiable_if
from orthojax._core.scalars import reciprocal, safe_sqrt, scaled_exactly
from orthojax._dense.parts import batched_eye, diagonal, entry_indices, unit_rows
from orthojax._dense.products import matmul
from orthojax._dense.reflections import reflect, reflector, triangularize
from orthojax._polar.factor import reorthogonalize
from orthojax._polar.newton_schulz import polish

__all__ = ["apply", "decompose", "product", "vector"]


def vector(x: Operand, /) -> Inexact[Array, "*batch n"]:
    """Find the unit vector whose reflection maps `x` to `−sign(x₀)·‖x‖` times the first axis.

    Here the sign of zero is 1, and the sign of a complex number z is `z/|z|`. A zero `x` gives
    zero.

    Shapes: `x` (..., n) → (..., n).

    Examples:
        >>> v = oj.householder.vector([3, 4])
        >>> print(oj.householder.apply(v[None], [[3], [4]]).T.round(3) + 0)
        [[-5.  0.]]
    """
    return _vector(arguments.vectors("householder.vector", "x", x))


def product(v: Operand, /) -> Inexact[Array, "*batch n n"]:
    """Build the orthogonal matrix `H(v₀)H(v₁)…` from the rows of `v`.

    There may be any number of rows, and they need not be unit vectors.

    Shapes: `v` (..., r, n) → (..., n, n).

    Examples:
        >>> print(oj.householder.product([[1, -2]]).round(3))
        [[ 0.6  0.8]
         [ 0.8 -0.6]]
    """
    return _product(arguments.matrices("householder.product", "v", v))


def apply(
    v: Operand, x: Operand, /, *, adjoint: bool = False, axis: int | None = None
) -> Inexact[Array, "*batch n m"]:
    """Compute `product(v) @ x` without forming the n×n matrix, in O(n(r + m)) memory.

    Shapes: `v` (..., r, n), `x` (..., n, m) → (..., n, m).

    Args:
        v: The vectors of the reflections, as rows.
        x: Matrices, or one vector.
        adjoint: Multiply by the inverse of the product instead.
        axis: Act on the vectors along this axis of `x`, as the functions of `structured` do. For a
            layer's activations, pass −1. If `v` has batch axes, they broadcast with all but the
            last of the other axes of `x`.

    Examples:
        >>> print(oj.householder.apply([[1, -2]], [[5], [0]]).T.round(3))
        [[3. 4.]]
        >>> print(oj.householder.apply([[1, -2]], [[5, 0], [0, 5]], axis=-1).round(3))
        [[ 3.  4.]
         [ 4. -3.]]
    """
    name = "householder.apply"
    v, x = arguments.matrices(name, "v", v), arguments.vectors(name, "x", x)
    adjoint = arguments.flag(name, "adjoint", adjoint)
    at = max(x.ndim - 2, 0) if axis is None else checked_vectors(name, x, axis)[1]
    by_matrices = at == x.ndim - 2
    if v.shape[-1] != x.shape[at] or not (by_matrices or v.ndim <= max(x.ndim, 2)):
        along = f"an `x` with length n along axis {axis} and at least as many axes as `v`"
        wanted = "(..., n, m)" if axis is None else along
        raise ValueError(
            f"{name} needs shapes (..., r, n) and {wanted}, "
            f"but `v` has shape {v.shape} and `x` has {x.shape}."
        )
    if v.ndim == 2 and not by_matrices:
        return along_axis(_on_last_axis, [v], x, axis=at, adjoint=adjoint)
    moved = x if by_matrices else jnp.moveaxis(x, at, -2)
    arguments.batches(name, v=v.shape[:-2], x=moved.shape[:-2])
    result = _apply(v, moved, adjoint=adjoint)
    return result if by_matrices else jnp.moveaxis(result, -2, at)


def _on_last_axis(x: Array, v: Array, *, adjoint: bool) -> Array:
    return _apply(v, x.reshape(-1, x.shape[-1]).T, adjoint=adjoint).T.reshape(x.shape)


def decompose(q: Operand, /) -> Float[Array, "*batch n n"]:
    """Factor a real orthogonal `q` into n reflections, and return their vectors as rows.

    `product` of the result is `q`. Row j starts with j zeros. Each row is a unit vector, or zero if
    that reflection is not needed. Where a row other than the last is zero up to rounding, as at the
    identity, the result is discontinuous and its derivative is NaN. `logm` is smooth there.

    A `q` that is not orthogonal is first replaced by its nearest orthogonal matrix.

    Shapes: `q` (..., n, n) → (..., n, n).

    Examples:
        >>> print(oj.householder.decompose([[0, 1], [1, 0]]).round(3) + 0)
        [[-0.707  0.707]
         [ 0.     0.   ]]
    """
    return _decompose(arguments.square("householder.decompose", "q", q, real=True))


@kernel("(n)")
def _vector(x: Array) -> Array:
    return unit_rows(reflector(scaled_exactly(x[..., None, :])[0], 0))[..., 0, :]


@kernel("(r,n)")
def _product(v: Array) -> Array:
    return _formed(v)


def _formed(v: Array) -> Array:
    identity = batched_eye(v, (*v.shape[:-2], v.shape[-1], v.shape[-1]))
    # Nearly parallel rows add up their rounding errors.
    return polish(reflect(scaled_exactly(v, (-1,))[0], identity)) if v.size else identity


@kernel("(r,n),(n,m)")
def _apply(v: Array, x: Array, *, adjoint: bool) -> Array:
    if not v.size:
        return x
    v = v[..., ::-1, :] if adjoint else v
    # With more than n reflections, reverse mode would store x many times.
    if min(v.shape[-2], x.shape[-1]) > v.shape[-1]:
        return matmul(_formed(v), x)
    return reflect(scaled_exactly(v, (-1,))[0], x)


def _to_positive_axis(x: Array, j: Array) -> Array:
    """The row x − ‖x‖·eⱼ, by Parlett's formula where that would cancel."""
    here = entry_indices(x)[1] == j
    rest = total(jnp.where(here, 0, x * x), (-1,))
    far = jnp.abs(x) + safe_sqrt(x * x + rest)
    v = jnp.where(here, jnp.where(x > 0, -rest * reciprocal(far, x > 0), -far), x)
    aligned = (total(jnp.where(here, x, 0), (-1,)) > 0) & (rest < epsilon(x) ** 2)
    return jnp.where(aligned, 0, v)


@kernel("(n,n)")
def _decompose(q: Array) -> Array:
    if not q.size:
        return q
    rows = unit_rows(triangularize(reorthogonalize(q), _to_positive_axis)[0])
    # Row j's entry j is half the angle from its column to the axis. The last row is only a sign.
    turns = jnp.abs(diagonal(rows)[..., :-1]) > tolerance(q.shape[-1], q.dtype) / 4
    return rows + differentiable_if(jnp.all(turns, -1, keepdims=True), q)
