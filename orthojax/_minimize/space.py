"""The set that a solver searches, and what the cost is like at one of its points."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from orthojax import stiefel
from orthojax._core.scalars import magnitude, phase, power_of_two, scaled_exactly
from orthojax._dense.parts import fixed_perturbation, hermitian_part
from orthojax._dense.products import adjoint_times, matmul
from orthojax._frames.tangent import parts, project
from orthojax._params.layout import Layout


def dot(a: Array, b: Array) -> Array:
    """The inner product of two vectors."""
    return jnp.dot(a, b, precision="highest")


def norm(a: Array) -> Array:
    """The length of a vector whose squares are in range."""
    return jnp.sqrt(dot(a, a))


def scattered(like: Array, seed: Array | int) -> Array:
    """A vector without structure, with entries between −1 and 1."""
    return fixed_perturbation(like[None], seed)[0]


def signs(like: Array, seed: Array | int) -> Array:
    """A vector of ±1 without structure."""
    return phase(scattered(like, seed))


@dataclasses.dataclass(frozen=True)
class Space:
    """Lists of arrays, of which those with a layout are multiples of orthogonal matrices."""

    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[jnp.dtype, ...]
    layouts: tuple[Layout | None, ...]

    @property
    def eps(self) -> float:
        """That of the least precise array."""
        return max(float(jnp.finfo(dtype).eps) for dtype in self.dtypes)

    def radius(self, like: Array) -> Array:
        """The length of a point's constrained part, or 1 if there is none."""
        squares = [
            jnp.asarray(math.prod(x.batch) * count * min(x.height, width)).astype(like.dtype)
            * x.scale**2
            for x in self.layouts
            if x
            for count, width in x.runs
        ]
        square = sum(squares, jnp.zeros((), like.dtype))
        return jnp.sqrt(jnp.where(square > 0, square, 1))

    def vector(self, arrays: Sequence[Array]) -> Array:
        """The arrays as one real vector, in the precision of the most precise."""
        dtype = max((jnp.finfo(dtype).dtype for dtype in self.dtypes), key=lambda x: x.itemsize)
        parts = [(x.real, x.imag) if jnp.iscomplexobj(x) else (x,) for x in arrays]
        return jnp.concatenate([x.ravel().astype(dtype) for x in itertools.chain(*parts)])

    def arrays(self, vector: Array) -> list[Array]:
        """The inverse of `vector`."""
        arrays, at = [], 0
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            parts = []
            for _ in range(1 + (dtype.kind == "c")):
                part = vector[at : (at := at + math.prod(shape))]
                parts.append(part.reshape(shape).astype(jnp.finfo(dtype).dtype))
            arrays.append(lax.complex(*parts) if dtype.kind == "c" else parts[0])
        return arrays

    def entry_sizes(self, x: Array, free: Array | float) -> Array:
        """The usual size of an entry of each orthogonal matrix, and `free` for other entries."""
        sizes = [abs(y.scale) / math.sqrt(max(y.longest_side, 1)) if y else 0 for y in self.layouts]
        known = self._spread(sizes, x)
        return jnp.where(known == 0, free, known)

    def entry_eps(self, x: Array) -> Array:
        """For each entry, the eps of its own array."""
        return self._spread([float(jnp.finfo(dtype).eps) for dtype in self.dtypes], x)

    def tangent(self, x: Array, v: Array) -> Array:
        """The part of v that is tangent at x."""
        return self._map(project, lambda _, v: v, x, v)

    def coordinates(self, x: Array, v: Array) -> Array:
        """N and A of a tangent vector X·A + N, as two vectors like v. A free array counts as N.

        Among the entries of v, the rounding of a stiff column would spread to all other columns.
        """

        def along(q: Array, v: Array) -> Array:
            rows = (0, q.shape[-2] - q.shape[-1])
            return jnp.pad(parts(q, v)[0], [(0, 0)] * (q.ndim - 2) + [rows, (0, 0)])

        def across(q: Array, v: Array) -> Array:
            return jnp.zeros_like(v) if q.shape[-2] == q.shape[-1] else parts(q, v)[1]

        normal = self._map(across, lambda _, v: v, x, v)
        return jnp.stack([normal, self._map(along, lambda _, v: jnp.zeros_like(v), x, v)])

    def from_coordinates(self, x: Array, coordinates: Array) -> Array:
        """The inverse of `coordinates`."""

        def product(q: Array, a: Array) -> Array:
            return matmul(q, a[..., : q.shape[-1], :])

        return coordinates[0] + self._map(product, lambda _, a: a, x, coordinates[1])

    def moved(self, x: Array, v: Array) -> Array:
        """The point reached along the tangent part of v. For v = 0 it is the nearest to any x."""
        return self._map(stiefel.retract, jnp.add, x, v)

    def is_straight(self, x: Array, v: Array, reached: Array) -> Array:
        """Whether the step v from x is so short that the slopes at its ends describe it."""
        return norm(reached - (x + v)) <= self.radius(x) / 16

    def weingarten_term(self, x: Array, gradient: Array, v: Array) -> Array:
        """V·sym(XᴴG), by which the constraint lessens the Hessian's product with v."""

        def product(q: Array, g: Array, v: Array) -> Array:
            return matmul(v, hermitian_part(adjoint_times(q, g)))

        return self._map(product, lambda x, *_: jnp.zeros_like(x), x, gradient, v)

    def _map(
        self, constrained: Callable[..., Array], free: Callable[..., Array], *vectors: Array
    ) -> Array:
        """One function on tall orthogonal matrices, without their `scale`, and one on the rest."""
        results = []
        for layout, *leaves in zip(self.layouts, *map(self.arrays, vectors), strict=True):
            if layout is None or not leaves[0].size:
                results.append(free(*leaves))
                continue
            stacks = [layout.to_matrices(x / layout.scale) for x in leaves]
            found = layout.from_matrices([*map(constrained, *stacks)], leaves[0])
            results.append(layout.scale * found)
        return self.vector(results)

    def _spread(self, values: Sequence[float], like: Array) -> Array:
        """The vector that repeats one number for each array."""
        pairs = zip(self.shapes, self.dtypes, strict=True)
        counts = [math.prod(shape) * (1 + (dtype.kind == "c")) for shape, dtype in pairs]
        return jnp.concatenate(
            [jnp.full(n, value, like.dtype) for n, value in zip(counts, values, strict=True)]
        )


# (x, v) -> an approximation of the inverse Hessian at x times v, at any scale
Preconditioner = Callable[[Array, Array], Array]


class Point(NamedTuple):
    """A point, and what the cost is like there."""

    x: Array
    value: Array
    unit: Array  # the power of two by which the next three are scaled, to keep squares in range
    euclidean: Array  # the gradient of the cost without constraints
    gradient: Array  # its tangent part
    length: Array  # the length of that
    value_error: Array  # how far rounding may have moved the value
    gradient_error: Array  # the least by which it moves the gradient

    @property
    def gradient_norm(self) -> Array:
        """The length of the tangent gradient, without the scaling."""
        return self.length / self.unit

    @property
    def finite(self) -> Array:
        """Whether the value and the gradient are."""
        return jnp.isfinite(self.value) & jnp.isfinite(self.length)

    def only(self, space: Space, active: Array) -> "Point":
        """The point with a gradient of zero in the coordinates that are not active."""
        kept = jnp.where(active, space.coordinates(self.x, self.gradient), 0)
        gradient = jnp.where(active.all(), self.gradient, space.from_coordinates(self.x, kept))
        info = jnp.finfo(self.x.dtype)
        # The rest may be so small that it needs a unit of its own, if there is room for that.
        least = jnp.maximum(float(info.eps) ** 2, float(info.tiny) * self.unit)
        factor = power_of_two(jnp.maximum(magnitude(gradient, (-1,)), least))[0]
        factor = jnp.where(active.all(), 1, factor)
        return self._replace(
            unit=self.unit * factor,
            euclidean=self.euclidean * factor,
            gradient=gradient * factor,
            length=norm(gradient * factor),
        )


def evaluate(space: Space, cost: Callable[[Array], Array], x: Array, scatter: Array) -> Point:
    """The point at x. `scatter` is the rounding error of the value, as far as it is known."""
    value, euclidean = jax.value_and_grad(cost)(x)
    euclidean, (unit,) = scaled_exactly(euclidean, (-1,))
    gradient, error = space.tangent(x, euclidean), space.eps * norm(euclidean) / unit
    # Rounding x alone changes the value by the second term, also where the value is zero.
    value_error = 100 * space.eps * jnp.abs(value) + 10 * error * norm(x) + scatter
    return Point(x, value, unit, euclidean, gradient, norm(gradient), value_error, error / 2)


class Trial(NamedTuple):
    """A proposed step, and what to make of the point that it reaches."""

    step: Array
    # That point -> (whether to move there, whether it counts as a step, the method's next state)
    judge: Callable[[Point], tuple[Array, Array, Any]]


class Method(NamedTuple):
    """A method of choosing steps."""

    state: Any
    # (point, state, the length of gradient that would suffice, which is infinite to skip the work)
    propose: Callable[[Point, Any, Array], Trial]
    patience: int  # how many trials in a row may lower neither the value nor the gradient
    period: int  # the most trials between two probes
