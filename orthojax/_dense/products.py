"""Matrix products."""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend import thresholds
from orthojax._backend.hints import materialize
from orthojax._backend.platform import by_platform, mesh_of
from orthojax._backend.reductions import slices, total
from orthojax._core.scalars import abs2
from orthojax._dense.parts import adjoint, entry_indices

# The default would be TF32 on a GPU, and bfloat16 on a TPU.
PRECISION = "highest"


@jax.jit
def matmul(a: Array, b: Array) -> Array:
    """The product a @ b at full precision, for operands of equal rank."""
    return _product(a, b, lambda a: a)


@jax.jit
def adjoint_times(a: Array, b: Array) -> Array:
    """The product aᴴ @ b."""
    return _product(a, b, adjoint)


def gram_matrix(x: Array) -> Array:
    """The product xᴴ @ x."""
    return adjoint_times(x, x)


def outer(a: Array, b: Array) -> Array:
    """The product a @ bᴴ, without a transposed copy of a large b."""
    if thresholds.unrolls_product(a.shape[-2], a.shape[-1], b.shape[-2]) or jnp.iscomplexobj(a):
        return matmul(a, adjoint(b))
    return jnp.einsum("...ij,...kj->...ik", a, b, precision=PRECISION)


def _product(a: Array, b: Array, left: Callable[[Array], Array]) -> Array:
    def direct(a: Array, b: Array) -> Array:
        if left is adjoint:
            return jnp.einsum("...ji,...jk->...ik", a.conj(), b, precision=PRECISION)
        return jnp.matmul(a, b, precision=PRECISION)

    def by_real_parts(a: Array, b: Array) -> Array:
        p, q, r, s = a.real, -a.imag if left is adjoint else a.imag, b.real, b.imag
        real = functools.partial(_product, left=left)
        return lax.complex(real(p, r) - real(q, s), real(p, s) + real(q, r))

    def unrolled(a: Array, b: Array) -> Array:
        pairs = (
            map(left, slices(materialize(a), -2 if left is adjoint else -1)),
            slices(materialize(b), -2),
        )
        return functools.reduce(operator.add, map(operator.mul, *pairs))

    def by_reduction(a: Array, b: Array) -> Array:
        # A GPU's compiler gives slices kernels of their own, but fuses a short sum whole.
        return (left(a)[..., None] * b[..., None, :, :]).sum(-2)

    rows, terms = a.shape[-1 if left is adjoint else -2], b.shape[-2]
    if (count := thresholds.partial_sums(rows, terms, b.shape[-1])) > 1 and mesh_of(a, b).empty:
        return _in_partial_sums(a, b, left is adjoint, count)
    if jnp.iscomplexobj(a) and thresholds.splits_complex(rows, terms, b.shape[-1]):
        return by_platform(a, b, cpu=by_real_parts, accelerator=direct)
    if not thresholds.unrolls_product(rows, terms, b.shape[-1]):
        return direct(a, b)
    fused = terms <= thresholds.UNROLLED_TERMS
    return by_platform(a, b, cpu=unrolled, accelerator=by_reduction if fused else direct)


def _in_partial_sums(a: Array, b: Array, transposed: bool, count: int) -> Array:
    """A long sum in `count` parts. Added one by one, equal terms would all round the same way."""

    def cut(x: Array, axis: int) -> Array:
        widths = [(0, -x.shape[i] % count if i == axis else 0) for i in range(-x.ndim, 0)]
        x, at = jnp.pad(x, widths), x.ndim + axis
        return x.reshape(*x.shape[:at], count, x.shape[at] // count, *x.shape[at + 1 :])

    left, letters = (cut(a.conj(), -2), "pji") if transposed else (cut(a, -1), "ipj")
    return jnp.einsum(f"...{letters},...pjk->...pik", left, cut(b, -2), precision=PRECISION).sum(-3)


def with_accurate_diagonal(gram: Array, x: Array) -> Array:
    """The Gram matrix of x, with its diagonal summed again where a product would lose digits.

    A product adds its terms one by one, and a reduction adds them in a tree.
    """
    n, k = x.shape[-2:]
    if not isinstance(n, int) or n <= thresholds.LONG_SUM or thresholds.partial_sums(k, n, k) > 1:
        return gram
    row, column = entry_indices(gram)
    return jnp.where(row == column, total(abs2(x), (-2,)).astype(gram.dtype), gram)


def sandwich(sides: Array, middle: Array) -> Array:
    """The product sides @ middle @ sides."""
    return matmul(matmul(sides, middle), sides)
