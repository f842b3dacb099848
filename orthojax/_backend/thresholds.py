"""Every size and platform threshold, with its reason. Timings are from CPUs, in float32.

Those of accelerators come from counts of launches, and from the sizes up to which jaxlib has a
batched routine.
"""

import math

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

# Real matrices up to this size have formulas on their entries.
CLOSED_FORM = 3

# Up to this length a row fills at most one vector register, and a library call costs more than the
# arithmetic on a matrix of such rows.
SMALL_SIDE = 16

# A device orthogonalizes at most this many bytes of updates at once. That is enough work to fill a
# GPU, and bounds the temporaries of a deep model.
STACK_BYTES = 128 * 2**20

# From this many draws, a CPU gathers those that a rejection loop has yet to accept.
GATHERED_DRAWS = 4096

# For fewer small matrices than this, a library call for each is about as fast as our own method,
# and compiles much sooner.
FEW_MATRICES = 8

# XLA's batched product has a fixed cost per matrix, which makes it up to 100 times slower than
# a sum of outer products on tiny matrices. Such sums also fuse with their neighbours, which saves
# an accelerator launches. They have at most this many terms, or on a CPU `SMALL_SIDE` if a side of
# the result is that small.
UNROLLED_TERMS = 8

# The error of a sum of n equal terms grows as n/3 roundings, and the orthogonality bound as 2√n.
# Beyond this many terms, a Gram matrix gets its diagonal from a reduction. Beyond twice as many,
# a thin product takes its sums in parts.
LONG_SUM = 96

# A reduction over at most this many entries does not vectorize, while a chain of slices does.
UNROLLED_REDUCTION = 9

# From the work of two matrices of this size, a CPU multiplies complex matrices sooner as four real
# products, unless a side is shorter than `SMALL_SIDE`.
SPLIT_COMPLEX = 40

# Up to here an inverse takes one pivot a step, on accelerators too.
UNROLLED_INVERSE = 4

# Up to here a CPU does so too, in a loop.
SINGLE_PIVOTS = 8

# An elimination passes over the matrix once a block, so blocks grow beyond this size. They never
# exceed it, which keeps the recursion, and so the program, short.
LARGEST_BLOCK = 128

# Real samples, exponentials and Cayley transforms come from quaternions or an angle up to here.
# That also spares the Cayley transform its rescue at large norms, which takes 100 times as long.
BY_QUATERNIONS = 4

# Jacobi rounds on single entries beat a library call per matrix, but their program grows as n².
JACOBI = 4

# Rounds on whole arrays pass over the batch about 5n times. For real matrices they win up to here.
BATCH_JACOBI = 8

# From this many matrices they save enough to repay their compilation. Longer batches are taken in
# parts of about this length, which stay in the cache.
MANY_MATRICES = 256

# A loop over columns passes over the matrix once a column. LAPACK's QR wins once the matrix has
# more entries than a square of this size.
HOUSEHOLDER_QR = 12

# From `SMALL_SIDE` to this size, LAPACK multiplies complex reflections sooner than products do.
COMPLEX_REFLECTIONS = 256

# LAPACK's eigenvectors and singular vectors come close to the orthogonality bound up to this size,
# and so get a polish. Beyond, the bound grows faster than their usual error.
POLISHED_VECTORS = 64

# From this size in float32, LAPACK gives an ill-conditioned polar factor sooner than products do
# on a CPU without AVX-512. Accelerators stay with products.
POLAR_BY_LAPACK = 160

# From this many matrices, a CPU tunes the polar iteration to the typical one and gathers the worst.
GATHERED_MATRICES = 128

# From this ratio of the long side to the short, `approximate_polar` takes less arithmetic with
# steps on the Gram matrix alone.
GRAM_QUINTICS = 2

# From this ratio the exact polar factor does so too, if the matrix is well conditioned.
GRAM_STEPS = 4

# From this many columns, the Frobenius norm of a retraction's error is so far above its spectral
# norm that four probes often spare a step.
PROBED_COLUMNS = 128

# From this ratio of their length to their number, the reflections of a staircase act all at once.
TALL_STAIRCASE = 4

# Sylvester's matrix acts as dense factors of at most 2 to this power. Larger ones cost more in
# arithmetic than they save in passes.
HADAMARD_BITS = 6

# Up to this length Hartley's matrix acts as a dense factor of under 1 MB; beyond, as an FFT.
DENSE_HARTLEY = 255

# On a GPU, jaxlib's SVD takes a whole batch at once only if no side is longer than this.
BATCHED_SVD = 32

# cuSOLVER's batched Jacobi routines are reported to take about 1024 + (n + 1)² numbers of workspace
# for each matrix, and count them in 32 bits. jaxlib does not split a batch that would overflow.
SOLVER_BATCH = 2**17

# jaxlib's QR loops over a batch smaller than the longer side over this size.
BATCHED_QR = 128

# Before this release, two batched LAPACK calls in one program can deadlock on CPU.
LAPACK_DEADLOCKS = jax.__version_info__ < (0, 11, 1)


def has_closed_form(shape: tuple[int, ...], dtype: DTypeLike) -> bool:
    """Whether matrices of this kind are computed by formula: real 2×2 and 3×3 ones."""
    small = shape[-2] == shape[-1] and 2 <= shape[-1] <= CLOSED_FORM
    return small and not jnp.issubdtype(dtype, jnp.complexfloating)


def may_take_svd(shape: tuple[int, ...], dtype: DTypeLike, differentiated: bool = False) -> bool:
    """Whether a CPU may find the polar factor of such tall matrices sooner by the SVD.

    A derivative reuses the singular vectors, so the SVD then serves more shapes.
    """
    rows, columns = shape[-2:]
    if not (rows < 2 * columns if differentiated else rows == columns):
        return False
    # Products slow down with the size of a number, and LAPACK's routine much less.
    if jnp.issubdtype(dtype, jnp.complexfloating):
        return columns > SMALL_SIDE
    if jnp.dtype(dtype).itemsize > 4:
        return 2 * columns >= POLAR_BY_LAPACK
    # Once a matrix outgrows the cache, products gain on LAPACK again.
    return columns >= POLAR_BY_LAPACK and (differentiated or columns < 3 * POLAR_BY_LAPACK)


def is_very_tall(rows: int, columns: int) -> bool:
    """Whether Newton-Schulz steps on such matrices are faster on their Gram matrix."""
    return rows >= GRAM_STEPS * columns and rows > SMALL_SIDE


def unrolls_product(rows: int, terms: int, columns: int) -> bool:
    """Whether a product is written as a sum of `terms` outer products."""
    if any(map(jax.export.is_symbolic_dim, (rows, terms, columns))):
        return False
    thin = min(rows, columns) <= SMALL_SIDE
    return 0 < terms <= (SMALL_SIDE if thin else UNROLLED_TERMS)


def splits_complex(*sizes: int) -> bool:
    """Whether a CPU takes a complex product of these sizes as real ones."""
    wide = all(isinstance(size, int) and size >= SMALL_SIDE for size in sizes)
    return wide and math.prod(sizes) >= SPLIT_COMPLEX**3


def partial_sums(rows: int, terms: int, columns: int) -> int:
    """In how many parts a product adds its terms. A part has about 4√terms of them."""
    if not all(isinstance(size, int) for size in (rows, terms, columns)):
        return 1
    if terms <= 2 * LONG_SUM or terms < 3 * max(rows, columns):
        return 1
    # The partial results must not outgrow the operands. A divisor spares a padded copy.
    wanted = min(math.ceil(math.sqrt(terms) / 4), terms // max(rows, columns, 1))
    return next((count for count in range(wanted, 2 * wanted) if terms % count == 0), wanted)


def unrolls_reduction(length: int) -> bool:
    """Whether a sum or a maximum is written as a chain of slices."""
    return not jax.export.is_symbolic_dim(length) and 0 < length <= UNROLLED_REDUCTION


def elimination_block(n: int, batch: float) -> int:
    """The pivot block for n×n. Each step passes over the matrix, and the last is padded."""
    if n <= (SMALL_SIDE if batch < FEW_MATRICES else SINGLE_PIVOTS):
        return 1
    if n <= LARGEST_BLOCK:
        return 4 if n <= SMALL_SIDE else 8
    steps = max(4, -(-n // LARGEST_BLOCK))
    return min((8 * -(-n // (8 * count)) for count in (steps, steps + 1)), key=lambda b: -n % b)


def reflection_panel(count: int, n: int) -> int:
    """How many of `count` reflections act at once. Four panels balance inverses against passes."""
    return min(count, n, UNROLLED_INVERSE * -(-count // (4 * UNROLLED_INVERSE)))
