"""The real canonical form of orthogonal matrices."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from orthojax._backend.reductions import total
from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.dtypes import as_complex, common_dtype, tolerance
from orthojax._core.kernel import kernel
from orthojax._core.scalars import phase
from orthojax._core.undefined import nudged, undefined
from orthojax._decompose import ties
from orthojax._decompose.eigh import following, phases
from orthojax._dense.hermitian import diagonalize
from orthojax._dense.parts import entry_indices, eye_like
from orthojax._dense.products import matmul
from orthojax._group.logarithm import planes
from orthojax._polar.factor import reorthogonalize
from orthojax._polar.newton_schulz import polish


class CanonicalForm(NamedTuple):
    """The result of `canonical_form`: an orthogonal `basis` and block diagonal `blocks`."""

    basis: Float[Array, "*batch n n"]
    blocks: Float[Array, "*batch n n"]


def canonical_form(q: Operand, /) -> CanonicalForm:
    """Factor a real orthogonal matrix into plane rotations: `q = basis @ blocks @ basisᵀ`.

    `blocks` is block diagonal. Its 2×2 blocks are rotations by angles in [0, π], in descending
    order. For odd n, the last entry is `det(q)`. For even n and determinant −1, the last block is
    `diag(1, −1)`.

    Where eigenvalues of `q` tie, as for two equal angles or an angle of 0 or π, the derivatives of
    their columns of `basis` are NaN, and so are the second derivatives of their blocks. `logm` is
    differentiable at equal angles and at the identity.

    Shapes: `q` (..., n, n) → `basis` (..., n, n), `blocks` (..., n, n).

    Examples:
        >>> blocks = oj.canonical_form([[0, 0, 1], [1, 0, 0], [0, 1, 0]]).blocks
        >>> print(blocks.round(3) + 0)  # a rotation by 120°
        [[-0.5   -0.866  0.   ]
         [ 0.866 -0.5    0.   ]
         [ 0.     0.     1.   ]]
    """
    q = arguments.square("canonical_form", "q", q, real=True)
    return _canonical_form(q, dtype=common_dtype(q))


@kernel("(n,n)")
def _canonical_form(q: Array, *, dtype: jnp.dtype) -> CanonicalForm:
    if not q.size:
        return CanonicalForm(q, q)
    n = q.shape[-1]
    q = reorthogonalize(q)
    values, vectors, paired = _spectrum(lax.stop_gradient(q))
    pairs = ties.tied_pairs(values, jnp.full_like(values.real, tolerance(n, q.dtype)))
    tied = ties.has_tie(pairs)
    values, vectors = following(as_complex(q), values, vectors, pairs)
    offsets = float(jnp.finfo(dtype).eps) * jnp.where(tied, 2 - ties.places(pairs, q), 0)
    values = nudged(values, lax.complex(-offsets * values.real, offsets))
    row, column = entry_indices(q)
    odd, paired = column % 2 == 1, paired.astype(jnp.int32)

    def spread(x: Array) -> Array:
        """Each plane's column twice. For even n, the last column may be an axis of its own."""
        twice = jnp.repeat(x[..., : (n + 1) // 2], 2, axis=-1)[..., :n]
        return jnp.where(odd & (column >= paired), x[..., n // 2 : n // 2 + 1], twice)

    values, vectors, in_plane = spread(values), spread(vectors), column < paired
    # The plane of the eigenvector x − iy has the axes x and y.
    basis = jnp.where(in_plane & odd, -vectors.imag, vectors.real)
    sines = jnp.where(in_plane & (row == column ^ 1), values.imag, 0)
    blocks = jnp.where(row == column, values.real, jnp.where(odd, -sines, sines))
    basis = polish(jnp.where(in_plane, math.sqrt(2) * basis, basis))
    return CanonicalForm(undefined(basis, spread(tied)), blocks)


def _spectrum(q: Array) -> tuple[Array, ...]:
    """The eigenpairs of q, and how many directions lie in planes.

    First come the planes by descending angle, then the axes of 1 and of −1, then the conjugates.
    That is the order of the eigenvalues of i(A + J), which are ∓(1 + θ) and so stay apart
    from their conjugates at tiny angles too. An axis is given ∓1/2.
    """
    basis, logarithm, quarter_turn, far = planes(q, everywhere=True)
    axes = eye_like(q) + matmul(quarter_turn, quarter_turn)
    order = lax.complex(jnp.where(far, 0.5 * axes, -0.5 * axes), logarithm + quarter_turn)
    keys, vectors = diagonalize(order)
    vectors = matmul(as_complex(basis), vectors)
    vectors = vectors * phases(vectors)
    values = total(vectors.conj() * matmul(as_complex(q), vectors), (-2,))
    in_plane = jnp.abs(keys) > 0.75
    sines = jnp.where(in_plane, -jnp.sign(keys) * jnp.abs(values.imag), 0)
    return phase(lax.complex(values.real, sines)), vectors, total(in_plane.astype(q.dtype))
