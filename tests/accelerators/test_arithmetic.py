"""The contract's values, the optimizers and the manual, under a GPU's and a TPU's arithmetic."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import orthojax as oj
from tests.support.compare import (
    CLOSE,
    assert_close,
    assert_orthogonal,
    assert_polar_factor,
    bound,
    wide,
)
from tests.support.manual import PAGES, marks_of, run_page
from tests.support.matrices import falling_spectra, gaussian, orthogonal, rotation
from tests.support.platforms import PRODUCT_BITS, accelerator
from tests.support.table import TABLE, floating
from tests.support.training import OPTIMIZERS, every_optimizer, first_update

pytestmark = [pytest.mark.slow, pytest.mark.accelerator]

DEVICES = [*PRODUCT_BITS]


@pytest.fixture(scope="module", params=DEVICES)
def device(request):
    with accelerator(request.param, factorizations=request.param == "tpu"):
        yield request.param


def test_default_products_are_rounded_and_others_are_not(device):
    x = jnp.full((8, 8), 1 + 2.0 ** -(PRODUCT_BITS[device] + 2))
    assert (x @ jnp.eye(8) == 1).all()
    assert (jnp.matmul(x, jnp.eye(8), precision="highest") == x).all()
    y = jnp.full((8, 8), 1 + 2.0 ** -PRODUCT_BITS[device])
    assert (y @ jnp.eye(8) == y).all()


_IN_FLOAT64 = {}


@pytest.mark.parametrize("row", TABLE, ids=str)
def test_every_function_gives_its_values_in_float64(device, row, rng):
    inputs = row.inputs(rng, (4,), np.float32)
    if str(row) not in _IN_FLOAT64:
        with jax.enable_x64():
            _IN_FLOAT64[str(row)] = [*map(wide, floating(row.compiled(*map(wide, inputs))))]
    expected = _IN_FLOAT64[str(row)]
    allowed = 2.0 ** (2 - PRODUCT_BITS[device]) if row.default_precision else CLOSE
    for found, exact in zip(floating(row.compiled(*inputs)), expected, strict=True):
        assert_close(found, exact, allowed * max(1, abs(wide(exact)).max()))


@every_optimizer
def test_every_optimizer_keeps_its_weights_orthogonal(device, name, rng, default_promotion):
    x = np.float32(orthogonal(rng, (4, 48, 20)))
    gradient = np.float32(gaussian(rng, x.shape) / np.arange(1, 21))
    step = jax.jit(lambda x, g: first_update(OPTIMIZERS[name](0.01), x, g))(x, gradient)
    assert (np.sum(wide(step) * gradient, (1, 2)) < 0).all()
    if name != "landing":
        assert_orthogonal(x + np.asarray(step))


@pytest.mark.parametrize("page", [pytest.param(x, marks=marks_of(x), id=x.name) for x in PAGES])
def test_the_manual_runs(device, page, default_promotion):
    run_page(page)


@pytest.mark.parametrize(("n", "k"), [(256, 128), (64, 64), (12, 4)])
@pytest.mark.parametrize("steps", [5, 8])
def test_the_approximate_factor_stays_bounded(device, n, k, steps, rng):
    found = oj.approximate_polar(falling_spectra(rng, n, k), steps=steps)
    assert np.linalg.norm(wide(found), 2, axis=(1, 2)).max() < 1.25


@pytest.mark.parametrize("n", [65, 130])
def test_vectors_from_a_jacobi_routine_are_orthogonal(device, n, rng):
    m = np.float32(gaussian(rng, (2, n, n)))
    (u, _, vh), vectors = oj.svd(m), oj.eigh(m).vectors
    for q in (u, vh, vectors):
        assert_orthogonal(q)
    assert_polar_factor(np.float32(wide(u) @ wide(vh)), m)


def test_the_logarithm_from_a_jacobi_routine(device, rng):
    q = np.float32(rotation(rng, (2, 130, 130)))
    assert_close(scipy.linalg.expm(wide(oj.logm(q))), q, bound(130, "float32"))
