"""A few eigenpairs at one end of the spectrum."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Bool, Float, Inexact, Int

from orthojax._backend.reductions import largest
from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.dtypes import epsilon
from orthojax._core.nan import taint, tainted
from orthojax._core.scalars import reciprocal, scale
from orthojax._decompose import methods
from orthojax._decompose.eigh import phases
from orthojax._dense.inverse import inverse_cholesky_factor
from orthojax._dense.parts import column_norms, hermitian_part
from orthojax._dense.products import adjoint_times, matmul
from orthojax._partial import problem
from orthojax._partial.implicit import VALUE_ROUNDINGS, Eigenpairs, Pencil, differentiable
from orthojax._partial.lobpcg import Map, Ritz, block_width, lobpcg, orthonormal
from orthojax._partial.mass import Mass, by_rows, measured
from orthojax._partial.operators import Operator, Scaled, hermitian, of_order_one
from orthojax._partial.problem import Stop


class PartialEigh(NamedTuple):
    """The result of `partial_eigh`.

    Attributes:
        values: The eigenvalues, the most extreme first.
        vectors: Their eigenvectors, as columns.
        steps: The number of steps. It is zero if the whole matrix was factored.
        converged: Whether all residuals are within `tol`.
    """

    values: Float[Array, "*batch k"]
    vectors: Inexact[Array, "*batch n k"]
    steps: Int[Array, " *batch"]
    converged: Bool[Array, " *batch"]


def partial_eigh(
    a: Any,
    start: int | Operand,
    /,
    *,
    b: Any = None,
    smallest: bool = False,
    precondition: Callable[[Array], Array] | None = None,
    tol: Operand | None = None,
    max_steps: int | None = None,
    invariant: bool = False,
) -> PartialEigh:
    """Find the k largest or smallest eigenvalues of `a @ v = value * b @ v`, and their vectors.

    The values count with their signs. The vectors are orthonormal, or with `b` they satisfy
    `vᴴ @ b @ v = I`, and the largest entry of each is real and positive. The method is LOBPCG,
    which needs only products with `a` and `b`. A small matrix is factored whole.

    The results have two derivatives in `a` and `b`, and in the arrays that a function closes over.
    These are NaN if the search has not converged. As in `eigh`, vectors whose values tie have NaN
    derivatives, and so have those that tie with a value beyond the first k.

    Shapes: `a` (..., n, n), a guess (..., n, k) → `values` (..., k), `vectors` (..., n, k),
    `steps` (...), `converged` (...).

    Args:
        a: An array or a BCOO matrix, of which the Hermitian part is taken. Or a Hermitian linear
            function, which maps a block of shape `(n, j)` to another, for any j.
        start: The number k, or a guess of `vectors`. A function needs a guess, which gives the size
            and the dtype. Any finite guess is valid, and zeros mean that nothing is known.
        b: A positive definite matrix or function, such as a mass matrix.
        smallest: Find the smallest values, and not the largest.
        precondition: A positive definite linear function of a block. It approximates the inverse of
            `a - shift * b`, or of its negative, for a shift beyond the wanted end of the spectrum.
        tol: Stop when each `‖a @ v - value * b @ v‖` is at most
            `tol * (‖a‖ + |value| * ‖b‖) * ‖v‖`. With `b`, that must also hold once its rows are
            scaled to one size. The default is the level of rounding.
        max_steps: The largest number of steps, by default 2000.
        invariant: State that the loss uses tied vectors only through their span, as a projector
            does. Its derivative is then finite at ties among the first k values.

    Examples:
        >>> weights = jnp.arange(1000.0)[:, None]
        >>> found = oj.partial_eigh(lambda x: weights * x, jnp.zeros((1000, 3)))
        >>> print(found.values.round(1), found.vectors.argmax(0), found.converged)
        [999. 998. 997.] [999 998 997] True
    """
    name = "partial_eigh"
    smallest, invariant = (
        arguments.flag(name, "smallest", smallest),
        arguments.flag(name, "invariant", invariant),
    )
    stop = problem.checked_stop(name, tol, max_steps)
    if not (precondition is None or callable(precondition)):
        raise TypeError(f"{name} needs `precondition` to be a function, but got {precondition!r}.")
    given = {"a": a} if b is None else {"a": a, "b": b}
    given = {key: problem.checked_matrix(name, key, x, square=True) for key, x in given.items()}
    guess = problem.checked_start(name, given, start, axis=-2)
    n, k = guess.shape[-2:]
    whole = problem.is_small(given["a"], n, k)
    widths = {k, n} if whole else {k, block_width(k), 3 * block_width(k)}
    if precondition is not None and not whole:
        given["precondition"] = precondition
    dtype = problem.result_dtype(guess, *given.values())
    found, guess = problem.with_functions_traced(name, given, guess, lambda _: widths, square=True)
    options = {"smallest": smallest, "invariant": invariant, "whole": whole, "dtype": dtype}
    return _partial_eigh(
        [found.get(key) for key in ("a", "b", "precondition")], guess, stop, **options
    )


@functools.partial(jax.jit, static_argnames=("smallest", "invariant", "whole", "dtype"))
def _partial_eigh(operators: list[Any], guess: Array, stop: Stop, **options: Any) -> PartialEigh:
    solve = functools.partial(_solve, **options)
    return problem.solve_each(solve, operators, guess, stop, options["dtype"])


def _solve(
    a: Operator,
    b: Operator | None,
    precondition: Operator | None,
    guess: Array,
    stop: Stop,
    *,
    smallest: bool,
    invariant: bool,
    whole: bool,
    dtype: jnp.dtype,
) -> PartialEigh:
    """One problem. The largest values of a are the lowest of −a."""
    k, steps = guess.shape[1], jnp.zeros_like(guess, jnp.int32, ())
    if not k:
        return PartialEigh(guess.real.sum(0), guess, steps, steps == 0)
    matrix = of_order_one(hermitian(a), guess, sign=1 if smallest else -1)
    weight, given = (
        None if x is None else of_order_one(hermitian(x), guess) for x in (b, precondition)
    )
    fixed = lax.stop_gradient(matrix)
    helper: Map | None = lax.stop_gradient(given)
    probes = None if whole else 3 * block_width(k)
    mass = None if weight is None else measured(fixed, lax.stop_gradient(weight), guess, probes)
    if helper is None and mass is not None:
        helper = Partial(by_rows, mass.rows)
    if whole:
        ritz, values, vectors = _of_whole_matrix(fixed, mass, guess)
    else:
        project = functools.partial(_rayleigh_ritz, fixed, mass, block_width(k))
        ritz, steps = lobpcg(project, guess, *stop, a=fixed, mass=mass, precondition=helper)
        values, vectors = ritz.values[:, : k + 1], ritz.vectors[:, : k + 1]
    converged = stop.converged(ritz.errors[:, :k])
    weights = column_norms(vectors if mass is None else mass.balanced(vectors)) ** 2
    sizes = _norm(fixed, mass, ritz.values) * column_norms(vectors) ** 2
    if mass is not None:
        sizes = jnp.minimum(sizes, 2 * mass.balanced_norm * weights)
    sizes += jnp.abs(values) * weights
    errors = problem.fitted(ritz.radii, values) + VALUE_ROUNDINGS * epsilon(guess) * sizes
    known = vectors if whole else vectors[:, :k]
    pairs = Eigenpairs([known], values, errors, converged, *stop.for_derivative(steps, guess))
    maps: list[Any] = [x and Partial(_on_one_block, x) for x in (matrix, weight, helper)]
    pencil = Pencil(*maps)
    values, (vectors,) = differentiable(pencil, pairs, k, invariant=invariant, dtype=dtype)
    values, vectors = values / matrix.factor, vectors * phases(vectors)
    if weight is not None:
        values, vectors = values * weight.factor, scale(vectors, jnp.sqrt(weight.factor))
    marks = taint(ritz.errors)
    return PartialEigh(tainted(values[0], marks), tainted(vectors, marks), steps, converged)


def _on_one_block(operator: Scaled, blocks: list[Array]) -> list[Array]:
    return [*map(operator, blocks)]


def _norm(a: Scaled, mass: Mass | None, ritz_values: Array) -> Array:
    """A lower bound on ‖a‖."""
    return jnp.maximum(a.norm, largest(jnp.abs(ritz_values))) if mass is None else a.norm


def _rayleigh_ritz(a: Scaled, mass: Mass | None, m: int, s: Array, bs: Array, t: Array) -> Ritz:
    """The eigenpairs of a in the span of the b-orthonormal columns of s·t, with m vectors."""
    images = a(s)
    h = hermitian_part(adjoint_times(t, matmul(adjoint_times(s, images), t)))
    values, turn = methods.eigenpairs(h)
    first = matmul(t, turn[:, :m])
    x = matmul(s, first)
    return _judged(
        a, mass, values, turn, x, matmul(images, first), x if mass is None else matmul(bs, first)
    )


def _judged(
    a: Scaled, mass: Mass | None, values: Array, turn: Array, x: Array, ax: Array, bx: Array
) -> Ritz:
    """The pairs with their residuals. With b, the worse of two norms counts."""
    own, norm = values[:, : x.shape[1]], _norm(a, mass, values)
    residuals, lengths = ax - scale(bx, own), column_norms(x)
    sizes = column_norms(residuals) + 0 * a.norm
    errors = sizes * reciprocal(
        (norm + jnp.abs(own) * (1 if mass is None else mass.b.norm)) * lengths
    )
    if mass is None:
        return Ritz(values, turn, x, residuals, errors, sizes)
    sizes, weights = (
        column_norms(scale(residuals, lax.rsqrt(mass.rows))),
        column_norms(mass.balanced(x)),
    )
    # The first bound is loose if a has heavy rows, and the second if only b has light ones.
    bounds = norm * lengths * lax.rsqrt(mass.rows.min()), 2 * mass.balanced_norm * weights
    allowed = jnp.minimum(*bounds) + jnp.abs(own) * weights
    errors = jnp.maximum(errors, sizes * reciprocal(allowed))
    return Ritz(values, turn, x, residuals, errors, sizes * weights)


def _of_whole_matrix(a: Scaled, mass: Mass | None, like: Array) -> tuple[Ritz, Array, Array]:
    """The wanted pairs with their residuals, and all values and vectors."""
    k, h = like.shape[1], a.matrix(like)
    if mass is None:
        values, vectors = methods.eigenpairs(hermitian_part(h))
        x = vectors[:, :k]
        return _judged(a, None, values, vectors, x, a(x), x), values, vectors
    b = mass.b
    whiten = inverse_cholesky_factor(hermitian_part(b.matrix(like)))
    values, turn = methods.eigenpairs(hermitian_part(adjoint_times(whiten, matmul(h, whiten))))
    vectors = matmul(whiten, turn)
    x = vectors[:, :k]
    # That loses the condition number of b. One step of Newton's method wins it back.
    lean = adjoint_times(vectors[:, k:], a(x) - scale(b(x), values[:, :k]))
    lean = scale(lean, reciprocal(values[:, k:].mT - values[:, :k]))
    x -= matmul(vectors[:, k:], jnp.where(jnp.abs(lean) < epsilon(x) ** 0.25, lean, 0))
    ritz = _rayleigh_ritz(a, mass, k, *orthonormal(x, b))
    values = jnp.concatenate([ritz.values, values[:, k:]], 1)
    return ritz, values, jnp.concatenate([ritz.vectors, vectors[:, k:]], 1)
