"""The logarithm of tall frames in the canonical metric.

The step X·A + N reaches X·M + N·E, where [M; E] are the first k columns of the exponential of
[[A, −NᴴN], [I, 0]]. So M = XᴴY depends on Z = A − NᴴN/2 alone, and M ≈ I + Z. Solving that for Z
needs no basis of N, and so is smooth at any rank.

Frames that are far apart take a slower way. Both lie in a space of at most 2k dimensions, with the
basis [X B]. A rotation of that space takes X to Y, and its other columns are free. They are
adjusted until the rotation's logarithm has no part within B's span (Zimmermann, 2017).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend.reductions import largest, total
from orthojax._closed.rotations import horner
from orthojax._core.dtypes import epsilon, tolerance
from orthojax._core.loops import any_in_batch, iterate
from orthojax._core.nan import is_finite, nan_unless
from orthojax._core.undefined import smooth_where
from orthojax._decompose.methods import qr_by_reflections
from orthojax._dense.parts import (
    adjoint,
    batched_eye,
    entry_indices,
    eye_like,
    fixed_perturbation,
    hermitian_part,
    skew_part,
    squared_norm,
    unit_rows,
)
from orthojax._dense.pivoted import determinant_sign, eliminate, pivoted_inverse
from orthojax._dense.products import adjoint_times, gram_matrix, matmul, sandwich
from orthojax._group.exponential import exponential, similar_exponential
from orthojax._group.logarithm import logarithm
from orthojax._polar.factor import is_reflection, reorthogonalize
from orthojax._polar.newton_schulz import polish

# At an angle θ a step leaves 1 − sin θ/θ of the error: a third at 1.5, and 0.88 at 2.8.
_STEPS = 300
_FAR_STEPS = 500
# The multiple of the orthogonality bound by which a solution may miss its equations.
_SLACK = 8
# Up to this squared sine, these terms give arcsin(s)/s to the precision of float64.
_NEAR = 0.01
_ARCSINE = [math.comb(2 * j, j) / 4**j / (2 * j + 1) for j in range(10)]


def frame_logarithm(x: Array, y: Array) -> Array:
    """The step that the exponential retraction takes from x to y, or NaN if none is found."""
    m = adjoint_times(x, y)
    if x.shape[-2] == x.shape[-1]:
        return matmul(x, logarithm(m))
    if not jnp.iscomplexobj(x) and x.shape[-1] == x.shape[-2] - 1:
        return _as_rotations(x, y)
    if not jnp.iscomplexobj(x) and x.shape[-1] == 1:
        return _on_the_sphere(x, y, m)
    z = _solve(m)
    reached, e = _blocks(z)
    normal = matmul(y - matmul(x, m), pivoted_inverse(e))
    misses = jnp.abs(reached - m) + jnp.abs(hermitian_part(z) + gram_matrix(normal) / 2)
    valid = largest(lax.stop_gradient(misses)) <= _SLACK * tolerance(x.shape[-2], x.dtype)
    step, far = matmul(x, skew_part(z)) + normal, ~valid & is_finite(m)

    def with_far_pairs() -> Array:
        return jnp.where(far, far_logarithm(x, y, far), step)

    return lax.cond(any_in_batch(far), with_far_pairs, lambda: step)


def _outside(x: Array) -> Array:
    """A unit column that is normal to x: the normal part of the axis that has the longest one."""
    row = entry_indices(x)[0]
    nearest = jnp.argmin(total(x * x, (-1,)), -2, keepdims=True).astype(jnp.int32)
    axis = (row == nearest).astype(x.dtype)
    normal = axis - matmul(x, adjoint_times(x, axis))
    return normal * lax.rsqrt(squared_norm(normal))


def _on_the_sphere(x: Array, y: Array, cosine: Array) -> Array:
    """N·θ/sin θ. Between opposite vectors, every direction serves, and none is smooth."""
    normal = y - x * cosine
    normal -= x * adjoint_times(x, normal)
    opposite = (cosine < 0) & (squared_norm(normal) < epsilon(x) ** 2)
    unique = (cosine > 0) | (squared_norm(normal) > tolerance(x.shape[-2], x.dtype) ** 2)
    normal = jnp.where(opposite, epsilon(x) * _outside(x), normal)
    square = squared_norm(normal)
    near = (cosine > 0) & (square < _NEAR)
    sine = jnp.sqrt(jnp.where(near, 1, square))
    ratio = jnp.where(near, horner(_ARCSINE, square), jnp.arctan2(sine, cosine) / sine)
    return smooth_where(unique, normal * ratio)


def _as_rotations(x: Array, y: Array) -> Array:
    """With one more column, each frame is a square matrix, and the two differ by a rotation."""
    x, y = (jnp.concatenate([z, _outside(z)], -1) for z in (x, y))
    turn, last = adjoint_times(x, y), entry_indices(x)[1] == x.shape[-1] - 1
    sign = determinant_sign(lax.stop_gradient(turn))
    return matmul(x, logarithm(jnp.where(last & (sign < 0), -turn, turn))[..., :-1])


def _blocks(z: Array) -> tuple[Array, Array]:
    """M and E."""
    k, identity = z.shape[-1], batched_eye(z, z.shape)
    action = jnp.block([[skew_part(z), 2 * hermitian_part(z)], [identity, jnp.zeros_like(z)]])
    columns = similar_exponential(action)[..., :k]
    return columns[..., :k, :], columns[..., k:, :]


def _half_turn_back(z: Array) -> Array:
    """The H for which H·dM·H is about dZ."""
    return exponential(-z / 2)


class _Search(NamedTuple):
    point: Array
    size: Array  # of the last correction
    unfinished: Array


def _relax(correction: Callable[[Array], Array], start: Array, unit: Array) -> _Search:
    """Add corrections until they are rounding errors of `unit`, or stop falling close to that."""
    eps, close = epsilon(start), tolerance(start.shape[-1], start.dtype)

    def step(_: Array, now: _Search) -> _Search:
        change = correction(now.point)
        size = largest(jnp.abs(change))
        going = (size > eps * unit) & ((size < now.size) | (size > close * unit))
        return _Search(
            jnp.where(now.unfinished, now.point + change, now.point), size, now.unfinished & going
        )

    size = jnp.full_like(start[..., :1, :1].real, jnp.inf)
    return iterate(
        lambda now: now.unfinished, step, _Search(start, size, size > 0), _STEPS, stride=2
    )


@jax.custom_jvp
def _solve(m: Array) -> Array:
    def correction(z: Array) -> Array:
        return sandwich(_half_turn_back(z), m - _blocks(z)[0])

    return _relax(correction, m - eye_like(m), jnp.ones_like(m[..., :1, :1].real)).point


@_solve.defjvp
def _solve_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The implicit function theorem, and the same iteration for its linear equation.
    z = _solve(*primals)
    back = _half_turn_back(lax.stop_gradient(z))

    def solver(h: Array) -> Callable[[Callable[[Array], Array], Array], Array]:
        def solve(apply: Callable[[Array], Array], b: Array) -> Array:
            found = _relax(lambda dz: sandwich(h, b - apply(dz)), 0 * b, largest(jnp.abs(b)))
            return found.point * nan_unless(~found.unfinished, b)

        return solve

    derivative = jax.linearize(lambda z: _blocks(z)[0], z)[1]
    return z, lax.custom_linear_solve(derivative, *tangents, solver(back), solver(back.mT))


@jax.custom_jvp
def far_logarithm(x: Array, y: Array, wanted: Array) -> Array:
    """A step that takes x to y, or NaN if none is found. It has no derivative.

    Only the pairs that are `wanted` keep the iteration going, and the others get zero.
    """
    n, k = x.shape[-2:]
    size = min(n, 2 * k)
    outside = qr_by_reflections(jnp.concatenate([x, y], -1), size)[0][..., k:]
    target = jnp.concatenate([adjoint_times(x, y), adjoint_times(outside, y)], -2)
    allowed = tolerance(n, x.dtype)

    def improve(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        log = logarithm(jnp.concatenate([target, state[0]], -1))
        error = log[..., k:, k:]
        return polish(matmul(state[0], exponential(-error))), log[..., :k], largest(jnp.abs(error))

    start = _first_completion(target), target, jnp.full_like(x[..., :1, :1].real, jnp.inf)
    _, log, error = iterate(lambda now: wanted & (now[2] > allowed), improve, start, _FAR_STEPS)
    step = matmul(x, log[..., :k, :]) + matmul(outside, log[..., k:, :])
    return jnp.where(wanted, step, 0) * nan_unless(~wanted | (error <= 8 * allowed), step)


@far_logarithm.defjvp
def _far_logarithm_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    x, _, wanted = primals
    return far_logarithm(*primals), (tangents[0] + tangents[1]) * (nan_unless(~wanted, x) - 1)


def _first_completion(target: Array) -> Array:
    """The columns that complete a frame to a rotation, and are nearest to those of the identity."""
    size, k = target.shape[-2:]
    others = qr_by_reflections(target, size)[0][..., k:]
    others = matmul(others, adjoint(reorthogonalize(others[..., k:, :])))
    if jnp.iscomplexobj(target):
        return others
    # If this is a reflection, the frame reverses one of its directions, which inverse iteration
    # finds. The half turn that does so runs through the place where that direction ends.
    inside, normal = target[..., :k, :], target[..., k:, :]
    inverse = eliminate(inside + eye_like(inside)).inverse
    probe = jnp.broadcast_to(fixed_perturbation(inside[..., :1], 0), inside[..., :1].shape)
    reversed_direction = unit_rows(matmul(inverse, probe).mT)
    ends = matmul(reversed_direction, normal.mT)
    axis = unit_rows(ends + epsilon(ends) ** 2 * batched_eye(ends, ends.shape))
    flip = is_reflection(lax.concatenate([target, others], target.ndim - 1))
    return jnp.where(flip, others - 2 * matmul(matmul(others, axis.mT), axis), others)
