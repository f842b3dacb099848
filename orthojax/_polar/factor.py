"""The nearest orthogonal matrix and the polar decomposition.

Real matrices up to 3×3 are computed on their entries, and all others take the iteration of
`newton_schulz.py`. A CPU takes LAPACK's SVD instead where `by_svd.py` expects it to be faster.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Inexact

from orthojax._backend import thresholds
from orthojax._backend.platform import batch_length, by_platform, folds_vmap
from orthojax._backend.reductions import largest
from orthojax._closed import polar as closed
from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.entries import join, split
from orthojax._core.kernel import kernel
from orthojax._core.loops import any_in_batch
from orthojax._core.nan import is_finite, nan_unless
from orthojax._core.scalars import scale
from orthojax._dense.hermitian import diagonalize
from orthojax._dense.parts import adjoint, column_norms, hermitian_part
from orthojax._dense.pivoted import determinant_sign
from orthojax._dense.products import adjoint_times, matmul
from orthojax._polar import named
from orthojax._polar.by_svd import KnownSVD, by_svd_or_products, svd_if_faster
from orthojax._polar.derivative import polar_derivative
from orthojax._polar.newton_schulz import last_step, newton_schulz, polish
from orthojax._polar.spectrum import measure, of_order_one

Method = Literal["auto", "svd", "newton", "newton_schulz", "babylonian"]

_NAMED: dict[str, Callable[[Array], Array]] = {
    "svd": named.svd,
    "newton": named.newton,
    "newton_schulz": newton_schulz,
    "babylonian": named.babylonian,
}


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
    matrices, and one of them is returned. For a zero matrix that is `eye(n, k)`. A loss that is
    equal for all of them, such as the distance from `m`, still gets its gradient.

    Shapes: `m` (..., n, k) → (..., n, k).

    Args:
        m: Matrices of shape `(..., n, k)`: square, tall or wide.
        special: Return the nearest rotation, which has determinant +1. `m` must be real and square.
        method: `"auto"` uses a formula for real 2×2 matrices, a fixed number of Newton steps for
            real 3×3 ones, and an iteration of matrix products for all others. On a CPU it uses
            LAPACK for ill-conditioned square matrices where that is faster. The other choices are
            `"svd"`, `"newton_schulz"` (matrix products only), `"newton"` (with scaling) and
            `"babylonian"`. The last two end with Newton-Schulz steps. All give the same result and
            derivative up to rounding.

    Examples:
        >>> print(oj.nearest_orthogonal([[3, 1], [7, 5]]).round(3))
        [[ 0.8 -0.6]
         [ 0.6  0.8]]
    """
    arguments.option("nearest_orthogonal", "method", method, ("auto", *_NAMED))
    special = arguments.flag("nearest_orthogonal", "special", special)
    m = arguments.factorable("nearest_orthogonal", m, special)
    return _nearest_orthogonal(m, special=special, method=method)


def polar(
    m: Operand, /, *, side: Literal["right", "left"] = "right", special: bool = False
) -> Polar:
    """Compute the polar decomposition `m = q @ s`, or `m = s @ q` for `side="left"`.

    `q` is `nearest_orthogonal(m)`, and `s` is Hermitian and positive semidefinite.

    Shapes: `m` (..., n, k) → `q` (..., n, k), `s` (..., k, k), or n×n on the left.

    Args:
        m: Matrices of shape `(..., n, k)`.
        side: The side of `q` on which `s` stands.
        special: `q` is the nearest rotation, and `s` has one negative eigenvalue if the determinant
            of `m` is negative. `m` must be real and square.

    Examples:
        >>> q, s = oj.polar([[3, 1], [7, 5]])
        >>> print(s.round(3))
        [[6.6 3.8]
         [3.8 3.4]]
    """
    arguments.option("polar", "side", side, ("right", "left"))
    special = arguments.flag("polar", "special", special)
    return _polar(arguments.factorable("polar", m, special), side=side, special=special)


@kernel("(n,k)", propagates_nan=True)
def _nearest_orthogonal(m: Array, *, special: bool, method: str) -> Array:
    return polar_factor(m, special=special, method=method)


@kernel("(n,k)", propagates_nan=True)
def _polar(m: Array, *, side: str, special: bool) -> Polar:
    q = polar_factor(m, special=special)
    return Polar(
        q, hermitian_part(adjoint_times(q, m) if side == "right" else matmul(m, adjoint(q)))
    )


def polar_factor(
    m: Array, *, special: bool = False, method: str = "auto", terms: Array | None = None
) -> Array:
    """`nearest_orthogonal` for checked arrays of a working dtype.

    If a tall m is a sum that may have cancelled, `terms` is the row of the lengths that its
    columns could have had. The derivative takes its rounding errors from that.
    """
    if m.shape[-2] < m.shape[-1]:
        return polar_factor(m.mT, special=special, method=method, terms=terms).mT
    return _tall_factor(m, terms, None, special, method) if m.size else m


def reorthogonalize(m: Array) -> Array:
    """`polar_factor` by products alone. It takes two if m is nearly orthogonal."""
    return polar_factor(m, method="newton_schulz")


def nearest_frames(x: Array, y: Array) -> tuple[Array, Array]:
    """`reorthogonalize` of two arrays of one shape, as one program."""
    x, y = jnp.unstack(reorthogonalize(jnp.stack([x, y])))
    return x, y


@functools.partial(jax.custom_jvp, nondiff_argnums=(3, 4))
@functools.partial(jax.jit, static_argnums=(3, 4))
def _tall_factor(
    m: Array, terms: Array | None, svd: KnownSVD | None, special: bool, method: str
) -> Array:
    """The polar factor of tall matrices. A derivative passes the SVD that it needs anyway."""
    if method in _NAMED:
        q = _NAMED[method](m)
    elif thresholds.has_closed_form(m.shape, m.dtype):
        if m.shape[-1] == 2:
            return _by_formula(m, functools.partial(closed.polar_2x2, special=special))
        q = _of_3x3(m)
    elif svd is not None or thresholds.may_take_svd(m.shape, m.dtype):
        q = by_svd_or_products(m, svd)
    else:
        q = newton_schulz(m, tuned=True)
    return _to_rotation(q, of_order_one(m)) if special else q


@_tall_factor.defjvp
def _tall_factor_jvp(
    special: bool, method: str, primals: tuple[Array, Any, Any], tangents: tuple[Array, Any, Any]
) -> tuple[Array, Array]:
    m, terms, svd = primals
    if svd is None and method == "auto" and not special:
        pays = thresholds.may_take_svd(m.shape, m.dtype, differentiated=True)
        svd = svd_if_faster(m) if pays else None
    q = _tall_factor(m, terms, svd, special, method)
    if method == "svd":
        # It rounds every column on the scale of the longest.
        lengths = column_norms(m) if terms is None else terms
        terms = jnp.broadcast_to(largest(lengths), lengths.shape)
    return q, polar_derivative(m, q, tangents[0], terms, svd, special)


def _by_formula(m: Array, formula: Callable[[Any], Any]) -> Array:
    return join(formula(split(of_order_one(m, guarded=True)))) * nan_unless(is_finite(m), m)


@folds_vmap
def _of_3x3(m: Array) -> Array:
    """The formula. On a CPU, a large batch that is nearly orthogonal takes one polish instead."""
    by_formula = jax.jit(functools.partial(_by_formula, formula=closed.polar_3x3))

    def on_cpu(m: Array) -> Array:
        start = measure(of_order_one(m))
        far = any_in_batch(start.unfinished)
        return lax.cond(far, lambda: by_formula(m), lambda: last_step(start))

    large = batch_length(m) >= thresholds.GATHERED_MATRICES
    return by_platform(m, cpu=on_cpu if large else by_formula, accelerator=by_formula)


def is_reflection(q: Array) -> Array:
    """Whether a real orthogonal matrix has determinant −1, with shape (..., 1, 1)."""
    if q.shape[-1] == 1:
        return q < 0
    if thresholds.has_closed_form(q.shape, q.dtype):
        return closed.determinant(split(q))[..., None, None] < 0
    return determinant_sign(q) < 0


def _to_rotation(q: Array, m: Array) -> Array:
    """Where m's polar factor q is a reflection, reverse the direction that m stretches least."""
    mirror = is_reflection(q)

    def reverse() -> Array:
        weakest = diagonalize(hermitian_part(adjoint_times(q, m)))[1][..., :1]
        return polish(
            q - matmul(scale(matmul(q, weakest), 2.0 * mirror.astype(q.dtype)), weakest.mT)
        )

    return lax.cond(any_in_batch(mirror), reverse, lambda: q)
