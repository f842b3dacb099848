"""The gallery's sizes lie on both sides of every threshold."""

from unittest import mock

import jax
import pytest

import orthojax as oj
from orthojax._backend import thresholds
from tests.support.gallery import CHOICES, FIRST_SIZES

pytestmark = pytest.mark.slow


def square(function, dtype="float32"):
    return lambda n: (function, (thresholds.FEW_MATRICES, n, n), dtype)


def orthogonalized(m):
    return oj.optim.orthogonalize(steps=1).update(m, None)[0]


def sampled(like):
    return oj.haar(jax.random.key(0), like.shape, like.dtype)


def rejected(f):
    return oj.stiefel.von_mises_fisher(jax.random.key(0), f)


# For each threshold, a kind of the gallery that has it, and the call that a size of it stands for.
CALLS = {
    "CLOSED_FORM": ("polar", square(oj.nearest_orthogonal)),
    "POLAR_BY_LAPACK": ("polar", square(oj.nearest_orthogonal)),
    "GATHERED_MATRICES": ("stragglers", lambda b: (oj.nearest_orthogonal, (b, 4, 4), "float32")),
    "PROBED_COLUMNS": ("probes", square(lambda x: oj.stiefel.retract(x, x))),
    "SMALL_SIDE": ("expm", square(oj.expm)),
    "UNROLLED_TERMS": ("thin sets", lambda n: (lambda a: oj.procrustes(a, a), (n, 20), "float32")),
    "UNROLLED_REDUCTION": ("expm", square(oj.expm)),
    "UNROLLED_INVERSE": ("cayley", square(oj.cayley, "complex64")),
    "SINGLE_PIVOTS": ("cayley", square(oj.cayley)),
    "BY_QUATERNIONS": ("cayley", square(oj.cayley)),
    "LARGEST_BLOCK": ("large cayley", square(oj.cayley)),
    "JACOBI": ("eigh", square(oj.eigh)),
    "POLISHED_VECTORS": ("eigh", square(oj.eigh)),
    "HOUSEHOLDER_QR": ("qr", square(oj.qr)),
    "BATCHED_QR": ("tall qr", lambda n: (oj.qr, (n, 9), "float32")),
    "BATCHED_SVD": ("svd", square(oj.svd)),
    "SPLIT_COMPLEX": ("complex", square(oj.orthogonality_error, "complex64")),
    "GRAM_QUINTICS": ("gram quintics", lambda r: (oj.approximate_polar, (12 * r, 12), "float32")),
    "GRAM_STEPS": ("gram steps", lambda r: (oj.nearest_orthogonal, (9 * r, 9), "float32")),
    "LONG_SUM": ("sums", lambda n: (oj.orthogonality_error, (n, 3), "float32")),
    "SOLVER_BATCH": ("solver", lambda batch: (oj.eigh, (batch, 5, 5), "float32")),
    "FEW_MATRICES": ("few", lambda batch: (oj.qr, (batch, 5, 5), "float32")),
    "MANY_MATRICES": ("many", lambda batch: (oj.eigh, (batch, 5, 5), "float32")),
    "BATCH_JACOBI": (
        "long batch",
        lambda n: (oj.eigh, (thresholds.MANY_MATRICES, n, n), "float32"),
    ),
    "TALL_STAIRCASE": ("tall haar", lambda r: (sampled, (9 * r, 9), "float32")),
    "COMPLEX_REFLECTIONS": ("complex haar", square(sampled, "complex64")),
    "GATHERED_DRAWS": ("rejection", lambda batch: (rejected, (batch, 4, 1), "float32")),
    "STACK_BYTES": ("stacks", lambda size: (orthogonalized, (2, size // 8, 1), "float32")),
    "HADAMARD_BITS": ("sylvester", lambda bits: (oj.structured.hadamard, (2**bits,), "float32")),
    "DENSE_HARTLEY": ("hartley", lambda n: (oj.structured.hadamard, (n,), "float32")),
}


def program(function, shape, dtype):
    jax.clear_caches()
    return str(jax.jit(function).trace(jax.ShapeDtypeStruct(shape, dtype)).jaxpr)


@pytest.mark.parametrize(
    "name", [name for name, x in vars(thresholds).items() if type(x) is int and name.isupper()]
)
def test_every_threshold_is_crossed(name):
    """The gallery has the threshold, and its size takes another path if it moves by one."""
    (kind, call), value = CALLS[name], getattr(thresholds, name)
    step = 1 if name in FIRST_SIZES else -1
    assert name in CHOICES[kind]
    here = program(*call(value))
    assert here == program(*call(value))
    with mock.patch.object(thresholds, name, value + step):
        moved = program(*call(value))
    jax.clear_caches()
    assert moved != here
