"""One Givens rotation: finding, applying and storing it."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.dtypes import common_dtype
from orthojax._core.entries import rescaled
from orthojax._core.kernel import kernel
from orthojax._core.nan import nan_unless
from orthojax._core.scalars import is_zero, phase, power_of_two, reciprocal
from orthojax._dense.jacobi import jacobi_rotation


class Rotation(NamedTuple):
    """A plane rotation, given by its cosine `c` and its sine `s`."""

    c: Float[Array, "*batch"]
    s: Float[Array, "*batch"]


class Coefficients(NamedTuple):
    """The result of `coefficients`: a cosine `c`, a sine `s`, and the vector's length `r`."""

    c: Float[Array, "*batch"]
    s: Float[Array, "*batch"]
    r: Float[Array, "*batch"]


def coefficients(a: Operand, b: Operand, /) -> Coefficients:
    """Find `(c, s, r)` with `[[c, s], [−s, c]] @ (a, b) = (r, 0)` and `r ≥ 0`.

    If `a` and `b` are both zero, the result is `(1, 0, 0)`.

    Shapes: `a` (...), `b` (...) → `c` (...), `s` (...), `r` (...).

    Examples:
        >>> print(jnp.stack(oj.givens.coefficients(3, 4)).round(3))
        [0.6 0.8 5. ]
    """
    return _coefficients(*arguments.numbers("givens.coefficients", a=a, b=b))


def jacobi(app: Operand, apq: Operand, aqq: Operand, /) -> Rotation:
    """Find the smallest rotation G that makes `G @ [[app, apq], [apq, aqq]] @ Gᵀ` diagonal.

    Shapes: `app` (...), `apq` (...), `aqq` (...) → `c` (...), `s` (...).

    Examples:
        >>> print(jnp.stack(oj.givens.jacobi(2, 1, 2)).round(3))
        [0.707 0.707]
    """
    return _jacobi(*arguments.numbers("givens.jacobi", app=app, apq=apq, aqq=aqq))


def apply(
    m: Operand, i: Operand, j: Operand, c: Operand, s: Operand, /
) -> Float[Array, "*batch n k"]:
    """Rotate two rows of `m`: replace `(mᵢ, mⱼ)` by `(c·mᵢ + s·mⱼ, c·mⱼ − s·mᵢ)`.

    A row index that is repeated or out of range raises `ValueError`. If the indices are traced, it
    gives NaN instead.

    Shapes: `m` (..., n, k), `c` (...), `s` (...) → (..., n, k).

    Args:
        m: Matrices of shape `(..., n, k)`.
        i: A row index, or a list of p indices to rotate p disjoint pairs at once.
        j: The index of the other row in each pair.
        c: The cosines, of shape `(...)`, or `(..., p)` if `i` and `j` are lists.
        s: The sines, of the same shape.

    Examples:
        >>> print(oj.givens.apply([[3], [7], [4]], 0, 2, 0.6, 0.8).T.round(3) + 0)
        [[5. 7. 0.]]
    """
    name = "givens.apply"
    m, (c, s) = arguments.matrices(name, "m", m, real=True), arguments.numbers(name, c=c, s=s)
    first, second = arguments.integers(name, "i", i), arguments.integers(name, "j", j)
    if first.ndim > 1 or first.shape != second.shape:
        raise ValueError(
            f"{name} needs two rows or two lists of equal length, "
            f"but `i` has shape {first.shape} and `j` has {second.shape}."
        )
    if not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((i, j))):
        n, rows = m.shape[-2], np.ravel(np.array([i, j])).tolist()
        with arguments.comparing_sizes(name, "m", m):
            distinct = {row % n for row in rows if -n <= row < n}
        if len(distinct) < len(rows):
            raise ValueError(
                f"{name} needs `i` and `j` to be distinct rows of {n}, but got {rows}."
            )
    if first.ndim == 0:
        c, s = c[..., None], s[..., None]
    c, s = (arguments.vectors(name, k, x, length=first.size) for k, x in {"c": c, "s": s}.items())
    arguments.batches(name, m=m.shape[:-2], c=c.shape[:-1], s=s.shape[:-1])
    return _apply(m, c, s, first, second)


def encode(c: Operand, s: Operand, /) -> Float[Array, "*batch"]:
    """Store a rotation in one number, up to a common sign of `c` and `s` (Stewart, 1976).

    The code is `sign(c)·s/2` if `|s| < |c|`, 1 if `c` is zero, and `2·sign(s)/c` otherwise. If `c`
    is so small that this quotient would overflow, it is treated as zero. The code is a stored
    format.

    Shapes: `c` (...), `s` (...) → (...).

    Examples:
        >>> print(oj.givens.encode([0.8, 0.6, 0], [0.6, 0.8, 1]).round(3))
        [0.3   3.333 1.   ]
    """
    c, s = arguments.numbers("givens.encode", c=c, s=s)
    return _encode(c, s, least=4 / float(jnp.finfo(common_dtype(c, s)).max))


def decode(z: Operand, /) -> Rotation:
    """Recover the rotation that `encode` stored as the number `z`.

    Of `c` and `s`, the one of larger magnitude is positive. `encode` never gives a number with
    `1/2 < |z| < 2` other than 1, so such a number gives NaN.

    Shapes: `z` (...) → `c` (...), `s` (...).

    Examples:
        >>> print(jnp.stack(oj.givens.decode(0.3)).round(3))
        [0.8 0.6]
    """
    return _decode(*arguments.numbers("givens.decode", z=z))


@kernel("(),()")
def _coefficients(a: Array, b: Array) -> Coefficients:
    unit = power_of_two(jnp.maximum(jnp.abs(a), jnp.abs(b)))
    zero = is_zero(a) & is_zero(b)
    a, b = jnp.where(zero, 1, a * unit), jnp.where(zero, 0, b * unit)
    r = jnp.sqrt(a * a + b * b)
    return Coefficients(a / r, b / r, jnp.where(zero, 0, r / unit))


@kernel("(),(),()")
def _jacobi(app: Array, apq: Array, aqq: Array) -> Rotation:
    gap, apq = rescaled([0.5 * app - 0.5 * aqq, apq])
    return Rotation(*jacobi_rotation(gap, apq, -gap))


@kernel("(n,k),(p),(p),int,int")
def _apply(m: Array, c: Array, s: Array, i: Array, j: Array) -> Array:
    n = m.shape[-2]
    if not (m.size and i.size):
        return m
    rows = jnp.stack([i.ravel().astype(jnp.int32), j.ravel().astype(jnp.int32)])
    uses = jnp.zeros(n, jnp.int32).at[rows.ravel()].add(1, mode="drop")
    x, y = m[..., rows[0], :], m[..., rows[1], :]
    c, s = c[..., None], s[..., None]
    # Rows that repeat give NaN below, whichever of them is written last.
    turned = jnp.concatenate([c * x + s * y, c * y - s * x], axis=-2)
    m = m.at[..., rows.ravel(), :].set(turned, unique_indices=True)
    return m * nan_unless((uses > 0).sum() == rows.size, m)


@kernel("(),()")
def _encode(c: Array, s: Array, *, least: float) -> Array:
    upright = jnp.abs(c) < least
    steep = jnp.where(upright, 1, 2 * phase(s) * reciprocal(c, ~upright & (abs(s) >= abs(c))))
    return jnp.where(abs(s) < abs(c), phase(c) * s / 2, steep)


@kernel("()")
def _decode(z: Array) -> Rotation:
    flat, steep = jnp.abs(z) < 1, jnp.abs(z) > 1
    small = jnp.where(flat, 2 * z, 2 * reciprocal(z, steep))
    small *= nan_unless((jnp.abs(small) <= 1) & (z != -1), z)
    large = jnp.sqrt(1 - small * small)
    return Rotation(jnp.where(flat, large, small), jnp.where(flat, small, large))
