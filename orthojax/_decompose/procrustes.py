"""The orthogonal Procrustes problem."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Inexact

from orthojax._backend import thresholds
from orthojax._backend.reductions import largest, total
from orthojax._closed.polar import determinant
from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.dtypes import epsilon, tolerance
from orthojax._core.entries import choose, split
from orthojax._core.kernel import kernel
from orthojax._core.loops import any_in_batch
from orthojax._core.scalars import (
    abs2,
    is_zero,
    reciprocal,
    scale,
    scaled_exactly,
    scaled_exactly_over,
)
from orthojax._core.undefined import smooth_where
from orthojax._dense.hermitian import diagonalize_rarely
from orthojax._dense.inverse import whitening
from orthojax._dense.parts import adjoint, column_norms, entry_indices, eye_like, squared_norm
from orthojax._dense.products import adjoint_times, gram_matrix, matmul
from orthojax._polar.factor import is_reflection, polar_factor
from orthojax._polar.newton_schulz import polish

# A covariance counts as thin if a singular value is under this share of the largest. Up to there,
# it costs the rotation at most about ten times the error that the points' own rounding does.
_THIN = 2.0**-7


def procrustes(
    a: Operand, b: Operand, /, *, weights: Operand | None = None, special: bool = False
) -> Inexact[Array, "*batch d e"]:
    """Find the orthogonal `q` that minimizes `Σ wᵢ‖aᵢ @ q − bᵢ‖²`, summed over the rows.

    The points are not centred. To fit a translation too, use `superpose`.

    If there are several minimizers, as for collinear points, one of them is returned. It jumps
    there, and so has no derivative. A loss that is equal for all of them, such as the remaining
    error, still gets its gradient.

    The two sets may have different widths d and e. The result is then the polar factor of
    `Σ wᵢ·aᵢᴴbᵢ`. It minimizes the sum above if d ≤ e, and for d > e that with `a` and `b` swapped.
    For such sets, and for complex ones, the second derivative can be NaN if a set is thinner than
    about 4√eps of its length.

    Shapes: `a` (..., m, d), `b` (..., m, e), `weights` (..., m) → (..., d, e).

    Args:
        a: Points as rows, of shape `(..., m, d)`.
        b: The target of each point, of shape `(..., m, e)`.
        weights: Real numbers of shape `(..., m)`. By default they are equal. A row of weight zero
            is ignored, even if it contains NaN.
        special: Allow only rotations. The points must be real, and of one width.

    Examples:
        >>> print(oj.procrustes([[1, 0], [0, 2]], [[3, 4], [-8, 6]]).round(3))
        [[ 0.6  0.8]
         [-0.8  0.6]]
    """
    special = arguments.flag("procrustes", "special", special)
    a, b = arguments.matrices("procrustes", "a", a), arguments.matrices("procrustes", "b", b)
    if a.shape[-2] != b.shape[-2]:
        raise ValueError(
            f"procrustes needs one row of `b` for each row of `a`, but `a` has shape {a.shape} and "
            f"`b` has shape {b.shape}."
        )
    arguments.batches("procrustes", a=a.shape[:-2], b=b.shape[:-2])
    if special:
        arguments.matching("procrustes(special=True)", real=True, a=a, b=b)
    if weights is None:
        return _procrustes(a, b, special=special)
    return _weighted_procrustes(a, b, row_weights("procrustes", a, b, weights), special=special)


def row_weights(function: str, a: Array, b: Array, weights: Operand) -> Array:
    """Check the weights of the rows of two sets of points."""
    weights = arguments.vectors(function, "weights", weights, length=a.shape[-2], real=True)
    arguments.batches(function, a=a.shape[:-2], b=b.shape[:-2], weights=weights.shape[:-1])
    return weights


def procrustes_factor(a: Array, b: Array, weights: Array | None, special: bool) -> Array:
    """The polar factor of Σ wᵢ·aᵢᴴbᵢ, for entries of order 1.

    That sum squares the aspect ratio of a thin set, and its rounding would swamp the thin
    directions. So the narrower set is first rotated onto its principal axes. Each column of the sum
    is then rounded on its own scale, which does no more harm than the rounding of the other set.
    In few dimensions both sets are rotated, and the thinner one gives the columns. That costs
    little, and keeps the digits of the derivatives.
    """
    if a.shape[-1] < b.shape[-1]:
        return adjoint(procrustes_factor(b, a, weights, special))
    roots = 1 if weights is None else jnp.sqrt(jnp.abs(lax.stop_gradient(weights))).astype(a.dtype)
    both = a.shape[-1] == b.shape[-1] <= thresholds.CLOSED_FORM

    def covariance(a: Array, b: Array) -> tuple[Array, Array]:
        lengths = jnp.sqrt(squared_norm(lax.stop_gradient(a) * roots)) * column_norms(b * roots)
        return adjoint_times(a, b if weights is None else b * weights), lengths

    def on_principal_axes() -> tuple[Array, Array, list[Array], Array]:
        axes = _principal_axes([b * roots, a * roots] if both else [b * roots], special)
        left, right, swapped = a, matmul(b, axes[0]), kept
        if both:
            left = matmul(a, axes[1])
            swapped = _thickness(left * roots) < _thickness(right * roots)
            left, right = choose(swapped, (right, left), (left, right))
        m, terms = covariance(left, right)
        # Along an axis that is no longer than the rounding of the points, all of it is rounding.
        longest = largest(terms)
        lost = terms < tolerance(m.shape[-1], m.dtype) / 4 * longest
        return m, jnp.where(lost, longest, terms), axes, swapped

    m, terms = covariance(a, b)
    if m.shape[-1] < 2:
        return polar_factor(m, special=special, terms=terms)
    thin = any_in_batch(_is_thin(lax.stop_gradient(m), special))
    unused = [jnp.zeros_like(m[..., : m.shape[-1], :])] * (2 if both else 1)
    kept = jnp.zeros_like(m[..., :1, :1], bool)
    m, terms, axes, swapped = lax.cond(thin, on_principal_axes, lambda: (m, terms, unused, kept))
    # The SVD would lose the thin directions again, where the iteration keeps them.
    by_svd = thresholds.may_take_svd(m.shape, m.dtype, differentiated=True)
    q = polar_factor(m, special=special, method="newton_schulz" if by_svd else "auto", terms=terms)

    def turned_back(q: Array) -> Array:
        if both:
            q = matmul(axes[1], jnp.where(swapped, adjoint(q), q))
        return polish(matmul(q, adjoint(axes[0])))

    q = lax.cond(thin, turned_back, lambda q: q, q)
    if m.shape[-2] == m.shape[-1] and not jnp.iscomplexobj(m):
        return q
    # The second derivative of a tall or complex factor loses the square of the set's aspect ratio.
    flat = (terms < 4 * epsilon(m) ** 0.5 * largest(terms)).any(-1, keepdims=True)
    return smooth_where(~flat, q, 2)


def _is_thin(m: Array, special: bool) -> Array:
    """Whether the small singular values of a covariance may have lost their digits."""
    m = scaled_exactly(m)[0]
    size = squared_norm(m)
    if not thresholds.has_closed_form(m.shape, m.dtype):
        gram, floor = gram_matrix(m), _THIN**2 * size / m.shape[-1]
        factor = whitening(
            gram + scale(eye_like(gram), floor / 2 + is_zero(size).astype(size.dtype))
        )
        return largest(total(abs2(factor), (-1,))) * floor > 1 / m.shape[-1]
    # A rotation depends on sums of two singular values, so the least only decides the sign.
    entries = split(m)
    flat = determinant(entries)[..., None, None] ** 2 < (16 * epsilon(m)) ** 2 * size ** len(
        entries
    )
    flat &= not special
    return (
        flat
        if len(entries) == 2
        else flat | (size**2 - squared_norm(gram_matrix(m)) < 2 * (_THIN * size) ** 2)
    )


def _thickness(points: Array) -> Array:
    """The share of the shortest axis that a derivative divides by, for points on their axes."""
    lengths = column_norms(lax.stop_gradient(points))
    at = points.shape[-1] - (1 if jnp.iscomplexobj(points) else 2)
    return lengths[..., at : at + 1] * reciprocal(lengths[..., :1])


def _principal_axes(sets: list[Array], special: bool) -> list[Array]:
    """Their axes as columns, the longest first, without derivatives. If `special`, as rotations."""
    axes = diagonalize_rarely(-jnp.stack([*map(gram_matrix, sets)]))[1]
    if special:
        axes = jnp.where((entry_indices(axes)[1] == 0) & is_reflection(axes), -axes, axes)
    return list(jnp.unstack(axes))


@kernel("(m,d),(m,e)", propagates_nan=True)
def _procrustes(a: Array, b: Array, *, special: bool) -> Array:
    return procrustes_factor(scaled_exactly(a)[0], scaled_exactly(b)[0], None, special)


@kernel("(m,d),(m,e),(m)", settings=1, propagates_nan=True)
def _weighted_procrustes(a: Array, b: Array, weights: Array, *, special: bool) -> Array:
    weights = weights[..., None]
    a, b = (scaled_exactly_over(x, weights != 0)[0] for x in (a, b))
    return procrustes_factor(a, b, scaled_exactly(weights)[0], special)
