"""Dense matrices, sparse matrices and users' functions, as linear maps of an (n, j) block.

Each is a pytree, so that it can be an argument of compiled code and of a derivative rule. It stands
for one matrix, except that `Dense` and `Sparse` have batch axes until `over_batch` maps them.
"""

import dataclasses
from collections.abc import Callable, Collection
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend.reductions import largest
from orthojax._core.closures import Closure, trace
from orthojax._core.scalars import power_of_two, reciprocal, scale, scaled_exactly
from orthojax._dense.parts import (
    adjoint,
    column_norms,
    eye_like,
    fixed_perturbation,
    hermitian_part,
)
from orthojax._dense.products import PRECISION

# So many power steps find a norm to within a factor of n^(1/8) at worst, and usually of 1.2.
_POWER_STEPS = 4


def _static() -> Any:
    return dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dense:
    """An array."""

    matrix: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape[-2:]

    def __call__(self, x: Array) -> Array:
        # `matmul` would copy a wide matrix at each call, to add its terms in parts.
        return jnp.matmul(self.matrix, x, precision=PRECISION)

    def astype(self, dtype: jnp.dtype) -> "Dense":
        return Dense(self.matrix.astype(dtype))

    def adjoint(self, y: Array) -> Array:
        # The product with a transposed left operand is slow, so the thin one is transposed.
        return adjoint(jnp.matmul(adjoint(y), self.matrix, precision=PRECISION))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sparse:
    """A column of entries, and the row and column of each. Places outside the shape are padding."""

    entries: Array
    places: Array
    shape: tuple[int, ...] = _static()

    def __call__(self, x: Array) -> Array:
        terms = self.entries * x.at[self.places[:, 1]].get(mode="fill", fill_value=0)
        zeros = jnp.zeros_like(x, shape=(self.shape[0], x.shape[1]))
        return zeros.at[self.places[:, 0]].add(terms, mode="drop")

    def astype(self, dtype: jnp.dtype) -> "Sparse":
        return Sparse(self.entries.astype(dtype), self.places, self.shape)

    def adjoint(self, y: Array) -> Array:
        return Sparse(self.entries.conj(), self.places[:, ::-1], self.shape[::-1])(y)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Function:
    """A user's function, traced for each width of block that it will get."""

    by_width: dict[int, Closure]
    shape: tuple[int, ...] = _static()
    # The explicit mesh axes under which it was traced.
    axes: tuple[Any, ...] = _static()

    def __call__(self, x: Array) -> Array:
        closure = self.by_width[x.shape[1]]
        if not self.axes:
            return closure(x)

        def called(x: Array, *closed: Array) -> Array:
            return Closure([*closed], closure.program)(x)

        *closed, block = (x.sharding.spec for x in closure.types[0])
        explicit = jax.sharding.explicit_axes(called, axes=self.axes, in_sharding=(block, *closed))
        return explicit(x, *closure.closed)

    def image_type(self, width: int) -> Any:
        """The abstract type of its result for a block of this width."""
        return self.by_width[width].types[1][0]

    def adjoint(self, y: Array) -> Array:
        zeros = jnp.zeros_like(y, shape=(self.shape[1], y.shape[1]))
        return jax.vjp(self, zeros)[1](y.conj())[0].conj()


Operator: TypeAlias = Dense | Sparse | Function


def traced(function: Callable[[Array], Array], like: Any, widths: Collection[int]) -> Function:
    """The function, for blocks that have the abstract type `like` but for their width."""
    n = like.shape[0]
    # A GPU would round the function's products to TF32, and no residual could get small.
    with jax.default_matmul_precision("highest"):
        by_width = {j: trace(function, like.update(shape=(n, j))) for j in widths}
    (result,) = by_width[min(widths)].types[1]
    return Function(by_width, (result.shape[0], n), like.sharding.mesh.explicit_axes)


def hermitian(a: Operator) -> Operator:
    """The Hermitian part of a matrix. A function is taken as it is."""
    if isinstance(a, Dense):
        return Dense(hermitian_part(a.matrix))
    if isinstance(a, Sparse):
        entries = jnp.concatenate([a.entries, a.entries.conj()])
        return Sparse(0.5 * entries, jnp.concatenate([a.places, a.places[:, ::-1]]), a.shape)
    return a


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Scaled:
    """An operator times `before`·`after`, of which `norm` is a lower bound on the norm.

    Half of the factor acts before the operator, so that its products neither overflow nor vanish.
    """

    operator: Operator
    before: Array
    after: Array
    norm: Array
    is_adjoint: bool = _static()

    def __call__(self, x: Array) -> Array:
        apply = self.operator.adjoint if self.is_adjoint else self.operator
        return scale(apply(scale(x, self.before)), self.after)

    def transposed(self) -> "Scaled":
        """The adjoint operator."""
        return dataclasses.replace(self, is_adjoint=not self.is_adjoint)

    def adjoint(self, y: Array) -> Array:
        return self.transposed()(y)

    @property
    def factor(self) -> Array:
        return self.before * self.after

    def matrix(self, like: Array) -> Array:
        """All entries, for an operator of blocks like this one."""
        if isinstance(self.operator, Dense):
            matrix = scale(self.operator.matrix, self.factor)
            return adjoint(matrix) if self.is_adjoint else matrix
        zeros = jnp.zeros_like(like, shape=(like.shape[0],) * 2)
        return self(zeros + eye_like(zeros))


def of_order_one(operator: Operator, like: Array, *, square: bool = True, sign: int = 1) -> Scaled:
    """The operator times `sign` and a power of two. It takes blocks like this one.

    The norm is NaN if the operator is not finite. Unless `square`, the operator need not be
    Hermitian.
    """
    norm = norm_from_below(lax.stop_gradient(operator), like, square=square)
    factor = power_of_two(norm)
    before = power_of_two(lax.rsqrt(factor))
    return Scaled(operator, before, sign * factor / before, norm * factor, False)


def norm_from_below(operator: Any, like: Array, *, square: bool = True) -> Array:
    """A lower bound on the norm, by power steps on a block like this one."""

    def power_step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x = state[0] if square else _unit_columns(operator(state[0]))[0]
        return _unit_columns(operator(x) if square else operator.adjoint(x))

    start = _unit_columns(jnp.zeros_like(like) + fixed_perturbation(like, 0))
    return lax.fori_loop(0, _POWER_STEPS if square else _POWER_STEPS // 2, power_step, start)[1]


def _unit_columns(x: Array) -> tuple[Array, Array]:
    """x with columns of length 1 or 0, and the largest length that one had."""
    x, unit = scaled_exactly(x)
    lengths = column_norms(x)
    return scale(x, reciprocal(lengths)), (largest(lengths) + (0 * lengths).sum()) / unit
