"""The largest singular triplets."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Bool, Float, Inexact, Int

from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.dtypes import epsilon
from orthojax._core.nan import taint, tainted
from orthojax._core.scalars import reciprocal, scale, scaled_exactly
from orthojax._decompose import methods
from orthojax._decompose.eigh import phases
from orthojax._decompose.svd import singular_factors
from orthojax._dense.parts import adjoint, column_norms
from orthojax._dense.products import matmul
from orthojax._partial import problem
from orthojax._partial.implicit import VALUE_ROUNDINGS, Eigenpairs, Pencil, differentiable
from orthojax._partial.lobpcg import Ritz, block_width, lobpcg
from orthojax._partial.operators import Function, Operator, Scaled, of_order_one
from orthojax._partial.problem import Stop


class PartialSVD(NamedTuple):
    """The result of `partial_svd`.

    Attributes:
        u: The left singular vectors, as columns.
        s: The singular values, in descending order.
        vh: The conjugate transpose of the matrix of right singular vectors.
        steps: The number of steps. It is zero if the whole matrix was factored.
        converged: Whether all residuals are within `tol`.
    """

    u: Inexact[Array, "*batch n k"]
    s: Float[Array, "*batch k"]
    vh: Inexact[Array, "*batch k p"]
    steps: Int[Array, " *batch"]
    converged: Bool[Array, " *batch"]


def partial_svd(
    m: Any,
    start: int | Operand,
    /,
    *,
    tol: Operand | None = None,
    max_steps: int | None = None,
    invariant: bool = False,
) -> PartialSVD:
    """Find the k largest singular values of `m`, and their vectors.

    `(u * s) @ vh` is then the nearest matrix of rank k. `u` and `vh` are orthogonal whatever the
    rank of `m`, and have the signs of `svd`. Every value is accurate to about a rounding error of
    the largest. The method is LOBPCG, which needs only products with `m` and its adjoint. A small
    matrix is factored whole.

    The results have two derivatives in `m`, or in the arrays that a function closes over. These are
    NaN if the search has not converged. As in `svd`, vectors whose values tie have NaN derivatives,
    and so have those that tie with a value beyond the first k.

    Shapes: `m` (..., n, p), a guess (..., k, p) → `u` (..., n, k), `s` (..., k), `vh` (..., k, p),
    `steps` (...), `converged` (...).

    Args:
        m: An array, a BCOO matrix, or a linear function that maps a block of shape `(p, j)` to one
            of shape `(n, j)`, for any j. Its adjoint comes from reverse mode.
        start: The number k, or a guess of `vh`. A function needs a guess, which gives the size and
            the dtype. Any finite guess is valid, and zeros mean that nothing is known.
        tol: Stop when each `‖m @ v - s * u‖` and `‖mᴴ @ u - s * v‖` is at most `tol * s[0]`. The
            default is the level of rounding.
        max_steps: The largest number of steps, by default 2000.
        invariant: State that the loss does not change when tied columns of `u` and rows of `vh` are
            rotated together, as for `u @ vh` or a projector. Its derivative is then finite at ties
            among the first k values.

    Examples:
        >>> m = jnp.eye(300, 200) / jnp.arange(1.0, 201)[None]
        >>> u, s, vh, steps, converged = oj.partial_svd(m, 2)
        >>> print(s.round(3), u.shape, vh.shape, converged)
        [1.  0.5] (300, 2) (2, 200) True
    """
    name = "partial_svd"
    invariant, stop = (
        arguments.flag(name, "invariant", invariant),
        problem.checked_stop(name, tol, max_steps),
    )
    given = {"m": problem.checked_matrix(name, "m", m, square=False)}
    guess = problem.checked_start(name, given, start, axis=-1)
    p, k = guess.shape[-2:]

    def widths(n: int) -> set[int]:
        whole = problem.is_small(given["m"], min(n, p), k)
        return {k, min(n, p)} if whole else {k, block_width(k), 3 * block_width(k)}

    dtype = problem.result_dtype(guess, given["m"])
    found, guess = problem.with_functions_traced(name, given, guess, widths, square=False)
    if k > (n := found["m"].shape[0]):
        raise ValueError(
            f"{name} needs `start` to ask for at most {n} vectors, as many as `m` has rows, "
            f"but it asks for {k}."
        )
    return _partial_svd(found["m"], guess, stop, invariant=invariant, dtype=dtype)


@functools.partial(jax.jit, static_argnames=("invariant", "dtype"))
def _partial_svd(m: Operator, guess: Array, stop: Stop, **options: Any) -> PartialSVD:
    models = [guess.mT]
    if isinstance(m, Function) and m.axes:
        image = m.image_type(guess.shape[-1])
        models.append(jnp.zeros(image.shape, out_sharding=image.sharding))
    solve = functools.partial(_solve, **options)
    return problem.solve_each(solve, [m], guess, stop, options["dtype"], models)


def _solve(
    m: Operator, guess: Array, stop: Stop, *, invariant: bool, dtype: jnp.dtype
) -> PartialSVD:
    """One problem, from a guess of Vᵀ. A wide matrix is solved as its adjoint."""
    (n, p), k, steps = m.shape, guess.shape[1], jnp.zeros_like(guess, jnp.int32, ())
    if not k:
        return PartialSVD(
            jnp.zeros_like(guess, shape=(n, 0)), guess.real.sum(0), guess.mT, steps, steps == 0
        )
    tall, guess = of_order_one(m, guess, square=False), guess.conj()
    if n < p:
        guess, tall = lax.stop_gradient(tall)(scaled_exactly(guess, (-2,))[0]), tall.transposed()
    fixed = lax.stop_gradient(tall)
    if k == min(n, p):
        u, s, v = singular_factors(tall.matrix(guess), invariant=invariant, dtype=dtype)
        marks, converged = taint(fixed.norm), jnp.isfinite(fixed.norm[0, 0])
    else:
        if problem.is_small(m, min(n, p), k):
            u, s, v = methods.tall_svd(fixed.matrix(guess))
            ritz = _judged(fixed, s, v, u[:, :k], v[:, :k])
        else:
            project = functools.partial(_rayleigh_ritz, fixed, block_width(k))
            ritz, steps = lobpcg(project, guess, *stop, a=lambda x: -fixed.adjoint(fixed(x)))
            u, s, v = ritz.vectors
            u, s, v = u[:, :k], s[:, : k + 1], v[:, :k]
        marks, converged = taint(ritz.errors), stop.converged(ritz.errors[:, :k])
        found = _as_eigenpairs(u, s, v, ritz.errors, converged, *stop.for_derivative(steps, guess))
        pencil = Pencil(Partial(_augmented, tall))
        values, halves = differentiable(pencil, found, k, invariant=invariant, dtype=dtype)
        u, v = (math.sqrt(2) * x for x in halves)
        u, s, v = u * phases(v), -values, v * phases(v)
    u, v = (v, u) if n < p else (u, v)
    u, s, vh = (tainted(x, marks) for x in (u, (s / tall.factor)[0], adjoint(v)))
    return PartialSVD(u, s, vh, steps, converged)


def _rayleigh_ritz(m: Scaled, count: int, basis: Array, _: Array, t: Array) -> Ritz:
    """The SVD of m on the orthonormal columns of basis·t. A Gram matrix would lose digits."""
    q, r = methods.reduced_qr(m(basis))
    left, s, turn = methods.tall_svd(matmul(r, t))
    return _judged(
        m, s, turn, matmul(q, left[:, :count]), matmul(basis, matmul(t, turn[:, :count]))
    )


def _judged(m: Scaled, s: Array, turn: Array, u: Array, v: Array) -> Ritz:
    """Triplets with m·v = s·u, as eigenpairs of −mᴴm."""
    own = s[:, : v.shape[1]]
    residuals = m.adjoint(u) - scale(v, own)
    sizes = column_norms(residuals) + 0 * m.norm
    return Ritz(-s * s, turn, (u, s, v), residuals, sizes * reciprocal(s[:, :1]), sizes * own)


def _augmented(m: Scaled, blocks: list[Array]) -> list[Array]:
    """−[[0, m], [mᴴ, 0]], whose lowest eigenpairs are −s and (u, v)/√2."""
    return [-m(blocks[1]), -m.adjoint(blocks[0])]


def _as_eigenpairs(u: Array, s: Array, v: Array, residuals: Array, *rest: Array) -> Eigenpairs:
    """Those of `_augmented`. The mirror image (u, −v)/√2 of each has the eigenvalue s."""
    count = u.shape[1]
    errors = problem.fitted(residuals, s) + VALUE_ROUNDINGS * epsilon(s)
    errors *= s[:, :1]
    vectors = [jnp.concatenate(pair, 1) / math.sqrt(2) for pair in ([u, u], [v, -v])]
    values = jnp.concatenate([-s[:, :count], s[:, :count], -s[:, count:]], 1)
    return Eigenpairs(vectors, values, jnp.concatenate([errors[:, :count], errors], 1), *rest)
