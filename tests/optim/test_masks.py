"""Masks and axes."""

import jax
import numpy as np
import pytest

import orthojax as oj
from orthojax.optim import Axes
from tests.support.compare import EPS, assert_close, assert_orthogonal
from tests.support.matrices import gaussian
from tests.support.references import svd_polar
from tests.support.training import MASK, OPTIMIZERS, START, every_optimizer, stepper

pytestmark = pytest.mark.usefixtures("default_promotion")


def test_axes_say_which_matrices_are_orthogonal(rng):
    shapes = {"kernel": (3, 3, 4, 8), "stack": (2, 8, 8), "wide": (2, 5), "bias": (8,)}
    shapes |= {"twin": (5, 2), "inner": (5, 3, 2)}
    mask = dict.fromkeys(shapes, True) | {"kernel": Axes((0, 1, 2), (3,)), "bias": False}
    mask["inner"] = Axes(-1, 0)
    raw, g = ({k: np.float32(gaussian(rng, s)) for k, s in shapes.items()} for _ in range(2))
    params = jax.jit(lambda p: oj.optim.project(p, mask=mask))(raw)
    assert_close(params["twin"], svd_polar(raw["twin"]), 16 * EPS)
    moved, _ = stepper(oj.optim.sgd(0.1, mask=mask))(params, g)
    assert_close(moved.pop("bias"), raw["bias"] - 0.1 * g["bias"], 4 * EPS)
    moved |= {"kernel": moved["kernel"].reshape(36, 8), "inner": moved["inner"].swapaxes(0, 1)}
    for matrix in moved.values():
        assert_orthogonal(matrix)


@every_optimizer
@pytest.mark.parametrize(
    ("mask", "error", "message"),
    [
        (None, ValueError, r"params\['b'\].*two axes.*\(2,\).*mask=lambda"),
        (False, ValueError, r'selects none.*inject_hyperparams\(\.\.\., static_args="mask"\)'),
        ({"w": True}, ValueError, r"no entry for params\['b'\]"),
        (MASK | {"n": False, "x": True}, ValueError, r"no leaf for mask\['x'\]"),
        (MASK | {"n": True}, TypeError, r"params\['n'\].*int32"),
        (MASK | {"n": False, "w": "yes"}, ValueError, r"params\['w'\].*'yes'"),
        (MASK | {"n": False, "w": Axes((0,), (0,))}, ValueError, r"params\['w'\].*distinct"),
        (MASK | {"n": False, "w": Axes((0,), (2,))}, ValueError, r"params\['w'\].*\(5, 2\)"),
    ],
)
def test_a_bad_mask_is_named_with_its_leaf(name, mask, error, message):
    with pytest.raises(error, match=message):
        OPTIMIZERS[name](0.1, mask=mask).init(START | {"n": np.eye(2, dtype="int32")})
