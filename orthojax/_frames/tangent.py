"""Tangent vectors at a tall frame X. Each is X·A + N, with A skew and N normal to X."""

import jax.numpy as jnp
from jax import Array

from orthojax._dense.parts import adjoint, hermitian_part, skew_part
from orthojax._dense.products import adjoint_times, matmul


def project(x: Array, v: Array) -> Array:
    """The tangent part of v."""
    return v - matmul(x, hermitian_part(adjoint_times(x, v)))


def to_coordinates(x: Array, v: Array, along: Array | None = None) -> Array:
    """The tangent part of v: as it is, or for a square x as the skew A of X·A, of equal norm.

    A stays skew at any length, while rounding takes a long X·A out of the tangent space. `along`
    is xᴴv, if that is at hand.
    """
    along = adjoint_times(x, v) if along is None else along
    return skew_part(along) if x.shape[-2] == x.shape[-1] else v - matmul(x, hermitian_part(along))


def from_coordinates(x: Array, coordinates: Array) -> Array:
    """The tangent vector with these coordinates."""
    return matmul(x, coordinates) if x.shape[-2] == x.shape[-1] else coordinates


def parts(x: Array, v: Array) -> tuple[Array, Array]:
    """A and N of the tangent part of v."""
    along = adjoint_times(x, v)
    return skew_part(along), v - matmul(x, along)


def generator(a: Array, r: Array) -> Array:
    """The skew 2k×2k matrix K with [X B]·K[:, :k] = X·A + N, where N = B·R for a basis B."""
    return jnp.block([[a, -adjoint(r)], [r, jnp.zeros_like(r)]])


def combine(x: Array, basis: Array, m: Array) -> Array:
    """[X B]·M[:, :k] for a 2k×2k matrix M."""
    k = x.shape[-1]
    return matmul(x, m[..., :k, :k]) + matmul(basis, m[..., k:, :k])
