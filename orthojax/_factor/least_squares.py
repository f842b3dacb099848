"""Least squares and the pseudoinverse, from the SVD."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Inexact

from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.dtypes import common_dtype, tolerance
from orthojax._core.kernel import kernel
from orthojax._core.scalars import reciprocal, scale
from orthojax._core.scaling import normalized
from orthojax._dense.parts import adjoint, hermitian_part, skew_part
from orthojax._dense.products import inner, matmul
from orthojax._factor.singular import singular_factors


def lstsq(
    a: Operand, b: Operand, /, *, rtol: Operand | None = None
) -> Inexact[Array, "*batch k m"]:
    """The `x` that minimizes `‖a @ x − b‖`, and the shortest such where `a` lacks rank.

    Args:
        a: Matrices of shape `(..., n, k)`.
        b: Matrices of shape `(..., n, m)`.
        rtol: As in `pinv`.

    Examples:
        >>> print(oj.lstsq([[1, 0], [1, 1], [1, 2]], [[1], [2], [4]]).T.round(3))
        [[0.833 1.5  ]]
    """
    a, b = arguments.matrices("lstsq", "a", a), arguments.matrices("lstsq", "b", b)
    if a.shape[-2] != b.shape[-2]:
        raise ValueError(
            f"lstsq needs equally many rows, but `a` has shape {a.shape} and `b` has {b.shape}."
        )
    return _lstsq(a, b, _cutoff("lstsq", rtol, a=a, b=b))


def pinv(a: Operand, /, *, rtol: Operand | None = None) -> Inexact[Array, "*batch k n"]:
    """The Moore-Penrose pseudoinverse. Its derivative is that at constant rank.

    Args:
        a: Matrices of shape `(..., n, k)`.
        rtol: Singular values under `rtol` times the largest count as zero. The default is the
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
        rtol = tolerance(max(operands["a"].shape[-2:]), common_dtype(*operands.values()))
    rtol = arguments.non_negative(function, "rtol", rtol)
    arguments.batches(function, **{n: x.shape[:-2] for n, x in operands.items()}, rtol=rtol.shape)
    return rtol


def _factors(a: Array, rtol: Array) -> tuple[Array, Array, Array, Array]:
    """U, s, V, and 1/s with zeros for the singular values that do not count."""
    u, s, v = singular_factors(a)
    return u, s, v, reciprocal(s, (s > 0) & (s >= rtol.real[..., None, None] * s[..., :1]))


@kernel(2, 0)
def _pinv(a: Array, rtol: Array) -> Array:
    a, unit = normalized(a)
    return scale(_pseudoinverse(a, *_factors(a, rtol)), unit)


@kernel(2, 2, 0)
def _lstsq(a: Array, b: Array, rtol: Array) -> Array:
    a, unit = normalized(a)
    u, _, v, inverted = factors = _factors(a, rtol)
    # The pseudoinverse times b has the derivatives, but only the factors applied one after the
    # other leave a small residual.
    smooth = matmul(_pseudoinverse(a, *factors), b)
    stable = matmul(v, scale(inner(u, b), inverted.mT))
    return scale(lax.stop_gradient(stable) + (smooth - lax.stop_gradient(smooth)), unit)


@jax.custom_jvp
def _pseudoinverse(a: Array, u: Array, s: Array, v: Array, inverted: Array) -> Array:
    return matmul(scale(v, inverted), adjoint(u))


@_pseudoinverse.defjvp
def _pseudoinverse_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    # Golub and Pereyra's formula needs no singular vectors, and so is smooth at ties.
    (a, u, s, v, inverted), da = primals, tangents[0]
    p = _pseudoinverse(*primals)
    change = _through(p, a, da) + adjoint(_through(adjoint(p), adjoint(a), adjoint(da)))
    change -= _chain(p, da, p)
    # It takes the dropped singular values for zero. These terms are for those that are not.
    inside = adjoint(inner(u, matmul(da, v)))
    mixed, kept = (inverted == 0) != (inverted.mT == 0), inverted + inverted.mT
    high, low = jnp.maximum(s, s.mT), jnp.minimum(s, s.mT)
    weight = low * kept * kept
    extra = scale(hermitian_part(inside), weight * reciprocal(high - low, mixed))
    extra -= scale(skew_part(inside), weight * reciprocal(high + low, mixed))
    return p, change + matmul(matmul(v, extra), adjoint(u))


def _chain(a: Array, b: Array, c: Array) -> Array:
    """a·b·c for shapes k×n, n×k and k×n, through the smaller square."""
    if a.shape[-2] <= a.shape[-1]:
        return matmul(matmul(a, b), c)
    return matmul(a, matmul(b, c))


def _through(p: Array, a: Array, da: Array) -> Array:
    """P·Pᴴ·dAᴴ·(I − A·P)."""
    term = _chain(p, adjoint(p), adjoint(da))
    return term - _chain(term, a, p)
