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
        return lax.cond(_iterates_long(x), known, unknown, x)

    return by_platform(of_order_one(lax.stop_gradient(m)), cpu=on_cpu, accelerator=unknown)


def by_svd_or_products(m: Array, svd: KnownSVD | None) -> Array:
    """The polar factor of m. A derivative passes the result of `svd_if_faster`."""
    by_products = jax.jit(lambda x: newton_schulz(x))

    def by_svd(x: Array) -> Array:
        u, _, vh = lapack.svd(x) if svd is None else svd[:3]
        # The polish spreads a NaN over its matrix.
        return polish_if_needed(matmul(u + 0 * x, vh))

    def on_cpu(m: Array) -> Array:
        x = of_order_one(m) if svd is None else m
        faster = _iterates_long(x) if svd is None else any_in_batch(svd.known)
        return lax.cond(faster, by_svd, by_products, x)

    return by_platform(m, cpu=on_cpu, accelerator=by_products)


def _iterates_long(x: Array) -> Array:
    """Whether the batch should take the SVD. That would lose the digits of short columns."""
    lengths = column_norms(x)
    graded = any_in_batch((lengths < SMALL_SHARE * largest(lengths)) & ~is_zero(lengths))
    return any_in_batch(estimated_variance(x) > _WIDE_SPECTRUM) & ~graded
