"""Tangent vectors at a tall frame X. Each is X·A + N, with A skew and N normal to X."""

import jax.numpy as jnp
from jax import Array, lax

from orthojax._dense.parts import adjoint, hermitian_part, skew_part
from orthojax._dense.products import inner, matmul
from orthojax._factor.polar import polar_factor


def project(x: Array, v: Array) -> Array:
    """The tangent part of v."""
    return v - matmul(x, hermitian_part(inner(x, v)))


def parts(x: Array, v: Array) -> tuple[Array, Array]:
    """A and N of the tangent part of v."""
    along = inner(x, v)
    return skew_part(along), v - matmul(x, along)


def generator(a: Array, normal: Array) -> tuple[Array, Array]:
    """A basis B of N's columns, and the skew 2k×2k matrix K with [X B]·K[:, :k] = X·A + N.

    B is held fixed under derivatives.
    Where N lacks rank, B's other columns are arbitrary, and K has only rounding errors for them.
    """
    basis = polar_factor(lax.stop_gradient(normal), method="newton_schulz")
    r = inner(basis, normal)
    return basis, jnp.block([[a, -adjoint(r)], [r, jnp.zeros_like(r)]])


def combine(x: Array, basis: Array, m: Array) -> Array:
    """[X B]·M[:, :k] for a 2k×2k matrix M."""
    k = x.shape[-1]
    return matmul(x, m[..., :k, :k]) + matmul(basis, m[..., k:, :k])
