"""The equation HΩ + ΩH = C for Hermitian H and skew C, behind the polar factor's derivative.

It divides by sums of two eigenvalues of H. Where such a sum is only rounding, the polar factor is
not unique, and that part of Ω is left at zero. So a loss that does not depend on the choice still
gets its gradient.

In H's eigenbasis the solution is one division for each entry. But an eigendecomposition costs as
much as the polar factor, so an H near the identity takes a short series. A larger batch, and any on
an accelerator, takes Smith's iteration, which needs only products. If H is graded or singular, the
eigenbasis is its rescue.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend import thresholds
from orthojax._backend.hints import materialize
from orthojax._backend.platform import batch_length, by_platform, folds_vmap
from orthojax._backend.reductions import largest, total
from orthojax._closed import polar as closed
from orthojax._core.dtypes import epsilon, tolerance
from orthojax._core.entries import join, split
from orthojax._core.linear import transpose_from_adjoint
from orthojax._core.loops import any_in_batch, batch_size, iterate
from orthojax._core.scalars import abs2, reciprocal, scale
from orthojax._core.stragglers import can_gather, replace_gathered
from orthojax._dense.graded import SMALL_SHARE, diagonalize_graded, is_graded
from orthojax._dense.hermitian import diagonalize, diagonalize_rarely
from orthojax._dense.inverse import SAFE_CONDITION, definite_inverse
from orthojax._dense.parts import (
    column_norms,
    entry_indices,
    eye_like,
    mean_eigenvalue,
    skew_part,
    squared_norm,
)
from orthojax._dense.products import adjoint_times, matmul, outer, sandwich
from orthojax._dense.rounding import value_error

# Below this `spread` the series takes fewer products than an inverse and its doublings.
_NEAR = 0.25


def solve_lyapunov(h: Array, c: Array, error: Array, *, definite: bool) -> Array:
    """The skew Ω with HΩ + ΩH = skew(c), differentiable in both. Entries of h are of order 1.

    `error` is the row of the rounding errors of h's columns. Unless `definite`, h may have one
    negative eigenvalue, the smallest in size.
    """

    def solve(c: Array) -> Array:
        return _solve(h, c, error, definite=definite)

    return lax.custom_linear_solve(
        lambda omega: 2 * skew_part(matmul(h, skew_part(omega))),
        c,
        solve=lambda _, c: solve(c),
        transpose_solve=lambda _, c: transpose_from_adjoint(solve)(c),
    )


# A derivative rule asks for this program six times, and `jit` traces it once.
@functools.partial(jax.jit, static_argnames="definite")
@functools.partial(folds_vmap, copies_first=False)
def _solve(h: Array, c: Array, error: Array, *, definite: bool) -> Array:
    if thresholds.has_closed_form(h.shape, h.dtype):
        return join(closed.solve_lyapunov(split(h), split(c), split(error)[0]))
    if not definite:
        return _in_eigenbasis(h, c, error, solver=diagonalize)
    spread = jnp.sqrt(squared_norm(_offset(h)))
    in_eigenbasis = functools.partial(_in_eigenbasis, solver=diagonalize_rarely)

    def by_doubling(gathers: bool = False) -> Array:
        omega, unfinished = _by_doubling(h, c, error, spread)
        failed = unfinished | is_graded(h)
        if gathers:
            return replace_gathered(omega, failed, in_eigenbasis, h, c, error)
        return lax.cond(any_in_batch(failed), lambda: in_eigenbasis(h, c, error), lambda: omega)

    def on_cpu() -> Array:
        few = batch_length(h) < thresholds.FEW_MATRICES
        return in_eigenbasis(h, c, error) if few else by_doubling(can_gather(h))

    return lax.cond(
        any_in_batch(spread > _NEAR),
        lambda: by_platform(cpu=on_cpu, accelerator=by_doubling),
        lambda: _by_series(h, c, spread),
    )


@functools.partial(jax.jit, static_argnames="solver")
def _in_eigenbasis(
    h: Array, c: Array, error: Array, solver: Callable[[Array], tuple[Array, Array]]
) -> Array:
    """The solution by one division for each entry. A graded h keeps its small eigenvalues."""
    values, vectors = diagonalize_graded(h, solver)
    inside = skew_part(adjoint_times(vectors, matmul(skew_part(c), vectors)))
    top = largest(jnp.abs(values))
    error = value_error(h, vectors, values, vectors, error)
    error += jnp.where(is_graded(h), 0, 4 * epsilon(h) * top)
    # A real skew matrix has no diagonal, but a fused product can leave a rounding error there.
    row, column = entry_indices(h)
    unused = (row == column) & (not jnp.iscomplexobj(h))
    # A loss that is blind to the rotation of small values leaves only the rounding of c there.
    lengths = jnp.sqrt(total(abs2(vectors) * column_norms(c).mT ** 2, (-2,)))
    noise = jnp.abs(inside) <= tolerance(h.shape[-1], h.dtype) / 4 * (lengths + lengths.mT)
    small = is_graded(h) & (values + values.mT < SMALL_SHARE * top)
    factors = jnp.where(unused | (small & noise), 0, inverse_sums(values, error))
    return outer(matmul(vectors, scale(inside, factors)), vectors)


def inverse_sums(values: Array, error: Array) -> Array:
    """1/(λᵢ + λⱼ) for a row of values, and zero where the sum is within their errors."""
    sums = values + values.mT
    return reciprocal(sums, sums > error + error.mT)


def _offset(h: Array) -> Array:
    """The E for which H is a multiple of I + E, and E has no trace."""
    return scale(h, 1 / mean_eigenvalue(h)) - eye_like(h)


def _by_series(h: Array, c: Array, spread: Array) -> Array:
    """For H = I + E, iterate Ω ← C/2 − (EΩ + ΩE)/2. Each step gains `spread` = ‖E‖ or more."""
    offset, c = _offset(h), scale(skew_part(c), 1 / mean_eigenvalue(h))

    def refine(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        omega, remainder = state
        return 0.5 * c - skew_part(matmul(offset, omega)), remainder * spread

    target = 4 * epsilon(c)
    return iterate(lambda state: state[1] > target, refine, (0.5 * c, spread), 32, stride=3)[0]


class _Sum(NamedTuple):
    omega: Array  # of N terms
    power: Array  # Kᴺ
    size: Array  # ‖Kᴺ‖²
    unfinished: Array


def _by_doubling(h: Array, c: Array, error: Array, spread: Array) -> tuple[Array, Array]:
    """Smith's method: Ω = Σ Kʲ·Ω₀·Kʲ for K = (H − p)(H + p)⁻¹, doubling the terms each step.

    Returns Ω, and whether the sum had yet to end when it came near H's rounding error.
    """
    identity, unit = eye_like(c), 1 / mean_eigenvalue(h)
    error = largest(error, (-1,)) * unit
    # About the geometric mean of the extreme eigenvalues, near I and for the worst of a Gaussian
    # batch.
    shift = lax.rsqrt(1 + spread * spread * batch_size(spread) ** 0.25)
    shift = jnp.maximum(shift, spread / SAFE_CONDITION)
    resolvent = definite_inverse(scale(h, unit) + scale(identity, shift))
    first = scale(sandwich(resolvent, skew_part(c)), 2 * shift * unit)
    # After N terms, a sum s of two eigenvalues lacks a share exp(−2Ns/p) of its part.
    doublings = jnp.ceil(jnp.log2(shift / (16 * jnp.maximum(error, epsilon(c)))))
    doublings = materialize(jnp.clip(jnp.nan_to_num(doublings), 0, 64).astype(jnp.int32))

    def double(count: Array, now: _Sum) -> _Sum:
        adding = count < doublings
        omega = now.omega + scale(sandwich(now.power, now.omega), adding)
        power = jnp.where(adding, matmul(now.power, now.power), now.power)
        # What is left of the sum goes with products of two eigenvalues of the power. A real skew
        # matrix has no diagonal, so only distinct pairs count, and one zero of H does no harm.
        size = squared_norm(power)
        left = size if jnp.iscomplexobj(c) else (now.size**2 * (1 - 16 * epsilon(c)) - size) / 2
        return _Sum(omega, power, size, jnp.where(adding, left > 4 * epsilon(c), now.unfinished))

    power = identity - scale(resolvent, 2 * shift)
    start = _Sum(first, power, squared_norm(power), jnp.isfinite(spread))
    end = iterate(lambda now: now.unfinished, double, start, doublings, stride=5)
    return skew_part(end.omega), end.unfinished
