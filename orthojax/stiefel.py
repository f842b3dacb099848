"""The geometry of frames, which form the Stiefel manifold.

A frame is a matrix with orthonormal columns (if tall) or rows (if wide).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Inexact

from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.kernel import kernel
from orthojax._core.random import without_derivative
from orthojax._core.undefined import distance_from_square
from orthojax._dense.parts import as_tall, squared_norm
from orthojax._dense.products import adjoint_times
from orthojax._frames import polar_density, retraction, sphere, tangent
from orthojax._frames import von_mises_fisher as sampler
from orthojax._frames.logarithm import frame_logarithm
from orthojax._group.geodesics import chordal_mean, weighted_operands
from orthojax._polar.factor import nearest_frames

__all__ = [
    "distance",
    "exp",
    "geodesic",
    "log",
    "mean",
    "polar_log_density",
    "project_tangent",
    "retract",
    "von_mises_fisher",
    "von_mises_fisher_log_density",
]


def project_tangent(x: Operand, v: Operand, /) -> Inexact[Array, "*batch n k"]:
    """Project `v` onto the tangent space at the frame `x`.

    For a tall `x` the result is `v − x·(xᴴv + vᴴx)/2`. Applied to a gradient, it gives the
    Riemannian gradient in the Euclidean metric.

    Shapes: `x` (..., n, k), `v` (..., n, k) → (..., n, k).

    Examples:
        >>> print(oj.stiefel.project_tangent([[1], [0]], [[3], [4]]).T)
        [[0. 4.]]
    """
    return _project_tangent(*arguments.matching("stiefel.project_tangent", x=x, v=v))


def retract(
    x: Operand, v: Operand, /, *, method: Literal["polar", "cayley", "exp", "qr"] = "polar"
) -> Inexact[Array, "*batch n k"]:
    """Move the frame `x` along T, the tangent part of `v`, and return the new frame.

    Every method agrees with `x + T` to first order, is differentiable at a zero step, and takes
    O(nk²) time and O(nk) memory. The result is orthonormal even if rounding errors have built up in
    `x`.

    Shapes: `x` (..., n, k), `v` (..., n, k) → (..., n, k).

    Args:
        x: Frames of shape `(..., n, k)`: square, tall or wide.
        v: Steps of shape `(..., n, k)`.
        method: `"polar"` and `"qr"` return the orthogonal factor of that decomposition of `x + T`.
            `"exp"` follows the geodesic of the canonical metric, and `"cayley"` is a rational
            approximation of it. For a square `x` and `v = x @ a` with a skew `a`, these two give
            `x @ expm(a)` and `x @ cayley(a)`.

    Examples:
        >>> print(oj.stiefel.retract([[1], [0]], [[0], [0.75]]).T.round(3))
        [[0.8 0.6]]
    """
    arguments.option("stiefel.retract", "method", method, retraction.METHODS)
    return _retract(*arguments.matching("stiefel.retract", x=x, v=v), method=method)


def exp(x: Operand, v: Operand, /) -> Inexact[Array, "*batch n k"]:
    """Follow the geodesic from the frame `x` with velocity `project_tangent(x, v)` to time 1.

    This is `retract(x, v, method="exp")`. The geodesic is that of the canonical metric. In that
    metric a tangent vector X·A + N, with A skew and N orthogonal to X, has the squared length
    ‖A‖²/2 + ‖N‖².

    Shapes: `x` (..., n, k), `v` (..., n, k) → (..., n, k).

    Examples:
        >>> print(oj.stiefel.exp([[1], [0]], [[0], [0.5]]).T.round(3))
        [[0.878 0.479]]
    """
    return _retract(*arguments.matching("stiefel.exp", x=x, v=v), method="exp")


def log(x: Operand, y: Operand, /) -> Inexact[Array, "*batch n k"]:
    """Find a tangent vector `v` at the frame `x` with `exp(x, v) == y`.

    For square frames, and for real ones with k = 1 or k = n − 1, the result is always the shortest
    such vector. Other shapes need an iteration, which finds every `v` with a Frobenius norm of up
    to 1.5. Frames that are further apart, as when a column has changed its sign, get a much slower
    iteration. Its `v` need not be the shortest, and has NaN as its derivative. If neither iteration
    finds a `v`, the result is NaN. Real square frames with opposite determinants also give NaN.

    Where infinitely many vectors are shortest, as between opposite unit vectors in space, the
    derivative is NaN. Each operand is first replaced by its nearest orthogonal matrix.

    Shapes: `x` (..., n, k), `y` (..., n, k) → (..., n, k).

    Examples:
        >>> print(oj.stiefel.log([[1], [0]], [[-0.6], [0.8]]).T.round(3) + 0)
        [[0.    2.214]]
    """
    return _log(*arguments.matching("stiefel.log", x=x, y=y))


def geodesic(x: Operand, y: Operand, t: Operand, /) -> Inexact[Array, "*batch n k"]:
    """Interpolate between the frames `x` (t=0) and `y` (t=1): compute `exp(x, t·log(x, y))`.

    `t` is real and broadcasts with the batch axes. The result is NaN where `log` is NaN.

    Shapes: `x` (..., n, k), `y` (..., n, k), `t` (...) → (..., n, k).

    Examples:
        >>> print(oj.stiefel.geodesic([[1], [0]], [[-0.28], [0.96]], 0.5).T.round(3))
        [[0.6 0.8]]
    """
    return _geodesic(*arguments.ends_and_time("stiefel.geodesic", t, x=x, y=y))


def distance(x: Operand, y: Operand, /) -> Float[Array, "*batch"]:
    """Compute the length of `log(x, y)` in the canonical metric, which `exp` defines.

    It is NaN where `log` is NaN. At distance zero the gradient is zero, which is a subgradient, and
    second derivatives are NaN.

    Shapes: `x` (..., n, k), `y` (..., n, k) → (...).

    Examples:
        >>> print(f"{oj.stiefel.distance([[1], [0]], [[-1], [0]]):.3f}")
        3.142
    """
    return _distance(*arguments.matching("stiefel.distance", x=x, y=y))


def mean(
    x: Operand, /, *, weights: Operand | None = None, axis: int = 0
) -> Inexact[Array, "... n k"]:
    """Compute the chordal mean, which is the frame nearest to the weighted sum of the frames.

    Shapes: `x` (..., m, n, k), `weights` (..., m) → (..., n, k), with `axis=-1`.
    By default, m is the first axis.

    Args:
        x: Frames, with at least one batch axis.
        weights: As in `orthojax.mean`.
        axis: The batch axis to average over; −1 is the last batch axis.

    Examples:
        >>> print(oj.stiefel.mean([[[1], [0]], [[0], [1]]], weights=[4, 3]).T.round(3))
        [[0.8 0.6]]
    """
    x = arguments.matrices("stiefel.mean", "x", x)
    return _mean(*weighted_operands("stiefel.mean", "x", x, weights, axis))


def von_mises_fisher(
    key: ArrayLike, f: Operand, shape: Sequence[int] | None = None
) -> Float[Array, "*shape n k"]:
    """Draw real frames from the von Mises-Fisher distribution, with density ∝ `exp(tr(FᵀX))`.

    The mode is `nearest_orthogonal(f)`, and the singular values of `f` are the concentrations. For
    k = 1 this is the usual distribution on the sphere.

    The samples are exact. On a sphere, for one column or one row with n ≥ 2 entries, they have a
    first derivative in `f`. It is unbiased: the gradient of a mean over samples estimates that of
    the expectation. For other frames a derivative raises `TypeError`.

    The values drawn for a given key may change between releases.

    Shapes: `key` (), `f` (..., n, k) → (..., n, k).

    Args:
        key: One JAX random key.
        f: Real matrices, whose batch axes broadcast to `shape`. The shorter side may be at most 5.
        shape: The batch shape of the result. The default is that of `f`.

    Examples:
        >>> x = oj.stiefel.von_mises_fisher(jax.random.key(0), [[0], [0], [20]], (10_000,))
        >>> print(x.shape, f"{x[:, 2].mean():.2f}")
        (10000, 3, 1) 0.95
    """
    name = "stiefel.von_mises_fisher"
    f = arguments.matrices(name, "f", f, real=True)
    arguments.known_sizes(name, "f", f.shape, f.shape[-2:])
    if min(f.shape[-2:]) > sampler.MOST_COLUMNS:
        raise ValueError(
            f"{name} needs `f` to have a side of at most {sampler.MOST_COLUMNS}, but it has shape "
            f"{f.shape}. Rejection sampling is too slow beyond that. For more columns, use "
            "grassmann.angular_gaussian."
        )
    shape, key = arguments.sample_shape(name, shape, "f", f.shape[:-2]), arguments.key(name, key)
    if not min(f.shape[-2:]) == 1 < max(f.shape[-2:]):
        f = without_derivative(name, "f", f)
    return as_tall(lambda f: sampler.draw(key, f, shape), f)


@kernel("(m,n,k),(m)", settings=1, propagates_nan=True)
def _mean(x: Array, weights: Array) -> Array:
    return chordal_mean(x, weights)


@kernel("(n,k),(n,k),()", propagates_nan=True)
def _geodesic(x: Array, y: Array, t: Array) -> Array:
    def between(x: Array, y: Array) -> Array:
        step = tangent.to_coordinates(x, t[..., None, None] * frame_logarithm(x, y))
        return retraction.move(x, step, "exp")

    return as_tall(between, *nearest_frames(x, y)) if x.size else x


@kernel("(n,k),(n,k)", propagates_nan=True)
def _distance(x: Array, y: Array) -> Array:
    def square(x: Array, y: Array) -> Array:
        v = frame_logarithm(x, y) if x.size else x
        return squared_norm(v) - squared_norm(adjoint_times(x, v)) / 2

    return distance_from_square(as_tall(square, *nearest_frames(x, y)), x, y)


@kernel("(n,k),(n,k)", propagates_nan=True)
def _log(x: Array, y: Array) -> Array:
    return as_tall(frame_logarithm, *nearest_frames(x, y)) if x.size else x


@kernel("(n,k),(n,k)")
def _project_tangent(x: Array, v: Array) -> Array:
    return as_tall(tangent.project, x, v)


@kernel("(n,k),(n,k)", propagates_nan=True)
def _retract(x: Array, v: Array, *, method: str) -> Array:
    def along_tangent(x: Array, v: Array) -> Array:
        return retraction.move(x, tangent.to_coordinates(x, v), method)

    return as_tall(along_tangent, x, v) if x.size else x


def von_mises_fisher_log_density(x: Operand, f: Operand, /) -> Float[Array, " *batch"]:
    """Compute the log density of `von_mises_fisher` at unit vectors `x`.

    The density is relative to the uniform probability measure, so its log is zero for `f = 0`. The
    gradient in `f` is `x` minus the distribution's mean, also at `f = 0`. The error is about
    eps·(1 + ‖f‖).

    Shapes: `x` (..., n, k), `f` (..., n, k) → (...); one column or one row.

    Examples:
        >>> print(f"{oj.stiefel.von_mises_fisher_log_density([[1, 0, 0]], [[2, 0, 0]]):.3f}")
        1.405
    """
    name = "stiefel.von_mises_fisher_log_density"
    x, f = arguments.matching(name, real=True, x=x, f=f)
    arguments.known_sizes(name, "f", f.shape, f.shape[-2:])
    if min(f.shape[-2:]) > 1:
        raise ValueError(
            f"{name} needs one column or one row, but `f` has shape {f.shape}. For a batch of "
            "vectors, pass f[..., None]. For 3×3 rotations, use so3.fisher_log_density."
        )
    return sphere.log_density(x, f) if f.shape[-1] == 1 else sphere.log_density(x.mT, f.mT)


def polar_log_density(z: Operand, /, *, special: bool = False) -> Float[Array, " *batch"]:
    """Compute a log density of a free matrix `z`, under which `nearest_orthogonal(z)` is uniform.

    Use it as the prior of a parameter that stands for a frame in a sampler such as NUTS. Unlike a
    normal prior it keeps `z` away from singular matrices, near which such a sampler diverges. The
    density is normalized, relative to Lebesgue's measure on the entries.

    Shapes: `z` (..., n, k) → (...).

    Args:
        z: Real matrices of shape `(..., n, k)`: square, tall or wide.
        special: The density is zero where the determinant is negative, so `nearest_orthogonal(z)`
            is a uniform rotation. `z` must be square. Without this, a chain on square matrices
            keeps the sign of the determinant with which it starts.

    Examples:
        >>> print(oj.stiefel.polar_log_density([[0, 1], [1, 0]], special=True))
        -inf
    """
    name = "stiefel.polar_log_density"
    special = arguments.flag(name, "special", special)
    z = (arguments.square if special else arguments.matrices)(name, "z", z, real=True)
    return polar_density.log_density(z, special=special)
