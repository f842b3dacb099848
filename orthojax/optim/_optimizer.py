"""An Optax transformation from two update rules: for constrained leaves, and for the others."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import optax
from jax import Array

from orthojax.optim._hyperparameters import check_range
from orthojax.optim._leaves import Leaves
from orthojax.optim._moments import MomentState

# (x, gradient, *moments, rate=, count=) -> (new x − x, *new moments)
Rule = Callable[..., Sequence[Array]]


def optimizer(
    function: str,
    learning_rate: optax.ScalarOrSchedule,
    mask: Any,
    moments: int,
    constrained: Rule,
    plain: Rule,
) -> optax.GradientTransformationExtraArgs:
    """Step the constrained leaves, as tall matrices, by one rule and the others by another."""
    if not callable(learning_rate):
        check_range(function, 0, learning_rate=learning_rate)

    def pack(leaves: Leaves, count: Array, columns: Sequence[Sequence[Array]]) -> MomentState:
        mu, nu, *_ = (*map(leaves.unflatten, columns), None, None)
        return MomentState(count, mu, nu)

    def init_fn(params: Any) -> MomentState:
        leaves = Leaves(function, mask, params)
        points = leaves.flatten(params)
        mu, nu = [jnp.zeros_like(x) for x in points], [jnp.zeros_like(x.real) for x in points]
        for i, layout in leaves.layouts.items():
            nu[i] = layout.to_matrices(nu[i]).sum((-2, -1))
        return pack(leaves, jnp.zeros((), jnp.int32), (mu, nu)[:moments])

    def update_fn(
        updates: Any, state: Any, params: Any = None, **_: Any
    ) -> tuple[Any, MomentState]:
        leaves = Leaves(function, mask, params)
        columns = [
            leaves.flatten(tree) for tree in (params, updates, state.mu, state.nu)[: 2 + moments]
        ]
        columns[1] = [g.astype(x.dtype) for x, g in zip(*columns[:2], strict=True)]
        rate = learning_rate(state.count) if callable(learning_rate) else learning_rate
        count = optax.safe_increment(state.count)
        results = leaves.map(lambda *xs: constrained(*xs, rate=rate, count=count), *columns)
        rows = [
            results[i] if i in results else plain(*operands, rate=rate, count=count)
            for i, operands in enumerate(zip(*columns, strict=True))
        ]
        steps, *new_moments = zip(*rows, strict=True)
        return leaves.narrow(steps), pack(leaves, jnp.asarray(count), new_moments)

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)
