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
    smooth: bool = True  # it has derivatives to test
    keywords: tuple[str, ...] = ()  # the names of the last operands, if they are options
    linear: tuple[int, ...] = ()  # the operands in which it is linear
    summed: bool = False  # it sums over the first axis of each core, which may be symbolic
    any_size: bool = True  # the core shapes may be replaced by zeros and ones
    default_precision: bool = False  # its products are at the default precision
    factorizes: bool = False  # may call a QR or SVD routine
    call: Callable | None = None  # how to call it, if its arguments are not just the operands

    @functools.cached_property
    def function(self):
        public = functools.reduce(getattr, self.name.split("."), oj)
        place = self.name == "givens.apply"
        end = len(self.operands) - len(self.keywords)

        def call(*xs):
            options = self.options | dict(zip(self.keywords, xs[end:], strict=True))
            if self.call:
                return self.call(public, *xs, **options)
            return public(*xs[:place], *self.fixed, *xs[place:end], **options)

        return call

    @functools.cached_property
    def compiled(self):
        return quick_jit(self.function)

    def inputs(self, rng, batch, dtype):
        pairs = zip(self.operands, self.dtypes(dtype), strict=True)
        return [make(rng, batch + core, own).astype(own) for (make, core), own in pairs]

    def dtypes(self, dtype):
        """Each operand's dtype. Options are real."""
        real = jnp.finfo(dtype).dtype if jnp.issubdtype(dtype, jnp.inexact) else dtype
        return [dtype] * (len(self.operands) - len(self.keywords)) + [real] * len(self.keywords)

    def __str__(self):
        shapes = ("x".join(map(str, core)) for _, core in self.operands)
        return "-".join([self.name, *shapes, *map(str, self.options.values())])


def generic(rng, shape, dtype):
    """Well conditioned, with singular values that are neither tied nor near 1."""
    n, k = shape[-2:]
    values = np.linspace(1, 3, min(n, k)) * rng.uniform(0.9, 1.1, (*shape[:-2], min(n, k)))
    return with_spectrum(rng, n, k, values, dtype)


def turn(rng, shape, dtype, length=1):
    """A rotation well away from half turns."""
    a = gaussian(rng, shape, dtype) / np.sqrt(shape[-1])
    return scipy.linalg.expm(length * (a - H(a)) / 2)


def without_count(function, *operands):
    """A search that ends at the level of rounding takes a step more or less if that differs."""
    found = function(*operands)
    return found._replace(steps=jnp.minimum(found.steps, 1))


def code(rng, shape, dtype):
    return rng.uniform(2.9, 9, shape)


def positive(rng, shape, dtype):
    return rng.uniform(0.5, 1, shape)


def cutoff(rng, shape, dtype):
    return rng.uniform(1e-3, 2e-3, shape)


def nearby(rng, shape, dtype):
    """A frame within a short step of the first axes."""
    return turn(rng, (*shape[:-1], shape[-2]), dtype, 0.5)[..., : shape[-1]]


def width(rng, shape, dtype):
    """On both sides of where `igso3` changes its formula."""
    return np.resize([0.7, 1.4], shape) * rng.uniform(0.9, 1.1, shape)


def definite(rng, shape, dtype):
    m = generic(rng, shape, dtype)
    return m @ H(m)


def rotor(rng, shape, dtype):
    """An element of Spin(2) of either sign, and not of unit length."""
    return rng.uniform(0.5, 1, shape) * rng.choice([-1, 1], shape) * [1, 0, 0, 1]


def energy(numpy):
    """A symmetric and even function of the last axis."""
    return lambda x: 1 + numpy.log1p(numpy.sum(x**2 + x**4, -1))


def row(name, *operands, **settings):
    return Row(name, operands, **settings)


SPECIAL = {"options": {"special": True}, "real": True}
INVARIANT = {"options": {"invariant": True}, "factorizes": True}
ITERATED = {"any_size": False, "factorizes": True, "call": without_count}
FIXED_SIZE = {"any_size": False, "real": True}
WEIGHTED = {"keywords": ("weights",), "summed": True}
NUMBER, VECTOR, QUAT = ((gaussian, core) for core in [(), (3,), (4,)])
PAIR = [(nearby, (3, 2))] * 2
# Integers leave the dtype to the vectors. The tests of `structured` vary the operators too.
BLOCKS = np.arange(-11, 13).reshape(2, 3, 2, 2) % 3 - 1
FACTORS = [BLOCKS[0, 0], BLOCKS.reshape(8, 3)[:3] + np.eye(3, dtype=int)]
OPERATOR = {"linear": (0,), "any_size": False}

TABLE = [
    row("skew", (gaussian, (4, 4)), linear=(0,)),
    row("hat", (gaussian, (6,)), linear=(0,), real=True),
    row("vee", (gaussian, (4, 4)), linear=(0,), real=True),
    row("expm", (gaussian, (3, 3)), closed=True),
    row("expm", (gaussian, (9, 9))),
    row("cayley", (gaussian, (3, 3)), closed=True),
    row("cayley", (gaussian, (5, 5))),
    row("inverse_cayley", (turn, (3, 3))),
    row("nearest_orthogonal", (generic, (2, 2)), **SPECIAL),
    row("nearest_orthogonal", (generic, (3, 3)), **SPECIAL),
    row("nearest_orthogonal", (generic, (9, 9)), **SPECIAL),
    row("polar", (generic, (2, 3))),
    row(
        "approximate_polar",
        (generic, (3, 5)),
        options={"steps": 2, "lower": 0.2},
        default_precision=True,
    ),
    row("orthogonality_error", (generic, (5, 3))),
    row("stiefel.project_tangent", (orthogonal, (2, 5)), (gaussian, (2, 5)), linear=(1,)),
    row(
        "stiefel.retract",
        (orthogonal, (5, 2)),
        (gaussian, (5, 2)),
        options={"method": "qr"},
    ),
    row(
        "stiefel.retract",
        (orthogonal, (2, 1)),
        (gaussian, (2, 1)),
        options={"method": "exp"},
    ),
    row("is_orthogonal", (turn, (3, 3)), smooth=False),
    row("logm", (turn, (5, 5))),
    row("geodesic", (turn, (2, 2)), (turn, (2, 2)), (gaussian, ()), closed=True),
    row("distance", (turn, (3, 3)), (turn, (3, 3)), closed=True),
    row("squared_distance", (turn, (4, 4)), (turn, (4, 4))),
    row("mean", (turn, (5, 2, 2)), options={"axis": -1}, real=True, summed=True),
    row("mean", (turn, (5, 2, 2)), (positive, (5,)), options={"axis": -1}, real=True, **WEIGHTED),
    row("canonical_form", (rotation, (5, 5)), real=True),
    row("procrustes", (gaussian, (5, 2)), (gaussian, (5, 2)), closed=True, summed=True),
    row("procrustes", *[(gaussian, (5, 2))] * 2, (positive, (5,)), closed=True, **WEIGHTED),
    row("qr", (generic, (3, 2)), options={"mode": "complete"}, factorizes=True),
    row("eigh", (gaussian, (2, 2)), factorizes=True),
    row("svd", (generic, (2, 3)), factorizes=True),
    row("svd", (generic, (3, 3)), factorizes=True, **SPECIAL),
    row("qr", (generic, (3, 2)), **INVARIANT),
    row("eigh", (gaussian, (2, 2)), **INVARIANT),
    row("partial_eigh", (gaussian, (3, 3)), (gaussian, (3, 2)), factorizes=True),
    row("partial_svd", (generic, (3, 4)), (gaussian, (2, 4)), factorizes=True),
    # From this size an array takes the iteration.
    row("partial_eigh", (gaussian, (121, 121)), (gaussian, (121, 1)), **ITERATED),
    row("partial_svd", (gaussian, (121, 121)), (gaussian, (1, 121)), **ITERATED),
    row("svd", (generic, (2, 3)), **INVARIANT),
    row("polar", (generic, (3, 3)), **SPECIAL),
    row("procrustes", (gaussian, (5, 2)), (gaussian, (5, 3)), summed=True),
    row("spectral.map_eigenvalues", (gaussian, (2, 2)), call=lambda f, h: f(jnp.sin, h)),
    row(
        "spectral.power",
        (definite, (2, 2)),
        (gaussian, ()),
        keywords=("p",),
        call=lambda f, h, _, p: f(h, p),
    ),
    row(
        "spectral.power",
        (definite, (2, 2)),
        (cutoff, ()),
        options={"p": -0.5},
        keywords=("rtol",),
        call=lambda f, h, _, p, rtol: f(h, p, rtol=rtol),
    ),
    row("spectral.log", (definite, (5, 5))),
    row("spectral.projector", (gaussian, (2, 2)), call=lambda f, h: f(h, 1), any_size=False),
    row(
        "spectral.map_singular_values",
        (generic, (2, 3)),
        call=lambda f, m: f(jnp.sin, m),
        factorizes=True,
    ),
    row(
        "spectral.of_eigenvalues",
        (gaussian, (3, 3)),
        call=lambda f, h: f(energy(jnp), h),
        factorizes=True,
    ),
    row(
        "spectral.of_singular_values",
        (generic, (2, 3)),
        call=lambda f, m: f(energy(jnp), m),
        factorizes=True,
    ),
    row(
        "spectral.truncate",
        (generic, (2, 2)),
        # Alone it commutes with scaling, and would be taken for linear.
        call=lambda f, m: jnp.sin(f(m, 1)),
        any_size=False,
        factorizes=True,
    ),
    row("pinv", (generic, (2, 2)), (cutoff, ()), keywords=("rtol",), factorizes=True, closed=True),
    row("lstsq", (generic, (2, 2)), (gaussian, (2, 3)), linear=(1,), factorizes=True, closed=True),
    row("householder.vector", (gaussian, (4,))),
    row("householder.product", (gaussian, (2, 3))),
    row(
        "householder.apply",
        (gaussian, (2, 4)),
        (gaussian, (4, 2)),
        options={"adjoint": True},
        linear=(1,),
    ),
    row("householder.decompose", (turn, (3, 3)), real=True),
    row("givens.coefficients", NUMBER, NUMBER, real=True),
    row("givens.jacobi", NUMBER, NUMBER, NUMBER, real=True),
    row(
        "givens.apply", (gaussian, (3, 2)), NUMBER, NUMBER, fixed=(2, 0), linear=(0,), **FIXED_SIZE
    ),
    row("givens.product", (gaussian, (6,)), real=True),
    row("givens.decompose", (turn, (4, 4)), real=True),
    row("givens.encode", NUMBER, NUMBER, real=True),
    row("givens.decode", (code, ()), real=True),
    row("so3.rotvec_to_quat", VECTOR, **FIXED_SIZE),
    row("so3.rotvec_to_matrix", VECTOR, **FIXED_SIZE),
    row("so3.quat_to_rotvec", QUAT, **FIXED_SIZE),
    row("so3.quat_to_matrix", QUAT, **FIXED_SIZE),
    row("so3.matrix_to_quat", (turn, (3, 3)), **FIXED_SIZE),
    row("so3.matrix_to_rotvec", (turn, (3, 3)), **FIXED_SIZE),
    row("so3.euler_to_matrix", VECTOR, fixed=("zxz",), **FIXED_SIZE),
    row("so3.matrix_to_euler", (turn, (3, 3)), fixed=("XYZ",), **FIXED_SIZE),
    row("so3.quat_multiply", QUAT, QUAT, linear=(0, 1), **FIXED_SIZE),
    row("so3.quat_conjugate", QUAT, linear=(0,), **FIXED_SIZE),
    row("so3.quat_apply", QUAT, VECTOR, linear=(1,), **FIXED_SIZE),
    row("so3.slerp", QUAT, QUAT, NUMBER, **FIXED_SIZE),
    row("so3.align", VECTOR, VECTOR, **FIXED_SIZE),
    row("so3.sixd_to_matrix", (gaussian, (6,)), **FIXED_SIZE),
    row("so3.matrix_to_sixd", (turn, (3, 3)), linear=(0,), **FIXED_SIZE),
    row("so3.left_jacobian", VECTOR, **FIXED_SIZE),
    row("so3.inverse_left_jacobian", VECTOR, **FIXED_SIZE),
    row("so3.igso3_log_density", VECTOR, (width, ()), **FIXED_SIZE),
    row("superpose", *[(gaussian, (3, 2))] * 2, real=True, summed=True),
    row(
        "superpose",
        *[(gaussian, (5, 2))] * 2,
        (positive, (5,)),
        options={"scale": True},
        real=True,
        **WEIGHTED,
    ),
    row("structured.hadamard", (gaussian, (24,)), linear=(0,)),
    row("structured.hadamard", (gaussian, (514,)), **OPERATOR),
    row("structured.kronecker", (gaussian, (6,)), fixed=(FACTORS,), **OPERATOR),
    row("structured.butterfly", (gaussian, (6,)), fixed=(BLOCKS,), **OPERATOR),
    row("clifford.multiply", *[(gaussian, (32,))] * 2, linear=(0, 1), **FIXED_SIZE),
    row("clifford.reverse", (gaussian, (8,)), linear=(0,), **FIXED_SIZE),
    row("clifford.from_vectors", (gaussian, (2, 3)), **FIXED_SIZE),
    row("clifford.to_matrix", (gaussian, (2,)), **FIXED_SIZE),
    row("clifford.from_matrix", (turn, (3, 3)), factorizes=True, **FIXED_SIZE),
    row("clifford.exp", (gaussian, (3, 3)), factorizes=True, **FIXED_SIZE),
    row("grassmann.principal_angles", (generic, (3, 1)), (generic, (3, 2)), factorizes=True),
    row("grassmann.project_tangent", PAIR[0], (gaussian, (3, 2)), linear=(1,)),
    row("grassmann.distance", *PAIR, closed=True),
    row("grassmann.squared_distance", *PAIR, closed=True),
    row("grassmann.log", *[(nearby, (3, 1))] * 2),
    row("grassmann.exp", PAIR[0], (gaussian, (3, 2)), closed=True),
    row("grassmann.geodesic", *PAIR, NUMBER, closed=True),
    row("grassmann.transport", (nearby, (3, 1)), *[(gaussian, (3, 1))] * 2, linear=(2,)),
    row(
        "grassmann.mean",
        (nearby, (3, 3, 1)),
        (positive, (3,)),
        options={"axis": -1},
        factorizes=True,
        **WEIGHTED,
    ),
    row("stiefel.mean", (nearby, (3, 3, 1)), (positive, (3,)), options={"axis": -1}, **WEIGHTED),
    row("stiefel.log", *PAIR),
    row("stiefel.exp", (orthogonal, (2, 2)), (gaussian, (2, 2)), closed=True),
    row("stiefel.distance", *[(nearby, (3, 1))] * 2, closed=True),
    row("stiefel.geodesic", *[(turn, (2, 2))] * 2, NUMBER, closed=True),
    row(
        "so3.fisher_log_density", (turn, (3, 3)), (gaussian, (3, 3)), factorizes=True, **FIXED_SIZE
    ),
    row("stiefel.von_mises_fisher_log_density", (nearby, (3, 1)), (gaussian, (3, 1)), **FIXED_SIZE),
    row("stiefel.polar_log_density", (generic, (3, 2)), real=True),
    row("grassmann.angular_gaussian_log_density", (nearby, (3, 1)), (definite, (3, 3)), real=True),
    row(
        "structured.haar", (gaussian, (3,)), call=lambda f, x: f(np.uint32([0, 1]), x), linear=(0,)
    ),
    row("clifford.log", (rotor, (4,)), factorizes=True, **FIXED_SIZE),
    row(
        "conv.kernel",
        (orthogonal, (2, 3)),
        (orthogonal, (3, 1)),
        call=lambda f, mixing, u: f({"mixing": mixing, "shifts": [[u], []]}, strides=(2, 1)),
        linear=(0,),
        **FIXED_SIZE,
    ),
    row(
        "conv.apply",
        (gaussian, (3, 1, 4)),
        (gaussian, (6, 2)),
        options={"strides": (2,), "groups": 2},
        linear=(0, 1),
        **FIXED_SIZE,
    ),
    row(
        "conv.apply",
        (gaussian, (3, 2, 4)),
        (gaussian, (5, 4)),
        options={"strides": (2,), "adjoint": True},
        linear=(0, 1),
        **FIXED_SIZE,
    ),
    row(
        "conv.singular_values",
        (gaussian, (3, 1, 2)),
        call=lambda f, kernel: f(kernel, (2,), strides=2),
        factorizes=True,
        **FIXED_SIZE,
    ),
]

# Meshes, export and `vmap` mostly test the wrapper that all functions share. Between them, these
# rows have each kind of operand, loop, branch, library call and derivative rule.
REPRESENTATIVE = (
    "expm-3x3",
    "cayley-5x5",
    "polar-2x3",
    "approximate_polar-3x5-2-0.2",
    "stiefel.project_tangent-2x5-2x5",
    "mean-5x2x2-5--1",
    "qr-3x2-complete",
    "eigh-2x2",
    "lstsq-2x2-2x3",
    "householder.apply-2x4-4x2-True",
    "givens.apply-3x2--",
    "givens.product-6",
    "so3.quat_apply-4-3",
    "structured.butterfly-6",
    "structured.haar-3",
    "conv.apply-3x2x4-5x4-(2,)-True",
)
assert {*REPRESENTATIVE} <= {*map(str, TABLE)}

every_row = pytest.mark.parametrize("row", TABLE, ids=str)


def floating(results):
    return [x for x in jax.tree.leaves(results) if jnp.issubdtype(x.dtype, jnp.inexact)]


# The functions that take a key, each called for a batch shape.
SAMPLERS = {
    "haar-3x3": lambda key, batch: oj.haar(key, (*batch, 3, 3)),
    "haar-6x5": lambda key, batch: oj.haar(key, (*batch, 6, 5)),
    "so3.igso3": lambda key, batch: oj.so3.igso3(key, 0.5, batch),
    "so3.fisher": lambda key, batch: oj.so3.fisher(key, np.eye(3), batch),
    "stiefel.von_mises_fisher": lambda key, batch: oj.stiefel.von_mises_fisher(
        key, np.eye(3, 2), batch
    ),
    "grassmann.angular_gaussian": lambda key, batch: oj.grassmann.angular_gaussian(
        key, np.eye(2), 1, batch
    ),
}


def rows_where(condition):
    return pytest.mark.parametrize("row", [row for row in TABLE if condition(row)], ids=str)
