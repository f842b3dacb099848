"""Handing work to another Optax optimizer."""

import functools
from collections.abc import Callable
from typing import Any

import optax
from jax import Array


def checked_optimizer(
    function: str, name: str, value: Any
) -> optax.GradientTransformationExtraArgs:
    """Check that `value` is an optimizer, and let it take extra arguments."""
    if isinstance(value, optax.MultiSteps):
        value = optax.GradientTransformationExtraArgs(value.init, value.update)
    if not isinstance(value, optax.GradientTransformation):
        raise TypeError(
            f"{function} needs `{name}` to be an optimizer, such as optax.adam(1e-3), "
            f"but got {value!r}."
        )
    return optax.with_extra_args_support(value)


def evaluated_at(
    point: Callable[[Any], Any], value_fn: Callable[..., Array]
) -> Callable[..., Array]:
    """The `value_fn` of a line search, taken at `point(trial)` for each trial."""

    # Optax reads the signature to learn which extra arguments the function takes.
    @functools.wraps(value_fn)
    def value(trial: Any, *arguments: Any, **options: Any) -> Array:
        return value_fn(point(trial), *arguments, **options)

    return value
