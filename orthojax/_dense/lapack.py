"""The one door to JAX's own factorizations, which keeps them from hanging."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.custom_partitioning import custom_partitioning
from jax.sharding import NamedSharding, PartitionSpec

from orthojax._backend import thresholds
from orthojax._backend.platform import batch_length, folds_vmap, mesh_of
from orthojax._dense.parts import adjoint


def eigh(h: Array) -> tuple[Array, Array]:
    """The ascending eigenvalues of a Hermitian h as a row, and Vᴴ for its eigenvectors V."""
    # The routine reads by columns, so it takes hᴴ without a transposition.
    vectors, values = factorize(
        lambda h: lax.linalg.eigh(adjoint(h), symmetrize_input=False), h, jacobi=True
    )
    return values[..., None, :], adjoint(vectors)


def svd(m: Array) -> tuple[Array, Array, Array]:
    """U, the descending singular values as a row, and Vᴴ."""

    def routine(m: Array) -> Any:
        if m.shape[-2] != m.shape[-1]:
            return lax.linalg.svd(m, full_matrices=False)
        # Factoring mᵀ spares three transpositions.
        left, s, right = lax.linalg.svd(m.mT, full_matrices=False)
        return right.mT, s, left.mT

    u, s, vh = factorize(routine, m, jacobi=True)
    return u, s[..., None, :], vh


def qr(m: Array) -> tuple[Array, Array]:
    """The reduced Q and R."""
    return factorize(lambda m: tuple(lax.linalg.qr(m, full_matrices=False)), m)


def factorize(routine: Callable[[Array], Any], m: Array, *, jacobi: bool = False) -> Any:
    """Apply a batched routine, without derivatives.

    Entries that are not finite become zero, because LAPACK may never return from them. The caller
    makes the result for such a matrix NaN. A GPU takes a very long batch of a `jacobi` routine in
    pieces.
    """
    m = lax.stop_gradient(m)
    return call(routine, jnp.where(jnp.isfinite(m), m, 0), jacobi=jacobi)


def call(routine: Callable[[Array], Any], m: Array, *, jacobi: bool = False) -> Any:
    """`factorize` for a routine that does not iterate, and so takes any input."""
    with jax.default_matmul_precision("highest"):
        m = lax.stop_gradient(m)
        if jacobi or thresholds.LAPACK_DEADLOCKS:
            return _within_limits(m, routine=routine, jacobi=jacobi)
        return routine(m)


@folds_vmap
def _within_limits(m: Array, *, routine: Callable[[Array], Any], jacobi: bool) -> Any:
    """The routine, on no more matrices at once than the platform's library can take."""
    too_long = jacobi and thresholds.SOLVER_BATCH < batch_length(m) < math.inf and mesh_of(m).empty
    if not (too_long or thresholds.LAPACK_DEADLOCKS):
        return routine(m)

    def in_a_loop(size: int | None, m: Array) -> Any:
        flat = m.reshape(math.prod(m.shape[:-2]), *m.shape[-2:])
        results = lax.map(routine, flat, batch_size=size)
        return jax.tree.map(lambda x: x.reshape(m.shape[:-2] + x.shape[1:]), results)

    # A call on a single matrix waits for no other thread, and so cannot deadlock.
    one_by_one = functools.partial(_on_each_shard, functools.partial(in_a_loop, None))
    in_pieces = functools.partial(in_a_loop, thresholds.SOLVER_BATCH)
    # This is about the real platform, whichever paths it runs.
    return lax.platform_dependent(
        m,
        cpu=one_by_one if thresholds.LAPACK_DEADLOCKS else routine,
        default=in_pieces if too_long else routine,
    )


def _on_each_shard(function: Callable[[Array], Any], m: Array) -> Any:
    """Call a function that loops over the batch. XLA alone would first gather the batch."""
    rank = m.ndim - 2
    if rank == 0 or jax.device_count() == 1 or jax.sharding.get_abstract_mesh().manual_axes:
        return function(m)

    def partition(mesh: Any, operands: Any, results: Any) -> tuple[Any, ...]:
        batch = NamedSharding(mesh, PartitionSpec(*tuple(operands[0].sharding.spec)[:rank]))
        return mesh, function, jax.tree.map(lambda _: batch, results), (batch,)

    results = jax.tree.leaves(jax.eval_shape(function, m))
    axes = [[f"r{i}_{j}" for j in range(x.ndim - rank)] for i, x in enumerate(results)]
    rule = "... m n -> " + ", ".join(" ".join(["...", *names]) for names in axes)
    partitioned = custom_partitioning(function)
    partitioned.def_partition(partition, sharding_rule=rule)
    return partitioned(m)
