"""Putting parameters on the manifold, and keeping any Optax optimizer there."""

from __future__ import annotations

import functools
from typing import Any

import optax
from jax import Array

from orthojax import stiefel
from orthojax._core import arguments
from orthojax._core.kernel import kernel
from orthojax._frames.retraction import METHODS
from orthojax._frames.tangent import from_coordinates
from orthojax._params.layout import is_real_square
from orthojax._params.leaves import Leaves, Traits, widened
from orthojax._params.trees import with_leaves
from orthojax._polar.factor import nearest_orthogonal
from orthojax.optim._gradient import tangent_gradient
from orthojax.optim._optimizer import checked_optimizer, evaluated_at


def project(params: Any, /, *, mask: Any = None, special: bool = False) -> Any:
    """Return `params` with each constrained leaf replaced by its nearest orthogonal matrix.

    Use it on a freshly initialized model, after training with `landing`, and on averaged weights.
    All other leaves are unchanged, and they need not be arrays.

    Args:
        params: A pytree of weights.
        mask: Which leaves are constrained; see `orthojax.optim`.
        special: Replace each real square matrix by its nearest rotation. Training cannot change the
            sign of a determinant, so a weight that should be able to reach the identity needs this.

    Examples:
        >>> params = {"w": jnp.array([[3.0], [4.0]]), "b": jnp.ones(2)}
        >>> print(oj.optim.project(params, mask={"w": True, "b": False})["w"].T.round(3))
        [[0.6 0.8]]
    """
    special = arguments.flag("optim.project", "special", special)
    leaves = Leaves("optim.project", mask, params)

    def nearest(traits: Traits, x: Array) -> Array:
        return traits.scale * nearest_orthogonal(x, special=special and is_real_square(x))

    return with_leaves(params, leaves.narrowed(leaves.replace(nearest, widened(leaves.params))))


def constrain(
    inner: optax.GradientTransformation, /, *, mask: Any = None, retraction: str = "polar"
) -> optax.GradientTransformationExtraArgs:
    """Wrap any Optax optimizer so that it keeps the selected weights orthogonal.

    `inner` receives Riemannian gradients, and its step is retracted to the manifold. The state is
    that of `inner`, and its moments are not transported.

    Extra arguments of `update` are passed on, so line searches work. `grad` is projected onto the
    tangent space, and `value_fn` is evaluated at the retracted point.

    Args:
        inner: The optimizer to wrap. Its updates of unconstrained leaves are used unchanged.
        mask: Which leaves are constrained; see `orthojax.optim`.
        retraction: How a step returns to the manifold: a `method` of `stiefel.retract`.

    Examples:
        >>> optimizer, x = oj.optim.constrain(optax.sgd(0.75)), jnp.array([[1.0], [0.0]])
        >>> step, _ = optimizer.update(jnp.array([[5.0], [-1.0]]), optimizer.init(x), x)
        >>> print((x + step).T.round(3))
        [[0.8 0.6]]
    """
    arguments.option("optim.constrain", "retraction", retraction, METHODS)
    inner = checked_optimizer("optim.constrain", "inner", inner)

    def move(traits: Traits, x: Array, v: Array) -> Array:
        retract: Any = functools.partial(stiefel.retract, method=retraction)  # type: ignore[arg-type]
        return traits.scale * retract(x / traits.scale, v / traits.scale) - x

    def init_fn(params: Any) -> Any:
        params = Leaves("optim.constrain", mask, params).params
        return inner.init(with_leaves(params, widened(params)))

    def update_fn(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        leaves = Leaves("optim.constrain", mask, params, updates)
        points = widened(leaves.params)

        def tangent(tree: Any) -> Any:
            wide = widened(tree)
            return with_leaves(tree, wide | leaves.replace(_project_gradient, points, wide))

        def retracted(trial: Any) -> Any:
            trials = widened(trial)
            moves = leaves.replace(move, points, {p: trials[p] - points[p] for p in leaves.layouts})
            trials |= {path: points[path] + step for path, step in moves.items()}
            return with_leaves(params, leaves.narrowed(trials))

        if extra.get("grad") is not None:
            extra["grad"] = tangent(extra["grad"])
        if (value_fn := extra.get("value_fn")) is not None:
            extra["value_fn"] = evaluated_at(retracted, value_fn)
        wide = with_leaves(leaves.params, points)
        steps, state = inner.update(tangent(updates), state, wide, **extra)
        moves = widened(steps)
        return with_leaves(
            steps, leaves.narrowed(moves | leaves.replace(move, points, moves))
        ), state

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)


def _project_gradient(traits: Traits, x: Array, g: Array) -> Array:
    return _tangent(x / traits.scale, g, rounding=traits.rounding)


@kernel("(n,k),(n,k)")
def _tangent(x: Array, g: Array, *, rounding: float) -> Array:
    return from_coordinates(x, tangent_gradient(x, g, rounding).tangent)
