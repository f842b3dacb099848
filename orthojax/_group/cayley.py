"""The Cayley transform and its inverse."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Inexact

from orthojax._backend import thresholds
from orthojax._backend.hints import materialize
from orthojax._backend.platform import by_platform
from orthojax._backend.reductions import largest, total
from orthojax._closed import quaternions, rotations
from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.dtypes import epsilon, tolerance
from orthojax._core.entries import entrywise
from orthojax._core.kernel import kernel
from orthojax._core.linear import linear_map
from orthojax._core.loops import any_in_batch, iterate, repeat
from orthojax._core.nan import nan_unless
from orthojax._core.scalars import abs2, reciprocal, scale, scaled_exactly
from orthojax._dense import lapack
from orthojax._dense.inverse import inverse, inverse_by_lu
from orthojax._dense.parts import adjoint, diagonal, eye_like, skew_part, squared_norm
from orthojax._dense.pivoted import pivoted_inverse
from orthojax._dense.products import (
    PRECISION,
    gram_matrix,
    matmul,
    sandwich,
    with_accurate_diagonal,
)
from orthojax._polar.factor import reorthogonalize
from orthojax._polar.named import rescue
from orthojax._polar.newton_schulz import polish

# Elimination grows entries by the squared length of the columns of A/2. Up to this value its
# result stays within the orthogonality bound, and needs no check.
_GROWTH = 2.0
# Beyond this mean square of a column's entries, it is less accurate than a pivoted solve.
_PIVOTED = 4.0
# So many more take an excess of 1/4 below eps in float64.
_POLISHES = 4
# If the squared singular values of (Q + I)/2 add up to less, it has lost a digit.
_STEEP = 2.0**-5


def cayley(a: Operand, /) -> Inexact[Array, "*batch n n"]:
    """Compute the Cayley transform `(I − A/2)⁻¹(I + A/2)` of A, the skew part of `a`.

    It agrees with `expm` to second order, but never gives a rotation by π. The result is orthogonal
    as long as the norm of A is at most 1/eps. For larger norms it may be NaN.

    Shapes: `a` (..., n, n) → (..., n, n).

    Examples:
        >>> print(oj.cayley(oj.hat([1.0])).round(3))
        [[ 0.6 -0.8]
         [ 0.8  0.6]]
    """
    return _cayley(arguments.square("cayley", "a", a, hint="For a frame use stiefel.retract."))


def inverse_cayley(q: Operand, /) -> Inexact[Array, "*batch n n"]:
    """Compute the skew matrix `2(Q − I)(Q + I)⁻¹`, which `cayley` maps to the orthogonal `q`.

    The result is NaN if `q` has an eigenvalue of −1, up to rounding. That is the case for rotations
    by π and for real matrices of determinant −1.

    A `q` that is not orthogonal is first replaced by its nearest orthogonal matrix.

    Shapes: `q` (..., n, n) → (..., n, n).

    Examples:
        >>> print(oj.vee(oj.inverse_cayley([[0, -1], [1, 0]])))  # a rotation by 90°
        [2.]
    """
    return _inverse_cayley(arguments.square("inverse_cayley", "q", q))


@kernel("(n,n)", propagates_nan=True)
def _cayley(a: Array) -> Array:
    return cayley_transform(a)


def cayley_transform(a: Array) -> Array:
    """`cayley` for checked arrays of a working dtype."""
    if thresholds.has_closed_form(a.shape, a.dtype):
        return entrywise(rotations.cayley, 2)(a)
    return _transform(a) if a.size else a


@jax.custom_jvp
@jax.jit
def _transform(a: Array) -> Array:
    """Q = 2M⁻¹ − I for M = I − A/2. Real 4×4 matrices have a formula."""
    if a.shape[-1] == thresholds.BY_QUATERNIONS and not jnp.iscomplexobj(a):
        return entrywise(quaternions.cayley, 2)(a)
    m = materialize(eye_like(a) - 0.5 * skew_part(a))
    lengths = total(abs2(m), (-2,))

    def by_elimination(m: Array) -> Array:
        return 2 * inverse(m) - eye_like(m)

    def by_either(m: Array) -> Array:
        needs_pivots = any_in_batch(~(lengths <= _PIVOTED * m.shape[-1]))
        return lax.cond(
            needs_pivots, lambda m: 2 * inverse_by_lu(m) - eye_like(m), by_elimination, m
        )

    # An accelerator's `inverse` pivots anyway.
    q = by_platform(m, cpu=by_either, accelerator=by_elimination)
    n, bound, doubtful = q.shape[-1], tolerance(q.shape[-1], q.dtype), ~(lengths <= 1 + _GROWTH)
    # An accelerator's library adds n small terms to a pivot one by one. If they are equal, all
    # round the same way, which changes the squared length of a column by up to about 2n·eps.
    if 2 * (n + 2) * epsilon(q) > bound:
        doubtful = by_platform(
            doubtful,
            cpu=lambda known: known,
            accelerator=lambda known: known | (jnp.abs(total(abs2(q), (-2,)) - 1) > bound / 2),
        )
    return lax.cond(any_in_batch(doubtful), _checked, lambda q, *_: q, q, a, lengths)


def _checked(q: Array, a: Array, lengths: Array) -> Array:
    """A doubtful q, or a better one if it has lost digits.

    Its rounding errors have no preferred direction, so their size shows in QᵀQ. Once they reach the
    size of I, they can also give an orthogonal matrix of determinant −1.
    """
    bound, length = tolerance(q.shape[-1], q.dtype), jnp.sqrt(largest(lengths))
    gram, in_range = with_accurate_diagonal(gram_matrix(q), q), length * epsilon(q) < 1 / 16

    def by_polar_factor() -> Array:
        # Q is the square of the polar factor of I + A/2.
        root = rescue(eye_like(a) + 0.5 * skew_part(a))
        return _product(root, root)

    def mended() -> Array:
        # Errors that go with the length are those of a stable inverse. Each polish squares them.
        excess = gram - eye_like(q)
        square = squared_norm(excess)
        stable = in_range & (square < 1 / 16) & (largest(jnp.abs(excess)) < bound * length)
        first = lax.cond(any_in_batch(~stable), by_polar_factor, lambda: q - matmul(q, excess) / 2)
        left = jnp.where(stable, square, bound / 2)
        return iterate(
            lambda now: now[1] > bound / 4,
            lambda _, now: (polish(now[0]), now[1] ** 2),
            (first, left),
            _POLISHES,
        )[0]

    accurate = in_range & (jnp.abs(gram - eye_like(q)) < bound / 2)
    return lax.cond(any_in_batch(~accurate), mended, lambda: q)


@_transform.defjvp
def _transform_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Q = 2R − I for R = (I − A/2)⁻¹, so dQ = R·dA·R.
    (a,), q = primals, materialize(_transform(*primals))
    # R's trace is the sum of its squared singular values, and the value on an axis is 1.
    steep = (total(diagonal(q.real)) + q.shape[-1]) / 2 < _STEEP + _has_axis(q)

    def forward(e: Array) -> Array:
        return lax.cond(
            any_in_batch(steep),
            lambda: _steep_change(a, q, skew_part(e), steep),
            lambda: sandwich(0.5 * (q + eye_like(q)), skew_part(e)),
        )

    def backward(w: Array) -> Array:
        return lax.cond(
            any_in_batch(steep),
            lambda: skew_part(_steep_change(-a, adjoint(q), w, steep)),
            lambda: skew_part(sandwich(0.5 * (adjoint(q) + eye_like(q)), w)),
        )

    return q, linear_map(forward, backward, *tangents)


def _has_axis(q: Array) -> bool:
    """Whether every rotation of this kind leaves some vector where it is."""
    return q.shape[-1] % 2 == 1 and not jnp.iscomplexobj(q)


@jax.jit
def _steep_change(a: Array, q: Array, e: Array, steep: Array) -> Array:
    """R·E·R, less the term of an axis alone, which is symmetric, and zero for a skew E.

    (Q + I)/2 has an error of eps, which is too much if A is `steep` and so R is small.
    """
    r = 0.5 * (q + eye_like(q))
    m, unit = scaled_exactly(eye_like(a) - jnp.where(steep, 0.5 * skew_part(a), 0))
    if not _has_axis(a):
        r = jnp.where(steep, scale(_steep_inverse(m), unit), r)
        return _product(r, e, r)
    # Powers of R·Rᵀ leave the projector P on the axis. The inverse S of M + P/unit is small on the
    # axis too, and R = S + P/(1 + unit).
    power = repeat(lambda _, x: _product(x, x), jnp.where(steep, _product(r, r.mT), 0), 4)
    axis = power * reciprocal(total(diagonal(power)))
    small, rest = jnp.where(steep, _steep_inverse(m + axis) * unit, r), axis / (1 + unit)
    return _product(small, e, small + rest) + _product(rest, e, small)


def _product(*factors: Array) -> Array:
    """A product for a branch that rarely runs, as the program that compiles soonest."""
    return functools.reduce(functools.partial(jnp.matmul, precision=PRECISION), factors)


@jax.custom_jvp
def _steep_inverse(m: Array) -> Array:
    """An inverse without pivot growth. An accelerator's SVD would loop over the batch."""

    def by_svd(m: Array) -> Array:
        u, s, vh = lapack.svd(m)
        return adjoint(_product(scale(u, 1 / s), vh))

    def by_polar_factor(m: Array) -> Array:
        back = adjoint(rescue(m))
        return _product(pivoted_inverse(_product(back, m)), back)

    return by_platform(m, cpu=by_svd, accelerator=by_polar_factor)


_steep_inverse.defjvps(lambda dm, r, _: -_product(r, dm, r))


@kernel("(n,n)")
def _inverse_cayley(q: Array) -> Array:
    # 2(Q − I)(Q + I)⁻¹ = 2I − 4(Q + I)⁻¹, and the skew part of the identity is zero.
    return -4 * skew_part(_resolvent(reorthogonalize(q))) if q.size else q


def _resolvent(q: Array) -> Array:
    """(Q + I)⁻¹, or NaN if an eigenvalue of Q is within its orthogonality bound of −1."""
    r = pivoted_inverse(q + eye_like(q))
    return r * nan_unless(squared_norm(r) < tolerance(q.shape[-1], q.dtype) ** -2, r)
