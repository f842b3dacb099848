"""The polar factor of 2×2 and 3×3 matrices by cofactors, and the solve of its derivative."""

import itertools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from orthojax._closed.rotations import axis, hat, plane_rotation
from orthojax._core.compiler import materialize
from orthojax._core.dtypes import epsilon
from orthojax._core.entries import Matrix, Vector, choose, cross, dot, times
from orthojax._core.scalars import phase


def _inner(a: Matrix, b: Matrix) -> Array:
    return dot(jax.tree.leaves(a), jax.tree.leaves(b))


def _cofactors(m: Matrix) -> Matrix:
    return [cross(m[i - 2], m[i - 1]) for i in range(3)]


def determinant(m: Matrix) -> Array:
    """The determinant, accurate for well-conditioned matrices."""
    if len(m) == 2:
        return m[0][0] * m[1][1] - m[0][1] * m[1][0]
    return dot(m[0], cross(m[1], m[2]))


def polar_2x2(m: Matrix, special: bool) -> Matrix:
    """M is a multiple of a rotation plus a multiple of a mirror; the longer of the two wins."""
    (a, b), (c, d) = m
    sign = jnp.ones_like(a) if special else phase(determinant(m))
    cosine, sine = a + sign * d, c - sign * b
    square = cosine * cosine + sine * sine
    tie = square < epsilon(a) ** 4
    factor = lax.rsqrt(jnp.where(tie, 1, square))
    turn = plane_rotation(jnp.where(tie, 1, cosine * factor), sine * factor)
    return [[row[0], sign * row[1]] for row in turn]


def _careful_cofactors(m: Matrix) -> tuple[Matrix, Array]:
    """Cofactors and a determinant that stay accurate near rank 1, where their products cancel.

    With M = u·pᵀ + R for the row p of the largest entry, the rounding of R only perturbs M, and
    the cofactors are those of R plus a term linear in R. At rank 1 they vanish, and any matrix that
    maps the complement of p to that of u serves instead.
    """
    # XLA computes a quotient once, but a product again for each use, with other roundings. So the
    # pivot is chosen without arithmetic, and the entries of R are quotients.
    pivot, p, column = m[0][0], m[0], [row[0] for row in m]
    for i, j in itertools.product(range(3), repeat=2):
        other = (m[i][j], m[i], [row[j] for row in m])
        pivot, p, column = choose(abs(m[i][j]) > abs(pivot), other, (pivot, p, column))
    u = times(1 / pivot, column)
    rest = [
        [materialize((m[i][j] * pivot - column[i] * p[j]) / pivot) for j in range(3)]
        for i in range(3)
    ]
    turned = [cross(p, row) for row in rest]
    pure = _cofactors(rest)
    cofactors = [
        [pure[i][j] + u[i - 2] * turned[i - 1][j] - u[i - 1] * turned[i - 2][j] for j in range(3)]
        for i in range(3)
    ]
    overlap = dot(u, p)
    filler = [[(overlap if i == j else 0) - p[i] * u[j] for j in range(3)] for i in range(3)]
    vanish = _inner(cofactors, cofactors) < (epsilon(pivot) / 8) ** 2
    return choose(vanish, filler, cofactors), dot(u, [dot(row, p) for row in pure])


def _newton_step(x: Matrix, cofactors: Matrix, determinant: Array) -> Matrix:
    """(γX + X⁻ᵀ/γ)/2 up to a factor. Frobenius scaling cancels the division by the determinant."""
    own = lax.rsqrt(_inner(x, x))
    # The floor keeps this a quotient, so that all entries see one sign of a determinant near zero.
    other = phase(determinant) / jnp.maximum(jnp.sqrt(_inner(cofactors, cofactors)), 1e-30)
    return [[own * x[i][j] + other * cofactors[i][j] for j in range(3)] for i in range(3)]


def polar_3x3(m: Matrix) -> Matrix:
    """Scaled Newton on a nonzero matrix with entries of order 1.

    Two steps bring any condition number under √2; the error then falls to 2e-2, 1e-4, 3e-9, 1e-18.
    """
    x = _newton_step(m, *_careful_cofactors(m))
    for _ in range(4 if m[0][0].dtype == jnp.float32 else 5):
        cofactors = _cofactors(x)
        x = _newton_step(x, cofactors, dot(x[0], cofactors[0]))
    return times(math.sqrt(3) / 2, x)


def solve_lyapunov(h: Matrix, c: Matrix) -> Matrix:
    """The skew Ω with HΩ + ΩH = skew(C). In `hat` coordinates the operator is tr(H)·I − H."""
    if len(h) == 2:
        return hat(_divide(axis(c), h[0][0] + h[1][1]))
    operator = [
        [h[i - 1][i - 1] + h[i - 2][i - 2] if i == j else -h[i][j] for j in range(3)]
        for i in range(3)
    ]
    cofactors = _cofactors(operator)
    return hat(_divide([dot(row, axis(c)) for row in cofactors], dot(operator[0], cofactors[0])))


def _divide(v: Vector, divisor: Array) -> Vector:
    """A zero divisor means that there is no derivative; the result stays finite."""
    return times(1 / jnp.maximum(divisor, epsilon(divisor) / 16), v)
