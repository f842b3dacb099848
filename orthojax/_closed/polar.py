"""The polar factor of 2×2 and 3×3 matrices by cofactors, and the solve of its derivative."""

import itertools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend.hints import materialize
from orthojax._closed.rotations import axis, hat, plane_rotation
from orthojax._core.dtypes import epsilon
from orthojax._core.entries import Matrix, Vector, choose, cross, dot, times
from orthojax._core.loops import fold
from orthojax._core.scalars import phase, reciprocal
from orthojax._dense.graded import SMALL_SHARE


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
    """M is a multiple of a rotation plus a multiple of a reflection; the longer of the two wins."""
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
    vanish = _inner(cofactors, cofactors) < epsilon(pivot) ** 4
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

    def step(_: Array, x: Matrix) -> Matrix:
        cofactors = _cofactors(x)
        return _newton_step(x, cofactors, dot(x[0], cofactors[0]))

    steps = jnp.arange(4 if m[0][0].dtype == jnp.float32 else 5)
    x = fold(step, _newton_step(m, *_careful_cofactors(m)), steps, few=True)
    return times(math.sqrt(3) / 2, x)


def solve_lyapunov(h: Matrix, c: Matrix, error: Vector) -> Matrix:
    """The skew Ω with HΩ + ΩH = skew(C), leaving out what the `error` of H's columns decides.

    In `hat` coordinates the operator is tr(H)·I − H, which is semidefinite.
    """
    if len(h) == 2:
        trace = h[0][0] + h[1][1]
        return hat(times(reciprocal(trace, trace > error[0] + error[1]), axis(c)))

    def row(i: int, b: Array) -> tuple[Array, ...]:
        """An unknown's right side, diagonal entry, entry between the other two, and error."""
        j, k = i - 1, i - 2
        diagonal = h[j][j] + h[k][k]
        # A loss that is blind to the rotation of two short columns leaves only rounding in b.
        noise = abs(b) <= 4 * epsilon(b) * (abs(c[j][j]) + abs(c[k][k]))
        b = jnp.where(noise & (diagonal < SMALL_SHARE * h[i][i]), 0, b)
        return b, diagonal, -h[j][k], error[j] + error[k]

    rows = [row(i, b) for i, b in enumerate(axis(c))]
    first = (rows[0][1] >= rows[1][1]) & (rows[0][1] >= rows[2][1])
    second = rows[1][1] >= rows[2][1]

    def from_pivot(i: int) -> Vector:
        x = _eliminate(*zip(*rows[i:], *rows[:i], strict=True))
        return x[-i:] + x[:-i]

    # Each choice picks a whole solution. At a tie, XLA may round each use of a comparison in its
    # own way, so a permutation before the solve and its inverse after it might not match.
    return hat(choose(first, from_pivot(0), choose(second, from_pivot(1), from_pivot(2))))


def _eliminate(b: Vector, diagonal: Vector, opposite: Vector, error: Vector) -> list[Array]:
    """Solve a semidefinite 3×3 system whose first pivot is the largest, at its numerical rank."""
    pivot = reciprocal(diagonal[0], diagonal[0] > error[0])
    l1, l2 = opposite[2] * pivot, opposite[1] * pivot
    s11, s22 = diagonal[1] - l1 * opposite[2], diagonal[2] - l2 * opposite[1]
    s12, b1, b2 = opposite[0] - l1 * opposite[1], b[1] - l1 * b[0], b[2] - l2 * b[0]
    n1, n2 = error[1] + l1 * l1 * error[0], error[2] + l2 * l2 * error[0]
    # What is left is 2×2. At rank 1 its pseudoinverse is itself over its squared trace.
    det, trace = s11 * s22 - s12 * s12, s11 + s22
    full = det > s11 * n2 + s22 * n1
    factor = reciprocal(jnp.where(full, det, trace * trace), trace > n1 + n2)
    inverse = [s22 * b1 - s12 * b2, s11 * b2 - s12 * b1]
    y1, y2 = times(factor, choose(full, inverse, [s11 * b1 + s12 * b2, s12 * b1 + s22 * b2]))
    return [b[0] * pivot - l1 * y1 - l2 * y2, y1, y2]
