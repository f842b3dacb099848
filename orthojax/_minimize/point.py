"""A point of a search, and what a method of choosing steps makes of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from orthojax._core.scaling import magnitude, normalized, power_of_two
from orthojax._minimize.space import Space, norm

# (x, v) -> an approximation of the inverse Hessian at x times v, at any scale
Preconditioner = Callable[[Array, Array], Array]


class Point(NamedTuple):
    """A point, and what the cost is like there."""

    x: Array
    value: Array
    unit: Array  # the power of two by which the next three are scaled, to keep squares in range
    euclidean: Array  # the gradient of the cost without constraints
    gradient: Array  # its tangent part
    length: Array  # the length of that
    value_error: Array  # how far rounding may have moved the value
    gradient_error: Array  # the least by which it moves the gradient

    @property
    def gradient_norm(self) -> Array:
        """The length of the tangent gradient, without the scaling."""
        return self.length / self.unit

    @property
    def finite(self) -> Array:
        """Whether the value and the gradient are."""
        return jnp.isfinite(self.value) & jnp.isfinite(self.length)

    def only(self, space: Space, active: Array) -> "Point":
        """The point with a gradient of zero in the coordinates that are not active."""
        kept = jnp.where(active, space.coordinates(self.x, self.gradient), 0)
        gradient = jnp.where(active.all(), self.gradient, space.from_coordinates(self.x, kept))
        info = jnp.finfo(self.x.dtype)
        # The rest may be so small that it needs a unit of its own, if there is room for that.
        least = jnp.maximum(float(info.eps) ** 2, float(info.tiny) * self.unit)
        factor = power_of_two(jnp.maximum(magnitude(gradient, (-1,)), least))[0]
        factor = jnp.where(active.all(), 1, factor)
        return self._replace(
            unit=self.unit * factor,
            euclidean=self.euclidean * factor,
            gradient=gradient * factor,
            length=norm(gradient * factor),
        )


def evaluate(space: Space, cost: Callable[[Array], Array], x: Array, scatter: Array) -> Point:
    """The point at x. `scatter` is the rounding error of the value, as far as it is known."""
    value, euclidean = jax.value_and_grad(cost)(x)
    euclidean, (unit,) = normalized(euclidean, (-1,))
    gradient, error = space.tangent(x, euclidean), space.eps * norm(euclidean) / unit
    # Rounding x alone changes the value by the second term, also where the value is zero.
    value_error = 100 * space.eps * jnp.abs(value) + 10 * error * norm(x) + scatter
    return Point(x, value, unit, euclidean, gradient, norm(gradient), value_error, error / 2)


class Trial(NamedTuple):
    """A proposed step, and what to make of the point that it reaches."""

    step: Array
    # That point -> (whether to move there, whether it counts as a step, the method's next state)
    judge: Callable[[Point], tuple[Array, Array, Any]]


class Method(NamedTuple):
    """A method of choosing steps."""

    state: Any
    # (point, state, the length of gradient that would suffice, which is infinite to skip the work)
    propose: Callable[[Point, Any, Array], Trial]
    patience: int  # how many trials in a row may lower neither the value nor the gradient
    period: int  # the most trials between two probes
