"""The derivatives of a symmetric function g of the eigenvalues or the singular values.

With E the change of the matrix in the basis of its factors, the result to second order is
g(λ + Re diag E), plus half a sum of the other squared entries of E with these coefficients:

| Entries of E                | Coefficient            | Its limit            |
|-----------------------------|------------------------|----------------------|
| The Hermitian part          | (gᵢ − gⱼ)/(λᵢ − λⱼ)    | (gᵢᵢ + gⱼⱼ)/2 − gᵢⱼ  |
| The skew part, for the SVD  | (gᵢ + gⱼ)/(sᵢ + sⱼ)    | (gᵢᵢ + gⱼⱼ)/2 + gᵢⱼ  |
| Outside U, for the SVD      | gⱼ/sⱼ                  | gⱼⱼ                  |

Subscripts of g are derivatives. JAX differentiates the first term, and a rule adds the second.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend.hints import materialize
from orthojax._backend.reductions import largest, total
from orthojax._core.dtypes import epsilon
from orthojax._core.linear import linear_map, variation
from orthojax._core.nan import nan_unless
from orthojax._core.scalars import is_zero, reciprocal
from orthojax._dense.parts import diagonal, entry_indices
from orthojax.spectral._elementwise import rounding_error
from orthojax.spectral._rules import Basis, SingularBasis, once_more

# (values of shape (..., n), *parameters) -> one number for each row of values
Energy = Callable[..., Array]


def energy(g: Energy, m: Array, basis: Basis, *parameters: Array) -> Array:
    """`g(values, *parameters)` for the values of m. Its `basis` must have no derivatives."""
    result = g(_values(basis, m)[..., 0, :], *parameters)
    if parameters:
        # So the refusal of a third derivative also sees those in the parameters.
        direct = variation(g(basis.values[..., 0, :], *parameters))
        m = m + (0 * direct)[..., None, None].astype(m.dtype)
    return result + _curvature(g, basis, lax.stop_gradient(parameters), m)


@jax.custom_jvp
def _values(basis: Basis, m: Array) -> Array:
    """The row of values, which changes by the diagonal of E."""
    return basis.values


@_values.defjvp
def _values_jvp(primals: tuple[Basis, Array], tangents: tuple[Any, Array]) -> tuple[Array, Array]:
    basis = primals[0]
    change = linear_map(basis.along_values, basis.composed, tangents[1], result=basis.values)
    return _values(*primals), change


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _curvature(g: Energy, basis: Basis, parameters: Any, m: Array) -> Array:
    """Zero, with the second derivative of the second term."""
    return jnp.zeros_like(basis.values[..., 0, 0])


@_curvature.defjvp
def _curvature_jvp(g: Energy, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    basis, parameters, m = primals
    slope = _slope(g, basis, parameters, once_more(m))
    return _curvature(g, *primals), total((slope.conj() * tangents[2]).real)[..., 0, 0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _slope(g: Energy, basis: Basis, parameters: Any, m: Array) -> Array:
    """The gradient of `_curvature`, which is zero too."""
    return jnp.zeros_like(m)


@_slope.defjvp
def _slope_jvp(g: Energy, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    basis, parameters, m = primals
    hessian = functools.partial(
        basis.first_order, _coefficients(lambda x: g(x, *parameters), basis)
    )
    # The factor is 1, and brings a third derivative to the refusal in m.
    one = 1 + 0 * variation(m)
    return _slope(g, *primals), linear_map(hessian, hessian, tangents[2]) * one


def _coefficients(g: Energy, basis: Basis) -> list[Array]:
    """The tables above. Each takes its limit where that explains the numerator up to rounding."""
    eps, (row, column) = epsilon(basis.values), entry_indices(basis.values.mT * basis.values)
    # Equal values are parted, so that a kink of g between them shows. That includes zeros.
    size, tiny = largest(jnp.abs(basis.values)), float(jnp.finfo(basis.values.dtype).tiny)
    lift = jnp.where(is_zero(basis.values), jnp.where(is_zero(size), tiny**0.5, eps**2 * size), 0)
    x = basis.values + jnp.where(column % 2 == 1, 2 * eps * basis.values + lift, 0)
    doubt = basis.error + lift

    def gradient(values: Array) -> Array:
        found, pull = jax.vjp(g, values)
        return pull(jnp.ones_like(found))[0]

    slopes, curve = jax.linearize(gradient, x[..., 0, :])
    units = jnp.zeros_like(x) + (row == column).astype(x.dtype)
    hessian = materialize(jax.vmap(curve, -2, -2)(units))
    error = rounding_error(gradient, x[..., 0, :], elementwise=False)[..., None, :]
    slopes, own = materialize(slopes[..., None, :]), diagonal(hessian)
    error = materialize(2 * error + eps * jnp.abs(slopes))
    # That bound is tight, and a quotient over a tiny gap would magnify any error that it missed.
    margin = 4 * eps * total(jnp.abs(hessian * x.mT), (-2,))
    close = jnp.abs(jnp.abs(x) - jnp.abs(x.mT)) <= math.sqrt(eps) / 4 * (jnp.abs(x) + jnp.abs(x.mT))

    def ratio(top: Array, bottom: Array, limit: Array, rounding: Array, doubt: Array) -> Array:
        rounding += 4 * tiny
        # The usual error is far below its bound, so a quotient that has enough digits is preferred.
        sharp = rounding <= 32 * eps ** (2 / 3) * jnp.abs(top)
        agrees = jnp.abs(top - limit * bottom) <= jnp.where(sharp, rounding / 8, rounding)
        # Otherwise g has a kink, and no curvature if the denominator is only a rounding error.
        apart = (jnp.abs(bottom) > doubt) | (jnp.abs(top) <= 4 * jnp.abs(limit) * doubt)
        return jnp.where(
            agrees, limit, top * reciprocal(bottom) * nan_unless(apart & ~is_zero(bottom), top)
        )

    rounding = error + error.mT + jnp.where(close, margin + margin.mT, 0)
    mean, both = (own + own.mT) / 2, (rounding, doubt + doubt.mT)
    same = jnp.where(row == column, 0, ratio(slopes - slopes.mT, x - x.mT, mean - hessian, *both))
    if not isinstance(basis, SingularBasis):
        return [materialize(same)]
    opposite = ratio(slopes + slopes.mT, x + x.mT, mean + hessian, *both)
    alone = ratio(slopes, x, own, error, doubt)
    # The skew part of a real matrix has no diagonal.
    opposite = jnp.where(row == column, alone if jnp.iscomplexobj(basis.u) else 0, opposite)
    return materialize([same, opposite, *[alone] * basis.is_tall])
