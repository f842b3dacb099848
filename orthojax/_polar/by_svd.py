"""The polar factor U·Vᴴ, which a CPU takes for large matrices if the iteration would be long."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend.platform import by_platform
from orthojax._backend.reductions import largest
from orthojax._core.loops import any_in_batch
from orthojax._core.scalars import is_zero
from orthojax._dense import lapack
from orthojax._dense.graded import SMALL_SHARE
from orthojax._dense.parts import column_norms
from orthojax._dense.products import matmul
from orthojax._polar.newton_schulz import newton_schulz, polish_if_needed
from orthojax._polar.spectrum import estimated_variance, of_order_one

# The variance of the squared singular values, over their squared mean, from which the iteration
# takes about twenty products. It is k/n for a Gaussian matrix.
_WIDE_SPECTRUM = 0.7


class KnownSVD(NamedTuple):
    """The SVD of `of_order_one(m)`, with the values as a row, if it is `known`."""

    u: Array
    s: Array
    vh: Array
    known: Array


@jax.jit
def svd_if_faster(m: Array) -> KnownSVD:
    """The SVD of a tall batch that is ill conditioned, on a CPU. It has no derivatives."""

    def unknown(x: Array) -> KnownSVD:
        zeros = jnp.zeros_like(x[..., : x.shape[-1], :])
        s = zeros[..., :1, :].real
        return KnownSVD(jnp.zeros_like(x), s, zeros, jnp.zeros_like(s, bool))

    def known(x: Array) -> KnownSVD:
        u, s, vh = lapack.svd(x)
        return KnownSVD(u, s, vh, jnp.ones_like(s, bool))

    def on_cpu(x: Array) -> KnownSVD:
        # The SVD would lose the digits of short columns, which the iteration keeps.
        lengths = column_norms(x)
        graded = any_in_batch((lengths < SMALL_SHARE * largest(lengths)) & ~is_zero(lengths))
        slow = any_in_batch(estimated_variance(x) > _WIDE_SPECTRUM)
        return lax.cond(slow & ~graded, known, unknown, x)

    return by_platform(of_order_one(lax.stop_gradient(m)), cpu=on_cpu, accelerator=unknown)


def factor_from(svd: KnownSVD, m: Array) -> Array:
    """The polar factor of m, from its SVD if that is known."""
    by_products = jax.jit(lambda m: newton_schulz(m))

    def from_vectors(m: Array) -> Array:
        # The polish spreads a NaN over its matrix.
        return polish_if_needed(matmul(svd.u + 0 * m, svd.vh))

    def on_cpu(m: Array) -> Array:
        return lax.cond(any_in_batch(~svd.known), by_products, from_vectors, m)

    return by_platform(m, cpu=on_cpu, accelerator=by_products)
