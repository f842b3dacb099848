"""Steps towards the polar factor of tall matrices.

Each maps the singular values towards a common one and keeps the singular vectors. It is tuned to
an interval that should hold them all.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from orthojax._core.scalars import scale
from orthojax._dense.identity import eye_like
from orthojax._dense.inverse import inverse
from orthojax._dense.products import inner, matmul

# (x, its Gram matrix, lower end, upper end) -> (next x, its lower end, its upper end)
Step: TypeAlias = Callable[[Array, Array, Array, Array], tuple[Array, Array, Array]]


def newton_schulz(x: Array, gram: Array, low: Array, high: Array) -> tuple[Array, Array, Array]:
    """X ← 1.5·Y − 0.5·Y·YᴴY for Y = aX, with the best `a` for the interval."""
    ratio = _ratio(low, high)
    a = jnp.sqrt(3 / (1 + ratio + ratio * ratio)) / high
    factor = scale(eye_like(gram), 1.5 * a) - scale(gram, 0.5 * a**3)
    return matmul(x, factor), 1.5 * a * low - 0.5 * (a * low) ** 3, jnp.ones_like(high)


def babylonian(x: Array, gram: Array, low: Array, high: Array) -> tuple[Array, Array, Array]:
    """X ← 2Y(I + YᴴY)⁻¹ for Y = γX, the stable form of the Babylonian square root."""
    gamma = lax.rsqrt(_ratio(low, high)) / high
    factor = inverse(eye_like(gram) + scale(gram, gamma * gamma))
    lifted = 2 * gamma * low / (1 + (gamma * low) ** 2)
    return matmul(x, scale(factor, 2 * gamma)), lifted, jnp.ones_like(high)


def _ratio(low: Array, high: Array) -> Array:
    """The interval to tune a step to. The best step for a wider one would send the largest
    singular value near zero, and so magnify rounding errors."""
    return jnp.maximum(low / high, 0.1)


def polish(q: Array) -> Array:
    """One Newton-Schulz step, which squares the orthogonality error of a tall q."""
    gram = inner(q, q)
    return matmul(q, 1.5 * eye_like(gram) - 0.5 * gram)
