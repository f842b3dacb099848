"""The Jacobians of the exponential."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from orthojax._backend.hints import materialize
from orthojax._closed.rotations import hat, horner
from orthojax._core.arguments import Operand
from orthojax._core.entries import Matrix, Vector, choose, dot
from orthojax.so3._formula import Formula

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
