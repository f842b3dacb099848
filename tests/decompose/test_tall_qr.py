"""QR and the SVD of matrices with long columns, on one device and on several."""

import math
import re

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding

import orthojax as oj
from tests.support.compare import assert_close, bound, wide
from tests.support.marks import slow
from tests.support.matrices import gaussian
from tests.support.programs import mesh_of


def assert_long_columns_are_orthogonal(q):
    """The Gram matrix is summed in parts, since a long sum in float64 would miss the bound too."""
    parts = np.stack([x.T @ x for x in np.split(wide(q), len(q) // 16)], -1)
    assert_close(parts.sum(-1), np.eye(q.shape[1]), bound(len(q), q.dtype))


@pytest.mark.parametrize(
    ("n", "k", "dtype"), [(8000, 4, "float64"), *slow((8000, 70, "float64"), (400, 200, "float32"))]
)
def test_many_equal_entries_leave_the_factors_orthogonal(n, k, dtype, x64):
    for m in (np.tri(n, k, dtype=dtype), np.ones((n, k), dtype)):
        assert_long_columns_are_orthogonal(oj.qr(m).q)
        assert_long_columns_are_orthogonal(oj.svd(m).u)


@pytest.mark.both_paths
@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "kind"),
    [(oj.qr, AxisType.Auto), (oj.qr, AxisType.Explicit), (oj.svd, AxisType.Auto)],
)
def test_split_rows_exchange_only_small_squares_at_any_rank(function, kind, rng):
    (n, k), split = (8192, 64), NamedSharding(mesh_of(kind), jax.P("batch"))
    compiled = jax.jit(function).lower(jax.device_put(np.ones((n, k), "float32"), split)).compile()
    assert not re.search(r" (all-gather|all-to-all|collective-permute)\S*\(", compiled.as_text())
    sums = " ".join(re.findall(r"= (.*) all-reduce\S*\(", compiled.as_text()))
    shapes = [map(int, shape.split(",")) for shape in re.findall(r"\[([\d,]+)\]", sums)]
    assert max(map(math.prod, shapes)) == k * k
    for m in np.float32([gaussian(rng, (n, k)), np.tri(n, k), np.ones((n, k))]):
        left, *rest = compiled(jax.device_put(m, split))
        assert left.sharding.is_equivalent_to(split, 2)
        assert_long_columns_are_orthogonal(left)
        right = (
            np.triu(wide(rest[0])) if function is oj.qr else np.c_[wide(rest[0])] * wide(rest[1])
        )
        assert_close(wide(left) @ right, m, bound(n, "float32") * np.linalg.norm(m, 2))
