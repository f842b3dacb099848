"""Riemannian gradient descent."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import optax
from jax import Array

from orthojax._core import arguments
from orthojax._core.kernel import kernel
from orthojax._frames.retraction import METHODS, move
from orthojax._frames.tangent import from_coordinates, to_coordinates
from orthojax.optim._hyperparameters import check_range, real_scalars
from orthojax.optim._optimizer import optimizer


def sgd(
    learning_rate: optax.ScalarOrSchedule,
    *,
    momentum: float | None = None,
    nesterov: bool = False,
    mask: Any = None,
    rest: optax.GradientTransformation | None = None,
    retraction: str = "polar",
) -> optax.GradientTransformationExtraArgs:
    """Riemannian SGD, a replacement for `optax.sgd` that keeps the selected weights orthogonal.

    The momentum is projected onto the tangent space at each new point. Unconstrained leaves are
    updated by `optax.sgd`.

    Args:
        learning_rate: A number or an Optax schedule.
        momentum: The decay rate of the momentum. `None` turns momentum off.
        nesterov: Use Nesterov momentum.
        mask: Which leaves are constrained; see `orthojax.optim`.
        rest: Another Optax optimizer for the unconstrained leaves, with its own learning rate. The
            state is then a `SplitState`.
        retraction: How a step returns to the manifold: a `method` of `stiefel.retract`.

    Examples:
        >>> optimizer, x = oj.optim.sgd(0.75), jnp.array([[1.0], [0.0]])
        >>> step, _ = optimizer.update(jnp.array([[5.0], [-1.0]]), optimizer.init(x), x)
        >>> print((x + step).T.round(3))
        [[0.8 0.6]]
    """
    arguments.option("optim.sgd", "retraction", retraction, METHODS)
    nesterov = arguments.flag("optim.sgd", "nesterov", nesterov)
    plain = plain_sgd("optim.sgd", momentum, nesterov)

    def constrained(x: Array, g: Array, *mu: Array, rate: Any, **_: Any) -> Sequence[Array]:
        if not mu:
            return [_plain_step(x, g, *real_scalars(x, rate), retraction=retraction)]
        numbers = real_scalars(x, rate, momentum)
        return _momentum_step(x, g, *mu, *numbers, nesterov=nesterov, retraction=retraction)

    return optimizer(
        "optim.sgd",
        learning_rate,
        mask=mask,
        moments=momentum is not None,
        constrained=constrained,
        plain=plain,
        rest=rest,
    )


def plain_sgd(
    function: str, momentum: float | None, nesterov: bool = False
) -> Callable[..., Sequence[Array]]:
    """The function that gives the direction of `optax.sgd`, and its new momentum if it has one."""
    if momentum is None:
        return lambda g, count: [g]
    check_range(function, 0, momentum=momentum)

    def with_momentum(g: Array, mu: Array, count: Array) -> Sequence[Array]:
        decay: Any = real_scalars(g, momentum)[0].astype(g.dtype)
        direction, state = optax.trace(decay, nesterov).update(g, optax.TraceState(mu))
        return direction, state.trace

    return with_momentum


@kernel("(n,k),(n,k),shared", propagates_nan=True)
def _plain_step(x: Array, g: Array, rate: Array, *, retraction: str) -> Array:
    return move(x, -rate * to_coordinates(x, g), retraction) - x


@kernel("(n,k),(n,k),(n,k),shared,shared", propagates_nan=True)
def _momentum_step(
    x: Array, g: Array, mu: Array, rate: Array, decay: Array, *, nesterov: bool, retraction: str
) -> tuple[Array, Array]:
    mu = to_coordinates(x, g + decay * mu)
    direction = to_coordinates(x, g) + decay * mu if nesterov else mu
    return move(x, -rate * direction, retraction) - x, from_coordinates(x, mu)
