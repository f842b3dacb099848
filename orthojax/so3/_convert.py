"""The conversions between the forms of a rotation, and the Jacobians of the exponential."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from orthojax._backend.hints import materialize
from orthojax._closed import quaternions, rotations
from orthojax._closed.rotations import hat, horner
from orthojax._core.arguments import Operand
from orthojax._core.dtypes import epsilon
from orthojax._core.entries import Matrix, Vector, choose, cross, dot, rescaled, times
from orthojax._core.nan import nan_unless
from orthojax.so3._formula import Formula


def rotvec_to_quat(v: Operand, /, *, scalar_first: bool = False) -> Float[Array, "*batch 4"]:
    """Convert a rotation vector to the unit quaternion `(sin(θ/2)·v/θ, cos(θ/2))`, with θ = ‖v‖.

    Shapes: `v` (..., 3) → (..., 4).

    Examples:
        >>> print(oj.so3.rotvec_to_quat([0, 0, 1]).round(3))
        [0.    0.    0.479 0.878]
    """
    return _rotvec_to_quat(v, scalar_first=scalar_first)


def rotvec_to_matrix(v: Operand, /) -> Float[Array, "*batch 3 3"]:
    """Convert a rotation vector to the matrix `expm(hat(v))`, which rotates by ‖v‖ about `v`.

    Shapes: `v` (..., 3) → (..., 3, 3).

    Examples:
        >>> print(oj.so3.rotvec_to_matrix([0, 0, 0.5])[:, 0].round(3))
        [0.878 0.479 0.   ]
    """
    return _rotvec_to_matrix(v)


def sixd_to_matrix(x: Operand, /) -> Float[Array, "*batch 3 3"]:
    """Convert six numbers to a rotation matrix (Zhou and others, 2019).

    Gram-Schmidt turns `x[:3]` and `x[3:]` into the first two columns. Unlike quaternions and Euler
    angles, this representation is continuous in the rotation, which suits the output of a network.
    The result is NaN if either half is zero or if the halves are parallel.

    Shapes: `x` (..., 6) → (..., 3, 3).

    Examples:
        >>> print(oj.so3.sixd_to_matrix([0, 2, 0, 0, 1, 3]).round(3) + 0)
        [[0. 0. 1.]
         [1. 0. 0.]
         [0. 1. 0.]]
    """
    return _sixd_to_matrix(x)


def matrix_to_sixd(r: Operand, /) -> Float[Array, "*batch 6"]:
    """Return the first column of `r` followed by the second, without any projection.

    Shapes: `r` (..., 3, 3) → (..., 6).

    Examples:
        >>> print(oj.so3.matrix_to_sixd([[0, 0, 1], [1, 0, 0], [0, 1, 0]]))
        [0. 1. 0. 0. 0. 1.]
    """
    return _matrix_to_sixd(r)


def quat_to_rotvec(q: Operand, /, *, scalar_first: bool = False) -> Float[Array, "*batch 3"]:
    """Convert a quaternion to a rotation vector of length at most π.

    At length π the result jumps to its negative. The derivative there is that of the returned one.

    Shapes: `q` (..., 4) → (..., 3).

    Examples:
        >>> print(oj.so3.quat_to_rotvec([0, 0, 1, 1]).round(3))
        [0.    0.    1.571]
    """
    return _quat_to_rotvec(q, scalar_first=scalar_first)


def quat_to_matrix(q: Operand, /, *, scalar_first: bool = False) -> Float[Array, "*batch 3 3"]:
    """Convert a quaternion to a rotation matrix. `q` and `−q` give the same matrix.

    Shapes: `q` (..., 4) → (..., 3, 3).

    Examples:
        >>> print(oj.so3.quat_to_matrix([0, 0, 1, 2])[:, 0].round(3))
        [0.6 0.8 0. ]
    """
    return _quat_to_matrix(q, scalar_first=scalar_first)


def matrix_to_quat(r: Operand, /, *, scalar_first: bool = False) -> Float[Array, "*batch 4"]:
    """Convert a rotation matrix to a unit quaternion with w ≥ 0.

    `r` is first replaced by its nearest orthogonal matrix. A determinant of −1 gives NaN.

    Shapes: `r` (..., 3, 3) → (..., 4).

    Examples:
        >>> print(oj.so3.matrix_to_quat([[0, -1, 0], [1, 0, 0], [0, 0, 1]]).round(3))
        [0.    0.    0.707 0.707]
    """
    return _matrix_to_quat(r, scalar_first=scalar_first)


def matrix_to_rotvec(r: Operand, /) -> Float[Array, "*batch 3"]:
    """Convert a rotation matrix to a rotation vector of length at most π.

    `r` is first replaced by its nearest orthogonal matrix. A determinant of −1 gives NaN. At length
    π the result jumps to its negative. The derivative there is that of the returned one.

    Shapes: `r` (..., 3, 3) → (..., 3).

    Examples:
        >>> print(oj.so3.matrix_to_rotvec([[0, -1, 0], [1, 0, 0], [0, 0, 1]]).round(3))
        [0.    0.    1.571]
    """
    return _matrix_to_rotvec(r)


_rotvec_to_quat = Formula("rotvec_to_quat", rotations.rotvec_to_quat, "quat", v="vector")
_rotvec_to_matrix = Formula("rotvec_to_matrix", rotations.rotvec_to_matrix, "matrix", v="vector")
_quat_to_rotvec = Formula(
    "quat_to_rotvec", lambda q: quaternions.to_rotvec(rescaled(q)), "vector", q="quat"
)
_quat_to_matrix = Formula(
    "quat_to_matrix", lambda q: rotations.quat_to_matrix(rescaled(q)), "matrix", q="quat"
)
_matrix_to_quat = Formula("matrix_to_quat", quaternions.from_matrix, "quat", r="matrix")
_matrix_to_rotvec = Formula("matrix_to_rotvec", quaternions.matrix_to_rotvec, "vector", r="matrix")


def _gram_schmidt(x: Vector) -> Matrix:
    first, second = quaternions.unit(x[:3]), quaternions.unit(x[3:])
    # A second pass removes what rounding leaves of a nearly parallel half.
    for _ in range(2):
        along = dot(first, second)
        rest = [b - along * a for a, b in zip(first, second, strict=True)]
        length = jnp.sqrt(dot(rest, rest))
        length *= nan_unless(length > 4 * epsilon(length), length)
        second = materialize([b / length for b in rest])
    first = times(nan_unless(length > 0, length), first)
    return [list(row) for row in zip(first, second, cross(first, second), strict=True)]


_sixd_to_matrix = Formula("sixd_to_matrix", _gram_schmidt, "matrix", x="sixd")
_matrix_to_sixd = Formula(
    "matrix_to_sixd", lambda r: [row[j] for j in range(2) for row in r], "sixd", r="array"
)


# Below an angle of 2, twelve terms reach float64's precision. Above it nothing cancels.
_SERIES = [
    [(-1) ** k / math.factorial(2 * k + 2) for k in range(12)],
    [(-1) ** k / math.factorial(2 * k + 3) for k in range(12)],
    [(-1) ** k * (2 * k + 2) / math.factorial(2 * k + 4) for k in range(12)],
]


def left_jacobian(rotvec: Operand, /) -> Float[Array, "*batch 3 3"]:
    """Compute the left Jacobian J, for which `exp(v + dv) ≈ exp(J·dv)·exp(v)`.

    The right Jacobian is the left Jacobian of `−v`.

    Shapes: `rotvec` (..., 3) → (..., 3, 3).

    Examples:
        >>> print(oj.so3.left_jacobian([0, 0, jnp.pi / 2])[:, 0].round(3))
        [0.637 0.637 0.   ]
    """
    return _left_jacobian(rotvec)


def inverse_left_jacobian(rotvec: Operand, /) -> Float[Array, "*batch 3 3"]:
    """Compute the inverse of `left_jacobian`. It has poles at the angles 2π, 4π, and so on.

    Shapes: `rotvec` (..., 3) → (..., 3, 3).

    Examples:
        >>> print(oj.so3.inverse_left_jacobian([0, 0, jnp.pi / 2])[:, 0].round(3) + 0)
        [ 0.785 -0.785  0.   ]
    """
    return _inverse_left_jacobian(rotvec)


def _coefficients(v: Vector) -> Vector:
    """(1 − cos θ)/θ², (θ − sin θ)/θ³ and (2 − 2·cos θ − θ·sin θ)/θ⁴."""
    square = dot(v, v)
    small = square < 4
    near, far = jnp.where(small, square, 0), jnp.where(small, 4, square)
    angle = jnp.sqrt(far)
    versine, sinc = 2 * jnp.sin(angle / 2) ** 2 / far, jnp.sin(angle) / angle
    closed = [versine, (1 - sinc) / far, (2 * versine - sinc) / far]
    return materialize(choose(small, [horner(series, near) for series in _SERIES], closed))


def _quadratic(v: Vector, first: Array | float, second: Array) -> Matrix:
    """I + first·K + second·K² for K = hat(v)."""
    k = hat(v)

    def entry(i: int, j: int) -> Array:
        if i == j:
            return 1 - second * (v[i - 1] ** 2 + v[i - 2] ** 2)
        return first * k[i][j] + second * v[i] * v[j]

    return [[entry(i, j) for j in range(3)] for i in range(3)]


def _forward(v: Vector) -> Matrix:
    return _quadratic(v, *_coefficients(v)[:2])


def _inverse(v: Vector) -> Matrix:
    versine, _, remainder = _coefficients(v)
    return _quadratic(v, -0.5, remainder / (2 * versine))


_left_jacobian = Formula("left_jacobian", _forward, "array", rotvec="vector")
_inverse_left_jacobian = Formula("inverse_left_jacobian", _inverse, "array", rotvec="vector")
