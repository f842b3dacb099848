"""The matrix angular central Gaussian distribution (Chikuse, 1990).

One covariance often serves a long batch, so it is factored first and never repeated in memory.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from orthojax._core.dtypes import common_dtype, working_dtype
from orthojax._core.kernel import kernel
from orthojax._core.nan import nan_unless
from orthojax._core.random import gaussian, positions, seed_of
from orthojax._core.scalars import scaled_exactly
from orthojax._core.sharding import keep_sharding, vary_together
from orthojax._decompose.cholesky_qr import cholesky_qr, log_volume
from orthojax._dense.inverse import triangular_inverse, whitening
from orthojax._dense.parts import diagonal, eye_like, hermitian_part, squared_norm
from orthojax._dense.products import adjoint_times, matmul
from orthojax._polar.factor import nearest_orthogonal


@kernel("(n,n)")
def _factored(covariance: Array, *, inverted: bool) -> Array:
    """The triangular L with L·Lᵀ a multiple of the covariance, or L⁻¹. NaN if there is none."""
    if not covariance.size:
        return covariance
    h = hermitian_part(scaled_exactly(covariance)[0])
    unit = lax.rsqrt(lax.stop_gradient(diagonal(h)))
    h = h * unit * unit.mT
    w = whitening(h)
    error = lax.stop_gradient(adjoint_times(w, matmul(h, w))) - eye_like(h)
    w *= nan_unless(squared_norm(error) < 0.25, w)
    return w.mT * unit if inverted else triangular_inverse(w).mT / unit.mT


def _times(a: Array, b: Array) -> Array:
    """a @ b for batches that broadcast."""
    return jnp.matmul(
        *(lax.broadcast_to_rank(x, max(a.ndim, b.ndim)) for x in (a, b)), precision="highest"
    )


@functools.partial(jax.jit, static_argnums=(2, 3))
def draw(key: Array, covariance: Array, k: int, shape: tuple[int, ...]) -> Array:
    """Frames with k columns, in a batch of this shape."""
    dtype, n = common_dtype(covariance), covariance.shape[-1]

    def columns(factor: Array, seed: Array) -> Array:
        item, entry = positions(shape)[..., None, None], positions((*[1] * len(shape), n, k))
        return _times(*vary_together([factor, gaussian(seed, item, entry, factor.dtype)]))

    factor = _factored(covariance.astype(working_dtype(dtype)), inverted=False)
    factor = lax.broadcast_to_rank(factor, len(shape) + 2)
    return nearest_orthogonal(keep_sharding(columns, [factor, seed_of(key)], [2, 1])).astype(dtype)


@jax.jit
def log_density(x: Array, covariance: Array) -> Array:
    """With Y = L⁻¹·X, it is k·log det L⁻¹ − n/2·log det YᵀY."""
    dtype, n = common_dtype(x, covariance), x.shape[-2]

    def compute(x: Array, inverse: Array) -> Array:
        x, inverse = vary_together([x, inverse])
        # With the determinant scaled to 1, no large logarithms cancel.
        logs = jnp.log(diagonal(inverse)).sum((-2, -1), keepdims=True)
        return -n * _log_volume(_times(inverse * jnp.exp(-logs / max(n, 1)), x))

    x, covariance = (y.astype(working_dtype(dtype)) for y in (x, covariance))
    return keep_sharding(compute, [x, _factored(covariance, inverted=True)], [2, 2]).astype(dtype)


@kernel("(n,k)")
def _log_volume(y: Array) -> Array:
    """log det(YᵀY)/2."""
    if not y.size:
        return y.sum((-2, -1))
    return log_volume(cholesky_qr(y), y)
