"""The public functions of arrays. A row here puts a function under the contract's tests."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
import scipy.linalg

import orthojax as oj
from tests.helpers import H, gaussian, with_spectrum


@dataclasses.dataclass(frozen=True)
class Row:
    name: str
    # One (maker, core shape) per operand; a maker takes a generator, a whole shape and a dtype.
    operands: tuple[tuple[Callable, tuple[int, ...]], ...]
    options: dict = dataclasses.field(default_factory=dict)
    real: bool = False  # complex input raises
    closed: bool = False  # the row is about a closed form, which only real input reaches
    order: int = 2  # of the derivatives to test
    any_size: bool = True  # the core shapes may be replaced by zeros and ones
    factorizes: bool = False  # may call a QR or SVD routine

    @property
    def function(self):
        public = functools.reduce(getattr, self.name.split("."), oj)
        return functools.partial(public, **self.options)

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


def row(name, *operands, **settings):
    return Row(name, operands, **settings)


SPECIAL = {"options": {"special": True}, "real": True}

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
    row("is_orthogonal", (turn, (3, 3)), order=0),
]
