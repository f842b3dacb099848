"""Finishing eigenvectors, and their derivative. A fixed phase makes them a function."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend.reductions import largest, total
from orthojax._core.scalars import abs2, is_zero, phase
from orthojax._core.scaling import magnitude
from orthojax._core.undefined import first_order_only
from orthojax._decompose.ties import has_tie, inverse_gaps
from orthojax._dense.parts import entry_indices
from orthojax._dense.products import inner, matmul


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
        b = jnp.where(pairs, inner(vectors, matmul(m, vectors)), 0)
        return matmul(omega, b) - matmul(b, omega)

    def solve(_: object, e: Array) -> Array:
        return factors * e

    omega = lax.custom_linear_solve(commutator, inner(vectors, moved), solve, solve)
    shifts, change = value_change(m, vectors, moved, has_tie(pairs)), matmul(vectors, omega)
    shifts = shifts if jnp.iscomplexobj(values) else shifts.real
    return (values, vectors), (shifts, change + vectors * phase_change(vectors, change))
