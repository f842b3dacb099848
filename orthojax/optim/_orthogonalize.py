"""Replacing updates by their polar factors."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.tree_util import KeyPath, keystr
from jax.typing import DTypeLike

from orthojax._backend.hints import after
from orthojax._backend.reductions import largest
from orthojax._core import arguments
from orthojax._core.dtypes import tolerance, working_dtype
from orthojax._core.kernel import kernel
from orthojax._core.scalars import magnitude, reciprocal, safe_sqrt, scale, scaled_exactly
from orthojax._decompose.eigh import eigh
from orthojax._dense.parts import adjoint, as_tall, squared_norm
from orthojax._dense.products import adjoint_times, matmul
from orthojax._params.layout import Layout
from orthojax._params.leaves import Leaves, map_groups, widened
from orthojax._params.trees import with_leaves
from orthojax._polar.approximate import DEFAULT_LOWER, approximate_factor
from orthojax._polar.factor import polar_factor
from orthojax.optim._hyperparameters import checked_steps
from orthojax.optim._stacks import map_matrices

Scaling = Literal["adamw", "original", "spectral"] | None

# The factor for a matrix of n rows and k columns.
_SCALINGS: dict[str, Callable[[int, int], float]] = {
    "adamw": lambda n, k: 0.2 * math.sqrt(max(n, k)),
    "original": lambda n, k: math.sqrt(max(1, k / n)),
    "spectral": lambda n, k: math.sqrt(k / n),
}

# `optax.inject_hyperparams` would turn a Python int into a traced array, even as a default.
DEFAULT_STEPS: Any = np.int64(5)


def orthogonalize(
    *,
    mask: Any = None,
    steps: int | None = DEFAULT_STEPS,
    dtype: DTypeLike | None = None,
    scaling: Scaling = None,
) -> optax.GradientTransformation:
    """Replace the update of each selected leaf by its polar factor. Other leaves are unchanged.

    This is the central step of Muon, as a part for any Optax chain. It has no state and needs no
    `params`, and its result does not depend on the scale of the update. Under a mesh, the matrices
    are divided among the devices.

    Args:
        mask: Which leaves are orthogonalized; see `orthojax.optim`.
        steps: The number of steps of `approximate_polar`. `None` gives the exact polar factor,
            except that singular values at rounding level become zero.
        dtype: The real dtype of the matrix products. The default is that of the update, and the
            result always has the update's dtype. Complex leaves and the exact factor are computed
            in float32 or wider.
        scaling: Which factor multiplies a matrix with n rows (inputs) and k columns (outputs). It
            is `0.2·√max(n, k)` for `"adamw"`, `√max(1, k/n)` for `"original"`, `√(k/n)` for
            `"spectral"`, and 1 for `None`.

    Examples:
        >>> part, update = oj.optim.orthogonalize(steps=None), jnp.array([[3.0, 1.0], [7.0, 5.0]])
        >>> print(part.update(update, part.init(update))[0].round(3))
        [[ 0.8 -0.6]
         [ 0.6  0.8]]
    """
    function = "optim.orthogonalize"
    settings = checked_settings(function, steps, dtype, scaling)

    def init_fn(params: Any) -> optax.EmptyState:
        free_leaves(function, mask, params)
        return optax.EmptyState()

    def update_fn(updates: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        leaves = free_leaves(function, mask, updates)
        wide = widened(leaves.params)
        found = directions(leaves, [wide[path] for path in leaves.layouts], settings)
        scaled = dict(zip(leaves.layouts, rescaled(leaves, found, scaling), strict=True))
        return with_leaves(updates, leaves.narrowed(scaled)), state

    return optax.GradientTransformation(init_fn, update_fn)


class Settings(NamedTuple):
    """How the polar factors are computed."""

    steps: int | None
    dtype: jnp.dtype | None


def checked_settings(function: str, steps: Any, dtype: Any, scaling: Any) -> Settings:
    """Check the options that `orthogonalize` and `unconstrained_muon` share."""
    if scaling is not None:
        arguments.option(function, "scaling", scaling, _SCALINGS)
    return Settings(checked_steps(function, steps), checked_dtype(function, "dtype", dtype))


def checked_dtype(function: str, name: str, dtype: Any) -> jnp.dtype | None:
    """A real floating dtype, or None."""
    if isinstance(dtype, Array):
        raise TypeError(
            f"{function} needs `{name}` to be a dtype, but got an array. Optax's "
            "inject_hyperparams mistakes a dtype class for a schedule, so pass the dtype's name, "
            'such as "bfloat16".'
        )
    return None if dtype is None else arguments.inexact_dtype(function, dtype, real=True, name=name)


def free_leaves(function: str, mask: Any, params: Any, updates: Any = None) -> Leaves:
    """The leaves under a mask, which may not ask for a scale of the weight."""
    leaves = Leaves(function, mask, params, updates)
    for path, layout in leaves.layouts.items():
        if layout.scale != 1:
            raise ValueError(
                f"{function}, for params{keystr(path)}, needs Axes without a `scale`, since the "
                f"weight is not constrained, but got scale={layout.scale}."
            )
    return leaves


def directions(
    leaves: Leaves, updates: Sequence[Array], settings: Settings, eps: Any = None
) -> list[Array]:
    """The polar factors of the selected leaves' updates, which are in at least float32.

    With `eps`, that of each matrix M is multiplied by ‖M‖/(‖M‖ + eps).
    """
    items: dict[tuple[KeyPath, int], Any] = {}
    for (path, layout), x in zip(leaves.layouts.items(), updates, strict=True):
        dtype = _product_dtype(x, settings.dtype or leaves.dtype(path), settings.steps)
        # bfloat16 has the range of float32, so the rounding can come before the exchange.
        x = x.astype(dtype) if (x.dtype, dtype) == (jnp.float32, jnp.bfloat16) else x
        for i, stack in enumerate(layout.to_matrices(x, tall=False)):
            items[path, i] = (dtype, x.dtype, jax.typeof(x).manual_axis_type), stack
    found = map_groups(
        lambda kind, xs: _factors(xs, eps, steps=settings.steps, dtype=kind[0]), items
    )
    return [
        _as_leaf(layout, found, path, x)
        for (path, layout), x in zip(leaves.layouts.items(), updates, strict=True)
    ]


def rescaled(leaves: Leaves, factors: Sequence[Array], scaling: Scaling) -> list[Array]:
    """The selected leaves' factors, each matrix times its number under `scaling`."""
    if scaling is None:
        return [*factors]

    def one(layout: Layout, x: Array) -> Array:
        sizes = [_SCALINGS[scaling](max(layout.height, 1), k) for _, k in layout.runs]
        return x * layout.spread(sizes).astype(x.dtype)

    return [*map(one, leaves.layouts.values(), factors)]


def _as_leaf(layout: Layout, found: Mapping[Any, Array], path: KeyPath, model: Array) -> Array:
    stacks = [found[path, i].astype(model.dtype) for i in range(len(layout.runs))]
    return layout.from_matrices(stacks, model, tall=False)


def _product_dtype(x: Array, wanted: jnp.dtype, steps: int | None) -> jnp.dtype:
    if jnp.iscomplexobj(x):
        return jnp.dtype("complex128" if jnp.finfo(wanted).bits == 64 else "complex64")
    return working_dtype(wanted) if steps is None else wanted


@functools.partial(jax.jit, static_argnames=("steps", "dtype"))
def _factors(stacks: list[Array], eps: Any, *, steps: int | None, dtype: jnp.dtype) -> list[Array]:
    factor = functools.partial(_factor, steps=steps, dtype=dtype)

    def damped(eps: Array, m: Array) -> Array:
        # Found later, the norms would keep the updates in memory.
        damping = _damping(m, eps)
        return scale(factor(after(m, [damping])), damping)

    if eps is None:
        return map_matrices(factor, stacks)
    return map_matrices(damped, stacks, jnp.asarray(eps))


@kernel("(n,k),shared", settings=1, propagates_nan=True)
def _damping(m: Array, eps: Array) -> Array:
    x, unit = scaled_exactly(m)
    norm = safe_sqrt(squared_norm(x))
    return norm * reciprocal(norm + eps.real * unit)


@kernel("(n,k)", propagates_nan=True)
def _factor(m: Array, *, steps: int | None, dtype: jnp.dtype) -> Array:
    if steps is not None:
        return approximate_factor(m, steps, DEFAULT_LOWER, dtype)
    return as_tall(_partial_isometry, scaled_exactly(m)[0].astype(dtype)).astype(m.dtype)


def _partial_isometry(m: Array) -> Array:
    """The polar factor without the directions whose singular values are rounding errors."""
    q = polar_factor(m)
    values, vectors = eigh(adjoint_times(q, m), invariant=True)
    values = values[..., None, :]
    null = values <= tolerance(m.shape[-2], m.dtype) / 2 * largest(values)
    vectors = jnp.where(null, vectors, 0)
    q -= matmul(matmul(q, vectors), adjoint(vectors))
    # NorMuon would scale the rounding errors in a column of zeros up to full size.
    used = (magnitude(m, (-1,)) != 0) & (magnitude(m, (-2,)) != 0)
    return q - jax.lax.stop_gradient(scale(q, ~used))
