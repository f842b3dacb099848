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
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend.hints import materialize
from orthojax._backend.reductions import largest, total
from orthojax._core.dtypes import epsilon
from orthojax._core.linear import linear_map, variation
from orthojax._core.loops import any_in_batch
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


class _Entry(NamedTuple):
    """A coefficient of the table above, which is top/bottom."""

    top: Array
    bottom: Array
    limit: Array
    rounding: Array  # a bound on the error of top
    doubt: Array  # and on that of bottom
    unclear: Array  # whether the limit, if it fits, does so only by an implausible error

    def value(self) -> Array:
        """The limit where it explains the numerator up to rounding, and elsewhere the quotient."""
        top, bottom, limit, rounding, doubt, unclear = self
        rounding += 4 * float(jnp.finfo(top.dtype).tiny)
        # The usual error is far below its bound, so a quotient that has enough digits is preferred.
        sharp = rounding <= 32 * epsilon(top) ** (2 / 3) * jnp.abs(top)
        agrees = jnp.abs(top - limit * bottom) <= jnp.where(sharp, rounding / 8, rounding)
        # Otherwise g has a kink, and no curvature if the denominator is only a rounding error.
        apart = (jnp.abs(bottom) > doubt) | (jnp.abs(top) <= 4 * jnp.abs(limit) * doubt)
        quotient = top * reciprocal(bottom) * nan_unless(apart & ~is_zero(bottom), top)
        return jnp.where(agrees, limit * nan_unless(~unclear, limit), quotient)


def _coefficients(g: Energy, basis: Basis) -> list[Array]:
    """The coefficients of the table above, each as a matrix or a row."""

    def gradient(values: Array) -> Array:
        found, pull = jax.vjp(g, values)
        return pull(jnp.ones_like(found))[0]

    found = [entry.value() for entry in _entries(gradient, basis)]
    row, column = entry_indices(found[0])
    same = jnp.where(row == column, 0, found[0])
    if not isinstance(basis, SingularBasis):
        return [materialize(same)]
    _, opposite, alone = found
    # The skew part of a real matrix has no diagonal.
    opposite = jnp.where(row == column, alone if jnp.iscomplexobj(basis.u) else 0, opposite)
    return materialize([same, opposite, *[alone] * basis.is_tall])


def _entries(gradient: Energy, basis: Basis) -> list[_Entry]:
    """One for each line of the table that applies."""
    eps, (row, column) = epsilon(basis.values), entry_indices(basis.values.mT * basis.values)
    # Equal values are parted, so that a kink of g between them shows. That includes zeros.
    size, tiny = largest(jnp.abs(basis.values)), float(jnp.finfo(basis.values.dtype).tiny)
    lift = jnp.where(is_zero(basis.values), jnp.where(is_zero(size), tiny**0.5, eps**2 * size), 0)
    x = basis.values + jnp.where(column % 2 == 1, 2 * eps * basis.values + lift, 0)
    slopes, curve = jax.linearize(gradient, x[..., 0, :])
    units = jnp.zeros_like(x) + (row == column).astype(x.dtype)
    hessian = materialize(jax.vmap(curve, -2, -2)(units))
    error = rounding_error(gradient, x[..., 0, :], elementwise=False)[..., None, :]
    slopes, own = materialize(slopes[..., None, :]), diagonal(hessian)
    error = materialize(2 * error + eps * jnp.abs(slopes))
    # That bound is tight, and a quotient over a tiny gap would magnify any error that it missed.
    margin = 4 * eps * total(jnp.abs(hessian * x.mT), (-2,))
    close = jnp.abs(jnp.abs(x) - jnp.abs(x.mT)) <= math.sqrt(eps) / 4 * (jnp.abs(x) + jnp.abs(x.mT))
    most, doubt = _plausible_error(gradient, slopes, error, margin), basis.error + lift

    def entry(top: Array, bottom: Array, limit: Array, *errors: Array) -> _Entry:
        rounding, most, doubt = errors
        # Across a wide gap the quotient is as good as the Hessian, even if the bound was right.
        # Across a narrow one, it cannot be told whether the limit or the quotient is wrong.
        gap, excess = jnp.abs(bottom), rounding > most
        rounding = jnp.where(excess & (gap > size / 16), most, rounding)
        unclear = (gap > 64 * eps * size) & (jnp.abs(top - limit * bottom) > most)
        return _Entry(top, bottom, limit, rounding, doubt, unclear & excess)

    rounding = error + error.mT + jnp.where(close, margin + margin.mT, 0)
    mean, both = (own + own.mT) / 2, (rounding, most + most.mT, doubt + doubt.mT)
    same = entry(slopes - slopes.mT, x - x.mT, mean - hessian, *both)
    if not isinstance(basis, SingularBasis):
        return [same]
    opposite = entry(slopes + slopes.mT, x + x.mT, mean + hessian, *both)
    return [same, opposite, entry(slopes, x, own, error, most, doubt)]


def _plausible_error(gradient: Energy, slopes: Array, bound: Array, margin: Array) -> Array:
    """The most error to expect. For a saturated softmax, the `bound` is far above that.

    Rounding is comparable to the slopes, and far above the `margin` that the values' own rounding
    causes, only if a constant cancels, as in exp(x) − 1. Such an error is still there at zero.
    """
    coarse = materialize(jnp.maximum(jnp.abs(slopes) / 64, 64 * margin))

    def with_error_at_zero() -> Array:
        error = rounding_error(gradient, jnp.zeros_like(slopes[..., 0, :]), elementwise=False)
        return jnp.maximum(coarse, 16 * error[..., None, :])

    return lax.cond(any_in_batch(bound > coarse), with_error_at_zero, lambda: coarse)
