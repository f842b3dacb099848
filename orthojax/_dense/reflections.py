"""Products of Householder reflections, in blocks.

For vectors that are the columns of V, H(v₀)H(v₁)… = I − V·T⁻¹·Vᴴ, where T is the upper triangle
of VᴴV with its diagonal halved.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend import thresholds
from orthojax._backend.hints import materialize
from orthojax._backend.platform import by_platform, mesh_of
from orthojax._backend.reductions import total
from orthojax._core.loops import fold, repeat
from orthojax._core.scalars import (
    abs2,
    is_zero,
    phase,
    reciprocal,
    safe_sqrt,
    scale,
    scaled_exactly,
)
from orthojax._dense import lapack
from orthojax._dense.inverse import triangular_inverse
from orthojax._dense.parts import adjoint, batched_eye, diagonal, entry_indices, eye_like
from orthojax._dense.products import adjoint_times, matmul, outer


def reflector(x: Array, j: Array | int) -> Array:
    """The row whose reflection takes the row x, which is zero before j, along the axis j.

    It moves x to the far side, so that nothing cancels.
    """
    here = entry_indices(x)[1] == j
    length = safe_sqrt(total(abs2(x), (-1,)))
    return x + jnp.where(here, scale(phase(x), length), 0)


def triangularize(
    m: Array, choose: Callable[[Array, Array], Array] = reflector
) -> tuple[Array, Array]:
    """Rows v and a triangular R with m = H(v₀)H(v₁)…·R. R is returned transposed.

    The columns of m must have entries of order 1.
    """
    row, column = entry_indices(m.mT)

    def clear(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, x = state
        pivot = lax.dynamic_slice_in_dim(x, j, 1, m.ndim - 2)
        pivot = materialize(scaled_exactly(jnp.where(column >= j, pivot, 0))[0])
        v = materialize(choose(pivot, j))
        square = total(abs2(v), (-1,))
        along = scale(matmul(x, adjoint(v)), 2 * reciprocal(square))
        return lax.dynamic_update_slice_in_dim(rows, v, j, m.ndim - 2), x - materialize(along) * v

    count = min(m.shape[-2:])
    rows, r = repeat(clear, (jnp.zeros_like(m.mT[..., :count, :]), m.mT), count)
    return rows, jnp.where(row >= column, r, 0)


def _panels(rows: Array, width: int) -> Array:
    """The matrices Vᴴ of `width` consecutive rows, along a new first axis."""
    *batch, count, n = rows.shape
    rows = jnp.pad(rows.conj(), [(0, 0)] * len(batch) + [(0, -count % width), (0, 0)])
    return jnp.moveaxis(rows.reshape(*batch, -(-count // width), width, n), -3, 0)


def coupling_of(vh: Array, known: Array | None = None) -> Array:
    """T⁻¹. A `known` diagonal of T is more accurate, and if complex it turns a phase too."""
    return _coupling(matmul(vh, adjoint(vh)), known)


def _coupling(gram: Array, known: Array | None) -> Array:
    i, j = entry_indices(gram)
    halved = jnp.where(is_zero(gram), 1, 0.5 * gram if known is None else known)
    return triangular_inverse(jnp.where(i == j, halved, jnp.where(i < j, gram, 0)))


def _apply(vh: Array, coupling: Array, x: Array) -> Array:
    return x - adjoint_times(vh, matmul(coupling, matmul(vh, x)))


def reflect(rows: Array, x: Array) -> Array:
    """H(v₀)H(v₁)…·x for the rows v, with entries of order 1. A zero row is the identity."""
    return by_platform(rows, x, cpu=_in_panels, accelerator=_at_once)


def reflect_staircase(rows: Array, x: Array) -> Array:
    """`reflect` for a diagonal x, where row j starts with j zeros."""
    count, n = rows.shape[-2:]
    x = jnp.broadcast_to(x, rows.shape[:-2] + x.shape[-2:])
    # Under a mesh, slices could move the long side between devices.
    if n >= thresholds.TALL_STAIRCASE * count and mesh_of(rows).empty:
        return by_platform(rows, x, cpu=_on_diagonal, accelerator=_at_once)
    return reflect(rows, x)


def _on_diagonal(rows: Array, x: Array) -> Array:
    """A few long reflections at once. Only the top of a diagonal x takes part."""
    vh, width = rows.conj(), x.shape[-1]
    top, coupling = x[..., :width, :], _coupling(outer(vh, vh), total(abs2(vh), (-1,)) / 2)
    y = adjoint_times(vh, matmul(coupling, vh[..., :width] * -diagonal(top)))
    return lax.dynamic_update_slice_in_dim(y, y[..., :width, :] + top, 0, y.ndim - 2)


def _in_panels(rows: Array, x: Array, width: int | None = None) -> Array:
    panels = _panels(rows, width or thresholds.reflection_panel(*rows.shape[-2:]))
    return fold(lambda vh, x: _apply(vh, coupling_of(vh), x), x, panels, reverse=True)


def _at_once(rows: Array, x: Array) -> Array:
    """Panels as wide as they can be without outgrowing the rows."""
    count, n = rows.shape[-2:]
    return _in_panels(rows, x, n) if count > n else _apply(rows.conj(), coupling_of(rows.conj()), x)


def _library_reflections(m: Array) -> tuple[Array, Array, Array]:
    """Vᴴ, the factors τ of I − τ·v·vᴴ as a column, and R."""
    packed, taus = lapack.factorize(lambda m: tuple(jnp.linalg.qr(m, mode="raw")), m)
    row, column = entry_indices(packed)
    taus = taus[..., None]
    vh = jnp.where(taus == 0, 0, jnp.where(column > row, packed.conj(), eye_like(packed)))
    return vh, taus, jnp.triu(packed.mT[..., : m.shape[-1], :])


def frame_by_library(rows: Array) -> Array:
    """The first columns of H(v₀)H(v₁)…, one for each row of a staircase with no zero step."""

    def routine(rows: Array) -> Array:
        steps = diagonal(rows[..., : rows.shape[-2]]).mT
        taus = 2 * abs2(steps) / total(abs2(rows), (-1,))
        return lax.linalg.householder_product(
            (rows * (1 / steps)).mT, taus[..., 0].astype(rows.dtype)
        )

    return lapack.call(routine, rows)


def factor_by_library(m: Array) -> tuple[Array, Array]:
    """Q and R of a tall m, from the library's reflections.

    Its own routine for forming Q would loop over the batch.
    """
    vh, taus, r = _library_reflections(m)
    return _apply(vh, coupling_of(vh, reciprocal(taus)), batched_eye(m, m.shape)), r


def reflections_of(m: Array) -> tuple[Array, Array]:
    """`triangularize` for a real square m, with any choice of reflections."""

    def by_library(m: Array) -> tuple[Array, Array]:
        rows, _, r = _library_reflections(m)
        return rows, r.mT

    return by_platform(m, cpu=triangularize, accelerator=by_library)
