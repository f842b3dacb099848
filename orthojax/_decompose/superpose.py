"""The best rigid motion, or similarity, between two sets of points."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from orthojax._backend.reductions import largest, total
from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.kernel import kernel
from orthojax._core.nan import nan_unless, taint, tainted
from orthojax._core.scalars import (
    is_zero,
    reciprocal,
    safe_sqrt,
    scaled_exactly,
    scaled_exactly_over,
)
from orthojax._decompose.procrustes import procrustes_factor, row_weights
from orthojax._dense.parts import entry_indices
from orthojax._dense.products import matmul


class Superposition(NamedTuple):
    """The result of `superpose`.

    The fitted points are `scale * a @ rotation + translation`, and `rmsd` is their root mean square
    distance from the targets.
    """

    rotation: Float[Array, "*batch d d"]
    translation: Float[Array, "*batch d"]
    scale: Float[Array, "*batch"]
    rmsd: Float[Array, "*batch"]


def superpose(
    a: Operand,
    b: Operand,
    /,
    *,
    weights: Operand | None = None,
    scale: bool = False,
    special: bool = True,
) -> Superposition:
    """Align two point sets: bring `scale * a @ rotation + translation` as near to `b` as possible.

    The points may have any dimension. If several rotations are equally good, as for collinear
    points, one of them is returned.

    `rmsd` is the weighted root mean square of the remaining distances. It is computed from those
    distances directly, so for identical sets it is at rounding level and has a finite gradient.

    Shapes: `a` (..., m, d), `b` (..., m, d), `weights` (..., m) → `rotation` (..., d, d),
    `translation` (..., d), `scale` (...), `rmsd` (...).

    Args:
        a: Real points as rows, of shape `(..., m, d)`.
        b: The target of each point, of shape `(..., m, d)`.
        weights: Numbers of shape `(..., m)`. By default they are equal. A row of weight zero is
            ignored, even if it contains NaN, so sets of different sizes can be padded. The result
            is NaN if a weight is negative or if all are zero.
        scale: Also fit a scale factor, which is never negative. The factor is 1 without this
            option, and also if all points of `a` coincide.
        special: Allow only rotations, and no reflections.

    Examples:
        >>> fit = oj.superpose([[0, 0], [1, 0]], [[5, 5], [5, 7]], scale=True)
        >>> print(fit.rotation[0].round(3) + 0, fit.translation.round(3), fit.scale.round(3))
        [0. 1.] [5. 5.] 2.0
    """
    name = "superpose"
    a, b = arguments.matching(name, real=True, a=a, b=b)
    given = [] if weights is None else [row_weights(name, a, b, weights)]
    scaled, special = arguments.flag(name, "scale", scale), arguments.flag(name, "special", special)
    return (_weighted if given else _unweighted)(a, b, *given, scaled=scaled, special=special)


@kernel("(m,d),(m,d)", propagates_nan=True)
def _unweighted(a: Array, b: Array, *, scaled: bool, special: bool) -> Superposition:
    count = jnp.asarray(a.shape[-2]).astype(a.dtype).reshape((1,) * a.ndim)
    return _superpose(a, b, 1 / count, scaled, special)


@kernel("(m,d),(m,d),(m)", settings=1, propagates_nan=True)
def _weighted(a: Array, b: Array, weights: Array, *, scaled: bool, special: bool) -> Superposition:
    weights = scaled_exactly(weights[..., None])[0]
    # A row that had to be dropped says nothing about its weight's derivative.
    for x in (a, b):
        dropped = (scaled_exactly_over(x, weights != 0)[0] == 0) & (x != 0) & (weights == 0)
        weights = jnp.where(dropped.any(-1, keepdims=True), 0, weights)
    mass = total(weights * nan_unless(weights >= 0, weights))
    return _superpose(a, b, weights / mass, scaled, special)


def _centred(x: Array, shares: Array) -> tuple[Array, Array, Array]:
    """The points less their centre, in a unit that makes them of order 1; that unit; the centre.

    They are first moved by the heaviest of them, which is exact for points far from the origin.
    """
    row = entry_indices(x)[0]
    heaviest = largest(jnp.where(shares == largest(shares), row, 0))
    anchor = lax.stop_gradient(total(jnp.where(row == heaviest, x, 0), (-2,)))
    x, unit = scaled_exactly_over(x - anchor, shares != 0)
    mean = total(shares * x, (-2,))
    return x - mean, unit, anchor + mean / unit


@jax.custom_jvp
def _at_optimum(rotation: Array) -> Array:
    """The rotation, for results that are stationary in it.

    Their n-th derivative then takes only its (n − 1)-th. That of a thin set is huge, and would
    leave its rounding errors behind.
    """
    return rotation


_at_optimum.defjvp(lambda primals, tangents: (primals[0], jnp.zeros_like(tangents[0])))


def _superpose(a: Array, b: Array, shares: Array, scaled: bool, special: bool) -> Superposition:
    (a, unit_a, centre_a), (b, unit_b, centre_b) = _centred(a, shares), _centred(b, shares)
    rotation = procrustes_factor(a, b, shares, special)
    turned, size = matmul(a, _at_optimum(rotation)), total(shares * a * a)
    factor = jnp.ones_like(size)
    if scaled:
        fitted = jnp.maximum(total(shares * turned * b), 0) * reciprocal(size)
        factor = jnp.where(is_zero(size), 1, fitted * (unit_a / unit_b))
        residuals = (fitted * turned - b) / unit_b
    else:
        residuals = turned / unit_a - b / unit_b
    residuals, unit = scaled_exactly_over(residuals, shares != 0)
    rmsd = safe_sqrt(total(shares * residuals**2)) / unit
    translation = centre_b - factor * matmul(centre_a, rotation)
    found = Superposition(rotation, translation[..., 0, :], factor[..., 0, 0], rmsd[..., 0, 0])
    # Without points, the shares add up to zero or to infinity.
    marks = taint(rmsd + jnp.log(total(shares)))
    return jax.tree.map(lambda x: tainted(x, marks), found)
