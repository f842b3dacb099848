"""The polar factor at a fixed cost, by the polynomials of Amsel and others (2026).

A step is X ← X·F for a quadratic F in R = XᴴX. The next Gram matrix is F·R·F, so a run of steps
needs only small products, and two with X (Zhang and others, 2026).
A run magnifies the rounding errors of R and of the factors by about as much as it amplifies
small singular values. So the fewer bits the products keep, the shorter the runs are.
"""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Inexact

from orthojax._backend import thresholds
from orthojax._backend.platform import by_platform
from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.dtypes import common_dtype, working_dtype
from orthojax._core.kernel import kernel
from orthojax._core.nan import nan_unless
from orthojax._core.scalars import reciprocal, safe_sqrt, scale, scaled_exactly
from orthojax._dense.parts import entry_indices, mean_eigenvalue
from orthojax._polar.quintics import quintics

DEFAULT_LOWER = 1e-3


def approximate_polar(
    m: Operand, /, *, steps: int = 5, lower: float = DEFAULT_LOWER
) -> Inexact[Array, "*batch n k"]:
    """Approximate `nearest_orthogonal(m)` with a fixed number of matrix products, as Muon does.

    It divides `m` by its Frobenius norm, and applies `steps` odd polynomials of degree 5 to the
    singular values. A singular value of at least `lower·‖m‖_F` ends within δ of 1, and a smaller
    one ends below 1 + δ. With the defaults δ is about 0.14, and the manual's page on GPUs lists it
    for other step counts. There are no loops or branches.

    Unlike the library's other functions, this one computes in the dtype of `m` and at JAX's default
    matmul precision, so that a GPU can use its tensor cores.

    A zero matrix stays zero. However, five steps multiply every small singular value by about 1000,
    including those that are only rounding errors. So a zero singular value can grow to 1e-3 in
    float32. It can grow to about 1 in half precision, or at the default precision of a GPU or a
    TPU.

    Shapes: `m` (..., n, k) → (..., n, k).

    Args:
        m: Matrices of shape `(..., n, k)`: square, tall or wide.
        steps: The number of polynomials. Each takes three matrix products. For a tall or wide `m`,
            some of them are small.
        lower: The smallest singular value that should end near 1, as a fraction of the Frobenius
            norm. It must be in (0, 1].

    Examples:
        >>> print(oj.approximate_polar([[3, 1], [7, 5]], steps=8).round(1))
        [[ 0.8 -0.6]
         [ 0.6  0.8]]
    """
    steps = arguments.count("approximate_polar", "steps", steps)
    if not (isinstance(lower, numbers.Real) and 0 < float(lower) <= 1):
        raise ValueError(
            f"approximate_polar needs `lower` to be a number in (0, 1] (static under jit), "
            f"but got {lower!r}."
        )
    m = arguments.matrices("approximate_polar", "m", m)
    return _approximate_polar(m, steps=steps, lower=float(lower), dtype=common_dtype(m))


@kernel("(n,k)", propagates_nan=True)
def _approximate_polar(m: Array, *, steps: int, lower: float, dtype: jnp.dtype) -> Array:
    return approximate_factor(m, steps, lower, dtype)


def approximate_factor(m: Array, steps: int, lower: float, dtype: DTypeLike) -> Array:
    """`approximate_polar` for checked arrays of a working dtype, with products in `dtype`."""
    if not m.size:
        return m
    # The scaling is exact, and the norm enters through the first factor. One more rounding of the
    # entries would lose small singular values in half precision.
    x = scaled_exactly(m)[0].astype(dtype)
    return _apply_quintics(x, quintics(steps, lower)).astype(m.dtype)


Quintic = tuple[float, float, float]

# For the bits of mantissa that a product keeps, by how much a run may amplify. In bfloat16 that
# joins only the last two of five steps. Joining the first two takes some singular values past 100.
_MOST_GAIN = {0: 0, 7: 8, 10: 20, 23: 40}
_LONGEST_RUN = 3


def _apply_quintics(x: Array, quintics: Sequence[Quintic]) -> Array:
    """The steps of `approximate_polar`, in runs as long as each device's rounding allows."""
    short, long = sorted(x.shape[-2:])
    if long < thresholds.GRAM_QUINTICS * short:
        return _in_runs(x, quintics, bits=0)
    steps, bits = functools.partial(_in_runs, quintics=quintics), jnp.finfo(x.dtype).nmant
    # A GPU rounds the factors of a default product to TF32, and a TPU to bfloat16.
    in_bfloat16 = "BF16" in str(jax.default_matmul_precision.value)
    return by_platform(
        x,
        cpu=functools.partial(steps, bits=bits, precision="highest" if bits > 10 else None),
        gpu=functools.partial(steps, bits=min(bits, 7 if in_bfloat16 else 10)),
        accelerator=functools.partial(steps, bits=7),
    )


def _runs(quintics: Sequence[Quintic], bits: int) -> list[list[Quintic]]:
    """The steps in runs, filled from the end, where they amplify least."""
    runs: list[list[Quintic]] = [[]]
    for quintic in reversed(quintics):
        gain = math.prod(a for a, _, _ in [quintic, *runs[0]])
        if runs[0] and (len(runs[0]) == _LONGEST_RUN or gain > _MOST_GAIN[min(bits, 23)]):
            runs.insert(0, [])
        runs[0].insert(0, quintic)
    return runs


def _in_runs(
    x: Array, quintics: Sequence[Quintic], bits: int, precision: str | None = None
) -> Array:
    """The quintics of x/‖x‖_F, for entries of order 1 and products that keep this many bits."""
    dtype, tall = x.dtype, x.shape[-2] >= x.shape[-1]

    def product(*factors: Array, axes: str = "...ij,...jk->...ik") -> Array:
        """Factors are rounded to x's dtype, and their terms summed in at least float32."""
        a, b = (factor.astype(dtype) for factor in factors)
        sums = working_dtype(dtype)
        return jnp.einsum(axes, a, b, precision=precision, preferred_element_type=sums)

    def quadratic(gram: Array, a: float, b: float, c: float) -> Array:
        # As a square about its vertex, the terms cancel least.
        vertex = -b / (2 * c)
        centred = _plus_identity(gram, -vertex)
        return _plus_identity(c * product(centred, centred), a - c * vertex**2)

    for index, run in enumerate(_runs(quintics, bits)):
        if tall:
            gram = product(x.conj(), x, axes="...ji,...jk->...ik")
        else:
            gram = product(x, x.conj(), axes="...ij,...kj->...ik")
        if index == 0:
            square = mean_eigenvalue(gram) * gram.shape[-1]
            unit = reciprocal(safe_sqrt(square)) * nan_unless(jnp.isfinite(square), square)
            gram = scale(gram, unit**2)
        factors: list[Array] = []
        for quintic in run:
            gram = product(factors[-1], product(gram, factors[-1])) if factors else gram
            factors.append(quadratic(gram, *quintic))
        factor = functools.reduce(product, factors)
        x = product(x, factor) if tall else product(factor, x)
        x = scale(x, unit) if index == 0 else x
    return x.astype(dtype)


def _plus_identity(x: Array, multiple: float) -> Array:
    """x + multiple·I. Written as that sum, the multiple of I would be stored before a loop."""
    row, column = entry_indices(x)
    return jnp.where(row == column, x + multiple, x)
