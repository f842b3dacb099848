"""The polar factor of skew matrices, which leaves their null space alone."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend.platform import folds_vmap
from orthojax._core.dtypes import epsilon
from orthojax._core.loops import iterate
from orthojax._core.scalars import is_zero, reciprocal, scale
from orthojax._dense.parts import eye_like, hermitian_part, skew_part, squared_norm
from orthojax._dense.products import matmul, sandwich
from orthojax._polar.lyapunov import solve_lyapunov
from orthojax._polar.newton_schulz import STRIDE, schedule


@jax.custom_jvp
def skew_sign(a: Array, floor: Array) -> Array:
    """The polar factor of skew matrices with entries of order 1.

    Singular values from `floor` times the norm become 1, and zeros stay zero. Every iterate is
    made skew again, so that rounding cannot part the two directions of a plane.
    """
    norm = jnp.sqrt(squared_norm(a))
    return _iterate(skew_part(scale(a, reciprocal(norm))), floor * jnp.ones_like(norm))


@folds_vmap
def _iterate(x: Array, low: Array) -> Array:
    """Newton-Schulz steps for skew matrices with singular values in [low, 1], where XᴴX = −X²."""
    steps, coefficients_of = schedule(low, jnp.ones_like(low), 1 - 4 * epsilon(x))

    def step(count: Array, x: Array) -> Array:
        a, b = coefficients_of(count)
        return skew_part(matmul(x, scale(eye_like(x), a) + scale(matmul(x, x), b)))

    return iterate(lambda _: True, step, x, steps, stride=STRIDE)


@skew_sign.defjvp
def _skew_sign_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # At constant rank, with A = S·H: H·dS + dS·H = dA + S·dA·S, and dS is zero on the null space.
    (a, floor), da = primals, skew_part(tangents[0])
    s = skew_sign(a, floor)
    h, norm = -hermitian_part(matmul(s, a)), jnp.sqrt(squared_norm(lax.stop_gradient(a)))
    error = jnp.broadcast_to(lax.stop_gradient(floor) * norm / 64, a[..., :1, :].shape)
    change = scale(da + sandwich(s, da), ~is_zero(norm))
    return s, solve_lyapunov(jnp.where(is_zero(norm), eye_like(h), h), change, error, definite=True)
