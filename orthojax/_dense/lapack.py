"""The one door to JAX's own factorizations, which keeps them from hanging."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from orthojax._core import thresholds
from orthojax._core.nan import is_finite
from orthojax._core.sharding import on_each_shard
from orthojax._dense.identity import eye_like


def factorize(routine: Callable[[Array], Any], m: Array) -> Any:
    """Apply a batched routine, without derivatives.

    A matrix that is not finite is replaced by the identity, because LAPACK may never return from
    it; the caller makes its result NaN.
    """
    m = lax.stop_gradient(m)
    return call(routine, jnp.where(is_finite(m), m, eye_like(m)))


def call(routine: Callable[[Array], Any], m: Array) -> Any:
    """`factorize` for a routine that does not iterate, and so takes any input."""
    m = lax.stop_gradient(m)
    with jax.default_matmul_precision("highest"):
        if not thresholds.LAPACK_DEADLOCKS:
            return routine(m)
        # This is about the real platform, whichever paths it runs.
        return lax.platform_dependent(m, cpu=_one_at_a_time(routine), default=routine)


def _one_at_a_time(routine: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """A call on a single matrix waits for no other thread, and so cannot deadlock."""

    def loop(m: Array) -> Any:
        results = lax.map(routine, m.reshape(math.prod(m.shape[:-2]), *m.shape[-2:]))
        return jax.tree.map(lambda x: x.reshape(m.shape[:-2] + x.shape[1:]), results)

    @jax.custom_batching.custom_vmap
    def looped(m: Array) -> Any:
        return on_each_shard(loop, m)

    @looped.def_vmap
    def batched(size: int, mapped: list[bool], m: Array) -> tuple[Any, Any]:
        results = looped(m)
        return results, jax.tree.map(lambda _: True, results)

    return looped
