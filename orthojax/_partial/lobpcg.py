"""The lowest eigenpairs of a·v = λ·b·v by LOBPCG (Knyazev, 2001), without derivatives.

Each step takes the best m vectors X in the span of the last ones, of their preconditioned residuals
W, and of the direction P in which they last moved. The basis S = [X, P, W] is kept b-orthonormal,
and no column is ever dropped (Duersch and others, 2018). All images are computed afresh at each
step, so rounding errors do not pile up.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from orthojax._core.dtypes import epsilon, tolerance
from orthojax._core.entries import choose
from orthojax._core.nan import is_finite, nan_unless
from orthojax._core.scalars import reciprocal, scale, scaled_exactly
from orthojax._dense import lapack
from orthojax._dense.inverse import inverse_cholesky_factor
from orthojax._dense.parts import (
    adjoint,
    column_norms,
    diagonal,
    eye_like,
    fixed_perturbation,
    squared_norm,
)
from orthojax._dense.products import adjoint_times, matmul
from orthojax._partial.mass import Mass, lightened

Map: TypeAlias = Callable[[Array], Array]

# By default the search ends at a relative residual of so many roundings, or when it stalls at no
# more than the second number.
ROUNDINGS, STALLED_ROUNDINGS = 8, 100
# A pass of Cholesky QR gains a factor of about 1/√eps in condition number.
_PASSES = 12
# A polynomial of higher degree saves no more products than the next step would.
_DEGREE = 65


class Ritz(NamedTuple):
    """The best approximations in the span of a basis. Values and their properties are rows."""

    values: Array  # all of them, ascending
    turn: Array  # the coordinates of all vectors in the orthonormal basis
    vectors: Any  # the first m
    residuals: Any  # theirs
    errors: Array  # the lengths of the residuals, relative to the norms of the matrices
    radii: Array  # how far each of the m values may be from an eigenvalue


class Found(NamedTuple):
    """The last approximations, and the number of steps."""

    ritz: Ritz
    steps: Array


def block_width(k: int) -> int:
    """k and a few more columns, with which the last wanted one converges much sooner."""
    return k + max(4, k // 2)


def lobpcg(
    rayleigh_ritz: Callable[[Array, Array, Array], Ritz],
    guess: Array,
    tol: Array | None,
    max_steps: Array,
    *,
    a: Map,
    mass: Mass | None = None,
    precondition: Map | None = None,
) -> Found:
    """Improve a guess of k vectors.

    `rayleigh_ritz(S, bS, T)` solves the problem in the span of the b-orthonormal columns of S·T.
    Without a preconditioner, which b needs, a polynomial in `a` serves as one.
    """
    (n, k), eps = guess.shape, epsilon(guess)
    m, b = block_width(k), None if mass is None else mass.b
    goal = ROUNDINGS * eps if tol is None else tol

    def solved_in(basis: Array) -> tuple[Ritz, Array]:
        basis, weighted, whiten = orthonormal(basis, b)
        ritz = rayleigh_ritz(basis, weighted, whiten)
        # The next P is what the other vectors share with the old X, which had the first m places.
        others = ritz.turn[:, m:]
        moved = matmul(others, lapack.qr(adjoint(others[:m]))[0])
        kept = matmul(whiten, jnp.concatenate([ritz.turn[:, :m], moved], 1))
        return ritz, matmul(basis, kept)

    def step(now: _Search) -> _Search:
        residuals = scaled_exactly(now.ritz.residuals, (-2,))[0]
        # At the start there is no residual, and the noise below makes the columns random.
        degree = now.degree
        if precondition is not None:
            residuals = precondition(residuals)
        else:
            residuals, degree = _by_chebyshev(a, residuals, now.ritz.values, k, now.degree)
        directions = scaled_exactly(jnp.where(jnp.isfinite(residuals), residuals, 0), (-2,))[0]
        directions += eps * fixed_perturbation(directions, now.steps + 3)
        ritz, kept = solved_in(jnp.concatenate([now.kept, directions], 1))
        error = _remaining_error(ritz, k)
        fell = error < 0.9 * now.record
        record, since = jnp.where(fell, error, now.record), jnp.where(fell, 0, now.since + 1)
        # At the level of rounding, a new direction that ties with a vector can spoil it again.
        worse = (now.error <= STALLED_ROUNDINGS * eps) & (error > now.error)
        best, error = choose(worse, (now.best, now.error), (ritz._replace(residuals=()), error))
        return _Search(ritz, best, kept, now.steps + 1, degree, error, record, since)

    def unfinished(now: _Search) -> Array:
        stalled = (now.since > 3 + now.steps // 5) & (now.error <= STALLED_ROUNDINGS * eps)
        return (now.steps < 0) | ((now.error > goal) & ~stalled & (now.steps < max_steps))

    # Noise keeps a lesser invariant subspace from passing the test. While it decays, a missing
    # vector has the time to grow from its share 1/√n of the random columns.
    noise = jnp.minimum(jnp.maximum(math.sqrt(n * eps), 3 * goal * math.sqrt(n)), 1)
    guess = scaled_exactly(guess, (-2,))[0]
    start = jnp.pad(scale(guess, reciprocal(column_norms(guess))), [(0, 0), (0, 2 * m - k)])
    start += scale(fixed_perturbation(start, 1), noise * math.sqrt(3 / n))
    if mass is not None:
        start = jnp.concatenate([start[:, :m], scaled_exactly(lightened(mass, start[:, m:]))[0]], 1)
    shapes = jax.eval_shape(solved_in, jnp.concatenate([start, start[:, :m]], 1))[0]
    nothing = jax.tree.map(lambda x: jnp.zeros_like(start, x.dtype, x.shape), shapes)
    number, count = (jnp.zeros_like(start, dtype, ()) for dtype in (start.real.dtype, jnp.int32))
    far = number + jnp.inf
    first = _Search(
        nothing, nothing._replace(residuals=()), start, count - 1, count, far, far, count
    )
    end = lax.while_loop(unfinished, step, first)
    return Found(end.best, end.steps)


class _Search(NamedTuple):
    ritz: Ritz
    best: Ritz
    kept: Array  # [X, P]
    steps: Array
    degree: Array  # of the last polynomial
    error: Array  # of the best
    record: Array  # the error when it last fell by a tenth
    since: Array  # the steps since then


def _remaining_error(ritz: Ritz, k: int) -> Array:
    """The largest error of the wanted vectors, and of the next until its value is apart.

    That one could still turn out to be wanted, or to tie with the last wanted one.
    """
    apart = 2 * ritz.radii[0, k] < ritz.values[0, k] - ritz.values[0, k - 1]
    errors = ritz.errors[0]
    return jnp.maximum(errors[:k].max(), jnp.where(apart, 0, errors[k])) + 0 * errors.sum()


def orthonormal(s: Array, b: Map | None) -> tuple[Array, Array, Array]:
    """A well-conditioned S, b·S, and an upper triangular T for which S·T is b-orthonormal.

    The leading columns of S·T span what those of s do. T is NaN if b is not positive definite.
    """
    rounding = tolerance(s.shape[0], s.dtype)

    def one_pass(state: tuple[Array, ...]) -> tuple[Array, ...]:
        s, _, whiten, shift, count, _ = state
        s = lax.cond(count > 0, matmul, lambda s, _: s, s, whiten)
        weighted = s if b is None else b(s)
        gram = adjoint_times(s, weighted)
        units = lax.rsqrt(diagonal(gram).real)
        gram, identity = scale(gram, units * units.mT), eye_like(gram)
        near = (squared_norm(gram - identity) < 0.25)[0, 0]
        # A shift by its rounding error keeps the Gram matrix definite (Fukaya and others, 2020).
        whiten = inverse_cholesky_factor(gram + scale(identity, jnp.where(near, 0, shift)))
        failed = ~is_finite(whiten)
        whiten = scale(jnp.where(failed, identity, whiten), units.mT)
        # Without b, the second place is not used, and XLA would copy s to fill it.
        weighted = state[1] if b is None else weighted
        return s, weighted, whiten, jnp.where(failed, 30 * shift, shift), count + 1, near

    square = jnp.zeros_like(s, shape=(s.shape[1],) * 2)
    shift, count = square[:1, :1].real + rounding, jnp.zeros_like(s, jnp.int32, ())
    start: tuple[Array, ...] = (s, s[:0] if b is None else s, square, shift, count, count > 0)
    s, weighted, whiten, _, _, near = lax.while_loop(
        lambda state: ~state[5] & (state[4] < _PASSES), one_pass, start
    )
    return s, s if b is None else weighted, whiten * nan_unless(near[None, None], whiten)


def _by_chebyshev(a: Map, r: Array, values: Array, k: int, last: Array) -> tuple[Array, Array]:
    """About (a − θ)⁻¹·r on the spectrum beyond the block, for each column's Ritz value θ.

    The top of the spectrum is a guess. An odd degree keeps the polynomial positive above it, and a
    degree that grows slowly from the `last` lets the next Ritz values correct it before much is
    lost. Returns the degree too.
    """
    m = r.shape[1]
    shifts = jnp.minimum(values[:, :m], values[0, k - 1])
    wanted, top = values[0, k - 1], values[0, -1]
    top += 0.05 * (top - wanted)
    bottom = jnp.maximum(values[0, m - 1], wanted + (top - wanted) / _DEGREE**2)
    # The interval is mapped to [centre − 1, centre + 1].
    unit = 2 * reciprocal(top - bottom)
    centre = jnp.maximum(((top + bottom) / 2 - shifts) * unit, 1)
    useful = 2 * jnp.sqrt((top - wanted) * reciprocal(bottom - wanted))
    # The polynomial magnifies what is left in r of the lower vectors, and that must not take over.
    safe = -0.5 * math.log(epsilon(r)) * reciprocal(jnp.arccosh(centre[0, 0]))
    degree = jnp.minimum(
        jnp.minimum(useful, safe), jnp.minimum(2 * last + 1, _DEGREE).astype(safe.dtype)
    )
    # If the block ends inside a multiplet, the polynomial would turn rounding errors into further
    # members of it. Their values could not show how inexact they are, and they would mix in.
    apart = values[0, m - 1] - wanted > epsilon(r) ** 0.75 * (top - wanted)
    degree = jnp.where(apart, degree, 1).astype(jnp.int32) | 1

    def step(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, before, ratio = state
        new = 1 / (2 * centre - ratio)
        left = r - scale(a(x) - scale(x, shifts), unit)
        return x + scale(x - before, new * ratio) + scale(left, 2 * new), x, new

    start = scale(r, 1 / centre), jnp.zeros_like(r), 1 / centre
    return lax.fori_loop(jnp.int32(1), degree, step, start)[0], degree
