"""Long batches, and batches that `vmap` makes."""

import collections
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.sharding import AxisType, NamedSharding

import orthojax as oj
from orthojax._backend import thresholds
from tests.support.compare import CLOSE, assert_close, assert_trees_close, bound, wide
from tests.support.marks import slow
from tests.support.matrices import gaussian
from tests.support.programs import assert_only_scalars_travel, mesh_of
from tests.support.references import svd_polar
from tests.support.table import generic


def gradient(function):
    return jax.grad(lambda x: jnp.sum(function(x) * x))


def sample(like):
    return oj.haar(like.ravel()[:2].view("uint32"), like.shape)


FUNCTIONS = {
    "cayley": oj.cayley,
    "haar": sample,
    "polar": oj.nearest_orthogonal,
    "qr": oj.qr,
    "svd": oj.svd,
    "eigh": oj.eigh,
    "polar gradient": gradient(oj.nearest_orthogonal),
}


def method(function, *shape):
    """The loops, products, library calls and sizes of pivot blocks in a CPU's program."""
    traced = jax.jit(function).trace(jax.ShapeDtypeStruct(shape, "float32"))
    text = traced.lower(lowering_platforms=("cpu",)).as_text()
    parts = re.findall(r"stablehlo\.(?:while|dot_general)|@lapack_\w+", text)
    return collections.Counter(parts), {*re.findall(r"sizes = \[.*?(\d+, \d+)\]", text)}


@pytest.mark.parametrize("name", ["cayley", *slow("haar", "qr", "svd", "eigh", "polar gradient")])
def test_vmap_takes_the_method_of_the_whole_batch(name):
    function, n = FUNCTIONS[name], {"svd": 6, "eigh": 6, "haar": 40}.get(name, 10)
    whole = method(function, 2**17, n, n)
    assert method(jax.vmap(jax.vmap(function)), 2**16, 2, n, n) == whole != method(function, n, n)


@pytest.mark.parametrize("k", [4, 40])
def test_an_operand_that_vmap_shares_is_factorized_once(k):
    a, b = (jax.ShapeDtypeStruct(shape, "float32") for shape in [(k, k), (77, k, 1)])
    traced = jax.jit(jax.vmap(oj.lstsq, (None, 0))).trace(a, b)
    calls = re.findall(r"custom_call.*", traced.lower(lowering_platforms=("cuda",)).as_text())
    assert calls and not any("77x" in call for call in calls)


@pytest.mark.slow
def test_a_jacobian_factorizes_its_point_once():
    traced = jax.jit(jax.jacrev(oj.nearest_orthogonal)).trace(jnp.eye(7))
    calls = re.findall(
        r"custom_call @lapack.*", traced.lower(lowering_platforms=("cpu",)).as_text()
    )
    assert calls and not any("49x" in call for call in calls)


@pytest.mark.slow
@pytest.mark.parametrize("size", ["0", "3", "length"])
def test_vmap_may_share_an_operand_along_any_length(size, rng):
    def solve(a, b):
        return jax.value_and_grad(lambda b: jax.vmap(oj.lstsq, (None, 0))(a, b).sum())(b)[1]

    a = np.float32(np.eye(4) + gaussian(rng, (4, 4)) / 8)
    b = np.ones((3 * (size != "0"), 4, 1), "float32")
    kind = jax.ShapeDtypeStruct(jax.export.symbolic_shape(f"{size}, 4, 1"), "float32")
    found = jax.export.export(jax.jit(solve))(a, kind).call(a, b)
    assert_close(found, np.linalg.solve(a.T, b), CLOSE)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["eigh", "svd", "qr", "haar"])
def test_float64_may_be_enabled_inside_a_jitted_function(name, rng):
    m = gaussian(rng, (thresholds.FEW_MATRICES, 4, 4))

    @jax.jit
    def error():
        with jax.enable_x64():
            if name == "haar":
                q = oj.haar(jax.random.key(0), (8, 6, 6), "float64")
            else:
                q = getattr(oj, name)(m)[name == "eigh"]
            return oj.orthogonality_error(q).max().astype("float32")

    assert error() < bound(4, "float64")


@pytest.mark.slow
def test_a_long_split_batch_stays_split(rng):
    m = np.float32(generic(rng, (4 * 1067, 5, 5), "float32"))
    placed = jax.device_put(m, NamedSharding(mesh_of(AxisType.Auto), jax.P("batch")))
    compiled = jax.jit(oj.nearest_orthogonal).lower(placed).compile()
    assert_only_scalars_travel(compiled)
    assert_close(compiled(placed), svd_polar(m), CLOSE)


@pytest.mark.slow
def test_the_gradient_in_each_item_of_a_long_batch(rng):
    a, w = (np.float32(gaussian(rng, (7, 6, 6))) for _ in range(2))
    a, copies = a - a.mT, np.arange(7 * 2**10) % 7
    found = jax.jit(jax.grad(lambda a, w: jnp.sum(oj.expm(a) * w)))(a[copies], w[copies])
    pairs = zip(wide(a).mT, w, strict=True)
    expected = np.array([scipy.linalg.expm_frechet(*pair)[1] for pair in pairs])
    assert_close(found, (expected - expected.mT)[copies] / 2, CLOSE)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["polar", "qr", "svd", "cayley"])
def test_a_nan_in_a_long_batch_spoils_no_other(name, rng):
    m, copies = np.float32(generic(rng, (4, 4, 4), "float32")), np.arange(2**13) % 4
    expected = jax.tree.map(lambda x: np.asarray(x)[copies[:-1]], FUNCTIONS[name](m))
    many = m[copies]
    many[-1, 0, 1] = np.nan
    found = jax.tree.map(np.asarray, FUNCTIONS[name](many))
    assert all(np.isnan(x[-1]).all() for x in jax.tree.leaves(found))
    assert_trees_close(jax.tree.map(lambda x: x[:-1], found), expected, CLOSE)
