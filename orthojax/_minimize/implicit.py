"""The derivatives of a minimizer and of the minimum, by the implicit function theorem."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from orthojax._core.entries import choose
from orthojax._core.nan import nan_unless
from orthojax._core.scalars import magnitude, power_of_two, scaled_exactly
from orthojax._minimize.problem import Problem
from orthojax._minimize.space import dot, scattered

Linear = Callable[[Array], Array]

_MOST_STEPS = 10_000
# The products with the Hessian that estimate the size of each of its rows.
_SAMPLES = 4
# Each solve reaches rows that are stiffer by about 1/eps.
_ROUNDS = 4


def _gradient(problem: Problem, x: Array) -> Array:
    return jax.grad(problem.cost)(x)


def _change(function: Callable[[Problem], Array], problem: Problem, tangent: Problem) -> Array:
    """A derivative in only those arrays that change. In the others it need not be finite."""
    (leaves, structure), tangents = jax.tree.flatten(problem), jax.tree.leaves(tangent)
    changes = {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}

    def of(changing: dict[int, Array]) -> Array:
        changed = [changing.get(i, x) for i, x in enumerate(leaves)]
        return function(jax.tree.unflatten(structure, changed))

    return jax.jvp(of, ({i: leaves[i] for i in changes},), (changes,))[1]


@jax.custom_jvp
def minimum(problem: Problem, x: Array, converged: Array) -> Array:
    """The cost at its minimizer x."""
    return problem.cost(x)


@functools.partial(minimum.defjvp, symbolic_zeros=True)
def _minimum_jvp(
    primals: tuple[Problem, Array, Array], tangents: tuple[Problem, Array, Array]
) -> tuple[Array, Array]:
    # The cost is stationary in x, so the change of x does not count, and need not even exist.
    problem, x, converged = primals
    slope = _change(lambda problem: problem.cost(x), problem, tangents[0])
    return minimum(*primals), _solved(lambda v: v, slope, lambda b: (b, converged))


@jax.custom_jvp
def minimizer(problem: Problem, x: Array, converged: Array) -> Array:
    """x, where the cost is least, with its derivatives."""
    return x


@functools.partial(minimizer.defjvp, symbolic_zeros=True)
def _minimizer_jvp(
    primals: tuple[Problem, Array, Array], tangents: tuple[Problem, Array, Array]
) -> tuple[Array, Array]:
    # The tangent gradient P·G stays zero, so Hess·dx = −P·dG.
    (problem, _, converged), x = primals, minimizer(*primals)
    space = problem.space
    tangent = functools.partial(space.tangent, x)
    gradient, change_of_gradient = jax.linearize(functools.partial(_gradient, problem), x)
    change = _change(lambda problem: _gradient(problem, x), problem, tangents[0])

    def row_sizes(seed: Array) -> Array:
        v = jnp.zeros_like(x) + scattered(x, seed)
        v += jnp.sign(v)
        return jnp.abs(change_of_gradient(v)) + jnp.abs(space.weingarten_term(x, gradient, v))

    # In this unit the Hessian is about 1, so its rounding errors and those of I below are alike.
    rows = lax.stop_gradient(jax.vmap(row_sizes)(jnp.arange(_SAMPLES, dtype=jnp.int32)).max(0))
    unit = power_of_two(magnitude(rows, (-1,)))[0]
    rows = jnp.maximum(unit * rows, space.eps**2)
    # Along a symmetry, the curvature is as far from zero as x is from the true minimizer.
    sizes = space.entry_sizes(x, jnp.maximum(jnp.abs(x), 1))
    flat = lax.stop_gradient(unit * jnp.abs(tangent(gradient)) / sizes) + space.eps * rows

    def hessian(v: Array) -> Array:
        return tangent(unit * (change_of_gradient(v) - space.weingarten_term(x, gradient, v)))

    def extended(v: Array) -> Array:
        """The Hessian on the tangent space, and I on the normal one."""
        return hessian(along := tangent(v)) + (v - along)

    def solve(b: Array) -> tuple[Array, Array]:
        b, factor = scaled_exactly(b, (-1,))
        along = tangent(b)
        precondition = problem.preconditioner and functools.partial(problem.precondition, x)
        system = _System(
            lambda v: hessian(tangent(v)), tangent, precondition, rows, flat, space.eps
        )
        # A second projection removes what rounding left of a long normal part.
        found, solved = _refined(system, tangent(along), b, converged)
        return (found + (b - along)) / factor, solved & converged

    # The solve sees the normal part too, which tells it how much of the rest is rounding.
    b = -unit * change
    return x, _solved(extended, b, solve) - (b - tangent(b))


def _solved(matrix: Linear, b: Array, solve: Callable[[Array], tuple[Array, Array]]) -> Array:
    """The solution of a symmetric system, or NaN if `solve` says that it has failed.

    A cotangent of zero stays zero, so a failed solve that a loss does not use leaves it alone.
    """

    def forward(_: Linear, b: Array) -> Array:
        found, solved = solve(b)
        return found * nan_unless(solved, found)

    def backward(_: Linear, b: Array) -> Array:
        found, solved = solve(b)
        unused = jnp.all(b == 0)
        return jnp.where(unused, 0, found) * nan_unless(solved | unused, found)

    return lax.custom_linear_solve(matrix, b, forward, backward, symmetric=True)


class _System(NamedTuple):
    hessian: Linear
    tangent: Linear
    precondition: Linear | None
    rows: Array  # the size of each row of the Hessian
    flat: Array  # for each entry, the curvature that cannot be told from zero
    eps: float


class _Round(NamedTuple):
    solution: Array
    residual: Array
    excess: Array  # the largest entry of the residual that rounding does not explain
    solved: Array
    going: Array
    rounds: Array


def _refined(system: _System, b: Array, whole: Array, wanted: Array) -> tuple[Array, Array]:
    """`_conjugate_gradients` with iterative refinement.

    One solve is accurate on the scale of the solution's largest entry. An entry with a stiff row is
    far smaller, but the derivative multiplies it by that row again.
    """
    allowed, signs = jnp.max(jnp.abs(whole)), jnp.sign(jnp.zeros_like(b) + scattered(b, 0))

    def advance(now: _Round) -> _Round:
        first = now.rounds == 0
        scale = jnp.where(first, whole, now.residual)
        change, solved = _conjugate_gradients(system, now.residual, scale, now.going)
        # The residual would not show the rounding errors that are normal to the manifold.
        solution = system.tangent(now.solution + system.tangent(change))
        product, terms = jax.vmap(system.hessian)(jnp.stack([solution, signs * solution]))
        excess = jnp.max(jnp.abs(b - product) - 64 * system.eps * jnp.abs(terms))
        better, solved = first | (excess < now.excess / 2), jnp.where(first, solved, now.solved)
        going = better & solved & (excess > 64 * system.eps * allowed)
        # What rounding leaves in the soft rows would outweigh the stiff ones in the next solve.
        noise = 8 * system.eps * (jnp.abs(terms) + jnp.abs(b))
        residual = system.tangent(jnp.where(jnp.abs(b - product) > noise, b - product, 0))
        solution, residual, excess = choose(better, (solution, residual, excess), now[:3])
        return _Round(solution, residual, excess, solved, going, now.rounds + 1)

    count = jnp.zeros_like(allowed, jnp.int32)
    start = _Round(jnp.zeros_like(b), b, allowed, count > 0, wanted & (count == 0), count)
    end = lax.while_loop(lambda now: now.going & (now.rounds < _ROUNDS), advance, start)
    return end.solution, end.solved & (end.excess <= allowed / 16)


class _Iterate(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    weighted: Array  # rᵀMr of the step before, for the residual r and the preconditioner M
    unit: Array  # that of M
    best: tuple[Array, Array]  # the solution and the size of the residual where that was least
    curved: Array
    steps: Array


def _conjugate_gradients(
    system: _System, b: Array, whole: Array, wanted: Array
) -> tuple[Array, Array]:
    """The solution of a semidefinite system, and whether it is one. b is a part of `whole`.

    It stops at a direction without curvature, and has then failed if b has a part along it.
    """
    hessian, _, precondition, rows, flat, eps = system

    def size(v: Array) -> Array:
        """Each row counts in its own unit, so that a stiff one does not hide the others."""
        return jnp.max(jnp.abs(v) / rows)

    scale, limit = size(whole), jnp.minimum(100 + 10 * b.size, _MOST_STEPS)

    def unfinished(now: _Iterate) -> Array:
        return wanted & now.curved & (now.steps < limit) & (now.best[1] > 4 * eps * scale)

    def advance(now: _Iterate) -> _Iterate:
        z, unit = now.residual, now.unit
        if precondition:
            z = precondition(z)
            unit = jnp.where(now.steps == 0, scaled_exactly(z, (-1,))[1][0], unit)
            z *= unit
        weighted = dot(now.residual, z)
        p = z + weighted / now.weighted * now.direction
        product = hessian(p)
        curved = dot(p, product) > dot(p, flat * p)
        length = jnp.where(curved, weighted, 0) / jnp.where(curved, dot(p, product), 1)
        solution, residual = now.solution + length * p, now.residual - length * product
        best = choose(size(residual) < now.best[1], (solution, size(residual)), now.best)
        return _Iterate(solution, residual, p, weighted, unit, best, curved, now.steps + 1)

    zero, one = jnp.zeros_like(b), jnp.ones_like(scale)
    count = jnp.zeros_like(scale, jnp.int32)
    start = _Iterate(zero, b, zero, one, one, (zero, size(b)), count == 0, count)
    end = lax.while_loop(unfinished, advance, start)
    solution, left = end.best
    # The flat directions are known only as well as x is, and b's own rounding has a part in them.
    unknown = math.sqrt(eps) * scale + 16 * size(flat) * jnp.max(jnp.abs(solution))
    return solution, left <= jnp.where(
        end.curved, 64 * eps * scale, jnp.minimum(unknown, scale / 16)
    )
