"""The Fisher distribution on rotations.

With the proper SVD F = U·diag(s)·Vᵀ and R = U·Q·Vᵀ, the quaternion q of Q has the Bingham density
exp(−Σ λᵢqᵢ²), for λ = 2·(s₂ + s₃, s₁ + s₃, s₁ + s₂, 0).
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from orthojax._backend.hints import materialize
from orthojax._closed.polar import determinant
from orthojax._closed.rotations import quat_to_matrix
from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.dtypes import as_complex, common_dtype, working_dtype
from orthojax._core.entries import Vector, dot, join, split
from orthojax._core.kernel import kernel
from orthojax._core.linear import variation
from orthojax._core.nan import nan_unless
from orthojax._core.random import (
    counters,
    first_accepted,
    over_batch,
    seed_of,
    uniforms,
    without_derivative,
)
from orthojax._core.scalars import phase
from orthojax._decompose.svd import svd
from orthojax._dense.parts import entry_indices
from orthojax._dense.products import adjoint_times, matmul

# At least 0.44 of the proposals are accepted.
LIMIT = 64


def fisher(
    key: ArrayLike, f: Operand, shape: Sequence[int] | None = None
) -> Float[Array, "*shape 3 3"]:
    """Draw rotation matrices from the matrix Fisher distribution, with density ∝ `exp(tr(FᵀR))`.

    The mode is `nearest_orthogonal(f, special=True)`. The samples are exact. They come from
    rejection sampling, so differentiating them with respect to `f` raises `TypeError`. The values
    drawn for a given key may change between releases.

    Shapes: `key` (), `f` (..., 3, 3) → (..., 3, 3).

    Args:
        key: One JAX random key.
        f: Real 3×3 matrices, whose batch axes broadcast to `shape`. Zero gives the uniform
            distribution.
        shape: The batch shape of the result. The default is that of `f`.

    Examples:
        >>> r = oj.so3.fisher(jax.random.key(0), 10 * jnp.eye(3), (10_000,))
        >>> print(jnp.diag(r.mean(0)).round(2))
        [0.95 0.95 0.95]
    """
    f = _matrices("so3.fisher", "f", f)
    shape = arguments.sample_shape("so3.fisher", shape, "f", f.shape[:-2])
    return _fisher(
        arguments.key("so3.fisher", key), without_derivative("so3.fisher", "f", f), shape
    )


def fisher_log_density(r: Operand, f: Operand, /) -> Float[Array, "*batch"]:
    """Compute the log density of `fisher` at the rotation `r`.

    It is `tr(FᵀR) − log c(F)`, where c normalizes the density with respect to the uniform
    probability measure. `r` is used as given, without projection.

    The derivatives with respect to `f` exist everywhere, including at zero and at repeated singular
    values. The gradient is `r` minus the mean of the distribution.

    Shapes: `r` (..., 3, 3), `f` (..., 3, 3) → (...).

    Examples:
        >>> print(f"{oj.so3.fisher_log_density(jnp.eye(3), jnp.eye(3)):.3f}")
        2.373
    """
    name = "so3.fisher_log_density"
    r, f = _matrices(name, "r", r), _matrices(name, "f", f)
    arguments.batches(name, r=r.shape[:-2], f=f.shape[:-2])
    return _log_density(r, f)


def _matrices(function: str, name: str, value: Operand) -> Array:
    x = arguments.matrices(function, name, value, real=True)
    if x.shape[-2:] != (3, 3):
        raise ValueError(
            f"{function} needs the shape (..., 3, 3), but `{name}` has shape {x.shape}."
        )
    return x


@kernel("(3,3)")
def _proper_svd(f: Array) -> tuple[Array, Array, Array]:
    """Rotations U and Vᵀ, and the first three λ. The sign of the determinant goes to s₃."""
    u, s, vh = svd(f)
    left, right = (phase(determinant(split(x))) for x in (u, vh))
    (row, column), (s1, s2, s3) = entry_indices(f), jnp.unstack(s, axis=-1)
    s3 *= left * right
    u = jnp.where(column == 2, u * left[..., None, None], u)
    vh = jnp.where(row == 2, vh * right[..., None, None], vh)
    return u, 2 * jnp.maximum(jnp.stack([s2 + s3, s1 + s3, s1 + s2], -1), 0), vh


@functools.partial(jax.jit, static_argnums=2)
def _fisher(key: Array, f: Array, shape: tuple[int, ...]) -> Array:
    dtype = common_dtype(f)
    u, rates, vh = _proper_svd(f.astype(working_dtype(dtype)))
    u, numbers, vh = over_batch([u, _with_width(rates), vh], f.shape[:-2], shape)
    return _sample(u, numbers, vh, seed_of(key)).astype(dtype)


@kernel("(3)", propagates_nan=True)
def _with_width(rates: Array) -> Array:
    """The λ, and the proposal's b. Any b in (0, 4] is exact, and the best has Σ 1/(b + 2λ) = 1."""
    b = jnp.ones_like(rates[..., :1])
    for _ in range(5):
        terms = jnp.concatenate([1 / b, 1 / (b + 2 * rates)], -1)
        excess = terms.sum(-1, keepdims=True) - 1
        b = jnp.minimum(b + excess / (terms**2).sum(-1, keepdims=True), 4)
    return jnp.concatenate([rates, b], -1)


def _proposal(attempt: Array, *operands: Array) -> tuple[Vector, Array]:
    """A quaternion of any length, and whether it is accepted (Kent, Ganeiber and Mardia, 2018).

    It is Gaussian with the inverse variances 1 + 2λ/b.
    """
    *rates, b, first, second, item = operands
    entry = 4 * attempt.astype(jnp.uint32)
    *pairs, (u, _) = (uniforms((first, second), item, entry + i, b.dtype) for i in range(3))
    noise = []
    for radius, angle in pairs:
        radius, sine = jnp.sqrt(-jnp.log(radius)), jnp.sin(2 * math.pi * (angle - 0.5))
        noise += [radius * sine, radius * jnp.cos(2 * math.pi * (angle - 0.5))]
    q = [x * lax.rsqrt(1 + 2 * rate / b) for x, rate in zip(noise, rates, strict=False)] + noise[3:]
    q = materialize(q)
    t = dot(rates, [x * x for x in q[:3]]) / dot(q, q)
    return q, u < jnp.exp((4 - b) / 2 - t) * ((b + 2 * t) / 4) ** 2


@kernel("(3,3),(4),(3,3),int", propagates_nan=True)
def _sample(u: Array, numbers: Array, vh: Array, seed: Array) -> Array:
    operands = [*jnp.unstack(numbers, axis=-1), *counters(seed, u.shape[:-2])]
    attempt = first_accepted(lambda *xs: _proposal(*xs)[1], operands, limit=LIMIT, stride=8)
    q = [x * nan_unless(attempt < LIMIT, x) for x in _proposal(attempt, *operands)[0]]
    return matmul(matmul(u, join(quat_to_matrix(materialize(q)))), vh)


@jax.jit
def _log_density(r: Array, f: Array) -> Array:
    dtype = common_dtype(r, f)
    r, f = (x.astype(working_dtype(dtype)) for x in (r, f))
    return _difference(r, f, _log_normalizer(f)).astype(dtype)


@kernel("(3,3),(3,3),()")
def _difference(r: Array, f: Array, normalizer: Array) -> Array:
    return jnp.sum(r * f, (-2, -1)) - normalizer


@functools.cache
def _contour(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes z and weights w for which Σ Im(w·g(z)) is the inverse Laplace transform of g at 1.

    This is the upper half of Talbot's contour, as Trefethen, Weideman and Schmelzer (2006) tune it.
    """
    angle = (np.arange(points // 2) + 0.5) * 2 * np.pi / points
    cotangent = 1 / np.tan(0.6407 * angle)
    z = points * (-0.6122 + 0.5017 * angle * cotangent + 0.2645j * angle)
    slope = 0.5017 * (cotangent - 0.6407 * angle * (1 + cotangent**2)) + 0.2645j
    return z, 2 * np.exp(z) * slope


@kernel("(3,3)")
def _log_normalizer(f: Array) -> Array:
    """The mean of exp(−qᵀAq) over unit quaternions is the inverse transform of det(z + A)^(−1/2).

    A is linear in F. It is taken in the basis of the SVD, which is held fixed, so A is diagonal but
    for its derivatives. Those then hold at ties too.
    """
    u, rates, vh = _proper_svd(lax.stop_gradient(f))
    (a, b, c), (d, e, g), (h, i, j) = split(adjoint_times(u, matmul(variation(f), vh.mT)))
    x, y, z = jnp.unstack(rates, axis=-1)
    lower = [
        [x + 2 * (e + j)],
        [-b - d, y + 2 * (a + j)],
        [-c - h, -g - i, z + 2 * (a + e)],
        [g - i, h - c, b - d, jnp.zeros_like(x)],
    ]
    kind = as_complex(x).dtype
    nodes, weights = (
        table.astype(kind).reshape(-1, *[1] * x.ndim)
        for table in _contour(18 if kind == "complex64" else 30)
    )
    rows = [[as_complex(entry)[None] for entry in row] for row in lower]
    sizes, terms = [1 + x, 1 + y, 1 + z, jnp.ones_like(x)], weights
    # Each pivot of an elimination lies in the upper half plane, so its principal root is the one.
    for size in sizes:
        pivot, rows = nodes + rows[0][0], rows[1:]
        terms = terms / jnp.sqrt(pivot / as_complex(size)[None])
        rows = [
            [entry - row[0] * other[0] / pivot for entry, other in zip(row[1:], rows, strict=False)]
            for row in rows
        ]
    trace = (x + y + z) / 4 + a + e + j
    return trace + jnp.log(terms.imag.sum(0)) - sum(map(jnp.log, sizes)) / 2
