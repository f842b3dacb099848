"""Paths, distances and means of orthogonal matrices."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Inexact

from orthojax._backend.reductions import total
from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.kernel import kernel
from orthojax._core.scalars import scaled_exactly, scaled_exactly_over
from orthojax._core.undefined import distance_from_square
from orthojax._dense.parts import column_norms, squared_norm
from orthojax._dense.products import adjoint_times, matmul
from orthojax._group.exponential import exponential
from orthojax._group.logarithm import logarithm
from orthojax._polar.factor import nearest_frames, polar_factor
from orthojax._polar.newton_schulz import polish


def geodesic(q0: Operand, q1: Operand, t: Operand, /) -> Inexact[Array, "*batch n n"]:
    """Interpolate along the shortest path from `q0` (t=0) to `q1` (t=1).

    The result is `q0 @ expm(t·logm(q0ᴴq1))`. `t` is real and broadcasts with the batch axes. Each
    end is first replaced by its nearest orthogonal matrix. No path joins real matrices with
    opposite determinants, so they give NaN. Between ends that differ by an angle of π, the path and
    its derivative are chosen as in `logm`.

    Shapes: `q0` (..., n, n), `q1` (..., n, n), `t` (...) → (..., n, n).

    Examples:
        >>> print(oj.geodesic([[1, 0], [0, 1]], [[0, -1], [1, 0]], 0.5).round(3))
        [[ 0.707 -0.707]
         [ 0.707  0.707]]
    """
    return _geodesic(*arguments.ends_and_time("geodesic", t, squares=True, q0=q0, q1=q1))


def distance(q0: Operand, q1: Operand, /) -> Float[Array, "*batch"]:
    """Compute the geodesic distance `‖logm(q0ᴴq1)‖_F/√2` between orthogonal matrices.

    For n ≤ 3 this is the angle of the rotation from one to the other. Each operand is first
    replaced by its nearest orthogonal matrix. Real matrices with opposite determinants give NaN.

    At distance zero the gradient is zero, which is a subgradient, and second derivatives are NaN.
    In a loss, use `squared_distance`.

    Shapes: `q0` (..., n, n), `q1` (..., n, n) → (...).

    Examples:
        >>> print(f"{oj.distance([[1, 0], [0, 1]], [[0, -1], [1, 0]]):.3f}")
        1.571
    """
    return _distance(*arguments.matching("distance", squares=True, q0=q0, q1=q1))


def squared_distance(q0: Operand, q1: Operand, /) -> Float[Array, "*batch"]:
    """Compute the square of `distance`. Use it in a loss: it is differentiable at zero too.

    At an angle of π the gradient is a subgradient. Second derivatives are NaN where the first
    derivative of `logm` is.

    Shapes: `q0` (..., n, n), `q1` (..., n, n) → (...).

    Examples:
        >>> loss = lambda t: oj.squared_distance(jnp.eye(2), oj.expm(oj.hat([t])))
        >>> print(f"{loss(0.5):.3f}")
        0.250
    """
    return _squared_distance(*arguments.matching("squared_distance", squares=True, q0=q0, q1=q1))


def mean(
    q: Operand, /, *, weights: Operand | None = None, axis: int = 0
) -> Float[Array, "... n n"]:
    """Compute the chordal mean, which is the rotation R that minimizes `Σ wᵢ‖R − qᵢ‖²_F`.

    If there are several minimizers, as for two rotations that are an angle of π apart, one of them
    is returned.

    Shapes: `q` (..., m, n, n), `weights` (..., m) → (..., n, n), with `axis=-1`.
    By default, m is the first axis.

    Args:
        q: Real square matrices, with at least one batch axis.
        weights: One number for each matrix along `axis`, or an array with as many axes as the batch
            that broadcasts with it. By default the weights are equal. A matrix of weight zero is
            ignored, even if it contains NaN.
        axis: The batch axis to average over; −1 is the last batch axis.

    Examples:
        >>> print(oj.mean([[[1, 0], [0, 1]], [[0, -1], [1, 0]]], weights=[4, 3]).round(3))
        [[ 0.8 -0.6]
         [ 0.6  0.8]]
    """
    q = arguments.square("mean", "q", q, real=True)
    return _mean(*weighted_operands("mean", "q", q, weights, axis))


def _ends(q0: Array, q1: Array) -> tuple[Array, Array]:
    """The nearest orthogonal matrix to q0, and the rotation from it to the one nearest to q1."""
    q0, q1 = nearest_frames(q0, q1)
    return q0, adjoint_times(q0, q1)


@kernel("(n,n),(n,n),()", propagates_nan=True)
def _geodesic(q0: Array, q1: Array, t: Array) -> Array:
    start, turn = _ends(q0, q1)
    return polish(matmul(start, exponential(t[..., None, None] * logarithm(turn))))


@kernel("(n,n),(n,n)", propagates_nan=True)
def _distance(q0: Array, q1: Array) -> Array:
    return distance_from_square(_squared_angle(_ends(q0, q1)[1])[..., None, None], q0, q1)


@kernel("(n,n),(n,n)", propagates_nan=True)
def _squared_distance(q0: Array, q1: Array) -> Array:
    return _squared_angle(_ends(q0, q1)[1])


@jax.custom_jvp
def _squared_angle(q: Array) -> Array:
    return squared_norm(logarithm(q))[..., 0, 0] / 2


@_squared_angle.defjvp
def _squared_angle_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The logarithm is the gradient. Its own derivative, which is steep near angles of π, cancels.
    a, turn = logarithm(*primals), adjoint_times(*primals, *tangents)
    return squared_norm(a)[..., 0, 0] / 2, total((a.conj() * turn).real)[..., 0, 0]


@kernel("(m,n,n),(m)", settings=1, propagates_nan=True)
def _mean(q: Array, weights: Array) -> Array:
    return chordal_mean(q, weights, special=True)


def weighted_operands(
    function: str, name: str, x: Array, weights: Operand | None, axis: int
) -> tuple[Array, Array]:
    """The matrices and their weights, each with the axis to average over as its last batch axis."""
    batch = x.shape[:-2]
    axis = arguments.axis(function, axis, batch, f"batch axes of `{name}`,")
    if weights is None:
        weights = jnp.ones(batch[axis], bool)
    weights = arguments.vectors(function, "weights", weights, real=True)
    if weights.ndim not in (1, len(batch)) or weights.shape[axis % weights.ndim] != batch[axis]:
        raise ValueError(
            f"{function} needs `weights` of shape {(batch[axis],)} or {batch}, "
            f"but got {weights.shape}."
        )
    x, weights = jnp.moveaxis(x, axis, -3), jnp.moveaxis(weights, axis % weights.ndim, -1)
    arguments.batches(function, **{name: x.shape[:-3]}, weights=weights.shape[:-1])
    return x, weights


def scaled_terms(x: Array, weights: Array) -> tuple[Array, Array]:
    """Both with entries of order 1 and of equal rank. A matrix of weight zero is made harmless."""
    weights = weights[..., None, None]
    return scaled_exactly_over(x, weights != 0, (-3, -2, -1))[0], scaled_exactly(weights, (-3,))[0]


def chordal_mean(x: Array, weights: Array, *, special: bool = False) -> Array:
    """The orthogonal matrix nearest to the weighted sum."""
    parts = jnp.multiply(*scaled_terms(x, weights))
    terms = column_norms(parts).sum(-3) if x.shape[-2] == x.shape[-1] else None
    return polar_factor(parts.sum(-3), special=special, terms=terms)
