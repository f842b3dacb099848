"""Derivatives that do not exist. They are NaN where they are used, and harm nothing else.

A product with NaN would not do: reverse mode gives an unused result the cotangent zero, and 0·NaN
would reach every entry of the gradient.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend.reductions import total
from orthojax._core.linear import linear_map, variation
from orthojax._core.nan import nan_unless, taint
from orthojax._core.scalars import is_zero, scale


@jax.custom_jvp
def undefined(x: Array, where: Array, always: Array | bool = False) -> Array:
    """x, whose entries `where` have no derivative.

    Forward mode gives them NaN. Reverse mode does so if their cotangent is not zero, or `always`.
    """
    # Under `vmap`, the result must be mapped wherever its derivative is.
    return jnp.where(where & always, x, x)


@undefined.defjvp
def _undefined_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    return undefined(*primals), undefined_change(tangents[0], *primals[1:])


def undefined_change(change: Array, where: Array, always: Array | bool = False) -> Array:
    """The tangent of `undefined`."""
    return linear_map(
        lambda dx: dx * nan_unless(~where, dx),
        lambda w: w * nan_unless(~(where & ((w != 0) | always)), w),
        change,
        differentiable=lambda dx: dx,
    )


def first_order_only(change: Array, m: Array, where: Array, always: Array | bool = False) -> Array:
    """The tangent `change`, for a rule whose entries `where` have no second derivative in m.

    That derivative is NaN if one of those entries is not zero, in the tangent or in its cotangent.
    To see both, this is the identity as a symmetric solve, which reverse mode leaves as it is.
    """

    def identity(x: Array) -> Array:
        used = (total((where & (x != 0)).astype(jnp.int32)) > 0) | always
        zero = jnp.zeros_like(x) + taint(m)[..., None, None].astype(x.dtype)
        return x + undefined(zero, where & used, always)

    return lax.custom_linear_solve(identity, change, lambda _, x: x, symmetric=True)


@jax.custom_jvp
def once_differentiable(x: Array, m: Array, where: Array) -> Array:
    """x, a function of m whose entries `where` give NaN if a second derivative uses them."""
    return x


once_differentiable.defjvp(
    lambda xs, dxs: (once_differentiable(*xs), first_order_only(dxs[0], *xs[1:]))
)


@jax.custom_jvp
def nudged(x: Array, offset: Array) -> Array:
    """x, or x + offset while it is differentiated.

    A loss can depend on a factor without a derivative and still give it the cotangent zero, as
    V·log(Λ)·Vᴴ does to V at Λ = I. A few rounding errors in the other factor show that it is used.
    """
    return x


nudged.defjvp(lambda primals, tangents: (primals[0] + lax.stop_gradient(primals[1]), tangents[0]))


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def smooth_where(valid: Array, x: Array, order: int = 1) -> Array:
    """x, whose derivatives from this order on are NaN where it is not valid.

    Only derivatives read `valid`, so the compiler drops its work from other calls.
    """
    return x


@smooth_where.defjvp
def _smooth_where_jvp(
    order: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    valid, x = primals
    if order == 1:
        one = nan_unless(valid, x)
    else:
        one = smooth_where(valid, 1 + 0 * variation(x), order - 1)
    return smooth_where(valid, x, order), tangents[1] * one


def distance_from_square(square: Array, x: Array, y: Array) -> Array:
    """The distance of the matrices x and y, from its square as a 1×1 matrix.

    Between equal ones it is zero with the subgradient zero, and has no second derivative.
    """
    apart = ~(is_zero(square) | (x == y).all((-2, -1), keepdims=True))
    # Products keep a NaN that `where` would drop.
    square = scale(smooth_where(apart, square, 2), apart)
    return scale(jnp.sqrt(square + (~apart).astype(square.dtype)), apart)[..., 0, 0]
