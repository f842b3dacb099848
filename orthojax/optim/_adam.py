"""Riemannian Adam."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from orthojax._core import arguments
from orthojax._core.kernel import kernel
from orthojax._core.scalars import abs2, scale
from orthojax._dense.norms import squared_norm
from orthojax._dense.parts import skew_part
from orthojax._dense.products import inner, matmul
from orthojax._frames.retraction import METHODS, move
from orthojax._frames.tangent import project
from orthojax.optim._hyperparameters import check_range, real_scalars
from orthojax.optim._optimizer import Rule, optimizer


def adam(
    learning_rate: optax.ScalarOrSchedule,
    *,
    b1: float = 0.9,
    b2: float = 0.999,
    eps: float = 1e-8,
    mask: Any = None,
    retraction: str = "polar",
) -> optax.GradientTransformationExtraArgs:
    """Riemannian Adam, in place of `optax.adam`, which is what unconstrained leaves get.

    The first moment is carried to each new point: by projection, or for a square matrix by turning
    with it. The second is one number per matrix, the mean squared entry of the tangent gradient.
    So a step moves the entries by about `learning_rate` each, as in `optax.adam`.

    Args:
        learning_rate: A number or an Optax schedule.
        b1: The decay of the first moment.
        b2: The decay of the second moment.
        eps: Added to the root of the second moment.
        mask: Which leaves are constrained; see `orthojax.optim`.
        retraction: A method of `stiefel.retract`.

    Examples:
        >>> optimizer, x = oj.optim.adam(0.1), jnp.eye(2)
        >>> step, _ = optimizer.update(jnp.array([[0.0, 1.0], [0.0, 0.0]]), optimizer.init(x), x)
        >>> print((x + step).round(2))
        [[ 0.99 -0.14]
         [ 0.14  0.99]]
    """
    arguments.option("optim.adam", "retraction", retraction, METHODS)
    check_range("optim.adam", 0, 1, b1=b1, b2=b2)
    check_range("optim.adam", 0, eps=eps)

    def constrained(
        x: Array, g: Array, mu: Array, nu: Array, *, rate: Any, count: Array
    ) -> Sequence[Array]:
        settings = real_scalars(x, rate, b1, b2, eps, count)
        return _step(x, g, mu, nu, *settings, retraction=retraction)

    return optimizer("optim.adam", learning_rate, mask, 2, constrained, plain_adam(b1, b2, eps))


class _Settings(NamedTuple):
    rate: Array
    b1: Array
    b2: Array
    eps: Array
    steps: Array


def plain_adam(b1: float = 0.9, b2: float = 0.999, eps: float = 1e-8) -> Rule:
    """The rule of `optax.adam`, which itself fails under strict dtype promotion."""

    def rule(
        x: Array, g: Array, mu: Array, nu: Array, *, rate: Any, count: Array
    ) -> Sequence[Array]:
        settings = _Settings(*real_scalars(x, rate, b1, b2, eps, count))
        mu = _average(mu, g, settings.b1)
        factor, nu = _adapt(nu, abs2(g), settings)
        return scale(mu, factor), mu, nu

    return rule


def _average(old: Array, new: Array, decay: Array) -> Array:
    return scale(old, decay) + scale(new, 1 - decay)


def _adapt(nu: Array, square: Array, settings: _Settings) -> tuple[Array, Array]:
    """The factor from the first moment to the step, and the new second moment."""
    rate, b1, b2, eps, count = settings
    nu = _average(nu, square, b2)
    root = jnp.sqrt(nu / (1 - b2**count)) + eps
    return -rate / (1 - b1**count) / jnp.where(root == 0, 1, root), nu


@kernel(2, 2, 2, 0, *[0] * len(_Settings._fields), propagates_nan=True)
def _step(
    x: Array, g: Array, mu: Array, nu: Array, *numbers: Array, retraction: str
) -> tuple[Array, Array, Array]:
    n, k = x.shape[-2:]
    settings = _Settings(*(number.real[..., None, None] for number in numbers))
    if n == k:
        # A tangent at a square x is x times a skew matrix of the same norm. Keeping that matrix
        # as the moment carries it along for free.
        g = skew_part(inner(x, g))
        mu = _average(mu, g, settings.b1)
    else:
        g = project(x, g)
        mu = _average(project(x, mu), g, settings.b1)
    factor, nu = _adapt(nu.real[..., None, None], squared_norm(g) / max(n * k, 1), settings)
    step = matmul(x, scale(mu, factor)) if n == k else scale(mu, factor)
    return move(x, step, retraction) - x, mu, nu[..., 0, 0]
