"""Spin(3): multiplying, applying and interpolating quaternions."""

from __future__ import annotations

from jax import Array
from jaxtyping import Float

from orthojax._closed import quaternions, rotations
from orthojax._core.arguments import Operand
from orthojax._core.dtypes import tolerance
from orthojax._core.entries import Matrix, Vector, dot, rescaled, times
from orthojax._core.undefined import smooth_where
from orthojax.so3._formula import Formula


def quat_multiply(
    p: Operand, q: Operand, /, *, scalar_first: bool = False
) -> Float[Array, "*batch 4"]:
    """Compute the Hamilton product, which rotates by `q` and then by `p`. Nothing is normalized.

    Shapes: `p` (..., 4), `q` (..., 4) → (..., 4).

    Examples:
        >>> print(oj.so3.quat_multiply([1, 0, 0, 0], [0, 1, 0, 0]))  # i·j = k
        [0. 0. 1. 0.]
    """
    return _multiply(p, q, scalar_first=scalar_first)


def quat_conjugate(q: Operand, /, *, scalar_first: bool = False) -> Float[Array, "*batch 4"]:
    """Negate the vector part of a quaternion, which gives the inverse rotation.

    Shapes: `q` (..., 4) → (..., 4).

    Examples:
        >>> print(oj.so3.quat_conjugate([1, 2, 3, 4]))
        [-1. -2. -3.  4.]
    """
    return _conjugate(q, scalar_first=scalar_first)


def quat_apply(
    q: Operand, v: Operand, /, *, scalar_first: bool = False
) -> Float[Array, "*batch 3"]:
    """Rotate the vector `v` by the quaternion `q`. The result is `quat_to_matrix(q) @ v`.

    Shapes: `q` (..., 4), `v` (..., 3) → (..., 3).

    Examples:
        >>> print(oj.so3.quat_apply([0, 0, 1, 2], [5, 0, 1]).round(3))
        [3. 4. 1.]
    """
    return _apply(q, v, scalar_first=scalar_first)


def slerp(
    p: Operand, q: Operand, t: Operand, /, *, scalar_first: bool = False
) -> Float[Array, "*batch 4"]:
    """Interpolate between unit quaternions, from `p` (t=0) to `q` (t=1).

    The path is the shorter of the arcs to `q` and to `−q`, which are the same rotation. If both are
    equally long, the result and its derivative are those of one of them.

    Shapes: `p` (..., 4), `q` (..., 4), `t` (...) → (..., 4).

    Examples:
        >>> print(oj.so3.slerp([0, 0, 0, 1], [0, 0, 1, 1], 0.5).round(3))
        [0.    0.    0.383 0.924]
    """
    return _slerp(p, q, t, scalar_first=scalar_first)


def align(u: Operand, v: Operand, /) -> Float[Array, "*batch 3 3"]:
    """Find the matrix of the smallest rotation that maps the direction of `u` to that of `v`.

    Opposite directions give one of the possible rotations by π, whose derivative is NaN. A zero
    vector gives NaN.

    Shapes: `u` (..., 3), `v` (..., 3) → (..., 3, 3).

    Examples:
        >>> print(oj.so3.align([1, 0, 0], [3, 4, 0])[:, 0].round(3))
        [0.6 0.8 0. ]
    """
    return _align(u, v)


def _turned(q: Vector, v: Vector) -> Vector:
    return [dot(row, v) for row in rotations.quat_to_matrix(rescaled(q))]


def _along_arc(p: Vector, q: Vector, t: Array) -> Vector:
    p = quaternions.unit(p)
    whole = quaternions.to_rotvec(quaternions.multiply(quaternions.conjugate(p), rescaled(q)))
    return quaternions.multiply(p, rotations.rotvec_to_quat(times(t, whole)))


def _smallest_turn(u: Vector, v: Vector) -> Matrix:
    # The scalar part is half the squared sum of the directions, or zero if they are opposite.
    unique = 2 * quaternions.between(u, v)[3] > tolerance(3, u[0].dtype) ** 2
    u, v = ([smooth_where(unique, x) for x in vector] for vector in (u, v))
    return rotations.quat_to_matrix(quaternions.between(u, v))


_multiply = Formula("quat_multiply", quaternions.multiply, "quat", p="quat", q="quat")
_conjugate = Formula("quat_conjugate", quaternions.conjugate, "quat", q="quat")
_apply = Formula("quat_apply", _turned, "vector", q="quat", v="vector")
_slerp = Formula("slerp", _along_arc, "quat", p="quat", q="quat", t="number")
_align = Formula("align", _smallest_turn, "matrix", u="vector", v="vector")
