"""The nearest orthogonal matrix and the polar decomposition."""

from __future__ import annotations

import functools
from typing import Any, Literal, NamedTuple

import jax
from jax import Array, lax
from jaxtyping import Inexact

from orthojax._backend import thresholds
from orthojax._closed import polar as closed
from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.entries import split
from orthojax._core.kernel import kernel
from orthojax._core.loops import any_in_batch
from orthojax._core.scalars import scale
from orthojax._dense.hermitian import diagonalize
from orthojax._dense.parts import adjoint, as_tall, hermitian_part
from orthojax._dense.pivoted import determinant_sign
from orthojax._dense.products import inner, matmul
from orthojax._polar import methods
from orthojax._polar.derivative import polar_derivative
from orthojax._polar.gram_eigenvectors import Spectrum
from orthojax._polar.iteration import of_order_one
from orthojax._polar.newton_schulz import polish

Method = Literal["auto", "svd", "newton", "newton_schulz", "babylonian"]


class Polar(NamedTuple):
    """The result of `polar`: an orthogonal factor `q` and a positive semidefinite factor `s`."""

    q: Inexact[Array, "*batch n k"]
    s: Inexact[Array, "*batch m m"]


def nearest_orthogonal(
    m: Operand, /, *, special: bool = False, method: Method = "auto"
) -> Inexact[Array, "*batch n k"]:
    """Find the orthogonal matrix that is nearest to `m` in the Frobenius norm.

    This is the polar factor of `m`, which equals `u @ vh` from its thin SVD. Unlike `u` and `vh`
    themselves, it is differentiable at repeated singular values. A singular `m` has several nearest
    matrices, and one of them is returned. For a zero matrix that is `eye(n, k)`.

    Shapes: `m` (..., n, k) → (..., n, k).

    Args:
        m: Matrices of shape `(..., n, k)`: square, tall or wide.
        special: Return the nearest rotation, which has determinant +1. `m` must be real and square.
        method: `"auto"` uses a closed formula up to 3×3, and an iteration of matrix products for
            larger sizes. On a CPU it uses LAPACK for large, ill-conditioned square matrices. The
            other choices are `"svd"`, `"newton"` (with scaling), `"newton_schulz"` (matrix products
            only) and `"babylonian"`. All give the same result and derivative up to rounding.

    Examples:
        >>> print(oj.nearest_orthogonal([[3, 1], [7, 5]]).round(3))
        [[ 0.8 -0.6]
         [ 0.6  0.8]]
    """
    arguments.option("nearest_orthogonal", "method", method, methods.NAMED)
    special = arguments.flag("nearest_orthogonal", "special", special)
    if special:
        m = arguments.square("nearest_orthogonal(special=True)", "m", m, real=True)
    else:
        m = arguments.matrices("nearest_orthogonal", "m", m)
    return _nearest_orthogonal(m, special=special, method=method)


def polar(m: Operand, /, *, side: Literal["right", "left"] = "right") -> Polar:
    """Compute the polar decomposition `m = q @ s`, or `m = s @ q` for `side="left"`.

    `q` is `nearest_orthogonal(m)`, and `s` is Hermitian and positive semidefinite.

    Shapes: `m` (..., n, k) → `q` (..., n, k), `s` (..., k, k), or n×n on the left.

    Examples:
        >>> q, s = oj.polar([[3, 1], [7, 5]])
        >>> print(s.round(3))
        [[6.6 3.8]
         [3.8 3.4]]
    """
    arguments.option("polar", "side", side, ("right", "left"))
    return _polar(arguments.matrices("polar", "m", m), side=side)


@kernel(2, propagates_nan=True)
def _nearest_orthogonal(m: Array, *, special: bool, method: str) -> Array:
    return polar_factor(m, special=special, method=methods.NAMED[method])


@kernel(2, propagates_nan=True)
def _polar(m: Array, *, side: str) -> Polar:
    q = polar_factor(m)
    return Polar(q, hermitian_part(inner(q, m) if side == "right" else matmul(m, adjoint(q))))


def polar_factor(
    m: Array,
    *,
    special: bool = False,
    method: methods.Method = methods.automatic,
    terms: Array | None = None,
) -> Array:
    """`nearest_orthogonal` for checked arrays of a working dtype.

    If a square m is a sum that may have cancelled, `terms` is the row of the lengths that its
    columns could have had. The derivative takes its rounding errors from that.
    """
    return as_tall(lambda tall: _tall_factor(tall, terms, special, method)[0], m) if m.size else m


def reorthogonalize(m: Array) -> Array:
    """`polar_factor` of any m, at the least cost if m is nearly orthogonal."""
    return polar_factor(m, method=methods.near_manifold)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
@functools.partial(jax.jit, static_argnums=(2, 3))
def _tall_factor(
    m: Array, terms: Array | None, special: bool, method: methods.Method
) -> tuple[Array, Spectrum | None]:
    if special and method is methods.automatic and m.shape[-1] == 2:
        return methods.plane_rotation(m), None
    q, spectrum = method(m)
    return (_to_rotation(q, of_order_one(m)), None) if special else (q, spectrum)


def _is_mirror(q: Array) -> Array:
    """Whether a real orthogonal matrix has determinant −1, with shape (..., 1, 1)."""
    if thresholds.has_closed_form(q.shape, q.dtype):
        return closed.determinant(split(q))[..., None, None] < 0
    return determinant_sign(q) < 0


def _to_rotation(q: Array, m: Array) -> Array:
    """Where m's polar factor q is a reflection, reverse the direction that m stretches least."""
    mirror = _is_mirror(q)

    def reverse() -> Array:
        weakest = diagonalize(hermitian_part(inner(q, m)))[1][..., :1]
        return polish(
            q - matmul(scale(matmul(q, weakest), 2.0 * mirror.astype(q.dtype)), weakest.mT)
        )

    return lax.cond(any_in_batch(mirror), reverse, lambda: q)


@_tall_factor.defjvp
def _tall_factor_jvp(
    special: bool, method: methods.Method, primals: tuple[Array, Any], tangents: tuple[Array, Any]
) -> tuple[Any, Any]:
    (m, terms), dm = primals, tangents[0]
    q, spectrum = _tall_factor(m, terms, special, method)
    fixed = jax.tree.map(jax.custom_derivatives.zero_from_primal, spectrum)
    return (q, spectrum), (polar_derivative(m, q, dm, terms, spectrum, special), fixed)
