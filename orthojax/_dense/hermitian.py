"""Eigenvalues and eigenvectors of Hermitian matrices, without derivatives."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend import thresholds
from orthojax._backend.platform import by_platform, folds_vmap
from orthojax._core.stragglers import can_gather
from orthojax._dense import batch_jacobi, jacobi, lapack


def diagonalize(h: Array) -> tuple[Array, Array]:
    """The ascending eigenvalues of h as a row, and its eigenvectors. Entries must be of order 1."""
    return _with(jacobi.eigenpairs if h.shape[-1] <= thresholds.JACOBI else _by_batch_length, h)


def diagonalize_rarely(h: Array) -> tuple[Array, Array]:
    """`diagonalize` for branches that are rarely taken, as the program that compiles soonest."""
    return _with(_by_library, h)


def _with(cpu: Callable[[Array], tuple[Array, Array]], h: Array) -> tuple[Array, Array]:
    # A GPU's library takes far more workspace for a tiny matrix than the matrix itself.
    tiny = h.shape[-1] <= thresholds.CLOSED_FORM
    accelerator = jacobi.eigenpairs if tiny else _by_library
    return by_platform(lax.stop_gradient(h), cpu=cpu, accelerator=accelerator)


def is_long_batch(m: Array) -> bool:
    """Whether a CPU rotates all these matrices at once. Call it under `folds_vmap`."""
    small = m.shape[-1] <= thresholds.BATCH_JACOBI and not jnp.iscomplexobj(m)
    return small and can_gather(m, thresholds.MANY_MATRICES)


@folds_vmap
def _by_batch_length(h: Array) -> tuple[Array, Array]:
    return batch_jacobi.eigenpairs(h) if is_long_batch(h) else _by_library(h)


def _by_library(h: Array) -> tuple[Array, Array]:
    values, vh = lapack.eigh(h)
    return values, vh.mT.conj()
