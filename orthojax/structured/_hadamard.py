"""The Walsh-Hadamard transform, widened to every length by Hartley's."""

from __future__ import annotations

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Inexact

from orthojax._backend import thresholds
from orthojax._core.arguments import Operand
from orthojax._core.axis import along_axis, checked_vectors
from orthojax._core.dtypes import as_complex
from orthojax._core.nan import spread_nan, taint
from orthojax._dense.modes import kronecker_product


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
