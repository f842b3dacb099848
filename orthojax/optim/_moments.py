"""What the optimizers with moments share: their state, their checks and their loop over leaves."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from orthojax.optim._leaves import Leaves

# (x, gradient, *moments, rate=, count=) -> (new x − x, *new moments)
Rule = Callable[..., Sequence[Array]]


class MomentState(NamedTuple):
    """The state of `sgd`, `adam`, `muon` and `landing`. It is a stored format.

    Attributes:
        count: The number of steps taken, an int32 scalar.
        mu: The first moment, shaped like the parameters, in at least float32; None without
            momentum. For a square matrix X, `adam` keeps the skew Ω of the tangent X·Ω.
        nu: The second moment: one real number per constrained matrix, and one per entry of other
            leaves. It stays zero for the matrices of `muon`, and is None for `sgd` and `landing`.

    Examples:
        >>> state = oj.optim.adam(0.1).init(jnp.zeros((7, 5, 2)))
        >>> print(state.count, state.mu.shape, state.nu.shape)
        0 (7, 5, 2) (7,)
    """

    count: Array  # type: ignore[assignment]
    mu: Any
    nu: Any


def check_range(function: str, low: float, high: float = float("inf"), **values: Any) -> None:
    """Check hyperparameters that are known now; injected ones arrive as arrays."""
    for name, value in values.items():
        if isinstance(value, jax.Array) and value.ndim == 0:
            continue
        if (
            isinstance(value, str | jax.Array)
            or jnp.ndim(value)
            or not (value is not None and low <= value < high)
        ):
            raise ValueError(
                f"{function} needs `{name}` to be a number in [{low}, {high}), but got {value!r}."
            )


def like(x: Array, *numbers: Any) -> list[Array]:
    """Hyperparameters as real scalars in x's precision."""
    return [jnp.asarray(number).real.astype(x.real.dtype) for number in numbers]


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
            nu[i] = layout.gather(nu[i]).sum((-2, -1))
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
