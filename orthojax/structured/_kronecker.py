"""Kronecker products of square factors, and the Walsh-Hadamard transform, which is one."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Inexact

from orthojax._backend import thresholds
from orthojax._backend.platform import by_platform
from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.dtypes import as_complex
from orthojax._core.kernel import along_axis, checked_vectors
from orthojax._core.nan import spread_nan, taint
from orthojax._dense import parts

_NAME = "structured.kronecker"


def kronecker(
    factors: Sequence[Operand], x: Operand, /, *, axis: int = -1, adjoint: bool = False
) -> Inexact[Array, "*shape"]:
    """Multiply the vectors along `axis` by the Kronecker product `factors[0] ⊗ factors[1] ⊗ …`.

    The order of the entries is that of `jnp.kron`. For factors of sizes mᵢ, each vector takes n·Σ
    mᵢ multiplications.

    Shapes: `factors` each (mᵢ, mᵢ), `x` (..., n) → (..., n), with n along `axis`.

    Args:
        factors: Square matrices, whose sizes multiply to n.
        x: An array with length n along `axis`.
        axis: The axis of the vectors.
        adjoint: Multiply by the conjugate transpose, which undoes an orthogonal operator.

    Examples:
        >>> swap = jnp.array([[0, 1], [1, 0]])
        >>> print(oj.structured.kronecker([swap, jnp.eye(2)], [1, 2, 3, 4]))
        [3. 4. 1. 2.]
    """
    if not isinstance(factors, list | tuple):
        shape = arguments.array(_NAME, "factors", factors).shape
        if len(shape) != 3:
            raise ValueError(
                f"{_NAME} needs a list of matrices, but `factors` is one array of shape {shape}. "
                "For a single factor write [factor]."
            )
    matrices = [arguments.square(_NAME, "factors", factor) for factor in factors]
    x, axis = checked_vectors(_NAME, x, axis)
    shapes, n = [factor.shape for factor in matrices], x.shape[axis]
    if any(len(shape) > 2 for shape in shapes):
        raise ValueError(
            f"{_NAME} needs single matrices, but `factors` have shapes {shapes}. "
            "For a batch, use vmap."
        )
    if (size := math.prod(shape[0] for shape in shapes)) != n:
        first = max((d for d in range(1, math.isqrt(n) + 1) if n % d == 0), default=1)
        raise ValueError(
            f"{_NAME} needs `factors` whose sizes multiply to {n}, such as {first} and "
            f"{n // first}, or `x` of length {size} along axis {axis}. But they have shapes "
            f"{shapes}, and `x` has {x.shape}."
        )
    adjoint = arguments.flag(_NAME, "adjoint", adjoint)
    return along_axis(_kronecker, matrices, x, axis=axis, adjoint=adjoint)


def _kronecker(x: Array, *factors: Array, adjoint: bool) -> Array:
    y = kronecker_product([parts.adjoint(f) if adjoint else f for f in factors], x, trained=True)
    # Every entry of x reaches every entry of y, if only as zero times infinity.
    return spread_nan(y, sum(map(taint, factors), taint(y, 0)))


def kronecker_product(factors: Sequence[Array], x: Array, *, trained: bool = False) -> Array:
    """The vectors x times I ⊗ factors[0] ⊗ factors[1] ⊗ …, with I as large as it takes.

    `trained` says that the factors are likely to be differentiated.
    """
    batch, n, after = x.shape[:-1], x.shape[-1], 1
    for factor in reversed(factors):
        size = len(factor)
        x = x.reshape(*batch, n // (size * after), size, after)
        on_cpu = _broadcast if trained and size <= after else _shared
        x, after = by_platform(factor, x, cpu=on_cpu, accelerator=_shared), after * size
    return x.reshape(*batch, n)


def _shared(factor: Array, x: Array) -> Array:
    return jnp.einsum("ij,...jk->...ik", factor, x, precision="highest")


def _broadcast(factor: Array, x: Array) -> Array:
    """For a shared factor, a CPU's gradient makes four transposed copies, in twice the time."""
    each = jnp.broadcast_to(factor, (*x.shape[:-2], *factor.shape))
    return jnp.matmul(each, x, precision="highest")


def hadamard(x: Operand, /, *, axis: int = -1) -> Inexact[Array, "*shape"]:
    """Apply a normalized Hadamard transform along `axis`, generalized to any length.

    For a length n = m·2ʲ with m odd, the matrix is `C ⊗ H/√n`. Here H is Sylvester's Hadamard
    matrix of order 2ʲ, and `C[p, q] = cos(2πpq/m) + sin(2πpq/m)` is the Hartley matrix. So the
    result is a true Hadamard transform only if n is a power of two.

    For every n the matrix is orthogonal, symmetric and its own inverse, and no entry exceeds
    √(2/n). It is a stored format. Each vector takes O(n log n) operations, and nothing is stored
    for the gradient.

    Shapes: `x` (..., n) → (..., n), with n along `axis`.

    Examples:
        >>> print(oj.structured.hadamard([1, 2, 3, 4]))
        [ 5. -1. -2.  0.]
    """
    x, axis = checked_vectors("structured.hadamard", x, axis)
    return along_axis(_hadamard, [], x, axis=axis)


# As formulas under a checkpoint, not even the factors are stored for the gradient.
@functools.partial(jax.checkpoint, prevent_cse=False)
def _hadamard(x: Array) -> Array:
    n = x.shape[-1]
    bits = (n & -n).bit_length() - 1
    odd, count = n >> bits, -(-bits // thresholds.HADAMARD_BITS)
    sizes = [(1, (bits + i) // count) for i in range(count)]
    if odd > thresholds.DENSE_HARTLEY:
        x = _by_fft(x.reshape(*x.shape[:-1], odd, 1 << bits).mT).mT.reshape(x.shape)
    elif sizes and odd << sizes[0][1] <= 2 << thresholds.HADAMARD_BITS:
        sizes[0] = (odd, sizes[0][1])
    else:
        sizes.insert(0, (odd, 0))
    factors = [_factor(*size, x.real.dtype) for size in sizes]
    if factors:
        factors[0] /= math.sqrt(n)
    y = kronecker_product([factor.astype(x.dtype) for factor in factors], x)
    y = y if factors else y / math.sqrt(n)
    # Every entry of x reaches every entry of y, so it only remains to turn infinities into NaN.
    return spread_nan(y, taint(y, 0))


def _factor(odd: int, bits: int, dtype: jnp.dtype) -> Array:
    """Hartley's matrix of order `odd` ⊗ Sylvester's of order 2 to the `bits`."""
    row, column = (lax.broadcasted_iota(jnp.int32, (odd << bits,) * 2, axis) for axis in (0, 1))
    signs = (1 - 2 * (lax.population_count(row & column & (1 << bits) - 1) & 1)).astype(dtype)
    # cos θ + sin θ = √2·sin(θ + π/4). Whole numbers fold that angle into ±π/2 without rounding.
    eighths = (8 * (row >> bits) * (column >> bits) + 3 * odd) % (8 * odd)
    folded = (jnp.abs(eighths - 4 * odd) - 2 * odd).astype(dtype) * (-math.pi / (4 * odd))
    return signs if odd == 1 else signs * math.sqrt(2) * jnp.sin(folded)


def _by_fft(x: Array) -> Array:
    """Hartley's transform of real numbers is the real part of Fourier's less the imaginary."""
    if jnp.iscomplexobj(x):
        return lax.complex(_by_fft(x.real), _by_fft(x.imag))
    spectrum = jnp.fft.fft(as_complex(x))
    return spectrum.real - spectrum.imag
