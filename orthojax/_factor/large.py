"""The polar factor of large square matrices, for which a CPU's SVD can beat products."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from orthojax._core.loops import any_in_batch
from orthojax._core.nan import is_finite, nan_unless
from orthojax._core.platform import by_platform
from orthojax._dense import lapack
from orthojax._dense.parts import adjoint
from orthojax._dense.products import matmul
from orthojax._factor.interval import first_interval, measure_gram
from orthojax._factor.iteration import converge
from orthojax._factor.steps import polish


class Spectrum(NamedTuple):
    """The eigenvalues of H = QᴴM as a row, and its eigenvectors, if they are `known`."""

    values: Array
    vectors: Array
    known: Array


def by_svd(x: Array) -> tuple[Array, Spectrum]:
    """The polar factor of tall matrices with entries of order 1, without derivatives."""
    u, s, vh = lapack.factorize(functools.partial(lax.linalg.svd, full_matrices=False), x)
    q = polish(matmul(u, vh)) * nan_unless(is_finite(x), x)
    return q, Spectrum(s[..., None, :], adjoint(vh), jnp.ones_like(s[..., None, :1], bool))


def large_factor(x: Array) -> tuple[Array, Spectrum]:
    """`orthonormalize`, but by the SVD on a CPU where that would take many steps."""
    start = measure_gram(x)
    low, high = first_interval(start)

    def by_products() -> tuple[Array, Spectrum]:
        zeros = jnp.zeros_like(x)
        return converge(start), Spectrum(
            zeros[..., :1, :].real, zeros, jnp.zeros_like(start.unfinished)
        )

    def on_cpu() -> tuple[Array, Spectrum]:
        return lax.cond(any_in_batch(low < 0.01 * high), lambda: by_svd(x), by_products)

    return by_platform(cpu=on_cpu, accelerator=by_products)
