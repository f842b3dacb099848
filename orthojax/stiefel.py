"""The geometry of frames: matrices with orthonormal columns (tall) or rows (wide)."""

from __future__ import annotations

from typing import Literal

from jax import Array
from jaxtyping import Float, Inexact

from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.kernel import kernel
from orthojax._dense.parts import as_tall
from orthojax._frames import retraction, tangent
from orthojax._frames.logarithm import frame_logarithm

__all__ = ["log", "project_tangent", "retract"]


def project_tangent(x: Operand, v: Operand, /) -> Inexact[Array, "*batch n k"]:
    """The part of `v` that is tangent at the frame `x`: `v − x·(xᴴv + vᴴx)/2` if `x` is tall.

    Applied to a gradient, it gives the Riemannian gradient in the Euclidean metric.

    Shapes: `x` (..., n, k), `v` (..., n, k) → (..., n, k).

    Examples:
        >>> print(oj.stiefel.project_tangent([[1], [0]], [[3], [4]]).T)
        [[0. 4.]]
    """
    return _project_tangent(*arguments.matching("stiefel.project_tangent", x=x, v=v))


def retract(
    x: Operand, v: Operand, /, *, method: Literal["polar", "cayley", "exp", "qr"] = "polar"
) -> Inexact[Array, "*batch n k"]:
    """The frame reached from the frame `x` along the tangent part T of `v`.

    Every method leaves `x` with velocity T, is differentiable at a zero step, and takes O(nk²)
    time and O(nk) memory. The result is orthonormal even if `x` has drifted.

    Shapes: `x` (..., n, k), `v` (..., n, k) → (..., n, k).

    Args:
        x: Frames of shape `(..., n, k)`: square, tall or wide.
        v: Steps of the same n×k.
        method: `"polar"` and `"qr"` take that factor of `x + T`. `"exp"` follows the geodesic of
            the canonical metric, and `"cayley"` is its rational approximation; for square `x`
            and skew `a`, `v = x @ a` gives `x @ expm(a)` and `x @ cayley(a)`.

    Examples:
        >>> print(oj.stiefel.retract([[1], [0]], [[0], [0.75]]).T.round(3))
        [[0.8 0.6]]
    """
    arguments.option("stiefel.retract", "method", method, retraction.METHODS)
    return _retract(*arguments.matching("stiefel.retract", x=x, v=v), method=method)


def log(x: Operand, y: Operand, /) -> Float[Array, "*batch n k"]:
    """The tangent `v` at the real frame `x` with `retract(x, v, method="exp") == y`.

    It is the shortest for nearby frames, and is always found up to a Frobenius length of 1.5.
    Where a bounded iteration finds none, as for opposite vectors, the result is NaN. A frame that
    has drifted counts as its `nearest_orthogonal` matrix.

    Shapes: `x` (..., n, k), `y` (..., n, k) → (..., n, k).

    Examples:
        >>> print(oj.stiefel.log([[1], [0]], [[-0.6], [0.8]]).T.round(3) + 0)
        [[0.    2.214]]
    """
    return _log(*arguments.matching("stiefel.log", real=True, x=x, y=y))


@kernel(2, 2, propagates_nan=True)
def _log(x: Array, y: Array) -> Array:
    return as_tall(frame_logarithm, x, y) if x.size else x


@kernel(2, 2)
def _project_tangent(x: Array, v: Array) -> Array:
    return as_tall(tangent.project, x, v)


@kernel(2, 2, propagates_nan=True)
def _retract(x: Array, v: Array, *, method: str) -> Array:
    def along_tangent(x: Array, v: Array) -> Array:
        return retraction.move(x, tangent.to_coordinates(x, v), method)

    return as_tall(along_tangent, x, v) if x.size else x
