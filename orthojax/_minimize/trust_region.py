"""The Riemannian trust region of Absil, Baker and Gallivan (2007), with truncated CG inside."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from orthojax._core.scalars import scaled_exactly
from orthojax._minimize.space import Method, Point, Preconditioner, Space, Trial, dot, norm

# Thirty rejections shrink the radius by 1e18.
_PATIENCE = 30
# CG takes at most twice the dimension in steps, and never more than this.
_MOST_INNER_STEPS = 2000


Linear = Callable[[Array], Array]


class _Inner(NamedTuple):
    step: Array
    residual: Array
    direction: Array
    weighted: Array  # rᵀMr, for the residual r and the preconditioner M
    steps: Array
    at_boundary: Array


def _truncated_cg(
    hessian: Linear, precondition: Linear | None, gradient: Array, radius: Array, goal: Array
) -> _Inner:
    """Minimize the quadratic model until its gradient is shorter than `goal`, or the step long.

    The radius is a Euclidean length, so the scale of the preconditioner does not matter.
    """
    first, unit = scaled_exactly(precondition(gradient), (-1,)) if precondition else (gradient, 1)

    def unfinished(now: _Inner) -> Array:
        left = now.steps < jnp.minimum(2 * gradient.size, _MOST_INNER_STEPS)
        square = dot(now.residual, now.residual) if precondition else now.weighted
        return left & ~now.at_boundary & (square > goal**2) & (now.weighted > 0)

    def advance(now: _Inner) -> _Inner:
        p, product = now.direction, hessian(now.direction)
        curvature, along, square = dot(p, product), dot(now.step, p), dot(p, p)
        room = jnp.maximum(radius**2 - dot(now.step, now.step), 0)
        furthest = room / (along + jnp.sqrt(along**2 + square * room))
        # This also holds where the curvature is negative.
        at_boundary = ~(now.weighted < furthest * curvature)
        length = jnp.where(at_boundary, furthest, now.weighted / curvature)
        residual = now.residual + length * product
        z = unit * precondition(residual) if precondition else residual
        weighted = dot(residual, z)
        direction = weighted / now.weighted * p - z
        return _Inner(
            now.step + length * p, residual, direction, weighted, now.steps + 1, at_boundary
        )

    weighted = dot(gradient, first)
    count, zero = jnp.zeros_like(weighted, jnp.int32), jnp.zeros_like(gradient)
    return lax.while_loop(
        unfinished, advance, _Inner(zero, gradient, -first, weighted, count, count > 0)
    )


def trust_region(
    space: Space, cost: Callable[[Array], Array], precondition: Preconditioner | None, x: Array
) -> Method:
    """The method, for points like x. Its state is the radius, and the longest gradient so far."""
    size = space.radius(x)
    largest = size if all(space.layouts) else size / space.eps

    def propose(point: Point, state: tuple[Array, Array], tol: Array) -> Trial:
        radius, steepest = state[0], jnp.maximum(state[1], point.gradient_norm)
        change_of_gradient = jax.linearize(jax.grad(cost), point.x)[1]
        # The shift keeps CG from following directions in which the cost is flat. It vanishes with
        # the gradient, so the convergence stays superlinear.
        shift = point.length / jnp.maximum(size, 4 * radius)

        def hessian(v: Array) -> Array:
            weingarten_term = space.weingarten_term(point.x, point.euclidean, v)
            return (
                space.tangent(point.x, point.unit * change_of_gradient(v) - weingarten_term)
                + shift * v
            )

        # A second projection removes what rounding left of a long normal part.
        gradient = space.tangent(point.x, point.gradient)
        share = jnp.minimum(jnp.sqrt(point.gradient_norm / steepest), 0.1)
        # A finite `tol` that was measured elsewhere may exceed the gradient.
        enough = jnp.where(tol < jnp.inf, jnp.minimum(tol * point.unit, point.length) / 2, tol)
        here = None if precondition is None else functools.partial(precondition, point.x)
        inner = _truncated_cg(
            hessian, here, gradient, radius, jnp.maximum(share * point.length, enough)
        )
        predicted = dot(inner.step, shift * inner.step - gradient - inner.residual) / 2

        def judge(new: Point) -> tuple[Array, Array, tuple[Array, Array]]:
            # Where rounding hides the decrease, the mean of the two slopes shows it.
            decrease = point.value - new.value
            slope = dot(gradient + new.gradient * (point.unit / new.unit), inner.step) / 2
            by_slopes = jnp.where(space.is_straight(point.x, inner.step, new.x), -slope, 0)
            hidden = jnp.abs(decrease) <= point.value_error
            ratio = jnp.where(hidden, by_slopes, decrease * point.unit) / predicted
            ratio = jnp.where(new.finite & (predicted > 0), ratio, 0)
            wider = jnp.where((ratio > 0.75) & inner.at_boundary, 2 * radius, radius)
            narrower = jnp.fmin(radius, norm(inner.step)) / 4
            next_radius = jnp.where(ratio > 0.25, jnp.minimum(wider, largest), narrower)
            return ratio > 0.1, jnp.ones_like(ratio, bool), (next_radius, steepest)

        return Trial(inner.step, judge)

    zero = jnp.zeros_like(x.sum())
    return Method((zero + size / 8, zero), propose, _PATIENCE, period=1)
