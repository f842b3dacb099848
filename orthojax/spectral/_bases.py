"""Factoring a matrix for a function of its values. The factors have no derivatives."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend.platform import by_platform
from orthojax._backend.reductions import largest, total
from orthojax._core.dtypes import tolerance
from orthojax._core.loops import any_in_batch
from orthojax._core.scalars import abs2
from orthojax._core.scaling import normalized
from orthojax._decompose.methods import tall_svd
from orthojax._decompose.svd import as_rotations
from orthojax._dense.hermitian import diagonalize
from orthojax._dense.norms import column_norms, squared_norm
from orthojax._dense.products import matmul
from orthojax._dense.rounding import inherited_error, rounding_level, value_error
from orthojax._polar.newton_schulz import polish
from orthojax.spectral._rules import Eigenbasis, SingularBasis


def eigenbasis(h: Array) -> Eigenbasis:
    """That of a Hermitian h."""
    x, unit = normalized(lax.stop_gradient(h))
    values, vectors = diagonalize(x)
    vectors = by_platform(vectors, cpu=lambda exact: exact, accelerator=polish)
    return Eigenbasis(values / unit, vectors, _doubt(x, vectors) / unit)


def singular_basis(m: Array, special: bool) -> SingularBasis:
    """That of a tall m."""
    x, unit = normalized(lax.stop_gradient(m))
    u, s, v = as_rotations(*tall_svd(x)) if special else tall_svd(x)
    return SingularBasis(s / unit, u, v, _doubt(x, v) / unit, special)


def semidefinite_basis(h: Array, dtype: jnp.dtype, *, inverted: Array | bool) -> Eigenbasis:
    """`eigenbasis` with zero for each eigenvalue that rounding h to `dtype` could explain.

    A root needs all the small eigenvalues that have any digit. So they are taken from their
    Rayleigh quotients, and count as zero only within the likely error of those. One that is to be
    `inverted` must exceed a bound on its error.
    """
    basis, (x, unit) = eigenbasis(h), normalized(lax.stop_gradient(h))
    values, vectors, n = basis.values * unit, basis.vectors, h.shape[-1]
    eps = float(jnp.finfo(dtype).eps)
    level = tolerance(n, h.dtype) * largest(jnp.abs(values))
    if jnp.finfo(dtype).bits == 16:
        level += 2 * eps * jnp.sqrt(squared_norm(x))

    def without_rounding_errors() -> Array:
        quotients = total((vectors.conj() * matmul(x, vectors)).real, (-2,))
        # The entries are rounded independently, so their errors add up in squares.
        likely = eps * jnp.sqrt(total(abs2(vectors) * matmul(abs2(x), abs2(vectors)), (-2,)))
        zero = quotients <= max(1.25, 0.55 * math.sqrt(n)) * likely
        bound = value_error(x, vectors, values, vectors, rounding_level(column_norms(x)))
        zero |= inverted & (values <= bound)
        return jnp.where(jnp.abs(values) <= level, jnp.where(zero, 0, quotients), values)

    small = any_in_batch(values[..., :1] <= level)
    values = lax.cond(small, without_rounding_errors, lambda: values)
    return dataclasses.replace(basis, values=values / unit)


def _doubt(x: Array, vectors: Array) -> Array:
    return 2 * inherited_error(vectors, rounding_level(column_norms(x)))
