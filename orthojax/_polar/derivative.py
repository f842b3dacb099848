"""The derivative of the polar factor."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend import thresholds
from orthojax._backend.hints import materialize
from orthojax._backend.platform import by_platform
from orthojax._backend.reductions import largest
from orthojax._core.dtypes import epsilon, tolerance
from orthojax._core.linear import Linear, linear_map
from orthojax._core.loops import any_in_batch
from orthojax._core.nan import is_finite, nan_unless
from orthojax._core.scalars import is_zero, magnitude, power_of_two, reciprocal, scale
from orthojax._dense.graded import diagonalize_graded, has_small_diagonal, is_graded
from orthojax._dense.inverse import SAFE_CONDITION, definite_inverse
from orthojax._dense.parts import (
    adjoint,
    column_norms,
    diagonal,
    eye_like,
    hermitian_part,
    mean_eigenvalue,
    skew_part,
    squared_norm,
)
from orthojax._dense.products import adjoint_times, matmul, outer, sandwich
from orthojax._dense.rounding import rounding_level, value_error
from orthojax._polar.by_svd import KnownSVD
from orthojax._polar.lyapunov import inverse_sums, solve_lyapunov
from orthojax._polar.spectrum import of_order_one


def polar_derivative(
    m: Array, q: Array, dm: Array, terms: Array | None, svd: KnownSVD | None, special: bool
) -> Array:
    """The change of the polar factor q of a tall m. The other arguments are `polar_factor`'s.

    With M = QH, dQ = QΩ + (I − QQᴴ)·dM·H⁻¹, where HΩ + ΩH = QᴴdM − dMᴴQ. This divides by sums of
    singular values, never by differences. It is the Hessian of the nuclear norm, and so its own
    adjoint.
    """
    x, unit = of_order_one(m), power_of_two(magnitude(m))
    error = rounding_level(column_norms(x) if terms is None else lax.stop_gradient(terms) * unit)
    unit = jnp.where(is_zero(magnitude(m)), 0, unit)
    if svd is None:
        derivative, linear = _by_lyapunov(x, q, unit, error, special)
        return linear_map(derivative, derivative, dm, differentiable=linear)

    general = jax.jit(lambda dm: _by_lyapunov(x, q, unit, error, special)[0](dm))

    def on_cpu(dm: Array) -> Array:
        unknown = any_in_batch(~svd.known)
        return lax.cond(unknown, general, lambda dm: _in_singular_basis(svd, unit, error, dm), dm)

    def either(dm: Array) -> Array:
        return by_platform(dm, cpu=on_cpu, accelerator=general)

    def reference(dm: Array) -> Array:
        return _by_lyapunov(x, q, unit, error, special)[1](dm)

    square = m.shape[-2] == m.shape[-1]
    return linear_map(either, either, dm, differentiable=general if square else reference)


def _by_lyapunov(
    x: Array, q: Array, unit: Array, error: Array, special: bool
) -> tuple[Linear, Linear]:
    """The derivative, and the same without its test for rounding errors, which is not linear."""
    h = hermitian_part(materialize(adjoint_times(q, x)))
    h_inverse = _semidefinite_inverse(h, error) if x.shape[-2] > x.shape[-1] else None

    def derivative(dm: Array, tested: bool = True) -> Array:
        along = adjoint_times(q, dm)
        omega = solve_lyapunov(h, 2 * along, error, definite=not special)
        if h_inverse is None:
            return matmul(q, scale(omega, unit))
        inverse = scale(h_inverse, _leaves_span(q, h, dm, along).mT) if tested else h_inverse
        inside = matmul(q, omega - matmul(along, inverse))
        return scale(inside + matmul(dm, inverse), unit)

    linear = derivative if h_inverse is None else functools.partial(derivative, tested=False)
    return derivative, linear


def _leaves_span(q: Array, h: Array, dm: Array, along: Array) -> Array:
    """False for each short column of M whose change leaves the span of q by rounding alone.

    A loss that is blind to such a column's direction has that cotangent, and H⁻¹ would magnify it.
    """
    small = has_small_diagonal(h)

    def test() -> Array:
        outside = column_norms(dm - matmul(q, along))
        return ~(small & (outside <= tolerance(q.shape[-2], q.dtype) / 2 * column_norms(dm)))

    return lax.cond(any_in_batch(small), test, lambda: jnp.ones_like(small))


def _in_singular_basis(svd: KnownSVD, unit: Array, error: Array, dm: Array) -> Array:
    """The same formula in the basis where H is diagonal, which takes four products."""
    error = largest(error, (-1,)) + 4 * epsilon(dm) * largest(svd.s)
    moved, factors = outer(dm, svd.vh), 2 * unit * inverse_sums(svd.s, error)
    inside = adjoint_times(svd.u, moved)
    omega = scale(skew_part(inside), factors)
    if dm.shape[-2] == dm.shape[-1]:
        return matmul(matmul(svd.u, omega), svd.vh)
    inverse = diagonal(factors)
    return matmul(matmul(svd.u, omega - scale(inside, inverse)) + scale(moved, inverse), svd.vh)


@jax.custom_jvp
def _semidefinite_inverse(h: Array, error: Array) -> Array:
    """The inverse of a nonzero h, less the eigenvalues within the `error` of its columns."""
    # The shift is at the level of rounding, and keeps the inverse of a singular h finite.
    plain = definite_inverse(h + scale(eye_like(h), epsilon(h) * mean_eigenvalue(h)))
    worst = jnp.maximum(largest(error, (-1,)), 4 * epsilon(h) * jnp.sqrt(squared_norm(h)))
    trusted = (jnp.sqrt(squared_norm(plain)) * worst < 0.25) & ~is_graded(h)
    if h.shape[-1] > thresholds.UNROLLED_INVERSE:
        condition = jnp.sqrt(squared_norm(h)) * largest(jnp.abs(diagonal(plain)))
        trusted = by_platform(
            cpu=lambda: trusted & (condition < SAFE_CONDITION), accelerator=lambda: trusted
        )

    def by_eigenvectors() -> Array:
        values, vectors = diagonalize_graded(h)
        kept = values > value_error(h, vectors, values, vectors, error)
        found = matmul(scale(vectors, reciprocal(values, kept)), adjoint(vectors))
        return found * nan_unless(is_finite(h), h)

    return lax.cond(any_in_batch(~trusted), by_eigenvectors, lambda: plain)


@_semidefinite_inverse.defjvp
def _semidefinite_inverse_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    r = _semidefinite_inverse(*primals)
    return r, -sandwich(r, tangents[0])
