"""L-BFGS with a backtracking line search, as one trial of the cost for each pass of the loop.

The history is not transported: the direction is projected on the tangent space. The inverse Hessian
is in the compact form of Byrd, Nocedal and Schnabel (1994), which takes a few products and no loop.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from orthojax._core.scalars import reciprocal, scaled_exactly
from orthojax._minimize.space import Method, Point, Preconditioner, Space, Trial, dot, norm

_MEMORY = 10
# The share of the predicted decrease that a step must reach.
_ARMIJO = 1e-4
# After this many failed trials the history is dropped.
_RESTART = 8
# The gradient's length rises and falls, so progress may take long to show.
_PATIENCE = 100
# A probe of the rounding error costs as much as a trial.
_PERIOD = 16


class _History(NamedTuple):
    """Steps s of length 1 and the changes y of the gradient, as rows of ring buffers."""

    s: Array
    y: Array
    curvatures: Array  # each sᵀy
    inverse: Array  # of R, the triangle of the sᵢᵀyⱼ in which i is not newer than j
    scale: Array  # the inverse Hessian outside these directions, or zero if it is unknown
    slot: Array


class _State(NamedTuple):
    history: _History
    length: Array  # of the next trial, as a multiple of the direction
    failures: Array


def _times(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


def _inverse_hessian_times(h: _History, g: Array, first: Callable[[Array], Array]) -> Array:
    """`first` is the inverse Hessian before any update."""
    u = _times(h.inverse, _times(h.s, g))
    q = first(g - _times(u, h.y))
    return q + _times(_times(h.curvatures * u - _times(h.y, q), h.inverse), h.s)


def _remember(h: _History, s: Array, y: Array, useful: Array, forget: Array) -> _History:
    """The history with this pair in place of the oldest. A useless pair is left unused."""
    s, y = (jnp.where(useful, x, 0) for x in (s, y))
    curvature, here = (
        jnp.where(useful, dot(s, y), 1),
        jnp.arange(_MEMORY, dtype=jnp.int32) == h.slot,
    )
    # The inverse of a triangle loses its oldest row and column, and gains a newest column.
    inverse = jnp.where(here[:, None] | here[None] | forget, 0, h.inverse)
    column = jnp.where(here, 1, -_times(inverse, _times(h.s, y))) / curvature
    scale = jnp.where(useful, curvature / jnp.where(useful, dot(y, y), 1), h.scale)
    s, y = (
        jnp.where(here[:, None], new[None], jnp.where(forget, 0, old))
        for new, old in [(s, h.s), (y, h.y)]
    )
    return _History(
        s,
        y,
        jnp.where(here, curvature, jnp.where(forget, 0, h.curvatures)),
        jnp.where(here[None] & useful, column[:, None], inverse),
        jnp.where(jnp.isfinite(scale), scale, 0),
        (h.slot + useful.astype(jnp.int32)) % _MEMORY,
    )


def _rescaled(h: _History, factor: Array) -> _History:
    """The history for a cost that is multiplied by this factor."""
    return _History(
        h.s, h.y * factor, h.curvatures * factor, h.inverse / factor, h.scale / factor, h.slot
    )


def lbfgs(
    space: Space, cost: Callable[[Array], Array], precondition: Preconditioner | None, x: Array
) -> Method:
    """The method, for points like x. Its history is in the unit of the current point."""

    def propose(point: Point, state: _State, tol: Array) -> Trial:
        history = state.history
        # Until a curvature is known, a step has this length.
        blind = space.radius(x) / 8

        def scaled(v: Array) -> Array:
            return jnp.where(history.scale > 0, history.scale, blind / point.length) * v

        def preconditioned(v: Array) -> Array:
            """M·v times sᵀy/yᵀMy, for the newest pair."""
            assert precondition is not None
            newest = (history.slot - 1) % _MEMORY
            product, unit = scaled_exactly(precondition(point.x, v), (-1,))
            square = dot(history.y[newest], unit * precondition(point.x, history.y[newest]))
            known = history.curvatures[newest] / jnp.where(square > 0, square, 1)
            return product * jnp.where(square > 0, known, blind * reciprocal(norm(product)))

        first = scaled if precondition is None else preconditioned
        direction = _inverse_hessian_times(history, point.gradient, first)
        step = -state.length * space.tangent(point.x, direction)

        def judge(new: Point) -> tuple[Array, Array, _State]:
            gradient = new.gradient * (point.unit / new.unit)
            before, after = dot(point.gradient, step), dot(gradient, step)
            change, error = new.value - point.value, point.value_error
            # Where rounding hides the decrease, the two slopes show it (Hager and Zhang, 2005).
            by_slopes = (change <= error) & (after <= -0.8 * before)
            by_slopes &= space.is_straight(point.x, step, new.x)
            by_values = change <= jnp.minimum(_ARMIJO * before / point.unit, -error)
            accepted = new.finite & (before < 0) & (by_values | by_slopes)

            size, y = norm(step), gradient - point.gradient
            useful = accepted & (dot(step, y) > space.eps * size * norm(y))
            failures = jnp.where(accepted, 0, state.failures + 1)
            forget = (failures == _RESTART) | ~(before < 0)
            updated = _remember(history, step / size, y / size, useful, forget)
            # A failed trial shrinks to the zero of the slope, and one without curvature grows.
            shrink = jnp.clip(jnp.nan_to_num(before / (before - after), nan=0.1), 0.1, 0.5)
            length = jnp.where(useful, 1, jnp.where(accepted, 4, shrink) * state.length)
            updated = _rescaled(updated, jnp.where(accepted, new.unit / point.unit, 1))
            return accepted, accepted, _State(updated, length, failures)

        return Trial(step, judge)

    def zeros(*shape: int) -> Array:
        return jnp.zeros_like(x.sum(), shape=shape or None)

    rows, count = zeros(_MEMORY, x.size), jnp.zeros_like(x.sum(), jnp.int32)
    history = _History(rows, rows, zeros(_MEMORY), zeros(_MEMORY, _MEMORY), zeros(), count)
    return Method(_State(history, zeros() + 1, count), propose, _PATIENCE, _PERIOD)
