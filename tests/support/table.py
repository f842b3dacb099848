"""The public functions of arrays. A row here puts a function under the contract's tests."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import orthojax as oj
from tests.support.compare import H
from tests.support.matrices import gaussian, orthogonal, rotation, with_spectrum
from tests.support.programs import quick_jit


@dataclasses.dataclass(frozen=True)
class Row:
    name: str
    # One (maker, core shape) per operand; a maker takes a generator, a whole shape and a dtype.
    operands: tuple[tuple[Callable, tuple[int, ...]], ...]
    options: dict = dataclasses.field(default_factory=dict)
    fixed: tuple = ()  # positional arguments that are no operands: a sequence, or rows
    real: bool = False  # complex input raises
    closed: bool = False  # the row is about a closed form, which only real input reaches
    order: int = 2  # of the derivatives to test
    any_size: bool = True  # the core shapes may be replaced by zeros and ones
    factorizes: bool = False  # may call a QR or SVD routine

    @functools.cached_property
    def function(self):
        public = functools.reduce(getattr, self.name.split("."), oj)
        place = self.name == "givens.apply"
        return lambda *xs: public(*xs[:place], *self.fixed, *xs[place:], **self.options)

    @functools.cached_property
    def compiled(self):
        return quick_jit(self.function)

    def inputs(self, rng, batch, dtype):
        return [make(rng, batch + core, dtype).astype(dtype) for make, core in self.operands]

    def __str__(self):
        shapes = ("x".join(map(str, core)) for _, core in self.operands)
        return "-".join([self.name, *shapes, *map(str, self.options.values())])


def generic(rng, shape, dtype):
    """Well conditioned, with singular values that are neither tied nor near 1."""
    n, k = shape[-2:]
    values = np.linspace(1, 3, min(n, k)) * rng.uniform(0.9, 1.1, (*shape[:-2], min(n, k)))
    return with_spectrum(rng, n, k, values, dtype)


def turn(rng, shape, dtype):
    """A rotation well away from half turns."""
    a = gaussian(rng, shape, dtype) / np.sqrt(shape[-1])
    return scipy.linalg.expm((a - H(a)) / 2)


def code(rng, shape, dtype):
    return rng.uniform(2.9, 9, shape)


def row(name, *operands, **settings):
    return Row(name, operands, **settings)


SPECIAL = {"options": {"special": True}, "real": True}
FIXED_SIZE = {"any_size": False, "real": True}
NUMBER, VECTOR, QUAT = ((gaussian, core) for core in [(), (3,), (4,)])

TABLE = [
    row("skew", (gaussian, (4, 4))),
    row("hat", (gaussian, (6,)), real=True),
    row("vee", (gaussian, (4, 4)), real=True),
    row("expm", (gaussian, (3, 3)), closed=True),
    row("expm", (gaussian, (9, 9))),
    row("cayley", (gaussian, (3, 3)), closed=True),
    row("cayley", (gaussian, (4, 4))),
    row("inverse_cayley", (turn, (3, 3))),
    row("nearest_orthogonal", (generic, (2, 2)), **SPECIAL),
    row("nearest_orthogonal", (generic, (3, 3)), **SPECIAL),
    row("nearest_orthogonal", (generic, (9, 9)), order=1, **SPECIAL),
    row("polar", (generic, (2, 3))),
    row("orthogonality_error", (generic, (5, 3))),
    row("stiefel.project_tangent", (orthogonal, (2, 5)), (gaussian, (2, 5))),
    row(
        "stiefel.retract",
        (orthogonal, (5, 2)),
        (gaussian, (5, 2)),
        options={"method": "qr"},
        order=1,
    ),
    row(
        "stiefel.retract",
        (orthogonal, (2, 1)),
        (gaussian, (2, 1)),
        options={"method": "exp"},
        order=1,
    ),
    row("is_orthogonal", (turn, (3, 3)), order=0),
    row("logm", (turn, (5, 5))),
    row("geodesic", (turn, (2, 2)), (turn, (2, 2)), (gaussian, ()), closed=True, order=1),
    row("distance", (turn, (3, 3)), (turn, (3, 3)), closed=True, order=1),
    row("mean", (turn, (5, 2, 2)), options={"axis": -1}, real=True, order=1),
    row("canonical_form", (rotation, (5, 5)), real=True, order=1),
    row("procrustes", (gaussian, (5, 2)), (gaussian, (5, 2)), closed=True, order=1),
    row("qr", (generic, (3, 2)), options={"mode": "complete"}, factorizes=True),
    row("eigh", (gaussian, (2, 2)), factorizes=True),
    row("svd", (generic, (2, 3)), factorizes=True, order=1),
    row("pinv", (generic, (2, 2)), factorizes=True, closed=True),
    row("lstsq", (generic, (2, 2)), (gaussian, (2, 3)), factorizes=True, closed=True, order=1),
    row("householder.vector", (gaussian, (4,))),
    row("householder.product", (gaussian, (2, 3)), order=1),
    row("householder.apply", (gaussian, (2, 4)), (gaussian, (4, 2)), options={"adjoint": True}),
    row("householder.decompose", (turn, (3, 3)), real=True, order=1),
    row("givens.coefficients", NUMBER, NUMBER, real=True),
    row("givens.jacobi", NUMBER, NUMBER, NUMBER, real=True),
    row("givens.apply", (gaussian, (3, 2)), NUMBER, NUMBER, fixed=(2, 0), **FIXED_SIZE),
    row("givens.product", (gaussian, (6,)), real=True),
    row("givens.decompose", (turn, (4, 4)), real=True, order=1),
    row("givens.encode", NUMBER, NUMBER, real=True),
    row("givens.decode", (code, ()), real=True),
    row("so3.rotvec_to_quat", VECTOR, **FIXED_SIZE),
    row("so3.rotvec_to_matrix", VECTOR, order=1, **FIXED_SIZE),
    row("so3.quat_to_rotvec", QUAT, **FIXED_SIZE),
    row("so3.quat_to_matrix", QUAT, order=1, **FIXED_SIZE),
    row("so3.matrix_to_quat", (turn, (3, 3)), **FIXED_SIZE),
    row("so3.matrix_to_rotvec", (turn, (3, 3)), order=1, **FIXED_SIZE),
    row("so3.euler_to_matrix", VECTOR, fixed=("zxz",), order=1, **FIXED_SIZE),
    row("so3.matrix_to_euler", (turn, (3, 3)), fixed=("XYZ",), order=1, **FIXED_SIZE),
    row("so3.quat_multiply", QUAT, QUAT, order=1, **FIXED_SIZE),
    row("so3.quat_conjugate", QUAT, order=1, **FIXED_SIZE),
    row("so3.quat_apply", QUAT, VECTOR, order=1, **FIXED_SIZE),
    row("so3.slerp", QUAT, QUAT, NUMBER, order=1, **FIXED_SIZE),
    row("so3.align", VECTOR, VECTOR, order=1, **FIXED_SIZE),
]


every_row = pytest.mark.parametrize("row", TABLE, ids=str)


def floating(results):
    return [x for x in jax.tree.leaves(results) if jnp.issubdtype(x.dtype, jnp.inexact)]
