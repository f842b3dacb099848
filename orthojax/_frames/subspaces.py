"""Angles, geodesics and means of the spans of tall matrices."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Chebyshev, Polynomial

from orthojax._backend.reductions import largest
from orthojax._core.dtypes import epsilon, tolerance
from orthojax._core.linear import transpose_from_adjoint, variation
from orthojax._core.loops import fold
from orthojax._core.nan import is_finite, nan_unless
from orthojax._core.scalars import reciprocal, scale, scaled_exactly
from orthojax._core.undefined import smooth_where
from orthojax._decompose.cholesky_qr import cholesky_qr
from orthojax._decompose.methods import eigenpairs, reduced_qr
from orthojax._decompose.svd import singular_factors
from orthojax._dense.inverse import triangular_inverse, whitening
from orthojax._dense.parts import (
    adjoint,
    column_norms,
    entry_indices,
    eye_like,
    hermitian_part,
    squared_norm,
)
from orthojax._dense.products import adjoint_times, gram_matrix, matmul
from orthojax._frames.retraction import move
from orthojax._frames.tangent import combine, to_coordinates
from orthojax._group.exponential import similar_exponential
from orthojax._group.geodesics import scaled_terms
from orthojax._group.logarithm import widest_gap
from orthojax._polar.factor import polar_factor
from orthojax._polar.newton_schulz import polish


def normal_part(x: Array, v: Array) -> Array:
    """The part of v outside the span of the frame x."""
    return v - matmul(x, adjoint_times(x, v))


def exponential(x: Array, v: Array) -> Array:
    """A step with no rotation within the frame has the same geodesic in both geometries."""
    # A second projection removes what rounding leaves of a long part along x.
    normal = normal_part(x, normal_part(x, v))
    return move(x, to_coordinates(x, normal), "exp") if x.size else x


def transported(x: Array, v: Array, w: Array) -> Array:
    """The tangent w, carried in parallel to the end of the geodesic with velocity v.

    With Θ² = VᴴV, it changes by −2·Y·(sin(Θ/2)/Θ)·Vᴴw, where Y is the geodesic's midpoint.
    """
    v, w = normal_part(x, normal_part(x, v)), normal_part(x, w)
    gram = gram_matrix(v)
    # As in the exponential retraction, this balances the two corners.
    size, zero = lax.stop_gradient(1 + squared_norm(gram)) ** 0.25, jnp.zeros_like(gram)
    action = jnp.block([[zero, -scale(gram, 1 / size)], [scale(eye_like(gram), size), zero]])
    half, v, k = similar_exponential(action / 2), scale(v, 1 / size), x.shape[-1]
    return w - 2 * matmul(combine(x, v, half), matmul(half[..., k:, :k], adjoint_times(v, w)))


def logarithm(x: Array, y: Array) -> Array:
    """The shortest step from the frame x to the span of the frame y."""
    if not x.size:
        return x
    step, isolated = _shortest_step(x, y)
    return smooth_where(isolated, step)


def squared_distance(x: Array, y: Array) -> Array:
    """All the shortest steps have one length, so each of them gives a subgradient."""
    if not x.size:
        return squared_norm(x)
    step, isolated = _shortest_step(x, y)
    return smooth_where(isolated, squared_norm(step), 2)


def turn_towards(along: Array) -> tuple[Array, Array, Array]:
    """For XᴴY of two frames: the T for which Y·T is nearest to X, and cos Θ = XᴴY·T.

    The third result is whether T is isolated. Each zero cosine leaves a sign or a phase free, and
    two of them a rotation.
    """
    turn = adjoint(polar_factor(along, terms=jnp.ones_like(along[..., :1, :].real)))
    cosines = hermitian_part(matmul(along, turn))
    # The trace of δ·(cos Θ + δ)⁻¹ counts the cosines that are below δ.
    shift = 4 * tolerance(along.shape[-1], along.dtype)
    shifted = lax.stop_gradient(cosines) + shift * eye_like(cosines)
    zeros = shift * squared_norm(whitening(shifted))
    return turn, cosines, zeros < (0.5 if jnp.iscomplexobj(along) else 1.5)


def _shortest_step(x: Array, y: Array) -> tuple[Array, Array]:
    """N·Θ/sin Θ, where y rotated towards x is x·cos Θ + N, and whether that step is isolated.

    As a polynomial in cos Θ this needs no singular vectors, and so is smooth at tied angles.
    """
    along = adjoint_times(x, y)
    turn, cosines, isolated = turn_towards(along)
    argument = 2 * cosines - eye_like(along)

    def horner(coefficient: Array, partial: Array) -> Array:
        return matmul(partial, argument) + coefficient * eye_like(argument)

    coefficients = _angle_over_sine(epsilon(x)).astype(x.dtype)
    factor = fold(horner, jnp.zeros_like(argument), coefficients, reverse=True, few=True)
    return matmul(y - matmul(x, along), matmul(turn, factor)), isolated


@functools.cache
def _angle_over_sine(eps: float) -> np.ndarray:
    """θ/sin θ as a polynomial in 2·cos θ − 1, up to θ = π/2, lowest power first.

    The pole at θ = π lets each degree gain a factor 3 + √8. Three more serve the derivatives.
    """
    degree = math.ceil(-math.log(eps) / math.log(3 + math.sqrt(8))) + 3
    fit = Chebyshev.interpolate(lambda t: 1 / np.sinc(np.arccos((t + 1) / 2) / np.pi), degree)
    return fit.convert(kind=Polynomial).coef


def angles(a: Array, b: Array) -> Array:
    """The descending principal angles as a row, for a b that is no wider than a.

    A cosine alone loses small angles, and a sine those near π/2.
    """
    (x, valid_a), (y, valid_b) = _basis(a), _basis(b)
    along = adjoint_times(x, y)
    normal, unit = scaled_exactly(y - matmul(x, along))
    sines, cosines = singular_factors(normal)[1] / unit, singular_factors(along)[1][..., ::-1]
    # Wide subspaces must share some directions.
    free = entry_indices(sines)[1] < a.shape[-2] - a.shape[-1]
    sines = jnp.where(free, sines, 0)
    # The derivative takes each angle from one of the two, since the sines of distinct angles tie
    # near π/2, and their cosines near 0. Tied angles stay together, and so share their vectors.
    small = -cosines < widest_gap(lax.stop_gradient(-cosines[..., ::-1]))
    from_sines = jnp.arcsin(jnp.where(small, sines, 0))
    from_one = jnp.where(small, from_sines, jnp.arccos(jnp.where(small, 0, cosines)))
    found = lax.stop_gradient(jnp.arctan2(sines, cosines)) + variation(from_one)
    inside = jnp.minimum(sines, cosines) > tolerance(a.shape[-2], a.dtype) / 4
    found = smooth_where(inside | ~free, found, 2)
    return found * nan_unless(valid_a & valid_b, found)


def _basis(m: Array) -> tuple[Array, Array]:
    """A frame with the span of m, and whether its columns are independent beyond rounding.

    R's diagonal alone would miss a column that is a small difference of large ones.
    """
    m = scaled_exactly(m, (-2,))[0]
    q = cholesky_qr(m)
    r = scale(jnp.triu(lax.stop_gradient(adjoint_times(q, m))), reciprocal(column_norms(m)))
    least = tolerance(m.shape[-2], m.dtype) / 4
    row, column = entry_indices(r)
    # The floor keeps the inverse finite, and is low enough to fail the test by itself.
    r = jnp.where((row == column) & (r.real < least / 2), least / 2, r)
    return q, squared_norm(triangular_inverse(r)) * least**2 < 1 if m.size else is_finite(m)


def subspace_mean(x: Array, weights: Array) -> Array:
    """The mean of tall frames along axis −3, as its frame nearest to the one of largest weight."""
    *batch, count, n, k = x.shape
    x, weights = scaled_terms(x, weights)
    order = lax.broadcasted_iota(jnp.int32, weights.shape, x.ndim - 3)
    heaviest = order == jnp.argmax(weights.real, -3, keepdims=True).astype(jnp.int32)
    columns = jnp.moveaxis(x, -3, -2).reshape(*batch, n, count * k)
    row = jnp.broadcast_to(weights, (*batch, count, 1, k)).reshape(*batch, 1, count * k)
    u, values, _ = _leading(columns, row, k)
    valid = is_finite(columns) & is_finite(row)
    least, error = values[..., -k:][..., :1], tolerance(n, u.dtype) * largest(jnp.abs(values))
    apart = (least > values[..., :-k] + error).all(-1, keepdims=True)
    if values.shape[-1] < n:
        # Outside the span of the columns the eigenvalues are zero, which must not be the larger.
        valid &= least >= -error
        apart &= least > error
    # Its columns get back the unit length that `scaled_terms` took from them.
    first = jnp.where(heaviest, x, 0).sum(-3)
    first = scale(first, reciprocal(largest(column_norms(first))))
    turn, _, isolated = turn_towards(adjoint_times(first, u))
    frame = smooth_where(apart & isolated, polish(matmul(u, turn)))
    return frame * nan_unless(valid, frame)


def _times(columns: Array, row: Array, u: Array) -> Array:
    """C·U for C = B·diag(row)·Bᴴ."""
    return matmul(columns, row.mT * adjoint_times(columns, u))


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _leading(columns: Array, row: Array, k: int) -> tuple[Array, Array, Array]:
    """The k leading eigenvectors of C, and the eigenpairs of C on the span of B's columns.

    The derivative of the first omits the rotation within their span, and the others have none.
    """
    n, width = columns.shape[-2:]
    if isinstance(width, int) and width < n:
        basis, r = reduced_qr(columns)
        values, vectors = eigenpairs(hermitian_part(matmul(r * row, adjoint(r))))
        vectors = matmul(basis, vectors)
    else:
        values, vectors = eigenpairs(hermitian_part(matmul(columns * row, adjoint(columns))))
    return vectors[..., -k:], values, vectors


@_leading.defjvp
def _leading_jvp(
    k: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array, Array], tuple[Array, Array, Array]]:
    # With P the projector off U's span: dU·(UᴴCU) − P·C·P·dU = P·dC·U.
    u, values, vectors = results = _leading(*primals, k)
    image, change = jax.jvp(lambda b, w: _times(b, w, u), primals, tangents)
    own, others, rest = values[..., -k:], values[..., :-k].mT, vectors[..., :-k]
    gaps = own - others

    def equation(z: Array) -> Array:
        return matmul(z, adjoint_times(u, image)) - normal_part(
            u, _times(*primals, normal_part(u, z))
        )

    def solve(b: Array) -> Array:
        # Outside the span of the columns, C is zero.
        inside = scale(adjoint_times(rest, b), reciprocal(gaps) - reciprocal(own))
        return scale(b, reciprocal(own)) + matmul(rest, inside)

    transpose = transpose_from_adjoint(solve)
    du = lax.custom_linear_solve(
        equation, normal_part(u, change), lambda _, b: solve(b), lambda _, b: transpose(b)
    )
    return results, (du, jnp.zeros_like(values), jnp.zeros_like(vectors))
