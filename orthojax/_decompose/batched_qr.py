"""A reduced QR factorization whose launches grow with neither the batch nor the columns."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend import thresholds
from orthojax._backend.reductions import total
from orthojax._core.dtypes import tolerance
from orthojax._core.loops import any_in_batch
from orthojax._core.nan import is_finite
from orthojax._core.scalars import abs2
from orthojax._decompose.cholesky_qr import cholesky_pass
from orthojax._dense.products import inner, matmul
from orthojax._dense.reflections import factor_by_library
from orthojax._polar.newton_schulz import polish


def batched_qr(m: Array) -> tuple[Array, Array]:
    """Q and R with any signs, without derivatives. The columns of m have entries of order 1."""
    n, k = m.shape[-2:]
    if n < k:
        q, r = batched_qr(m[..., :n])
        return q, jnp.concatenate([r, inner(q, m[..., n:])], axis=-1)
    if n <= thresholds.BATCHED_QR or n < 2 * k:
        return _by_reflections(m)
    return qr_by_cholesky(m, rescue=_by_reflections)


def _by_reflections(m: Array) -> tuple[Array, Array]:
    q, r = factor_by_library(m)
    return polish(q), r


def qr_by_cholesky(m: Array, rescue: Callable[[Array], tuple[Array, Array]]) -> tuple[Array, Array]:
    """Two passes of Cholesky QR on a tall m, or the `rescue` if they are not accurate."""
    q, _, rough = cholesky_pass(cholesky_pass(m, shifted=False).q, shifted=False)
    r, allowed = jnp.triu(inner(q, m)), tolerance(m.shape[-2], m.dtype)
    excess = total(abs2(m - matmul(q, r)) - (allowed / 4) ** 2 * abs2(m), (-2,))
    accurate = ~rough & jnp.all(excess <= 0, axis=-1, keepdims=True)
    return lax.cond(any_in_batch(~accurate & is_finite(m)), rescue, lambda _: (q, r), m)
