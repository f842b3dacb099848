"""The derivatives of a few eigenpairs of a·v = λ·b·v, from the equation that they satisfy.

A vector v changes by the solution of (a − λb)·dv = −(da − λ·db − dλ·b)·v, in which
dλ = vᴴ(da − λ·db)v. Along known eigenvectors that is a division by the gaps. On the rest of the
space a − λb is positive definite, since the lowest pairs are known, so conjugate gradients serve.

Tied vectors do not rotate into each other. They go on spanning an invariant subspace, on which a
acts as a block H in place of λ. A second derivative needs the change of H off its diagonal.

Vectors are lists of blocks that stand one above the other. So the SVD can be the eigenproblem of
[[0, M], [Mᴴ, 0]], without joining rows that are split over devices.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend.reductions import total
from orthojax._core.linear import transpose_from_adjoint
from orthojax._core.nan import nan_unless
from orthojax._core.scalars import magnitude, power_of_two, reciprocal, scale
from orthojax._core.undefined import (
    first_order_only,
    nudged,
    once_differentiable,
    smooth_where,
    undefined,
)
from orthojax._decompose import ties
from orthojax._dense.parts import entry_indices
from orthojax._dense.products import adjoint_times, matmul

Blocks: TypeAlias = list[Array]
Map: TypeAlias = Callable[[Blocks], Blocks]

# Equal values of a matrix that is itself a rounded product lie within so many eps of its norm.
VALUE_ROUNDINGS = 8


class Pencil(NamedTuple):
    """The maps a and b and a preconditioner, as pytrees. None is the identity."""

    a: Map
    b: Map | None = None
    precondition: Map | None = None


class Eigenpairs(NamedTuple):
    """What a solver found. The first k vectors are the lowest, and the wanted ones."""

    vectors: Blocks  # b-orthonormal, and at least k
    values: Array  # a row, which may go on beyond the vectors
    errors: Array  # of those values
    converged: Array
    tol: Array  # the relative residual at which a derivative's solve may stop
    limit: Array  # of its steps


def differentiable(
    pencil: Pencil, found: Eigenpairs, k: int, *, invariant: bool, dtype: jnp.dtype
) -> tuple[Array, Blocks]:
    """The first k values and vectors, with derivatives that are correct or NaN."""
    values, errors = found.values[:, :k], found.errors[:, :k]
    pairs = ties.tied_pairs(found.values, found.errors)[:, :k]
    tied, cut = ties.has_tie(pairs), pairs[k:].any(0, keepdims=True)
    # Where all values are zero, there is no rounding error by which to nudge them.
    zero = (jnp.abs(values) <= errors).all(keepdims=True)
    offsets = ties.spread(values, errors, ties.places(pairs[:k], errors), dtype)
    near = ties.has_near_tie(values, errors)
    values, vectors = _following(pencil, found, pairs, zero)
    values = smooth_where(found.converged, nudged(values, jnp.where(tied, offsets, 0)))

    def marked(x: Array) -> Array:
        x = once_differentiable(x, x, near) if invariant else x
        return smooth_where(found.converged, undefined(x, cut if invariant else tied, zero))

    return values, [*map(marked, vectors)]


@jax.custom_jvp
def _following(
    pencil: Pencil, found: Eigenpairs, pairs: Array, zero: Array
) -> tuple[Array, Blocks]:
    """The wanted eigenpairs, with the derivatives by which they follow the pencil."""
    k = pairs.shape[1]
    return found.values[:, :k], [x[:, :k] for x in found.vectors]


@_following.defjvp
def _following_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    pencil, found, pairs, zero = primals
    values, v = _following(*primals)
    k, tied = pairs.shape[1], ties.has_tie(pairs)
    (av, bv), (da_v, db_v) = jax.jvp(lambda p: _images(p, v), (pencil,), tangents[:1])
    row, column = entry_indices(pairs[:k])

    def among_tied(x: Blocks, y: Blocks) -> Array:
        return jnp.where(pairs[:k], _inner(x, y), 0)

    off_diagonal = jnp.where(row == column, 0, among_tied(v, av))

    def times_h(x: Blocks) -> Blocks:
        return [scale(part, values) + matmul(part, off_diagonal) for part in x]

    def equation(d: Blocks) -> Blocks:
        """(a − λb)·d, but along each column's tied vectors it asks that d has no part there."""
        # The derivative of a linear function transposes even where the function does not.
        ad, bd = jax.jvp(functools.partial(_images, pencil), (v,), (d,))[1]
        residual = _minus(ad, times_h(bd))
        return _minus(residual, _times(bv, among_tied(v, _minus(residual, bd))))

    def solve(r: Blocks) -> Blocks:
        return _solve(lax.stop_gradient(pencil), lax.stop_gradient(found), pairs, r)

    moved = da_v if pencil.b is None else _minus(da_v, times_h(db_v))
    dv = lax.custom_linear_solve(
        equation,
        _minus(_times(bv, among_tied(v, moved)), moved),
        solve=lambda _, r: solve(r),
        transpose_solve=lambda _, r: transpose_from_adjoint(solve)(r),
    )
    if pencil.b is not None:
        dv = _minus(dv, _times(v, among_tied(v, db_v) / 2))
    shifts = _column_products(
        v, [first_order_only(x, y, tied, zero) for x, y in zip(moved, v, strict=True)]
    )
    return (values, v), (shifts, dv)


def _images(pencil: Pencil, x: Blocks) -> tuple[Blocks, Blocks]:
    return pencil.a(x), x if pencil.b is None else pencil.b(x)


@jax.jit
def _solve(pencil: Pencil, found: Eigenpairs, pairs: Array, r: Blocks) -> Blocks:
    """The solution of the rule's equation. It is Hermitian, and each column is one of its own."""
    k, known = pairs.shape[1], found.vectors
    count, values = known[0].shape[1], found.values[:, :k]
    unit = power_of_two(functools.reduce(jnp.maximum, (magnitude(x, (-2,)) for x in r)))
    r = [scale(x, unit) for x in r]
    along = _inner(known, r)
    factors = jnp.where(pairs[:count], 1, reciprocal(found.values[:, :count].mT - values))
    inside = _times(known, scale(along, factors))
    if count == sum(x.shape[0] for x in known):
        return [scale(x, 1 / unit) for x in inside]
    # A column that ties with an unwanted value has no derivative, and no solve that ends.
    goal = jnp.where(
        pairs[k:].any(0, keepdims=True), jnp.inf, found.tol**2 * _column_products(r, r)
    )
    outside = _conjugate_gradients(pencil, found, r, goal)
    return [scale(x + y, 1 / unit) for x, y in zip(inside, outside, strict=True)]


class _Descent(NamedTuple):
    x: Blocks
    residual: Blocks
    direction: Blocks
    product: Array  # of the last residual with its preconditioned self
    active: Array
    failed: Array
    steps: Array


def _conjugate_gradients(pencil: Pencil, found: Eigenpairs, r: Blocks, goal: Array) -> Blocks:
    """Solve (a − λb)·x = r away from the known vectors, to a squared residual of `goal`.

    A column is NaN if its solve does not end, or meets an eigenvalue that ties with its own.
    """
    known, k = found.vectors, goal.shape[1]
    values, errors = found.values[:, :k], found.errors[:, :k]
    weighted = known if pencil.b is None else pencil.b(known)

    def cleared(residual: Blocks) -> Blocks:
        return _minus(residual, _times(weighted, _inner(known, residual)))

    def step(now: _Descent) -> _Descent:
        z = now.residual if pencil.precondition is None else pencil.precondition(now.residual)
        if pencil.b is not None or pencil.precondition is not None:
            z = _minus(z, _times(known, _inner(weighted, z)))
        product = _column_products(now.residual, z)
        p = _plus(z, product * reciprocal(now.product, now.active), now.direction)
        ap, bp = _images(pencil, p)
        image = _plus(ap, -values, bp)
        curvature = _column_products(p, image)
        failed = now.failed | (now.active & ~(curvature > errors * _column_products(p, bp)))
        length = product * reciprocal(curvature, now.active & ~failed)
        residual = cleared(_plus(now.residual, -length, image))
        active = now.active & ~failed & (_column_products(residual, residual) > goal)
        return _Descent(
            _plus(now.x, length, p), residual, p, product, active, failed, now.steps + 1
        )

    r = cleared(cleared(r))
    size, zeros = _column_products(r, r), [jnp.zeros_like(x) for x in r]
    count = jnp.zeros_like(size, jnp.int32, ())
    start = _Descent(zeros, r, zeros, 0 * size, size > goal, jnp.isnan(size), count)
    end = lax.while_loop(lambda now: now.active.any() & (now.steps < found.limit), step, start)
    return [x * nan_unless(~(end.active | end.failed), x) for x in end.x]


def _inner(x: Blocks, y: Blocks) -> Array:
    return functools.reduce(operator.add, map(adjoint_times, x, y))


def _column_products(x: Blocks, y: Blocks) -> Array:
    """The row of the real parts of the columns' inner products."""
    parts = (total((a.conj() * b).real, (-2,)) for a, b in zip(x, y, strict=True))
    return functools.reduce(operator.add, parts)


def _times(x: Blocks, small: Array) -> Blocks:
    return [matmul(part, small) for part in x]


def _minus(x: Blocks, y: Blocks) -> Blocks:
    return [*map(operator.sub, x, y)]


def _plus(x: Blocks, factors: Array, y: Blocks) -> Blocks:
    return [a + scale(b, factors) for a, b in zip(x, y, strict=True)]
