"""The derivatives of V·f(Λ)·Vᴴ and of U·f(S)·Vᴴ.

In the eigenbasis, a change E of the matrix changes f(Λ) by

    f[λᵢ, λⱼ]·Eᵢⱼ + Σₖ f[λᵢ, λₖ, λⱼ]·Eᵢₖ·Eₖⱼ + …

in terms of divided differences (Daleckii and Krein, 1965). U·f(S)·Vᴴ is a block of such a function
of [[0, M], [Mᴴ, 0]], whose eigenvalues are ±S and zeros, if f is extended to be odd.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from orthojax._backend.platform import by_platform
from orthojax._backend.reductions import largest, total
from orthojax._core.dtypes import tolerance
from orthojax._core.linear import linear_map, variation
from orthojax._core.loops import any_in_batch
from orthojax._core.nan import nan_unless
from orthojax._core.scalars import abs2, reciprocal, scale, scaled_exactly
from orthojax._decompose.methods import tall_svd
from orthojax._decompose.svd import as_rotations
from orthojax._dense.hermitian import diagonalize
from orthojax._dense.parts import (
    adjoint,
    column_norms,
    entry_indices,
    hermitian_part,
    skew_part,
    squared_norm,
)
from orthojax._dense.products import adjoint_times, gram_matrix, matmul, outer
from orthojax._dense.rounding import inherited_error, rounding_level, value_error
from orthojax._polar.newton_schulz import polish
from orthojax.spectral._differences import (
    Ends,
    Function,
    Pairs,
    Tables,
    ends_of,
    first_differences,
    is_near,
    tables,
)
from orthojax.spectral._elementwise import is_coupled


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Eigenbasis:
    """The eigenvalues of a Hermitian matrix as a row, and its eigenvectors."""

    values: Array
    vectors: Array
    error: Array  # the row of the errors that the values may have

    def composed(self, values: Array) -> Array:
        """The matrix with this row of values instead."""
        return outer(scale(self.vectors, values), self.vectors)

    def along_values(self, change: Array) -> Array:
        """The change of the values. This is the adjoint of `composed`."""
        return total((self.vectors.conj() * matmul(change, self.vectors)).real, (-2,))

    def pairs(self, f: Function) -> list[Pairs]:
        """Each value with each."""
        own = ends_of(f, self.values)
        return [Pairs(f, own, Ends(*(x.mT for x in own)), self.error + self.error.mT)]

    def first_order(self, differences: Sequence[Array], change: Array) -> Array:
        """The change of the function. This map is its own adjoint."""
        return self._outside(scale(self._inside(change), *differences))

    def second_order(self, all_tables: Sequence[Tables], change: Array) -> Array:
        """The change of the function up to its second order."""
        (found,) = all_tables
        near = is_near(found, self.values)
        return self._outside(_expansion(found, near, self.values, self._inside(change)))

    def _inside(self, x: Array) -> Array:
        return adjoint_times(self.vectors, matmul(x, self.vectors))

    def _outside(self, x: Array) -> Array:
        return outer(matmul(self.vectors, x), self.vectors)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SingularBasis:
    """The singular values of a tall matrix as a row, and its vectors. See `Eigenbasis`."""

    values: Array
    u: Array
    v: Array
    error: Array
    signed: bool = dataclasses.field(metadata={"static": True})  # a value may be negative

    def composed(self, values: Array) -> Array:
        """The matrix with this row of values instead."""
        return outer(scale(self.u, values), self.v)

    def along_values(self, change: Array) -> Array:
        """The change of the values. This is the adjoint of `composed`."""
        return total((self.u.conj() * matmul(change, self.v)).real, (-2,))

    def pairs(self, f: Function) -> list[Pairs]:
        """Each value with each, then with each one's negative, and for a tall matrix with zero."""
        a, zero = ends_of(f, self.values, from_right=not self.signed), jnp.zeros_like(self.values)
        b, doubt = Ends(*(x.mT for x in a)), self.error + self.error.mT
        # A real change does not couple a value with its own negative, so f may jump between them.
        row, column = entry_indices(doubt)
        across = doubt if jnp.iscomplexobj(self.u) else jnp.where(row == column, -1, doubt)
        return [
            Pairs(f, a, b, doubt),
            Pairs(f, a, b._replace(x=-b.x, value=-b.value), across, True, self.signed),
            *[Pairs(f, a, Ends(zero, zero, zero, a.slope), self.error)] * self.is_tall,
        ]

    def first_order(self, differences: Sequence[Array], change: Array) -> Array:
        """The change of the function. This map is its own adjoint."""
        same, opposite, *zero = differences
        moved = matmul(change, self.v)
        inside = adjoint_times(self.u, moved)
        result = scale(hermitian_part(inside), same) + scale(skew_part(inside), opposite)
        if not zero:
            return outer(matmul(self.u, result), self.v)
        return outer(matmul(self.u, result - scale(inside, *zero)) + scale(moved, *zero), self.v)

    def second_order(self, all_tables: Sequence[Tables], change: Array) -> Array:
        """The change of the function up to its second order, in the basis (U, ±V)/√2."""

        def with_negatives(sign: int, same: Array, opposite: Array, *zero: Array) -> Array:
            rows = [(same, opposite), (opposite, same), *zip(zero, zero, strict=True)]
            return jnp.block([[left, sign * right] for left, right in rows])

        k, moved = self.values.shape[-1], matmul(change, self.v)
        inside = adjoint_times(self.u, moved)
        even, skew = hermitian_part(inside), skew_part(inside)
        e, values = (
            jnp.block([[even, -skew], [skew, -even]]),
            jnp.block([self.values, -self.values]),
        )
        found = Tables(*map(with_negatives, (1, -1, 1, 1), *all_tables))
        near = is_near(found, values)
        result = _expansion(Tables(*(x[..., : 2 * k, :] for x in found)), near, values, e)
        outside: Any = 0
        if self.is_tall:
            # The rows of E for the zero eigenvalues, and the table of f[λᵢ, λⱼ, 0].
            normal = (moved - matmul(self.u, inside)) / math.sqrt(2)
            rows = jnp.block([normal, -normal])
            first, second = found.first[..., -1:, :], found.second[..., -1:, :]
            quotient = (first - first.mT) * reciprocal(values - values.mT, ~near)
            table = jnp.where(near, (second + second.mT) / 2, quotient)
            result += scale(gram_matrix(rows), table)
            outside = math.sqrt(2) * (scale(rows, first) + matmul(rows, scale(e, table)))[..., :k]
        # The terms between a value and its own negative have no real part, but for their rounding.
        (row, column), across = entry_indices(inside), result[..., k:, :k]
        across = jnp.where(row == column, skew_part(across), across)
        return outer(matmul(self.u, result[..., :k, :k] + across) + outside, self.v)

    @property
    def is_tall(self) -> bool:
        """Whether a change can leave the span of U."""
        return self.u.shape != self.v.shape


Basis = Eigenbasis | SingularBasis


def _expansion(found: Tables, near: Array, values: Array, e: Array) -> Array:
    """The two terms of the formula above. The sum over k is a product, by either of its forms."""
    linear = scale(e, found.first)
    apart, together = matmul(e, linear), matmul(e, scale(e, found.second))
    quotient = scale(apart - adjoint(apart), reciprocal(values - values.mT, ~near))
    return linear + jnp.where(near, hermitian_part(together), quotient)


def matrix_function(f: Callable[..., Array], m: Array, basis: Basis, *parameters: Array) -> Array:
    """m with `f(values, *parameters)` for its values. Its `basis` must have no derivatives."""
    values = f(basis.values[..., 0, :], *parameters)[..., None, :]
    return _following(f, basis, basis.composed(values), m, *parameters)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _following(
    f: Callable[..., Array], basis: Basis, result: Array, m: Array, *parameters: Array
) -> Array:
    """The result in a fixed basis, with the derivatives by which it follows a change of m too."""
    return result


def _following_jvp(f: Callable[..., Array], primals: Sequence[Any], tangents: Sequence[Any]) -> Any:
    basis, result, m, *parameters = primals
    moving = {i: t for i, t in enumerate(tangents[3:]) if not isinstance(t, SymbolicZero)}
    dm = jnp.zeros_like(m) if isinstance(tangents[2], SymbolicZero) else tangents[2]
    constants = lax.stop_gradient(parameters)
    fixed, point = basis.pairs(lambda x: f(x, *constants)), once_more(m)
    # The program of f does not always show that it is not elementwise.
    valid = ~is_coupled(fixed[0].f, basis.values[..., 0, :])[..., None]
    differences = [first_differences(x) * nan_unless(valid, basis.values) for x in fixed]

    def expansion(m: Array, moved: dict[int, Array]) -> Array:
        own = [moved.get(i, x) for i, x in enumerate(parameters)]
        pairs = basis.pairs(lambda x: f(x, *own)) if parameters else fixed
        return basis.second_order([*map(tables, pairs, fixed)], variation(m))

    def first_order(change: tuple[Array, Any]) -> Array:
        # f may have no slope, and yet a derivative in its parameters.
        fixed_matrix = isinstance(tangents[2], SymbolicZero)
        return 0 * change[0] if fixed_matrix else basis.first_order(differences, change[0])

    def with_derivatives(change: tuple[Array, Any]) -> Array:
        """The same map. Only a second derivative runs it."""
        own = {i: parameters[i] for i in moving}
        return jax.jvp(
            expansion, (point, own), (change[0], jax.tree.map(_varying_like, change[1], own))
        )[1]

    def its_adjoint(w: Array) -> tuple[Array, Any]:
        return first_order((w, None)), {i: jnp.zeros_like(parameters[i]) for i in moving}

    tangent = linear_map(
        first_order, its_adjoint, (dm, moving), result=result, differentiable=with_derivatives
    )
    tangent = tangent if isinstance(tangents[1], SymbolicZero) else tangent + tangents[1]
    return _following(f, *primals), tangent


_following.defjvp(_following_jvp, symbolic_zeros=True)


@jax.custom_jvp
def once_more(m: Array) -> Array:
    """m, for a formula that is correct for one more derivative."""
    return m


@jax.custom_jvp
def _no_more(m: Array) -> Array:
    return m


once_more.defjvp(lambda primals, tangents: (_no_more(*primals), tangents[0]))


@_no_more.defjvp
def _refuse(primals: Sequence[Array], tangents: Sequence[Array]) -> Any:
    raise NotImplementedError(
        "The functions of orthojax.spectral have first and second derivatives, but a "
        "third was asked for. Where no values tie, the same formula on eigh or svd has one."
    )


def _varying_like(x: Array, model: Array) -> Array:
    """Undo `vary_together` for an x that is equal on the devices over which `model` is shared."""
    own, wanted = (jax.typeof(y).manual_axis_type.varying for y in (x, model))
    return lax.pmean(x, tuple(sorted(own - wanted, key=str))) if own - wanted else x


def eigenbasis(h: Array) -> Eigenbasis:
    """That of a Hermitian h."""
    x, unit = scaled_exactly(lax.stop_gradient(h))
    values, vectors = diagonalize(x)
    vectors = by_platform(vectors, cpu=lambda exact: exact, accelerator=polish)
    return Eigenbasis(values / unit, vectors, _doubt(x, vectors) / unit)


def singular_basis(m: Array, special: bool) -> SingularBasis:
    """That of a tall m."""
    x, unit = scaled_exactly(lax.stop_gradient(m))
    u, s, v = as_rotations(*tall_svd(x)) if special else tall_svd(x)
    return SingularBasis(s / unit, u, v, _doubt(x, v) / unit, special)


def semidefinite_basis(h: Array, dtype: jnp.dtype, *, inverted: Array | bool) -> Eigenbasis:
    """`eigenbasis` with zero for each eigenvalue that rounding h to `dtype` could explain.

    A root needs all the small eigenvalues that have any digit. So they are taken from their
    Rayleigh quotients, and count as zero only within the likely error of those. One that is to be
    `inverted` must exceed a bound on its error.
    """
    basis, (x, unit) = eigenbasis(h), scaled_exactly(lax.stop_gradient(h))
    values, vectors, n = basis.values * unit, basis.vectors, h.shape[-1]
    eps = float(jnp.finfo(dtype).eps)
    level = tolerance(n, h.dtype) * largest(jnp.abs(values))
    if jnp.finfo(dtype).bits == 16:
        level += 2 * eps * jnp.sqrt(squared_norm(x))

    def without_rounding_errors() -> Array:
        quotients = total((vectors.conj() * matmul(x, vectors)).real, (-2,))
        # The entries are rounded independently, so their errors add up in squares.
        likely = eps * jnp.sqrt(total(abs2(vectors) * matmul(abs2(x), abs2(vectors)), (-2,)))
        zero = quotients <= max(1.25, 0.55 * math.sqrt(n)) * likely
        bound = value_error(x, vectors, values, vectors, rounding_level(column_norms(x)))
        zero |= inverted & (values <= bound)
        return jnp.where(jnp.abs(values) <= level, jnp.where(zero, 0, quotients), values)

    small = any_in_batch(values[..., :1] <= level)
    values = lax.cond(small, without_rounding_errors, lambda: values)
    return dataclasses.replace(basis, values=values / unit)


def _doubt(x: Array, vectors: Array) -> Array:
    return 2 * inherited_error(vectors, rounding_level(column_norms(x)))
