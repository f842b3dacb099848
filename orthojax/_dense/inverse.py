"""Inverses that need no pivoting, and the inverse of the Cholesky factor.

A CPU takes them all by one block elimination. An accelerator would launch kernels for every block,
and calls the library's batched factorizations and triangular solves instead.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend import thresholds
from orthojax._backend.hints import materialize
from orthojax._backend.platform import batch_length, by_platform, folds_vmap
from orthojax._core.dtypes import epsilon
from orthojax._core.loops import repeat
from orthojax._core.scalars import scale
from orthojax._dense import lapack
from orthojax._dense.parts import adjoint, batched_eye, entry_indices, pad_with_identity, upper_half
from orthojax._dense.products import adjoint_times, matmul, sandwich


def inverse(m: Array) -> Array:
    """Invert m, whose Hermitian part is at least I. Its condition number must be under 100."""
    return _inverse(m, inverse_by_lu)


def inverse_by_lu(m: Array) -> Array:
    """The library's inverse, which pivots. It has no derivatives."""
    return lapack.call(jnp.linalg.inv, m)


# Where one eigenvalue stands far above the rest, a CPU's blocks lose the condition number twice.
# Up to this one, that is within the orthogonality bound times the condition number.
SAFE_CONDITION = 500.0


def definite_inverse(h: Array) -> Array:
    """Invert a positive definite h. On a CPU, mind `SAFE_CONDITION`."""
    return _inverse(h, _by_cholesky)


def triangular_inverse(r: Array) -> Array:
    """Invert an upper triangular r."""
    return _inverse(r, functools.partial(lapack.call, _substitute))


def inverse_cholesky_factor(h: Array) -> Array:
    """The upper triangular W with Wᴴ·h·W = I by library calls, or NaN if h is not definite."""
    return lapack.call(
        lambda h: _substitute(adjoint(lax.linalg.cholesky(h, symmetrize_input=False))), h
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _inverse(m: Array, by_library: Callable[[Array], Array]) -> Array:
    tiny = m.shape[-1] <= thresholds.UNROLLED_INVERSE
    return (
        _by_blocks(m)
        if tiny
        else by_platform(m, cpu=folds_vmap(_by_blocks), accelerator=by_library)
    )


@_inverse.defjvp
def _inverse_jvp(
    by_library: Callable[[Array], Array], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    r = _inverse(*primals, by_library)
    return r, -sandwich(r, *tangents)


def _substitute(r: Array) -> Array:
    return lax.linalg.triangular_solve(r, batched_eye(r, r.shape), left_side=True)


def _by_cholesky(h: Array) -> Array:
    w = inverse_cholesky_factor(h)
    return matmul(w, adjoint(w))


@jax.jit
def _by_blocks(m: Array) -> Array:
    """Every pivot block inherits a definite Hermitian part, or the triangular form."""
    n = m.shape[-1]
    if n == 1:
        return 1 / m
    if n <= thresholds.UNROLLED_INVERSE:
        for start in range(n):
            m = _eliminate(materialize(m), start, 1)
        return m
    block = thresholds.elimination_block(n, batch_length(m))
    m = pad_with_identity(m, -n % block)
    m = repeat(lambda step, m: _eliminate(m, step * block, block), m, m.shape[-1] // block)
    return m[..., :n, :n]


def _eliminate(m: Array, start: Array | int, block: int) -> Array:
    """One step of Gauss-Jordan elimination in place: an update of rank `block`."""
    row, column = (index - start for index in entry_indices(m))
    rows, columns = (_window(m, start, block, axis) for axis in (-2, -1))
    pivot = _window(rows, start, block, -1)
    # With ±I in the pivot's place, the same update also writes the pivot's rows and columns.
    unit = (column == entry_indices(rows)[0]).astype(m.dtype)
    in_rows, in_columns = ((index >= 0) & (index < block) for index in (row, column))
    rows, columns = scale(rows, ~in_columns) + unit, scale(columns, ~in_rows) - unit.mT
    if block == 1:
        update = columns * (rows / pivot)
    else:
        update = matmul(columns, matmul(_by_blocks(pivot), rows))
    return scale(m, ~(in_rows | in_columns)) - update


def _window(x: Array, start: Array | int, size: int, axis: int) -> Array:
    """`size` rows or columns from `start`, which may be traced."""
    if isinstance(start, int):
        return lax.slice_in_dim(x, start, start + size, axis=x.ndim + axis)
    return lax.dynamic_slice_in_dim(x, start, size, x.ndim + axis)


@jax.custom_jvp
def whitening(gram: Array) -> Array:
    """The upper triangular W with a positive diagonal and Wᴴ·gram·W = I. Entries are of order 1."""
    return by_platform(
        gram, cpu=folds_vmap(_whitening_by_blocks), accelerator=inverse_cholesky_factor
    )


def _whitening_by_blocks(gram: Array) -> Array:
    """Block Gram-Schmidt on the columns of I, in the inner product that `gram` defines."""
    k = gram.shape[-1]
    if k == 1:
        return lax.rsqrt(jnp.maximum(gram.real, epsilon(gram))).astype(gram.dtype)
    block = thresholds.elimination_block(k, batch_length(gram))
    gram = pad_with_identity(gram, -k % block)
    column = entry_indices(gram)[1]

    def eliminate(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        start, last = step * block, gram.ndim - 1
        own, basis = (lax.dynamic_slice_in_dim(x, start, block, last) for x in state)
        pivot = _whitening_by_blocks(lax.dynamic_slice_in_dim(own, start, block, last - 1))
        own, basis = matmul(own, pivot), matmul(basis, pivot)
        later = jnp.where(column // block > step, adjoint(own), 0)
        w = lax.dynamic_update_slice_in_dim(state[1] - matmul(basis, later), basis, start, last)
        return state[0] - matmul(own, later), w

    start = (gram, batched_eye(gram, gram.shape))
    return repeat(eliminate, start, gram.shape[-1] // block)[1][..., :k, :k]


@whitening.defjvp
def _whitening_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # dW = −W·U for the upper triangular U with U + Uᴴ = Wᴴ·dG·W.
    w = whitening(*primals)
    return w, -matmul(w, upper_half(adjoint_times(w, matmul(*tangents, w))))
