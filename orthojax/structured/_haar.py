"""A Haar matrix that is drawn again whenever it is used, and never stored."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Inexact

from orthojax._backend.hints import materialize
from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.kernel import along_axis, checked_vectors
from orthojax._core.linear import linear_map
from orthojax._core.loops import repeat
from orthojax._core.nan import spread_nan, taint
from orthojax._core.random import seed_of, uniforms
from orthojax._core.scalars import phase
from orthojax._dense.reflections import coupling_of

# How many reflections act at once. Q does not depend on it.
_PANEL = 32


def haar(
    key: ArrayLike, x: Operand, /, *, axis: int = -1, adjoint: bool = False
) -> Inexact[Array, "*batch n"]:
    """Multiply the vectors along `axis` by a random orthogonal matrix that is never stored.

    The matrix Q is real, and exactly Haar distributed. Each vector takes O(n²) time. The memory
    beyond the vectors is O(n), for the gradient too.

    Q depends only on `key` and n, and will stay the same in later releases. It is not the matrix
    that `orthojax.haar` draws. To undo the rotation, call again with the same key and
    `adjoint=True`. If `jax.debug_key_reuse` is on, pass `jax.random.clone(key)`.

    Shapes: `key` (), `x` (..., n) → (..., n).

    Args:
        key: One JAX random key.
        x: An array with length n along `axis`.
        axis: The axis of the vectors.
        adjoint: Multiply by the inverse of Q instead.

    Examples:
        >>> key = jax.random.key(0)
        >>> rotated = oj.structured.haar(key, jnp.array([3.0, 4.0, 0.0]))
        >>> print(oj.structured.haar(key, rotated, adjoint=True).round(3) + 0)
        [3. 4. 0.]
    """
    name = "structured.haar"
    x, axis = checked_vectors(name, x, axis)
    adjoint = arguments.flag(name, "adjoint", adjoint)
    seed = seed_of(arguments.key(name, key))
    return along_axis(_multiply, [], x, axis=axis, adjoint=adjoint, seeds=[seed])


def _noise(seed: Array, row: Array, column: Array, dtype: jnp.dtype) -> Array:
    """Independent normal numbers, never zero, from the same bits in every dtype.

    The stored format depends on this formula.
    """
    u, v = (x.astype(dtype) for x in uniforms(seed, row, column, jnp.float32))
    return jnp.sin(jnp.pi * (v - 0.5)) * jnp.sqrt(-jnp.log(u))


def _multiply(x: Array, seed: Array, *, adjoint: bool) -> Array:
    if jnp.iscomplexobj(x):
        return lax.complex(*_multiply(jnp.stack([x.real, x.imag]), seed, adjoint=adjoint))
    # The transpose of Q is the same reflections in reverse, so reverse mode saves nothing.
    y = linear_map(
        lambda x: _by_panels(x, seed, adjoint), lambda y: _by_panels(y, seed, not adjoint), x
    )
    return spread_nan(y, taint(x, 1))


def _by_panels(x: Array, seed: Array, adjoint: bool) -> Array:
    """Q = H₀·H₁⋯·diag(signs), where Hⱼ takes eⱼ along a Gaussian vector that starts with j zeros.

    That is Stewart's method (1980), as in `orthojax.haar`.
    """
    n = x.shape[-1]
    width, column = min(_PANEL, n), lax.broadcasted_iota(jnp.uint32, (1, n), 1)
    count = -(-n // width)
    signs = lax.broadcast_to_rank(-phase(_noise(seed, column, column, x.dtype))[0], x.ndim)

    def panel(step: Array, x: Array) -> Array:
        first = width * (step if adjoint else count - 1 - step).astype(jnp.uint32)
        row = first + lax.broadcasted_iota(jnp.uint32, (width, 1), 0)
        v = materialize(jnp.where(column >= row, _noise(seed, row, column, x.dtype), 0))
        length = jnp.sqrt(jnp.sum(v * v, -1, keepdims=True))
        v = materialize(jnp.where(column == row, v + phase(v) * length, v))
        coupling = coupling_of(v)
        along = jnp.einsum("...n,pn->...p", x, v, precision="highest")
        along = jnp.einsum(
            "...p,pq->...q", along, coupling if adjoint else coupling.T, precision="highest"
        )
        return x - jnp.einsum("...p,pn->...n", along, v, precision="highest")

    return signs * repeat(panel, x, count) if adjoint else repeat(panel, signs * x, count)
