"""Matrices on which methods are known to fail, and the sizes at which a method changes."""

import functools

import jax
import numpy as np
import scipy.linalg

from orthojax._backend import thresholds
from tests.support.compare import assert_close, bound, wide
from tests.support.matrices import gaussian, orthogonal, pivot_growth, with_spectrum
from tests.support.platforms import on_accelerator_paths

# For each kind of kernel, the thresholds that choose its path.
_PRODUCTS = "UNROLLED_TERMS UNROLLED_REDUCTION SMALL_SIDE"
_INVERSES = "UNROLLED_INVERSE SINGLE_PIVOTS SMALL_SIDE"
CHOICES = {
    "polar": f"CLOSED_FORM {_PRODUCTS} {_INVERSES} POLAR_BY_LAPACK",
    "stragglers": "GATHERED_MATRICES",
    "probes": "PROBED_COLUMNS",
    "large polar": "POLAR_BY_LAPACK",
    "rotation": "CLOSED_FORM JACOBI SMALL_SIDE POLAR_BY_LAPACK",
    "expm": f"CLOSED_FORM BY_QUATERNIONS {_PRODUCTS}",
    "cayley": f"CLOSED_FORM BY_QUATERNIONS {_INVERSES}",
    "large cayley": "LARGEST_BLOCK",
    "logm": "CLOSED_FORM JACOBI",
    "qr": "HOUSEHOLDER_QR",
    "tall qr": "BATCHED_QR",
    "complex": "SPLIT_COMPLEX",
    "gram quintics": "GRAM_QUINTICS",
    "gram steps": "GRAM_STEPS",
    "sums": "LONG_SUM",
    "thin sets": "UNROLLED_TERMS",
    "solver": "SOLVER_BATCH",
    "eigh": "JACOBI POLISHED_VECTORS",
    "svd": "CLOSED_FORM JACOBI BATCHED_SVD POLISHED_VECTORS",
    "frames": "UNROLLED_INVERSE",
    "haar": "BY_QUATERNIONS SMALL_SIDE LONG_SUM",
    "stacks": "STACK_BYTES",
    "few": "FEW_MATRICES",
    "rejection": "GATHERED_DRAWS",
    "many": "MANY_MATRICES",
    "long batch": "JACOBI BATCH_JACOBI",
    "tall haar": "TALL_STAIRCASE",
    "complex haar": "COMPLEX_REFLECTIONS",
    "sylvester": "HADAMARD_BITS",
    "hartley": "DENSE_HARTLEY",
}
# These name the first size of a path, and the others the last.
FIRST_SIZES = (
    "POLAR_BY_LAPACK",
    "TALL_STAIRCASE",
    "GATHERED_DRAWS",
    "PROBED_COLUMNS",
    "GATHERED_MATRICES",
    "FEW_MATRICES",
    "MANY_MATRICES",
    "SPLIT_COMPLEX",
    "GRAM_QUINTICS",
    "GRAM_STEPS",
)


def sizes(kind):
    """The size on either side of each threshold."""
    lasts = [getattr(thresholds, name) - (name in FIRST_SIZES) for name in CHOICES[kind].split()]
    return sorted({last + side for last in lasts for side in (0, 1)})


def structured(rng, n, k, dtype):
    """n×k matrices that real data brings: graded, repetitive, or with a cluster of small values."""
    rank, steep = min(n, k), np.geomspace(1, 1e-6, k)
    groups = np.eye(k)[np.arange(n) % k]
    count = max(rank // 12, min(2, rank - 1))
    clusters = [
        np.r_[np.linspace(1, 0.1, rank - count), depth * rng.uniform(1, 2, count)]
        for depth in (1e-2, 1e-3, 1e-4)
    ]
    return [
        *(gaussian(rng, (n, k), dtype) * grades for grades in (steep, steep[::-1])),
        np.linspace(-3, -1, n)[:, None] ** (np.arange(k) % 12),
        np.c_[np.ones(n), groups[:, 1:]],
        np.tri(n, k),
        *with_spectrum(rng, n, k, clusters, dtype),
    ]


def gallery(rng, n, k, dtype="float32"):
    """Two easy n×k matrices, and then hard ones, all of norm about 1."""
    size, rank = max(n, k), min(n, k)
    sine = 0.01 ** (1 / size)
    kahan = (np.eye(size) - np.sqrt(1 - sine**2) * np.tri(size, k=-1).T) * sine ** np.c_[:size]
    grades = np.geomspace(1, 1e-3, size)
    squares = [
        *(pivot_growth(size, below) for below in (0.03, 0.15, 0.9)),
        # Orthogonal, and with growing pivots too. Many equal entries would be a documented limit.
        *(
            np.linalg.qr(pivot_growth(size, rng.uniform(c, 2 * c, (size, size)))).Q
            for c in (0.1, 0.4)
        ),
        kahan,
        scipy.linalg.hilbert(size),
        gaussian(rng, (size, size), dtype) * grades,
        gaussian(rng, (size, size), dtype) * grades[:, None],
    ]
    steps = np.arange(rank)
    clustered = [1 + 1e-6 * steps, np.where(steps % 2, 1e-2, 1) * (1 + 1e-5 * steps)]
    # Small integers, so that the rank is exact.
    singular = [rng.integers(-2, 3, (n, r)) @ rng.integers(1, 3, (r, k)) for r in (1, rank // 2)]
    easy = [orthogonal(rng, (n, k), dtype), gaussian(rng, (n, k), dtype)]
    m = [*easy, *(x[:n, -k:] for x in squares), *with_spectrum(rng, n, k, clustered, dtype)]
    m = np.array([*m, *structured(rng, n, k, dtype), *singular])
    norms = np.maximum(np.linalg.norm(m, 2, axis=(1, 2), keepdims=True), 1e-3)
    return (m / 2 ** np.round(np.log2(norms))).astype(dtype)


def mixed_and_alone(function, *batches, few=False):
    """The results in mixed batches, and again with each matrix among copies of itself.

    A mixed batch takes the path of its hardest matrix, and copies the cheapest that they can. With
    `few`, small matrices also run in a batch that a CPU finds too short for our own methods.
    """
    count, side, runs = len(batches[0]), max(batches[0].shape[1:]), []
    short, long = sizes("few")
    lengths = [long if side <= 64 else 2]
    lengths += [short] * (few and side <= 17 and not on_accelerator_paths())
    for length in lengths:
        mixed = np.arange(-(-count // length) * length).reshape(-1, length) % count
        alone = np.repeat(np.c_[:count], length, 1)
        for picks, kept in [(mixed, np.s_[:count]), (alone, np.s_[::length])]:
            found = [function(*(x[pick] for x in batches)) for pick in picks]
            runs.append(jax.tree.map(lambda *xs, kept=kept: np.concatenate(xs)[kept], *found))
    return runs


@functools.lru_cache(maxsize=1)
def with_derivatives(function):
    """A compiled map from (x, direction, weights) to the result, its change and the gradient."""

    def all_three(x, direction, weights, *extras):
        result, forward = jax.linearize(lambda x: function(x, *extras), x)
        return result, forward(direction), *jax.linear_transpose(forward, x)(weights)

    return jax.jit(all_three)


def check(
    function,
    reference,
    x,
    condition,
    rng,
    *,
    compared,
    extras=(),
    least_change=0,
    few=False,
    smooth=True,
):
    """Compare values and both modes of differentiation with a reference in float64.

    A result may be off by the orthogonality bound times its `condition`, relative to its size.
    Where that leaves no digits it need only be finite, but at least `compared` matrices must have
    some. A change that one entry of the direction decides can be small by chance; `least_change` is
    then its usual size. `extras` are further operands, one for each matrix. Returns the results.

    A function that is not `smooth` has no derivative at ties, so one without digits may be NaN.
    """
    x64, exact = wide(x), reference(wide(x), *extras)
    direction, weights = (gaussian(rng, y.shape, x.dtype).astype(x.dtype) for y in (x, exact))
    share = bound(max(x.shape[-2:]), x.dtype) * np.asarray(condition)
    sure = share < 0.1
    assert sure.sum() >= compared, f"only {sure.sum()} of {len(x)} are compared"
    norms = np.linalg.norm(x64, 2, axis=(1, 2)) / np.linalg.norm(direction, 2, axis=(1, 2))
    step = (1e-4 * np.maximum(norms, 1e-3) / np.minimum(condition, 1e6))[:, None, None]
    ahead, behind = (reference(x64 + t * direction, *extras) for t in (step, -step))
    change = (ahead - behind) / (2 * step)
    runs = mixed_and_alone(with_derivatives(function), x, direction, weights, *extras, few=few)
    for found in runs:
        assert all(np.isfinite(y).all() for y in (found if smooth else found[:1]))
        value, forward, gradient = (wide(y)[sure] for y in found)
        for ours, theirs, least in [(value, exact, 0), (forward, change, least_change)]:
            size = np.maximum(np.linalg.norm(theirs, 2, axis=(1, 2)), least)
            assert_close(ours, theirs[sure], (share * size)[sure])
        slopes = [(gradient * direction[sure]).sum((1, 2)), (weights * change)[sure].sum((1, 2))]
        # Gaussian weights turn the norm of an error into one standard deviation.
        size = np.maximum(np.linalg.norm(change, axis=(1, 2)), least_change)
        assert_close(*np.real(slopes), 3 * (share * size)[sure])
    return [found[0] for found in runs]


def condition_number(m):
    values = np.linalg.svd(wide(m), compute_uv=False)
    return values[:, 0] / np.maximum(values[:, -1], 1e-20)
