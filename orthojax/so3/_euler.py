"""Euler angles, through quaternions."""

from __future__ import annotations

import functools
import math
import re

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from orthojax._closed import quaternions, rotations
from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.dtypes import epsilon, tolerance
from orthojax._core.entries import Matrix, Vector, choose, times
from orthojax._core.scalars import safe_sqrt
from orthojax._core.undefined import smooth_where
from orthojax.so3._formula import Formula


def euler_to_matrix(
    seq: str, angles: Operand, /, *, degrees: bool = False
) -> Float[Array, "*batch 3 3"]:
    """Convert Euler angles to a matrix, by three successive rotations about the axes in `seq`.

    Shapes: `angles` (..., 3) → (..., 3, 3).

    Args:
        seq: Three axes, as in SciPy. Lower-case axes, such as `"xyz"`, are fixed in space
            (extrinsic). Upper-case axes, such as `"XYZ"`, move with the body (intrinsic).
            Consecutive axes must differ.
        angles: The angles, of shape `(..., 3)`.
        degrees: Whether the angles are degrees rather than radians.

    Examples:
        >>> print(oj.so3.euler_to_matrix("ZYX", [30, 0, 0], degrees=True)[:, 0].round(3) + 0)
        [0.866 0.5   0.   ]
    """
    return _to_matrix(angles, options=_options("so3.euler_to_matrix", seq, degrees))


def matrix_to_euler(seq: str, r: Operand, /, *, degrees: bool = False) -> Float[Array, "*batch 3"]:
    """Convert a rotation matrix to the angles that `euler_to_matrix` takes.

    `r` is first replaced by its nearest orthogonal matrix. A determinant of −1 gives NaN.

    The first and third angles lie in [−π, π]. The second lies in [0, π] if the first and third axes
    are the same, and otherwise in [−π/2, π/2]. At the ends of that range (gimbal lock), the third
    angle is zero, as in SciPy, and the derivatives are NaN. `matrix_to_quat` has one there.

    Shapes: `r` (..., 3, 3) → (..., 3).

    Examples:
        >>> r = [[0, -1, 0], [1, 0, 0], [0, 0, 1]]
        >>> print(oj.so3.matrix_to_euler("zxz", r, degrees=True).round(3) + 0)
        [90.  0.  0.]
    """
    return _to_angles(r, options=_options("so3.matrix_to_euler", seq, degrees))


def _options(function: str, seq: str, degrees: bool) -> tuple[tuple[int, ...], bool, float]:
    """The axes, whether they are fixed, and the unit of the angles in radians."""
    spelled = isinstance(seq, str) and re.fullmatch("[xyz]{3}|[XYZ]{3}", seq)
    if not spelled or seq[1] in (seq[0], seq[2]):
        raise ValueError(
            f"{function} needs `seq` to be three of 'xyz' or of 'XYZ' with no axis twice in a row, "
            f"but got {seq!r}."
        )
    unit = math.pi / 180 if arguments.flag(function, "degrees", degrees) else 1.0
    return tuple(map("xyz".index, seq.lower())), seq.islower(), unit


def _compose(axes: tuple[int, ...], fixed: bool, unit: float, angles: Vector) -> Matrix:
    turns = []
    for axis, half in zip(axes, times(unit / 2, angles), strict=True):
        sine = jnp.sin(half)
        turns.append(
            [*(sine if i == axis else jnp.zeros_like(sine) for i in range(3)), jnp.cos(half)]
        )
    return rotations.quat_to_matrix(
        functools.reduce(quaternions.multiply, turns[::-1] if fixed else turns)
    )


def _angles(axes: tuple[int, ...], fixed: bool, unit: float, r: Matrix) -> Vector:
    """The method of Bernardes and Viollet (2022).

    With fixed axes i, j, i, the quaternion is two complex numbers: a + ib has half the sum of the
    outer angles as its argument, c + id half their difference, and their lengths give the middle.
    """
    q = quaternions.from_matrix(r)
    i, j, last = axes if fixed else axes[::-1]
    k = 3 - i - j
    sign = 1 if (j - i) % 3 == 1 else -1
    a, b, c, d = q[3], q[i], q[j], sign * q[k]
    if last != i:
        a, b, c, d = a - c, b + d, c + a, d - b
    near, far = a * a + b * b, c * c + d * d
    middle = 2 * jnp.arctan2(safe_sqrt(far), safe_sqrt(near))
    # At gimbal lock one number is only rounding. It is replaced so that the last angle is zero.
    locked, flip = (4 * epsilon(a)) ** 2, -1 if fixed else 1
    low, high = far < locked * near, near < locked * far
    a, b, c, d = choose(low, [a, b, a, flip * b], choose(high, [c, flip * d, c, d], [a, b, c, d]))
    first, third = (
        jnp.arctan2(b * c - a * d, a * c + b * d),
        jnp.arctan2(b * c + a * d, a * c - b * d),
    )
    if last != i:
        middle, third = middle - math.pi / 2, sign * third
    first, third = (first, third) if fixed else (third, first)
    free = jnp.minimum(near, far) > tolerance(3, a.dtype) ** 2 * (near + far)
    found = times(1 / unit, [first, middle, jnp.where(low | high, 0, third)])
    return [smooth_where(free, angle) for angle in found]


_to_matrix = Formula("euler_to_matrix", _compose, "matrix", angles="vector")
_to_angles = Formula("matrix_to_euler", _angles, "vector", r="matrix")
