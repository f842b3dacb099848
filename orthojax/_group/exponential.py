"""The exponential of skew matrices.

Beyond the closed formulas, it scales, evaluates a polynomial p of degree 12, and squares. p takes
four products in the arrangement of Sastre, and of Bader, Blanes and Casas: p = (U + V)(U − V) + W,
where U has degree 6 and V and W have degree 3.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Inexact
from numpy.polynomial import Chebyshev, Polynomial

from orthojax._backend import thresholds
from orthojax._backend.reductions import largest, total
from orthojax._closed import quaternions, rotations
from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.dtypes import epsilon
from orthojax._core.entries import entrywise
from orthojax._core.kernel import kernel
from orthojax._core.linear import linear_map
from orthojax._core.loops import any_in_batch, iterate, repeat
from orthojax._core.nan import nan_unless
from orthojax._core.scalars import abs2, scale
from orthojax._dense.parts import adjoint, eye_like, skew_part
from orthojax._dense.products import matmul
from orthojax._polar.newton_schulz import polish

# The constant term of U is free. From about 2.5 on, U² − p leads with a positive coefficient, so
# that V is real; 3 gives the smallest terms, and so the least rounding.
_CONSTANT = 3.0


class Scheme(NamedTuple):
    """With Y = A³·high(A), p(A) = (Y + plus(A))·(Y + minus(A)) + rest(A), for ‖A‖₂ ≤ radius.

    Each cubic is given by its coefficients, lowest power first.
    """

    radius: float
    high: list[float]
    plus: list[float]
    minus: list[float]
    rest: list[float]


@functools.cache
def scheme(eps: float) -> Scheme:
    """Derive the coefficients for a dtype with this spacing."""
    # Interpolating exp at 0 and at 12 Chebyshev nodes of [−ir, ir] errs by 4·(r/2)¹³/13!. That is
    # held to eps/4, since the derivative of the error is several times larger.
    radius = 2 * (eps / 16 * math.factorial(13)) ** (1 / 13)
    chebyshev = Chebyshev.basis(12, domain=[-radius, radius]).convert(kind=Polynomial).coef
    nodes = Polynomial([0, *np.multiply(chebyshev, (1j ** np.arange(13)).real)])
    target = Polynomial([1 / math.factorial(k) for k in range(40)]) % nodes

    u = _leading_root(target, 6) + _CONSTANT
    v = _leading_root(u * u - target, 3)
    # With equal constant terms U − V vanishes at 0, so a tiny A loses no digits to cancellation.
    v += _CONSTANT
    rest = target - (u * u - v * v)
    cubics = ([0, *u.coef[4:]], (u + v).coef[:4], (u - v).coef[:4], rest.coef[:4])
    return Scheme(radius, *([float(c) for c in cubic] for cubic in cubics))


def _leading_root(p: Polynomial, degree: int) -> Polynomial:
    """The polynomial without constant term whose square matches p above the power `degree`."""
    root = np.zeros(degree + 1)
    root[degree] = math.sqrt(p.coef[2 * degree])
    for k in range(degree - 1, 0, -1):
        root[k] = (p.coef[degree + k] - np.convolve(root, root)[degree + k]) / (2 * root[degree])
    return Polynomial(root)


# Each squaring doubles the orthogonality error. After six it is still far below √eps, from where
# one Newton-Schulz step removes it.
_SQUARINGS_PER_POLISH = 6

# The polynomial's terms cancel, most in the longest column of A³. Up to this squared length, that
# of a plane turned by 1.8, the rounding stays within the orthogonality bound without a polish.
_LONG_COLUMN = 1.8**6


def expm(a: Operand, /) -> Inexact[Array, "*batch n n"]:
    """Compute the matrix exponential of the skew part of `a`.

    The Hermitian part is ignored, so any square array can serve as a parameter. The result is
    orthogonal as long as the norm of the skew part is at most 1/eps. For larger norms it may be
    NaN.

    Shapes: `a` (..., n, n) → (..., n, n).

    Examples:
        >>> print(oj.expm(oj.hat([0.5])).round(3))  # a rotation by 0.5
        [[ 0.878 -0.479]
         [ 0.479  0.878]]
    """
    return _expm(arguments.square("expm", "a", a, hint="For a frame use stiefel.retract."))


@kernel("(n,n)", propagates_nan=True)
def _expm(a: Array) -> Array:
    return exponential(a)


def exponential(a: Array) -> Array:
    """`expm` for checked arrays of a working dtype."""
    if thresholds.has_closed_form(a.shape, a.dtype):
        return entrywise(rotations.expm, 2)(a)
    if a.shape[-1] == thresholds.BY_QUATERNIONS and not jnp.iscomplexobj(a):
        return entrywise(quaternions.expm, 2)(a)
    return _by_products(a) if a.size else a


def _most_squarings(a: Array) -> int:
    """Enough for a norm of 1/eps, also where the bound on the norm is loose."""
    return jnp.finfo(a.dtype).nmant + 4


@jax.jit
def _scaled(a: Array) -> tuple[Array, Array, Array]:
    """exp(A/2ˢ) by a polynomial, the squarings s that it needs, and whether it needs a polish."""
    coefficients = scheme(epsilon(a))
    square = matmul(a, a)
    cube = matmul(square, a)
    # ‖A‖₂⁶ ≤ ‖A³‖², and half of that for real A, whose eigenvalues come in pairs. The factor
    # 2⁻³⁰ keeps the sum from overflowing in float32.
    columns = total(abs2(lax.stop_gradient(cube) * 2.0**-30), (-2,))
    log_bound = jnp.log2(total(columns, (-1,))) + 60
    log_bound = (log_bound - (0 if jnp.iscomplexobj(a) else 1)) / 6
    count = jnp.maximum(jnp.ceil(log_bound - math.log2(coefficients.radius)), 0)
    valid = count <= _most_squarings(a)
    count = jnp.where(valid, count, 0).astype(jnp.int32)
    shrink = nan_unless(valid, log_bound) * _two_to_the(-count, log_bound.dtype)

    def cubic(c: list[float]) -> Array:
        terms = [scale(x, c[k] * shrink**k) for k, x in enumerate((a, square, cube), 1)]
        return functools.reduce(operator.add, terms) + c[0] * eye_like(a)

    # The cube enters unscaled, so its factor moves to the other side of the product.
    high = matmul(cube, scale(cubic(coefficients.high), shrink**3))
    product = matmul(high + cubic(coefficients.plus), high + cubic(coefficients.minus))
    needs_polish = (count > 1) | (largest(columns, (-1,)) > _LONG_COLUMN * 2.0**-60)
    return product + cubic(coefficients.rest), count, needs_polish


def _square_out(q: Array, count: Array) -> Array:
    """Square each matrix `count` times."""
    state = iterate(
        lambda state: state[1] > 0,
        lambda _, state: (
            jnp.where(state[1] > 0, matmul(state[0], state[0]), state[0]),
            state[1] - 1,
        ),
        (q, count),
        _most_squarings(q),
    )
    return state[0]


def _square_out_reversibly(q: Array, count: Array) -> Array:
    """`_square_out` as a loop of fixed length, which has a reverse mode."""

    @jax.checkpoint
    def square(step: Array, q: Array) -> Array:
        due = step < count
        return lax.cond(any_in_batch(due), lambda: jnp.where(due, matmul(q, q), q), lambda: q)

    return repeat(square, q, _most_squarings(q))


@jax.custom_jvp
@jax.jit
def _by_products(a: Array) -> Array:
    """Scaling and squaring."""
    return _square_and_polish(_scaled(skew_part(a)))


def _square_and_polish(start: tuple[Array, Array, Array]) -> Array:
    """`_square_out` of what `_scaled` returns, with a return to the group every few squarings."""

    def stage(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        q, count, needs_polish = state
        now = jnp.minimum(count, _SQUARINGS_PER_POLISH)
        q = _square_out(q, now)
        return (
            lax.cond(any_in_batch(needs_polish), polish, lambda q: q, q),
            count - now,
            count > now,
        )

    return iterate(
        lambda state: (state[1] > 0) | state[2], stage, start, _most_squarings(start[0])
    )[0]


def _frechet(a: Array, e: Array, square_out: Callable[[Array, Array], Array]) -> Array:
    """The derivative of exp at the skew matrix a, in any direction e."""
    return jax.jvp(lambda a: square_out(*_scaled(a)[:2]), (a,), (e,))[1]


def _derivative(a: Array, e: Array, part: Callable[[Array], Array]) -> Array:
    """The derivative of exp(part(·)) at A = part(·), for an orthogonal projection `part`.

    The adjoint of the derivative at A is the derivative at Aᴴ. So reverse mode runs the forward
    loop too, and stores none of the squarings.
    """
    return linear_map(
        lambda e: _frechet(a, part(e), _square_out),
        lambda w: part(_frechet(adjoint(a), w, _square_out)),
        e,
        differentiable=lambda e: _frechet(a, part(e), _square_out_reversibly),
    )


@_by_products.defjvp
def _by_products_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _by_products(*primals), _derivative(skew_part(*primals), *tangents, skew_part)


@jax.custom_jvp
def similar_exponential(a: Array) -> Array:
    """exp(a) for a matrix that is similar to a skew one, or a limit of such."""
    return _square_out(*_scaled(a)[:2])


@similar_exponential.defjvp
def _similar_exponential_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return similar_exponential(*primals), _derivative(*primals, *tangents, lambda e: e)


def _two_to_the(exponent: Array, dtype: jnp.dtype) -> Array:
    """An exact power of two, which must be a normal number."""
    info = jnp.finfo(dtype)
    biased = exponent.astype(f"int{info.bits}") + (info.maxexp - 1)
    return lax.bitcast_convert_type(biased << info.nmant, dtype)
