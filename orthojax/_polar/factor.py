"""The nearest orthogonal matrix and the polar decomposition.

Real matrices up to 3×3 are computed on their entries, and all others take the iteration of
`newton_schulz.py`. A CPU takes the SVD instead for large matrices that are ill conditioned and not
very tall.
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
from orthojax._backend.platform import by_platform, folds_vmap
from orthojax._backend.reductions import largest
from orthojax._closed import polar as closed
from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.entries import join, split
from orthojax._core.kernel import kernel
from orthojax._core.loops import any_in_batch
from orthojax._core.nan import is_finite, nan_unless
from orthojax._core.scalars import is_zero, scale
from orthojax._dense import lapack
from orthojax._dense.graded import SMALL_SHARE
from orthojax._dense.hermitian import diagonalize
from orthojax._dense.parts import (
    adjoint,
    as_tall,
    column_norms,
    entry_indices,
    hermitian_part,
    squared_norm,
)
from orthojax._dense.pivoted import determinant_sign
from orthojax._dense.products import adjoint_times, matmul
from orthojax._polar import named
from orthojax._polar.derivative import KnownSVD, polar_derivative
from orthojax._polar.newton_schulz import (
    _SAMPLED_COLUMNS,
    converge,
    measure_gram,
    newton_schulz,
    of_order_one,
    polish,
    polish_if_needed,
)

Method = Literal["auto", "svd", "newton", "newton_schulz", "babylonian"]

_NAMED: dict[str, Callable[[Array], Array]] = {
    "svd": named.svd,
    "newton": named.newton,
    "newton_schulz": newton_schulz,
    "babylonian": named.babylonian,
}

# The automatic method when a derivative follows, which also returns the SVD if it has it.
_DIFFERENTIATED = "auto, differentiated"

# The variance of the squared singular values, over their squared mean, from which a CPU takes the
# SVD. It is k/n for a Gaussian matrix. The first makes the iteration take about twenty products.
_WIDE_SPECTRUM, _WIDE_IF_DIFFERENTIATED = 0.7, 0.25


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
            LAPACK for large, ill-conditioned square matrices. The other choices are `"svd"`,
            `"newton"` (with scaling), `"newton_schulz"` (matrix products only) and `"babylonian"`.
            All give the same result and derivative up to rounding.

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
    return as_tall(lambda tall: _tall_factor(tall, terms, special, method)[0], m) if m.size else m


def reorthogonalize(m: Array) -> Array:
    """`polar_factor` by products alone. It takes two if m is nearly orthogonal."""
    return polar_factor(m, method="newton_schulz")


def nearest_frames(x: Array, y: Array) -> tuple[Array, Array]:
    """`reorthogonalize` of two arrays of one shape, as one program."""
    x, y = jnp.unstack(reorthogonalize(jnp.stack([x, y])))
    return x, y


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
@functools.partial(jax.jit, static_argnums=(2, 3))
def _tall_factor(
    m: Array, terms: Array | None, special: bool, method: str
) -> tuple[Array, KnownSVD | None]:
    """The factor, and what its derivative can use of the way there."""
    svd, differentiated = None, method == _DIFFERENTIATED
    if method in _NAMED:
        q = _NAMED[method](m)
    elif thresholds.has_closed_form(m.shape, m.dtype):
        if m.shape[-1] == 2:
            return _by_formula(m, special), None
        q = _by_formula(m)
    elif thresholds.may_take_svd(m.shape, m.dtype, differentiated):
        q, svd = _by_svd_or_products(m, differentiated)
    else:
        q = newton_schulz(m, on_gram=thresholds.is_very_tall(*m.shape[-2:]))
    return (_to_rotation(q, of_order_one(m)), None) if special else (q, svd)


def _by_formula(m: Array, special: bool = False) -> Array:
    entries = split(of_order_one(m, guarded=True))
    q = (
        folds_vmap(closed.polar_3x3)(entries)
        if len(entries) == 3
        else closed.polar_2x2(entries, special)
    )
    return join(q) * nan_unless(is_finite(m), m)


def _by_svd_or_products(m: Array, differentiated: bool) -> tuple[Array, KnownSVD | None]:
    """A CPU takes the SVD if the iteration would be long."""

    @jax.jit
    def by_products(x: Array) -> tuple[Array, KnownSVD | None]:
        zeros = jnp.zeros_like(x[..., : x.shape[-1], :])
        s = zeros[..., :1, :].real
        unknown = KnownSVD(jnp.zeros_like(x), s, zeros, jnp.zeros_like(s, bool))
        return converge(measure_gram(x)), unknown if differentiated else None

    def by_svd(x: Array) -> tuple[Array, KnownSVD | None]:
        u, s, vh = lapack.svd(x)
        # The polish spreads a NaN over its matrix.
        q = polish_if_needed(matmul(u + 0 * x, vh))
        return q, KnownSVD(u, s, vh, jnp.ones_like(s, bool)) if differentiated else None

    def on_cpu(x: Array) -> tuple[Array, Any]:
        least = _WIDE_IF_DIFFERENTIATED if differentiated else _WIDE_SPECTRUM
        # The SVD would lose the digits of short columns, which the iteration keeps.
        lengths = column_norms(x)
        graded = any_in_batch((lengths < SMALL_SHARE * largest(lengths)) & ~is_zero(lengths))
        slow = any_in_batch(_estimated_variance(x) > least)
        return lax.cond(slow & ~graded, by_svd, by_products, x)

    return by_platform(of_order_one(m), cpu=on_cpu, accelerator=by_products)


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


@_tall_factor.defjvp
def _tall_factor_jvp(
    special: bool, method: str, primals: tuple[Array, Any], tangents: tuple[Array, Any]
) -> tuple[Any, Any]:
    (m, terms), dm = primals, tangents[0]
    q, svd = _tall_factor(m, terms, special, method if method in _NAMED else _DIFFERENTIATED)
    if method == "svd":
        # It rounds every column on the scale of the longest.
        lengths = column_norms(m) if terms is None else terms
        terms = jnp.broadcast_to(largest(lengths), lengths.shape)
    returned = svd if method == _DIFFERENTIATED else None
    fixed = jax.tree.map(jax.custom_derivatives.zero_from_primal, returned)
    return (q, returned), (polar_derivative(m, q, dm, terms, svd, special), fixed)


def _estimated_variance(x: Array) -> Array:
    """The variance of the squared singular values over their squared mean, from a few columns."""
    k = x.shape[-1]
    stride = -(-k // _SAMPLED_COLUMNS)
    gram = scale(adjoint_times(x, x[..., ::stride]), k / squared_norm(x))
    row, column = entry_indices(gram)
    return squared_norm(gram - (row == stride * column).astype(x.dtype)) / gram.shape[-1]
