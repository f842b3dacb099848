"""Retractions of tall frames, in O(nk²) time and O(nk) memory.

The Cayley and exponential retractions are f(W)·X for the skew W = X·A·Xᴴ + N·Xᴴ − X·Nᴴ. W has
rank 2k at most, so a thin frame needs only matrices of that size.
"""

import jax.numpy as jnp
from jax import Array, lax

from orthojax._core.dtypes import epsilon
from orthojax._core.linear import variation
from orthojax._core.loops import any_in_batch
from orthojax._core.scalars import scale, scaled_exactly
from orthojax._decompose.cholesky_qr import cholesky_qr
from orthojax._dense.inverse import inverse
from orthojax._dense.parts import adjoint, batched_eye, eye_like, skew_part, squared_norm
from orthojax._dense.products import adjoint_times, gram_matrix, matmul
from orthojax._frames.polar_step import polar_after_step
from orthojax._frames.tangent import combine, from_coordinates, generator, parts
from orthojax._group.cayley import cayley_transform
from orthojax._group.exponential import exponential, similar_exponential
from orthojax._polar.factor import reorthogonalize

METHODS = ("polar", "cayley", "exp", "qr")
_MAPS = {"cayley": cayley_transform, "exp": exponential}

# Formulas in NᴴN err by eps·‖N‖², and an elimination by eps·‖A‖². Past this squared length of the
# step, a basis of N is worth its cost.
_LONG = 64.0


def move(x: Array, step: Array, method: str, length: Array | None = None) -> Array:
    """The frame reached from x along a step in coordinates. It is orthonormal even if x is not.

    A caller that knows the step's `length` to within a small factor spares a pass over it.
    """
    step = _bounded(step, length) if x.shape[-2] == x.shape[-1] else step
    moved = _rotate(x, step, method) if method in _MAPS else x + from_coordinates(x, step)
    return cholesky_qr(moved) if method == "qr" else polar_after_step(moved)


def _bounded(a: Array, length: Array | None) -> Array:
    """Past this length the rounding of X·A outweighs X, and could flip the determinant's sign."""
    limit = 0.1 / epsilon(a)
    if length is None:
        scaled, unit = scaled_exactly(lax.stop_gradient(a))
        return scale(a, jnp.minimum(limit * unit * lax.rsqrt(squared_norm(scaled)), 1))
    return scale(a, limit / jnp.maximum(length, limit))


def _rotate(x: Array, step: Array, method: str) -> Array:
    n, k = x.shape[-2:]
    if n == k:
        return matmul(x, _MAPS[method](step))
    a, normal = parts(x, step)
    if n < 2 * k:
        w = skew_part(matmul(matmul(x, a) + 2 * normal, adjoint(x)))
        return matmul(_MAPS[method](w), x)
    long = any_in_batch(squared_norm(a) + squared_norm(normal) > _LONG)
    return lax.cond(
        long,
        lambda: _with_basis(x, a, normal, method),
        lambda: _without_basis(x, a, normal, method),
    )


def _without_basis(x: Array, a: Array, normal: Array, method: str) -> Array:
    """On the columns of [X N], W acts as [[A, −NᴴN], [I, 0]]. This is smooth at any rank of N."""
    gram, identity = gram_matrix(normal), eye_like(a)
    if method == "cayley":
        return matmul(2 * x + normal, inverse(identity - 0.5 * a + 0.25 * gram)) - x
    # Scaling N to about unit norm balances the two corners.
    size = lax.stop_gradient(1 + squared_norm(gram)) ** 0.25
    action = jnp.block([[a, -scale(gram, 1 / size)], [scale(identity, size), jnp.zeros_like(a)]])
    return combine(x, scale(normal, 1 / size), similar_exponential(action))


def _with_basis(x: Array, a: Array, normal: Array, method: str) -> Array:
    """With N = B·R + E, W acts on the columns of [X B E] as [[A, −Rᴴ, −EᴴE], [R, 0, 0], [I, 0, 0]].

    A basis B of N's columns has no derivative where N lacks rank, so it is held fixed. E is the
    part of N outside it: zero, but for its derivatives. Where N lacks rank, B's other columns are
    arbitrary, and R has only rounding errors for them.
    """
    k = x.shape[-1]
    basis = reorthogonalize(lax.stop_gradient(normal))
    r = adjoint_times(basis, normal)
    skew, outside = generator(a, r), variation(normal - matmul(basis, r))
    square, identity = gram_matrix(outside), batched_eye(a, a.shape)
    if method == "cayley":
        # (I − K/2)⁻¹ is half of I + cayley(K). EᴴE enters to first order, which is exact up to
        # third derivatives.
        twice = (cayley_transform(skew) + eye_like(skew))[..., :k]
        twice -= matmul(twice, matmul(square, twice[..., :k, :])) / 8
        return combine(x + outside / 2, basis, twice) - x
    zero = jnp.zeros_like(a)
    action = jnp.block([[skew, jnp.block([[-square], [zero]])], [identity, zero, zero]])
    m = similar_exponential(action)
    return combine(x, basis, m[..., : 2 * k, :]) + matmul(outside, m[..., 2 * k :, :k])
