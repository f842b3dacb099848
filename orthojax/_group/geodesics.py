"""Paths, distances and means of orthogonal matrices."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Inexact

from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.kernel import kernel
from orthojax._core.scalars import safe_sqrt
from orthojax._core.scaling import normalized
from orthojax._dense.norms import squared_norm
from orthojax._dense.products import inner, matmul
from orthojax._factor.polar import polar_factor
from orthojax._factor.steps import polish
from orthojax._group.exponential import exponential
from orthojax._group.logarithm import logarithm


def geodesic(q0: Operand, q1: Operand, t: Operand, /) -> Inexact[Array, "*batch n n"]:
    """The point `q0 @ expm(t·logm(q0ᴴq1))` of the shortest path from `q0` (t=0) to `q1` (t=1).

    `t` is real and broadcasts with the batch axes. Real matrices of opposite determinants have no
    path, and give NaN.

    Examples:
        >>> print(oj.geodesic([[1, 0], [0, 1]], [[0, -1], [1, 0]], 0.5).round(3))
        [[ 0.707 -0.707]
         [ 0.707  0.707]]
    """
    q0, q1 = arguments.matching("geodesic", squares=True, q0=q0, q1=q1)
    t = arguments.array("geodesic", "t", t, real=True)
    arguments.batches("geodesic", q0=q0.shape[:-2], q1=q1.shape[:-2], t=t.shape)
    return _geodesic(q0, q1, t)


def distance(q0: Operand, q1: Operand, /) -> Float[Array, "*batch"]:
    """The length `‖logm(q0ᴴq1)‖_F/√2` of the shortest path. For n ≤ 3 it is the angle between them.

    Real matrices of opposite determinants give NaN. At distance zero the derivative is finite.

    Examples:
        >>> print(f"{oj.distance([[1, 0], [0, 1]], [[0, -1], [1, 0]]):.3f}")
        1.571
    """
    return _distance(*arguments.matching("distance", squares=True, q0=q0, q1=q1))


def mean(
    q: Operand, /, *, weights: Operand | None = None, axis: int = 0
) -> Float[Array, "... n n"]:
    """The chordal mean: the rotation R that minimizes `Σ wᵢ‖R − qᵢ‖²_F`.

    Where that is not unique, as for two rotations a half turn apart, it is one of the minimizers.

    Args:
        q: Real square matrices, with at least one batch axis.
        weights: One number for each place along `axis`, or an array of the batch's rank that
            broadcasts with it; equal if `None`.
        axis: The batch axis to average over; −1 is the last batch axis.

    Examples:
        >>> print(oj.mean([[[1, 0], [0, 1]], [[0, -1], [1, 0]]], weights=[4, 3]).round(3))
        [[ 0.8 -0.6]
         [ 0.6  0.8]]
    """
    q = arguments.square("mean", "q", q, real=True)
    batch = q.shape[:-2]
    axis = arguments.axis("mean", axis, batch, "batch axes of `q`,")
    if weights is None:
        weights = jnp.ones(batch[axis], bool)
    weights = arguments.vectors("mean", "weights", weights, real=True)
    if weights.ndim not in (1, len(batch)) or weights.shape[axis % weights.ndim] != batch[axis]:
        raise ValueError(
            f"mean needs `weights` of shape {(batch[axis],)} or {batch}, but got {weights.shape}."
        )
    q, weights = jnp.moveaxis(q, axis, -3), jnp.moveaxis(weights, axis % weights.ndim, -1)
    arguments.batches("mean", q=q.shape[:-3], weights=weights.shape[:-1])
    return _mean(q, weights)


@kernel(2, 2, 0, propagates_nan=True)
def _geodesic(q0: Array, q1: Array, t: Array) -> Array:
    return polish(matmul(q0, exponential(t[..., None, None] * logarithm(inner(q0, q1)))))


@kernel(2, 2)
def _distance(q0: Array, q1: Array) -> Array:
    return safe_sqrt(squared_norm(logarithm(inner(q0, q1))) / 2)[..., 0, 0]


@kernel(3, 1, propagates_nan=True)
def _mean(q: Array, weights: Array) -> Array:
    weights = normalized(weights[..., None])[0]
    return polar_factor(jnp.sum(q * weights[..., None], axis=-3), special=True)
