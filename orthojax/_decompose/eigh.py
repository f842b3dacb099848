"""The eigendecomposition of Hermitian matrices, and the derivatives of eigenpairs."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Inexact

from orthojax._backend.reductions import largest, total
from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.dtypes import common_dtype
from orthojax._core.kernel import kernel
from orthojax._core.scalars import abs2, is_zero, magnitude, phase, scaled_exactly
from orthojax._core.undefined import first_order_only, nudged, once_differentiable, undefined
from orthojax._decompose import methods, ties
from orthojax._decompose.ties import has_tie, inverse_gaps
from orthojax._dense.parts import entry_indices, hermitian_part
from orthojax._dense.products import adjoint_times, matmul


class Eigh(NamedTuple):
    """The result of `eigh`: ascending `values`, and the eigenvectors as columns of `vectors`."""

    values: Float[Array, "*batch n"]
    vectors: Inexact[Array, "*batch n n"]


def eigh(s: Operand, /, *, invariant: bool = False) -> Eigh:
    """Factor the Hermitian part of `s` as `vectors @ diag(values) @ vectorsᴴ`.

    The eigenvalues are in ascending order. The largest entry of each eigenvector is real and
    positive. Of entries that are equally large to three digits, that is the first.

    Eigenvalues tie if they are equal within their rounding errors. The derivatives of their vectors
    are then NaN, and so are their own second derivatives. All other derivatives are unaffected. For
    a matrix function that is differentiable at ties, use `spectral.map_eigenvalues`,
    `spectral.power`, `spectral.log` or `spectral.projector`.

    Shapes: `s` (..., n, n) → `values` (..., n), `vectors` (..., n, n).

    Args:
        s: Matrices of shape `(..., n, n)`.
        invariant: State that the loss uses tied vectors only through their span, as a projector
            does. Its derivative is then finite at ties. A product of the vectors with their values
            is not such a loss.

    Examples:
        >>> values, vectors = oj.eigh([[2, 1], [1, 2]])
        >>> print(values.round(3), vectors[:, 0].round(3))
        [1. 3.] [ 0.707 -0.707]
    """
    s, invariant = arguments.square("eigh", "s", s), arguments.flag("eigh", "invariant", invariant)
    return _eigh(s, invariant=invariant, dtype=common_dtype(s))


@kernel("(n,n)")
def _eigh(s: Array, *, invariant: bool, dtype: jnp.dtype) -> Eigh:
    if not s.size:
        return Eigh(s.real.sum(-1), s)
    h, unit = scaled_exactly(hermitian_part(s))
    values, vectors = methods.eigenpairs(lax.stop_gradient(h))
    error = ties.uncertainty(h, vectors, values, vectors)
    pairs, near = ties.tied_pairs(values, error), ties.has_near_tie(values, error)
    tied = ties.has_tie(pairs)
    offsets = ties.spread(values, error, ties.places(pairs, error), dtype)
    values, vectors = following(h, values, vectors * phases(vectors), pairs)
    values = nudged(values, jnp.where(tied, offsets, 0))
    if invariant:
        vectors = once_differentiable(vectors, h, near)
    else:
        # A zero matrix has no rounding error by which to nudge its values.
        vectors = undefined(vectors, tied, is_zero(magnitude(h)))
    return Eigh((values / unit)[..., 0, :], vectors)


def _pivots(vectors: Array) -> Array:
    """Marks the largest entry of each column. Earlier rows win near ties, whatever the rounding."""
    n, row = vectors.shape[-2], entry_indices(vectors)[0]
    size = abs2(lax.stop_gradient(vectors))
    close = size >= 0.999 * largest(size, (-2,))
    rank = (n - row).astype(size.dtype)
    return rank == largest(jnp.where(close, rank, 0), (-2,))


def phases(vectors: Array) -> Array:
    """For each column, the factor that makes its largest entry real and positive."""
    return phase(total(jnp.where(_pivots(vectors), vectors, 0), (-2,))).conj()


def phase_change(vectors: Array, change: Array) -> Array:
    """For each column, the multiple of it to add to `change` so that its phase stays fixed."""
    if not jnp.iscomplexobj(vectors):
        return jnp.zeros_like(vectors[..., :1, :])
    pivots = _pivots(vectors)
    entry, moved = (total(jnp.where(pivots, x, 0), (-2,)) for x in (vectors, change))
    return 0.5 * (moved.conj() - moved) / entry


def value_change(m: Array, left: Array, moved: Array, tied: Array) -> Array:
    """uᴴ·dM·v for each value of m, from the columns dM·v. `tied` ones have no second derivative."""
    moved = first_order_only(moved, m, tied, is_zero(magnitude(m)))
    return total(left.conj() * moved, (-2,))


@jax.custom_jvp
def following(m: Array, values: Array, vectors: Array, pairs: Array) -> tuple[Array, Array]:
    """The given eigenpairs of a normal m, with the derivatives by which they follow it.

    The vectors of tied `pairs` do not rotate into each other. So they go on spanning an invariant
    subspace, but are no longer eigenvectors.
    """
    return values, vectors


@following.defjvp
def _following_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    # dV = V·Ω, where ΩB − BΩ = Vᴴ·dM·V for B = Vᴴ·M·V, except at tied pairs. B is diagonal, but
    # at tied pairs its derivative is not, and a second derivative needs that.
    m, fixed, _, pairs = primals
    values, vectors = following(*primals)
    moved, factors = matmul(tangents[0], vectors), inverse_gaps(fixed, pairs).astype(m.dtype)

    def commutator(omega: Array) -> Array:
        b = jnp.where(pairs, adjoint_times(vectors, matmul(m, vectors)), 0)
        return matmul(omega, b) - matmul(b, omega)

    def solve(_: object, e: Array) -> Array:
        return factors * e

    omega = lax.custom_linear_solve(commutator, adjoint_times(vectors, moved), solve, solve)
    shifts, change = value_change(m, vectors, moved, has_tie(pairs)), matmul(vectors, omega)
    shifts = shifts if jnp.iscomplexobj(values) else shifts.real
    return (values, vectors), (shifts, change + vectors * phase_change(vectors, change))
