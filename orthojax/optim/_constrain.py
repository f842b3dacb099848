"""Putting parameters on the manifold, and keeping any Optax optimizer there."""

from __future__ import annotations

import functools
from typing import Any

import optax
from jax import Array

from orthojax import stiefel
from orthojax._core import arguments
from orthojax._factor.polar import nearest_orthogonal
from orthojax._frames.retraction import METHODS
from orthojax.optim._leaves import Leaves, widen


def project(params: Any, /, *, mask: Any = None) -> Any:
    """`params` with each constrained leaf replaced by its nearest orthogonal matrix.

    Use it on a freshly initialized model, and after `landing`.

    Examples:
        >>> params = {"w": jnp.array([[3.0], [4.0]]), "b": jnp.ones(2)}
        >>> print(oj.optim.project(params, mask={"w": True, "b": False})["w"].T.round(3))
        [[0.6 0.8]]
    """
    leaves = Leaves("optim.project", mask, params)
    return leaves.narrow(leaves.replace(nearest_orthogonal, leaves.flatten(params)))


def constrain(
    inner: optax.GradientTransformation, /, *, mask: Any = None, retraction: str = "polar"
) -> optax.GradientTransformationExtraArgs:
    """Keep any Optax optimizer on the manifold: give it tangent gradients, and retract its step.

    The state is that of `inner`, whose moments are not transported. Extra arguments pass through,
    with `grad` projected and `value_fn` evaluated at the retracted point, so line searches work.

    Args:
        inner: The optimizer. Unconstrained leaves get its updates as they are.
        mask: Which leaves are constrained; see `orthojax.optim`.
        retraction: A method of `stiefel.retract`.

    Examples:
        >>> optimizer, x = oj.optim.constrain(optax.sgd(0.75)), jnp.array([[1.0], [0.0]])
        >>> step, _ = optimizer.update(jnp.array([[5.0], [-1.0]]), optimizer.init(x), x)
        >>> print((x + step).T.round(3))
        [[0.8 0.6]]
    """
    arguments.option("optim.constrain", "retraction", retraction, METHODS)
    if not isinstance(inner, optax.GradientTransformation):
        raise TypeError(
            f"optim.constrain needs `inner` to be an optimizer, such as optax.adam(1e-3), "
            f"but got {inner!r}."
        )
    inner = optax.with_extra_args_support(inner)
    retract = functools.partial(stiefel.retract, method=retraction)  # type: ignore[arg-type]

    def init_fn(params: Any) -> Any:
        Leaves("optim.constrain", mask, params)
        return inner.init(widen(params))

    def update_fn(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        leaves = Leaves("optim.constrain", mask, params)
        points = leaves.flatten(params)

        def tangent(tree: Any) -> Any:
            return leaves.unflatten(
                leaves.replace(stiefel.project_tangent, points, leaves.flatten(tree))
            )

        if extra.get("grad") is not None:
            extra["grad"] = tangent(extra["grad"])
        if (value_fn := extra.get("value_fn")) is not None:
            # Optax reads the signature to learn which extra arguments the function takes.
            @functools.wraps(value_fn)
            def retracted_value(trial: Any, *arguments: Any, **options: Any) -> Array:
                moved = leaves.replace(
                    lambda x, y: retract(x, y - x), points, leaves.flatten(trial)
                )
                return value_fn(leaves.narrow(moved), *arguments, **options)

            extra["value_fn"] = retracted_value

        steps, state = inner.update(tangent(updates), state, leaves.unflatten(points), **extra)
        moves = leaves.replace(lambda x, v: retract(x, v) - x, points, leaves.flatten(steps))
        return leaves.narrow(moves), state

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)
