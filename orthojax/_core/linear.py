"""Derivative rules whose reverse mode runs hand-written code.

JAX derives reverse mode by transposing the forward rule. That fails for a `while_loop`, and is
up to ten times slower than it need be for unrolled products and for formulas on single entries.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend.reductions import total

Linear = Callable[[Any], Any]


def transpose_from_adjoint(adjoint: Linear) -> Linear:
    """JAX's transpose of a real-linear map, from its adjoint under Re⟨x, y⟩."""
    return lambda y: jax.tree.map(jnp.conj, adjoint(jax.tree.map(jnp.conj, y)))


def linear_map(
    forward: Linear,
    adjoint: Linear,
    x: Any,
    *,
    result: Array | None = None,
    differentiable: Linear | None = None,
) -> Array:
    """Compute `forward(x)` such that reverse mode calls `adjoint`.

    `custom_linear_solve` is JAX's one transposition hook that also batches and differentiates.
    So y = L·x is posed as the triangular system [[I, 0], [−L, I]]·(x, y) = (x, 0).

    Args:
        forward: The linear map L, from a pytree of arrays to one array.
        adjoint: Its adjoint under Re⟨x, y⟩.
        x: Its argument.
        result: An array shaped like the result, if that differs from x.
        differentiable: L again, for higher derivatives, if `forward` has none. A first derivative
            traces it but never runs it.
    """
    # Each of these is called more than once, and `jit` traces it only the first time.
    jitted = {f: jax.jit(f) for f in (forward, adjoint, differentiable or forward)}
    # JAX splits off whatever in the reference does not depend on x. Outside `jit` it would compute
    # and store all that, for each step of a loop, although a first derivative never reads it.
    reference = jax.checkpoint(jitted[differentiable or forward], prevent_cse=False)
    transpose = transpose_from_adjoint(jitted[adjoint])
    result = x if result is None else result
    x = _tie(x, x)
    zero = _tie(jnp.zeros_like(result), x)

    def system(pair: tuple[Any, Array]) -> tuple[Any, Array]:
        y = reference(_tie(*pair))
        return _tie(pair[0], y), pair[1] - y

    x, y = lax.custom_linear_solve(
        system,
        (x, zero),
        solve=lambda _, pair: (pair[0], pair[1] + jitted[forward](pair[0])),
        transpose_solve=lambda _, pair: (
            jax.tree.map(jnp.add, pair[0], transpose(pair[1])),
            pair[1],
        ),
    )
    return _tie(y, x)


@jax.jit
def _tie(target: Any, source: Any) -> Any:
    """`target`, plus an empty sum over `source` that costs nothing.

    JAX transposes a solve only if every part of its right-hand side depends on the tangents, and
    differentiates the transposed one only if every part depends on the cotangent.
    """
    sums = [lax.slice_in_dim(lax.expand_dims(x, [0]), 0, 0).sum() for x in jax.tree.leaves(source)]

    def tied(x: Array) -> Array:
        nothing = sum((s if jnp.iscomplexobj(x) else s.real).astype(x.dtype) for s in sums)
        # So the transpose too sums no entries, and mixes no items.
        return x + lax.broadcast(nothing, (0, *x.shape)).sum(0)

    return jax.tree.map(tied, target)


def variation(x: Array) -> Array:
    """Zero, with the derivatives of x."""
    return x - lax.stop_gradient(x)


def differentiable_if(smooth: Array, x: Array) -> Array:
    """Zero for each matrix of x, with NaN for all derivatives in x unless it is `smooth`.

    Both `smooth` and the result have shape (..., 1, 1).
    """
    # The root has an infinite slope at zero, and that meets the slope 0.
    return variation(jnp.sqrt(smooth.astype(x.dtype) + total(0 * x)))
