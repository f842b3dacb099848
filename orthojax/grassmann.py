"""The geometry of subspaces, which form the Grassmann manifold.

A subspace is given by a frame that spans it: a matrix with orthonormal columns (if tall) or rows
(if wide). Another frame of the same subspace gives the same result, except that frames and tangent
vectors are then expressed in that basis. The functions take O(nk²) time, except for the two that
factor an n×n covariance.
"""

from __future__ import annotations

from collections.abc import Sequence

from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Inexact

from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.kernel import kernel
from orthojax._core.undefined import distance_from_square
from orthojax._dense.parts import as_tall, batched_eye
from orthojax._frames import angular_gaussian as distribution
from orthojax._frames import subspaces
from orthojax._frames.subspaces import subspace_mean
from orthojax._group.geodesics import weighted_operands
from orthojax._polar.factor import nearest_frames

__all__ = [
    "angular_gaussian",
    "angular_gaussian_log_density",
    "distance",
    "exp",
    "geodesic",
    "log",
    "mean",
    "principal_angles",
    "project_tangent",
    "squared_distance",
    "transport",
]


def principal_angles(a: Operand, b: Operand, /) -> Float[Array, "*batch min(k,l)"]:
    """Compute the principal angles between the column spaces of `a` and `b`, in descending order.

    They are accurate near 0 and near π/2 too. At repeated angles, at 0 and at π/2, the first
    derivative is a subgradient, which is exact for a smooth symmetric function of the angles. The
    second is correct or NaN there. In a loss, use `squared_distance`.

    Shapes: `a` (..., n, k), `b` (..., n, l) → (..., min(k, l)).

    Args:
        a: Tall or square matrices of shape `(..., n, k)`. The columns need not be orthonormal, but
            linearly dependent columns give NaN.
        b: Matrices of the same kind, of shape `(..., n, l)`.

    Examples:
        >>> print(oj.grassmann.principal_angles([[1, 0], [0, 1], [0, 0]], [[1], [0], [1]]).round(3))
        [0.785]
    """
    name = "grassmann.principal_angles"
    a, b = arguments.matrices(name, "a", a), arguments.matrices(name, "b", b)
    with arguments.comparing_sizes(name, "b", b), arguments.comparing_sizes(name, "a", a):
        fits = a.shape[-2] == b.shape[-2] >= max(a.shape[-1], b.shape[-1])
    if not fits:
        raise ValueError(
            f"{name} needs shapes (..., n, k) and (..., n, l) with k and l at most n, "
            f"but `a` has shape {a.shape} and `b` has {b.shape}."
        )
    arguments.batches(name, a=a.shape[:-2], b=b.shape[:-2])
    return _principal_angles(a, b)


def distance(x: Operand, y: Operand, /) -> Float[Array, "*batch"]:
    """Compute the distance between two subspaces, which is the 2-norm of their principal angles.

    At distance zero the gradient is zero, which is a subgradient, and second derivatives are NaN.
    In a loss, use `squared_distance`.

    Shapes: `x` (..., n, k), `y` (..., n, k) → (...).

    Examples:
        >>> print(f"{oj.grassmann.distance([[1], [0]], [[-0.6], [0.8]]):.3f}")
        0.927
    """
    return _distance(*arguments.matching("grassmann.distance", x=x, y=y), squared=False)


def squared_distance(x: Operand, y: Operand, /) -> Float[Array, "*batch"]:
    """Compute the square of `distance`. It is smooth at equal subspaces and at repeated angles.

    At an angle of π/2 the gradient is a subgradient. Second derivatives are NaN where the first
    derivative of `log` is.

    Shapes: `x` (..., n, k), `y` (..., n, k) → (...).

    Examples:
        >>> print(f"{oj.grassmann.squared_distance([[1], [0]], [[0], [1]]):.3f}")
        2.467
    """
    return _distance(*arguments.matching("grassmann.squared_distance", x=x, y=y), squared=True)


def project_tangent(x: Operand, v: Operand, /) -> Inexact[Array, "*batch n k"]:
    """Project `v` onto the directions that change the span of the frame `x`.

    For a tall `x` the result is `v − x·xᴴv`.

    Shapes: `x` (..., n, k), `v` (..., n, k) → (..., n, k).

    Examples:
        >>> print(oj.grassmann.project_tangent([[1], [0]], [[3], [4]]).T)
        [[0. 4.]]
    """
    return _project_tangent(*arguments.matching("grassmann.project_tangent", x=x, v=v))


def exp(x: Operand, v: Operand, /) -> Inexact[Array, "*batch n k"]:
    """Follow the geodesic from the frame `x` with velocity `project_tangent(x, v)` to time 1.

    Shapes: `x` (..., n, k), `v` (..., n, k) → (..., n, k).

    Examples:
        >>> print(oj.grassmann.exp([[1], [0]], [[7], [0.5]]).T.round(3))
        [[0.878 0.479]]
    """
    return _exp(*arguments.matching("grassmann.exp", x=x, v=v))


def log(x: Operand, y: Operand, /) -> Inexact[Array, "*batch n k"]:
    """Find the shortest `v` for which `exp(x, v)` spans the same subspace as the frame `y`.

    If a principal angle is π/2, there are several such vectors. One of them is returned, with the
    derivative of its branch. If there are infinitely many, as with two such angles or with complex
    frames, the derivative is NaN. `squared_distance` still has a gradient there.

    Shapes: `x` (..., n, k), `y` (..., n, k) → (..., n, k).

    Examples:
        >>> print(oj.grassmann.log([[1], [0]], [[-0.6], [0.8]]).T.round(3) + 0)
        [[ 0.    -0.927]]
    """
    return _log(*arguments.matching("grassmann.log", x=x, y=y))


def geodesic(x: Operand, y: Operand, t: Operand, /) -> Inexact[Array, "*batch n k"]:
    """Interpolate between two subspaces: compute the frame `exp(x, t·log(x, y))`.

    At t=0 it is `x`, and at t=1 it has the same span as `y`. `t` is real and broadcasts with the
    batch axes.

    Shapes: `x` (..., n, k), `y` (..., n, k), `t` (...) → (..., n, k).

    Examples:
        >>> print(oj.grassmann.geodesic([[1], [0]], [[0.28], [0.96]], 0.5).T.round(3))
        [[0.8 0.6]]
    """
    return _geodesic(*arguments.ends_and_time("grassmann.geodesic", t, x=x, y=y))


def transport(x: Operand, v: Operand, w: Operand, /) -> Inexact[Array, "*batch n k"]:
    """Parallel transport the tangent part of `w` along the geodesic from `x` to `exp(x, v)`.

    The result is tangent at the frame `exp(x, v)`. Transport preserves the inner products of
    tangent vectors.

    Shapes: `x` (..., n, k), `v` (..., n, k), `w` (..., n, k) → (..., n, k).

    Examples:
        >>> print(oj.grassmann.transport([[1], [0]], [[0], [0.5]], [[0], [1]]).T.round(3))
        [[-0.479  0.878]]
    """
    return _transport(*arguments.matching("grassmann.transport", x=x, v=v, w=w))


def mean(
    x: Operand, /, *, weights: Operand | None = None, axis: int = 0
) -> Inexact[Array, "... n k"]:
    """Compute the chordal mean of subspaces.

    The mean is spanned by the k leading eigenvectors of the weighted sum of the projectors. Of all
    its frames, the result is the one nearest to the input of largest weight. If several inputs have
    that weight, the first is used. If the k-th eigenvalue equals the next, or infinitely many
    frames are nearest, one of the means is returned and the derivative is NaN. Negative weights can
    put the mean outside the span of all the inputs, and the result may then be NaN.

    Shapes: `x` (..., m, n, k), `weights` (..., m) → (..., n, k), with `axis=-1`.
    By default, m is the first axis.

    Args:
        x: Frames, with at least one batch axis.
        weights: As in `orthojax.mean`.
        axis: The batch axis to average over; −1 is the last batch axis.

    Examples:
        >>> print(oj.grassmann.mean([[[1], [0]], [[-0.28], [-0.96]]]).T.round(3))
        [[0.8 0.6]]
    """
    x = arguments.matrices("grassmann.mean", "x", x)
    return _mean(*weighted_operands("grassmann.mean", "x", x, weights, axis))


def angular_gaussian(
    key: ArrayLike, covariance: Operand, k: int, shape: Sequence[int] | None = None
) -> Float[Array, "*shape n k"]:
    """Draw frames from the matrix angular central Gaussian distribution (Chikuse, 1990).

    A sample is the polar factor of k independent columns from N(0, Σ). It is differentiable with
    respect to Σ. The scale of Σ does not matter, and the identity gives the uniform distribution.
    The values drawn for a given key may change between releases.

    Shapes: `key` (), `covariance` (..., n, n) → (..., n, k).

    Args:
        key: One JAX random key.
        covariance: Real matrices Σ, whose batch axes broadcast to `shape`. Only the symmetric part
            is used. If that is not positive definite, the sample is NaN.
        k: The number of columns, at most n.
        shape: The batch shape of the result. The default is that of `covariance`.

    Examples:
        >>> x = oj.grassmann.angular_gaussian(jax.random.key(0), [[16, 0], [0, 1]], 1, (10_000,))
        >>> print(f"{(x[:, 0] ** 2).mean():.1f}")
        0.8
    """
    name = "grassmann.angular_gaussian"
    covariance = arguments.square(name, "covariance", covariance, real=True)
    arguments.known_sizes(name, "covariance", covariance.shape, covariance.shape[-2:])
    if (k := arguments.count(name, "k", k, least=0)) > covariance.shape[-1]:
        raise ValueError(f"{name} needs `k` to be at most n = {covariance.shape[-1]}, but got {k}.")
    shape = arguments.sample_shape(name, shape, "covariance", covariance.shape[:-2])
    return distribution.draw(arguments.key(name, key), covariance, k, shape)


def angular_gaussian_log_density(x: Operand, covariance: Operand, /) -> Float[Array, "*batch"]:
    """Compute the log density of `angular_gaussian` at the tall frame `x`.

    The density is `det(Σ)^(−k/2)·det(XᵀΣ⁻¹X)^(−n/2)`, with respect to the uniform probability
    measure. It depends only on the span of `x`. Each covariance is factored once, which takes O(n³)
    time.

    Shapes: `x` (..., n, k), `covariance` (..., n, n) → (...).

    Examples:
        >>> print(f"{oj.grassmann.angular_gaussian_log_density([[1], [0]], [[16, 0], [0, 1]]):.3f}")
        1.386
    """
    name = "grassmann.angular_gaussian_log_density"
    x = arguments.matrices(name, "x", x, real=True)
    covariance = arguments.square(name, "covariance", covariance, real=True)
    arguments.known_sizes(name, "x", x.shape, x.shape[-2:])
    if not covariance.shape[-1] == x.shape[-2] >= x.shape[-1]:
        raise ValueError(
            f"{name} needs shapes (..., n, k) with k at most n, and (..., n, n), but `x` has shape "
            f"{x.shape} and `covariance` has {covariance.shape}."
        )
    arguments.batches(name, x=x.shape[:-2], covariance=covariance.shape[:-2])
    return distribution.log_density(x, covariance)


@kernel("(n,k),(n,k),(n,k)")
def _transport(x: Array, v: Array, w: Array) -> Array:
    return as_tall(subspaces.transported, x, v, w) if x.size else w


@kernel("(m,n,k),(m)", settings=1, propagates_nan=True)
def _mean(x: Array, weights: Array) -> Array:
    if not x.size:
        return batched_eye(x, (*x.shape[:-3], *x.shape[-2:]))
    return as_tall(lambda x: subspace_mean(x, weights), x)


@kernel("(n,k),(n,l)")
def _principal_angles(a: Array, b: Array) -> Array:
    wider, narrower = (a, b) if a.shape[-1] >= b.shape[-1] else (b, a)
    return subspaces.angles(wider, narrower)[..., 0, :] if narrower.size else narrower.real.sum(-2)


@kernel("(n,k),(n,k)")
def _distance(x: Array, y: Array, *, squared: bool) -> Array:
    square = as_tall(subspaces.squared_distance, *nearest_frames(x, y))
    return square[..., 0, 0] if squared else distance_from_square(square, x, y)


@kernel("(n,k),(n,k)")
def _project_tangent(x: Array, v: Array) -> Array:
    return as_tall(subspaces.normal_part, x, v)


@kernel("(n,k),(n,k)")
def _exp(x: Array, v: Array) -> Array:
    return as_tall(subspaces.exponential, x, v)


@kernel("(n,k),(n,k)")
def _log(x: Array, y: Array) -> Array:
    return as_tall(subspaces.logarithm, *nearest_frames(x, y))


@kernel("(n,k),(n,k),()")
def _geodesic(x: Array, y: Array, t: Array) -> Array:
    x, y = nearest_frames(x, y)
    v = as_tall(subspaces.logarithm, x, y)
    return as_tall(subspaces.exponential, x, t[..., None, None] * v)
