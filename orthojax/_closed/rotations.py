"""Rotations of the plane and of space, from angles, rotation vectors and quaternions.

Quaternions are (x, y, z, w).
"""

import math

import jax.numpy as jnp
from jax import Array

from orthojax._backend.hints import materialize
from orthojax._core.entries import Matrix, Vector, dot, times
from orthojax._core.nan import nan_unless

# cos(θ/2) and sin(θ/2)/θ in powers of θ², to float64's precision up to θ = π. Up to 1, eight terms
# do. From there the quotient has no cancellation, nor have its derivatives.
HALF_COSINE = [(-0.25) ** k / math.factorial(2 * k) for k in range(12)]
HALF_SINE = [(-0.25) ** k / math.factorial(2 * k + 1) / 2 for k in range(12)]


def horner(coefficients: list[float], x: Array) -> Array:
    """The polynomial with these coefficients, lowest power first."""
    result = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        result = result * x + coefficient
    return result


def plane_rotation(cosine: Array, sine: Array) -> Matrix:
    """The 2×2 rotation with this first column."""
    return [[cosine, -sine], [sine, cosine]]


def quat_to_matrix(quat: Vector) -> Matrix:
    """The rotation of a quaternion of any length."""
    x, y, z, w = quat
    s = 2 / dot(quat, quat)
    return [
        [1 - s * (y * y + z * z), s * (x * y - w * z), s * (x * z + w * y)],
        [s * (x * y + w * z), 1 - s * (x * x + z * z), s * (y * z - w * x)],
        [s * (x * z - w * y), s * (y * z + w * x), 1 - s * (x * x + y * y)],
    ]


def rotvec_to_quat(v: Vector) -> Vector:
    """The unit quaternion of the rotation by |v| about v."""
    square = dot(v, v)
    small = square < 1
    near, angle = jnp.where(small, square, 0), jnp.sqrt(jnp.where(small, 1, square))
    sine = jnp.where(small, horner(HALF_SINE[:8], near), jnp.sin(angle / 2) / angle)
    return [*times(sine, v), jnp.where(small, horner(HALF_COSINE[:8], near), jnp.cos(angle / 2))]


def rotvec_to_matrix(v: Vector) -> Matrix:
    """The turn by |v| about v."""
    return quat_to_matrix(materialize(rotvec_to_quat(v)))


def hat(v: Vector) -> Matrix:
    """The 2×2 or 3×3 skew matrix with these coordinates."""
    zero = 0 * v[0]
    if len(v) == 1:
        return plane_rotation(zero, v[0])
    x, y, z = v
    return [[zero, -z, y], [z, zero, -x], [-y, x, zero]]


def axis(a: Matrix) -> Vector:
    """The `hat` coordinates of the skew part of a 2×2 or 3×3 matrix."""
    places = [(1, 0)] if len(a) == 2 else [(2, 1), (0, 2), (1, 0)]
    return [0.5 * a[i][j] - 0.5 * a[j][i] for i, j in places]


def expm(a: Matrix) -> Matrix:
    """The exponential of the skew part."""
    v = axis(a)
    if len(a) == 2:
        return plane_rotation(jnp.cos(v[0]), jnp.sin(v[0]))
    return rotvec_to_matrix(v)


def cayley(a: Matrix) -> Matrix:
    """The Cayley transform of the skew part, which is the rotation of the quaternion (v, 2)."""
    v = axis(a)
    square = dot(v, v)
    guard = nan_unless(jnp.isfinite(square), square)
    if len(a) == 2:
        # The derivative of the quotient (4 − v²)/(4 + v²) would cancel at a large v.
        # The exact scaling keeps the powers of the divisor in a second derivative within range.
        unit = jnp.where(square > 2.0**32, 2.0**-22, jnp.ones_like(square))
        x, w = unit * v[0], 2 * unit
        divisor = w * w + x * x
        return plane_rotation(2 * w * w / divisor - 1, 2 * w * x / divisor * guard)
    return quat_to_matrix([*v, 2 * guard])
