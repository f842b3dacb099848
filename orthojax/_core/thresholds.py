"""Every size and platform threshold, with its reason. Timings are from CPUs, in float32.

Those of accelerators come from counts of launches, and from the sizes up to which jaxlib has a
batched routine.
"""

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

# Real matrices up to this size have formulas on their entries.
CLOSED_FORM = 3

# XLA's batched product has a fixed cost per matrix, which makes it up to 100 times slower than
# a sum of outer products on tiny matrices. Such sums also fuse with their neighbours.
UNROLLED_TERMS = 8
UNROLLED_THIN_TERMS = 16

# On an accelerator such a sum saves launches only up to this many terms.
FUSED_TERMS = 4

# A reduction over a shorter axis than this does not vectorize, while a chain of slices does.
UNROLLED_REDUCTION = 8

# Up to here an inverse is unrolled; above, a loop over blocks keeps the program small.
UNROLLED_INVERSE = 4

# An elimination passes over the matrix once a block, so blocks grow beyond these sizes.
SMALL_BLOCKS = 16
MIDDLE_BLOCKS = 64

# Real samples come from an angle, a quaternion or a pair of them; there is no formula beyond.
SAMPLED_BY_FORMULA = 4

# Pivoted elimination passes over the whole matrix n times, so LU wins beyond this size.
PIVOTED_ELIMINATION = 32

# Pivots can double at each step. Up to this size even that cannot turn a determinant's sign.
SIGN_BY_ELIMINATION = 16

# Jacobi rounds on single entries beat a library call per matrix, but their program grows as n².
JACOBI = 4

# A loop over columns passes over the matrix once a column; LAPACK's QR wins beyond this many.
HOUSEHOLDER_QR = 32

# Up to this many columns, a polar factor and an eigendecomposition cost less than LAPACK's SVD.
SVD_BY_POLAR = 16

# LAPACK's eigenvectors and singular vectors come close to the orthogonality bound up to this size,
# and so get a polish. Beyond, the bound grows faster than their error.
POLISHED_VECTORS = 64

# From this size a CPU's SVD gives an ill-conditioned polar factor and its derivative sooner than
# products do. Accelerators stay with products.
POLAR_BY_LAPACK = 192

# From this length, skipping the zeros of a staircase of reflections repays unrolling its panels.
STAIRCASE = 64

# On a GPU, jaxlib's SVD takes a whole batch at once only if no side is longer than this.
BATCHED_SVD = 32

# Its QR loops over a batch smaller than the longer side over this size.
BATCHED_QR = 128

# Before this release, two batched LAPACK calls in one program can deadlock on CPU.
LAPACK_DEADLOCKS = jax.__version_info__ < (0, 11, 1)

# Before this one, a batched product whose left factor is transposed is up to ten times slower on
# CPU than a plain one.
SLOW_TRANSPOSED_PRODUCTS = jax.__version_info__ < (0, 12, 1)

# Before this one, large unrolled products fuse badly on CPU.
_SLOW_UNROLLED_PRODUCTS = jax.__version_info__ < (0, 12, 1)


def has_closed_form(shape: tuple[int, ...], dtype: DTypeLike) -> bool:
    """Whether matrices of this kind are computed by formula: real 2×2 and 3×3 ones."""
    small = shape[-2] == shape[-1] and 2 <= shape[-1] <= CLOSED_FORM
    return small and not jnp.issubdtype(dtype, jnp.complexfloating)


def unrolls_product(rows: int, terms: int, columns: int) -> bool:
    """Whether a product is written as a sum of `terms` outer products."""
    if any(map(jax.export.is_symbolic_dim, (rows, terms, columns))):
        return False
    thin = min(rows, columns) <= UNROLLED_TERMS
    if _SLOW_UNROLLED_PRODUCTS and min(rows, columns) > UNROLLED_THIN_TERMS:
        return terms == 1
    return 0 < terms <= (UNROLLED_THIN_TERMS if thin else UNROLLED_TERMS)


def unrolls_reduction(length: int) -> bool:
    """Whether a sum or a maximum is written as a chain of slices."""
    return not jax.export.is_symbolic_dim(length) and 0 < length <= UNROLLED_REDUCTION


def elimination_block(n: int) -> int:
    """The pivot block for n×n: each step passes over the matrix, so there are at most eight."""
    if n <= SMALL_BLOCKS:
        return UNROLLED_INVERSE
    return 8 if n <= MIDDLE_BLOCKS else 8 * -(-n // 32)


def reflection_panel(count: int, n: int) -> int:
    """How many of `count` reflections act at once. Four panels balance inverses against passes."""
    return min(count, n, UNROLLED_INVERSE * -(-count // (4 * UNROLLED_INVERSE)))
