"""A density for a free matrix Z = QH, under which Q is uniform and H is near the identity.

It is a Gaussian times a power of det ZᵀZ. So it depends on H alone, and H² has Wishart's
distribution with ν degrees of freedom and mean I.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from orthojax._core.kernel import kernel
from orthojax._decompose.cholesky_qr import cholesky_qr, log_volume
from orthojax._polar.factor import is_reflection

# With so many degrees of freedom beyond n + k, a sampler stays away from singular matrices, near
# which the polar factor turns fast.
_SPARE = 10


@kernel("(n,k)")
def log_density(z: Array, *, special: bool) -> Array:
    """That of tall or wide matrices, relative to Lebesgue's measure."""
    z = z if z.shape[-2] >= z.shape[-1] else z.mT
    (n, k), squares = z.shape[-2:], (z * z).sum((-2, -1))
    if not z.size:
        return squares
    freedom = n + k + _SPARE
    constant = k * (freedom * math.log(freedom / 2) - n * math.log(math.pi)) / 2
    constant += sum(math.lgamma((n - j) / 2) - math.lgamma((freedom - j) / 2) for j in range(k))
    q = cholesky_qr(z)
    result = (freedom - n) * log_volume(q, z) - freedom / 2 * squares + constant
    if special:
        mirrored = is_reflection(lax.stop_gradient(q))[..., 0, 0]
        return jnp.where(mirrored, -jnp.inf, result + math.log(2))
    return result
