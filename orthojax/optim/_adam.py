"""Riemannian Adam and AdamW."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.tree_util import KeyPath, keystr

from orthojax._backend.hints import materialize
from orthojax._core import arguments
from orthojax._core.kernel import kernel
from orthojax._core.scalars import is_zero, safe_sqrt, scale
from orthojax._frames.retraction import METHODS, move
from orthojax._params.leaves import Leaves, Traits
from orthojax._params.mask import read_flags
from orthojax.optim._gradient import tangent_gradient
from orthojax.optim._hyperparameters import check_range, decay_rate, real_scalars, value_at
from orthojax.optim._inspect import far_from_orthogonal
from orthojax.optim._optimizer import optimizer


def adam(
    learning_rate: optax.ScalarOrSchedule,
    *,
    b1: float = 0.9,
    b2: float = 0.999,
    eps: float = 1e-8,
    mask: Any = None,
    rest: optax.GradientTransformation | None = None,
    retraction: str = "polar",
) -> optax.GradientTransformationExtraArgs:
    """Riemannian Adam, a replacement for `optax.adam` that keeps the selected weights orthogonal.

    A step projects the gradient onto the tangent space, updates the moments, divides the first by
    the root of the second, and retracts. The first moment of a square matrix rotates along with the
    matrix. The second moment is one number for each matrix: the mean squared entry of the
    Riemannian gradient. So a step changes each entry by about `learning_rate`, as in `optax.adam`.

    Unconstrained leaves are updated by `optax.adam`.

    Args:
        learning_rate: A number or an Optax schedule.
        b1: The decay rate of the first moment.
        b2: The decay rate of the second moment.
        eps: Added to the square root of the second moment.
        mask: Which leaves are constrained; see `orthojax.optim`.
        rest: Another Optax optimizer for the unconstrained leaves, with its own learning rate. The
            state is then a `SplitState`.
        retraction: How a step returns to the manifold: a `method` of `stiefel.retract`.

    Examples:
        >>> optimizer, x = oj.optim.adam(0.1), jnp.eye(2)
        >>> step, _ = optimizer.update(jnp.array([[0.0, 1.0], [0.0, 0.0]]), optimizer.init(x), x)
        >>> print((x + step).round(2))
        [[ 0.99 -0.14]
         [ 0.14  0.99]]
    """
    return _adam("optim.adam", learning_rate, b1, b2, eps, retraction, mask=mask, rest=rest)


def adamw(
    learning_rate: optax.ScalarOrSchedule,
    *,
    b1: float = 0.9,
    b2: float = 0.999,
    eps: float = 1e-8,
    weight_decay: optax.ScalarOrSchedule = 1e-4,
    weight_decay_mask: Any = None,
    mask: Any = None,
    retraction: str = "polar",
) -> optax.GradientTransformationExtraArgs:
    """A replacement for `optax.adamw` that keeps the selected weights orthogonal.

    Constrained leaves are updated as by `adam`, and weight decay has no effect on them. The other
    leaves are updated by `optax.adamw`.

    One argument differs. Optax's `mask` selects the leaves that decay, and is `weight_decay_mask`
    here. Our `mask` selects the leaves that are made orthogonal. So `init` raises an error if it
    can see that a selected weight is far from orthogonal. Call `project` first.

    Args:
        learning_rate: A number or an Optax schedule.
        b1: The decay rate of the first moment.
        b2: The decay rate of the second moment.
        eps: Added to the square root of the second moment.
        weight_decay: A number or a schedule. As in Optax, it is multiplied by the learning rate.
        weight_decay_mask: Which unconstrained leaves decay. It is a `mask` of `optax.adamw`, or the
            result of `select`. By default all of them decay.
        mask: Which leaves are constrained; see `orthojax.optim`.
        retraction: How a step returns to the manifold: a `method` of `stiefel.retract`.

    Examples:
        >>> params = {"w": jnp.eye(2), "b": jnp.ones(2)}
        >>> optimizer = oj.optim.adamw(0.1, weight_decay=0.5, mask=oj.optim.select("w"))
        >>> zero = jax.tree.map(jnp.zeros_like, params)
        >>> print(optimizer.update(zero, optimizer.init(params), params)[0]["b"].round(3))
        [-0.05 -0.05]
    """
    if not callable(weight_decay):
        check_range("optim.adamw", 0, weight_decay=weight_decay)

    def decays(params: Any, count: Array) -> dict[KeyPath, Any]:
        paths = read_flags("optim.adamw", "weight_decay_mask", weight_decay_mask, params)
        return dict.fromkeys(paths, value_at(weight_decay, count))

    def init_fn(params: Any) -> Any:
        if (path := far_from_orthogonal(Leaves("optim.adamw", mask, params))) is not None:
            raise ValueError(
                f"optim.adamw needs the weights that `mask` selects to be orthogonal, but "
                f"params{keystr(path)} is far from that. If it is meant to be orthogonal, call "
                "optim.project first. To choose the weights that decay, as Optax's `mask` does, "
                "pass `weight_decay_mask`."
            )
        return inner.init(params)

    inner = _adam("optim.adamw", learning_rate, b1, b2, eps, retraction, mask=mask, decays=decays)
    return optax.GradientTransformationExtraArgs(init_fn, inner.update)


def _adam(
    function: str, rate: Any, b1: float, b2: float, eps: float, retraction: str, **options: Any
) -> optax.GradientTransformationExtraArgs:
    arguments.option(function, "retraction", retraction, METHODS)
    check_range(function, 0, 1, b1=b1, b2=b2)
    check_range(function, 0, eps=eps)

    def constrained(x: Array, *others: Array, rate: Any, count: Array, traits: Traits) -> Any:
        numbers = *real_scalars(x, rate, count, eps), decay_rate(x, b1), decay_rate(x, b2)
        return _step(x, *others, *numbers, rounding=traits.rounding, retraction=retraction)

    plain = functools.partial(plain_adam, b1=b1, b2=b2, eps=eps)
    return optimizer(function, rate, moments=2, constrained=constrained, plain=plain, **options)


@kernel("(n,k),(n,k),(n,k),()" + ",shared" * 5, propagates_nan=True)
def _step(
    x: Array, g: Array, mu: Array, nu: Array, *numbers: Array, rounding: float, retraction: str
) -> tuple[Array, Array, Array]:
    rate, count, eps, b1, b2 = (number.real for number in numbers)
    gradient = tangent_gradient(x, g, rounding)
    # The old moment needs no projection. That of a square x is in coordinates, and so stays
    # tangent. Of any other, the retraction drops the part that has left the tangent space.
    mu = scale(mu, b1) + scale(gradient.tangent, 1 - b1)
    nu = materialize(b2 * nu.real[..., None, None] + (1 - b2) * gradient.mean_square)
    root = safe_sqrt(nu / (1 - b2**count)) + eps
    step = scale(mu, -rate / (1 - b1**count) / jnp.where(is_zero(root), 1, root))
    # The entries of the step have about the size of the rate.
    length = jnp.abs(rate) * x.shape[-1]
    return move(x, step, retraction, length) - x, mu, nu[..., 0, 0]


def plain_adam(
    g: Array, mu: Array, nu: Array, *, count: Array, b1: Any = 0.9, b2: Any = 0.999, eps: Any = 1e-8
) -> tuple[Array, Array, Array]:
    """The direction of `optax.adam`, and its new moments."""
    numbers: Any = decay_rate(g, b1), decay_rate(g, b2), *real_scalars(g, eps)
    # The root of a zero moment would have no derivative.
    adam: Any = optax.scale_by_adam(*numbers, float(jnp.finfo(g.dtype).tiny))
    with jax.numpy_dtype_promotion("standard"):
        direction, state = adam.update(g, optax.ScaleByAdamState(count - 1, mu, nu))
    return direction, state.mu, state.nu
