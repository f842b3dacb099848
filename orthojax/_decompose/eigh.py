"""The eigendecomposition of Hermitian matrices."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Inexact

from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.dtypes import common_dtype
from orthojax._core.kernel import kernel
from orthojax._core.scalars import is_zero
from orthojax._core.scaling import magnitude, normalized
from orthojax._core.undefined import nudged, once_differentiable, undefined
from orthojax._decompose import methods, ties
from orthojax._decompose.eigenvectors import following, phases
from orthojax._dense.parts import hermitian_part


class Eigh(NamedTuple):
    """The result of `eigh`: ascending `values`, and the eigenvectors as columns of `vectors`."""

    values: Float[Array, "*batch n"]
    vectors: Inexact[Array, "*batch n n"]


def eigh(s: Operand, /, *, invariant: bool = False) -> Eigh:
    """Factor the Hermitian part of `s` as `vectors @ diag(values) @ vectorsᴴ`.

    The eigenvalues are in ascending order. The largest entry of each eigenvector is real and
    positive.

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
    h, unit = normalized(hermitian_part(s))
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
