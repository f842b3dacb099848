"""The planes that an orthogonal matrix turns, from one Hermitian eigendecomposition.

In the eigenbasis of Q's Hermitian part, whose eigenvalues are cos θ, let K be Q's skew part. The
logarithm is K·θ/sin θ. That factor is smooth in cos θ, so mixed eigenvectors of close angles do no
harm, except near half turns. There it is πJ − K·(π − θ)/sin θ, for the polar factor J of K.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from orthojax._backend.reductions import largest, total
from orthojax._core.dtypes import epsilon, tolerance
from orthojax._core.scalars import scale
from orthojax._decompose.methods import eigenpairs
from orthojax._dense.identity import eye_like
from orthojax._dense.parts import entry_indices, hermitian_part, skew_part
from orthojax._dense.perturbation import fixed_perturbation
from orthojax._dense.products import inner, matmul
from orthojax._polar.skew_sign import skew_sign

# The cosines between which to part the two formulas. Both are well conditioned there.
_LOWEST, _HIGHEST = -0.9, -0.3


class Planes(NamedTuple):
    """The eigenbasis, and in it the logarithm and J."""

    basis: Array
    logarithm: Array
    quarter_turn: Array
    far: Array  # a row that marks the directions near half turns


def planes(q: Array, *, everywhere: bool) -> Planes:
    """Take q apart, without derivatives. J covers the far directions, or all if `everywhere`.

    Where a real q has an odd number of far or of near directions, one of them is in no plane,
    and J and the logarithm are zero on it.
    """
    cosines, basis = eigenpairs(hermitian_part(q))
    sines = skew_part(inner(basis, matmul(skew_part(q), basis)))
    far = cosines < widest_gap(cosines)
    # A nudge at the level of rounding pairs up exact half turns; complex ones go to +π.
    if jnp.iscomplexobj(q):
        nudge = 1j * tolerance(q.shape[-1], q.dtype) / 4 * eye_like(q)
    else:
        nudge = epsilon(q) / q.shape[-1] * skew_part(fixed_perturbation(q, 0))
    covered = far == far.mT if everywhere else far & far.mT
    # The cosines bound the least sine, unless it is lost in their rounding.
    room = 1 - (largest(jnp.abs(cosines)) if everywhere else largest(jnp.maximum(-cosines, 0)))
    known = room > 4 * tolerance(q.shape[-1], q.dtype)
    least = jnp.where(known, jnp.sqrt(jnp.abs(room) / (2 * q.shape[-1])), epsilon(q) ** 2)
    quarter_turn = skew_sign(jnp.where(covered, sines + nudge, 0), least)

    angles = jnp.arccos(jnp.clip(jnp.where(far, -cosines, cosines), -1, 1))
    ratios = jnp.where(far, -1, jnp.ones_like(angles)) / jnp.sinc(angles / jnp.pi)
    logarithm = scale(sines, (ratios + ratios.mT) / 2) + jnp.pi * scale(quarter_turn, far)
    return Planes(basis, logarithm, quarter_turn, far)


def widest_gap(cosines: Array) -> Array:
    """The middle of the widest gap between ascending cosines, within the allowed range."""
    sides = [(0, 0)] * (cosines.ndim - 1) + [(1, 1)]
    ends = [(0, 0)] * (cosines.ndim - 1) + [(-1, 1)]
    edges = jnp.clip(jnp.pad(cosines, sides, constant_values=ends), _LOWEST, _HIGHEST)
    below, widths = edges[..., :-1], jnp.diff(edges)
    widest = jnp.argmax(widths, -1, keepdims=True).astype(jnp.int32) == entry_indices(widths)[1]
    return total(jnp.where(widest, below + widths / 2, 0), (-1,))
