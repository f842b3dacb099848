"""Checking hyperparameters, and giving them the precision of the weights."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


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


def real_scalars(x: Array, *numbers: Any) -> list[Array]:
    """Hyperparameters as real scalars in x's precision."""
    return [jnp.asarray(number).real.astype(x.real.dtype) for number in numbers]
