"""The public matrix functions."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Inexact

from orthojax._backend.reductions import largest
from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.closures import Closure, trace
from orthojax._core.dtypes import common_dtype, working_dtype
from orthojax._core.kernel import kernel
from orthojax._core.nan import nan_unless
from orthojax._core.sharding import as_on_explicit_axes, keep_sharding, vary_together
from orthojax._dense.parts import as_tall, hermitian_part
from orthojax.spectral._energies import energy
from orthojax.spectral._rules import eigenbasis, matrix_function, semidefinite_basis, singular_basis

Function = Callable[[Array], Any]


def map_eigenvalues(f: Function, h: Operand, /) -> Inexact[Array, "*batch n n"]:
    """Compute `V @ diag(f(λ)) @ Vᴴ`, where `V @ diag(λ) @ Vᴴ` is the Hermitian part of `h`.

    Shapes: `h` (..., n, n) → (..., n, n).

    Args:
        f: An elementwise JAX function from real numbers to real numbers. It gets an array of shape
            `(..., n)`. It may close over arrays, and the result is differentiable in them.
            For an `f` that combines different values, a derivative raises an error or is NaN.
        h: Matrices of shape `(..., n, n)`.

    Examples:
        >>> entry = lambda h: oj.spectral.map_eigenvalues(jnp.exp, h)[0, 1]
        >>> print(jax.grad(entry)(jnp.zeros((2, 2))).round(3) + 0)
        [[0.  0.5]
         [0.5 0. ]]
    """
    name = "spectral.map_eigenvalues"
    f, h = _checked_function(name, f), arguments.square(name, "h", h)
    return _map(*_traced(name, "h", _elementwise(name, f), h), singular=False)


def power(
    h: Operand, p: Operand, /, *, rtol: Operand | None = None
) -> Inexact[Array, "*batch n n"]:
    """Raise the Hermitian part of `h`, which must be positive semidefinite, to the real power `p`.

    `p=0.5` gives the square root, and `p=-0.5` the matrix that whitens a covariance. An eigenvalue
    within rounding of zero counts as zero. A more negative one gives NaN, and so does zero if `p`
    is negative. At a singular `h`, the derivative is NaN for p < 1, and the second derivative for
    1 < p < 2. Pass `rtol` to avoid all of these.

    Shapes: `h` (..., n, n), `p` (...), `rtol` (...) → (..., n, n).

    Args:
        h: Matrices of shape `(..., n, n)`.
        p: The exponent.
        rtol: Eigenvalues whose size is at most `rtol` times the largest count as zero, and stay
            zero for every `p`. So `p=-0.5` gives the root of the pseudoinverse.

    Examples:
        >>> print(oj.spectral.power([[5, 4], [4, 5]], 0.5).round(3))
        [[2. 1.]
         [1. 2.]]
    """
    name = "spectral.power"
    h, p = arguments.square(name, "h", h), arguments.array(name, "p", p, real=True)
    if rtol is None:
        arguments.batches(name, h=h.shape[:-2], p=p.shape)
        return _power(h, p, dtype=common_dtype(h))
    rtol = arguments.non_negative(name, "rtol", rtol)
    arguments.batches(name, h=h.shape[:-2], p=p.shape, rtol=rtol.shape)
    return _power_on_range(h, p, rtol, dtype=common_dtype(h))


def log(h: Operand, /) -> Inexact[Array, "*batch n n"]:
    """Compute the logarithm of the Hermitian part of `h`, which must be positive definite.

    An eigenvalue that is negative, or within rounding of zero, gives NaN. For the logarithm of an
    orthogonal matrix, use `logm`.

    Shapes: `h` (..., n, n) → (..., n, n).

    Examples:
        >>> print(oj.spectral.log([[5, 4], [4, 5]]).round(3))
        [[1.099 1.099]
         [1.099 1.099]]
    """
    h = arguments.square("spectral.log", "h", h)
    return _log(h, dtype=common_dtype(h))


def projector(h: Operand, k: int, /) -> Inexact[Array, "*batch n n"]:
    """Compute the projector on the eigenspace of the `k` largest eigenvalues of `h`.

    Its derivative needs only a gap between the k-th eigenvalue and the next. Without that gap, one
    of the possible projectors is returned, and its derivative is NaN.

    Shapes: `h` (..., n, n) → (..., n, n).

    Examples:
        >>> print(oj.spectral.projector([[5, 4], [4, 5]], 1).round(3))
        [[0.5 0.5]
         [0.5 0.5]]
    """
    h = arguments.square("spectral.projector", "h", h)
    return _projector(h, k=_checked_rank("spectral.projector", "h", h, k))


def map_singular_values(
    f: Function, m: Operand, /, *, special: bool = False
) -> Inexact[Array, "*batch n k"]:
    """Compute `U @ diag(f(s)) @ Vᴴ` from the thin singular value decomposition of `m`.

    At a zero singular value, the result has a derivative if f(0) = 0, or if `m` is real and square
    and has only one such value. Otherwise the result jumps there, and the derivative is NaN.

    Shapes: `m` (..., n, k) → (..., n, k).

    Args:
        f: An elementwise JAX function, as in `map_eigenvalues`.
        m: Matrices of shape `(..., n, k)`: square, tall or wide.
        special: As in `svd`: U and V are rotations, and the last singular value has the sign of the
            determinant. `m` must be real and square.

    Examples:
        >>> clip = lambda s: jnp.minimum(s, 1)
        >>> print(oj.spectral.map_singular_values(clip, [[0, 3], [0.5, 0]]).round(3) + 0)
        [[0.  1. ]
         [0.5 0. ]]
    """
    name = "spectral.map_singular_values"
    special = arguments.flag(name, "special", special)
    f, m = _checked_function(name, f), arguments.factorable(name, m, special)
    closure, m = _traced(name, "m", _elementwise(name, f), m)
    return _map(closure, m, singular=True, special=special)


def of_eigenvalues(g: Function, h: Operand, /) -> Float[Array, " *batch"]:
    """Compute `g(λ)` for the eigenvalues λ of the Hermitian part of `h`.

    The gradient and the Hessian are correct at every gap between the values, also at ties.

    Shapes: `h` (..., n, n) → (...).

    Args:
        g: A JAX function from one vector of shape `(n,)` to a real number, which does not depend on
            the order of the entries. It may close over arrays, and the result is differentiable in
            them. If it has a kink between two tied values that are not zero, the Hessian is NaN.
        h: Matrices of shape `(..., n, n)`.

    Examples:
        >>> soft_maximum = lambda h: oj.spectral.of_eigenvalues(jax.nn.logsumexp, h)
        >>> print(jax.hessian(soft_maximum)(jnp.eye(2))[0, 1].round(3) + 0)
        [[0.   0.25]
         [0.25 0.  ]]
    """
    name = "spectral.of_eigenvalues"
    g, h = _checked_function(name, g, "g"), arguments.square(name, "h", h)
    return _map(*_traced(name, "h", _row_by_row(name, g), h), scalar=True, singular=False)


def of_singular_values(
    g: Function, m: Operand, /, *, special: bool = False
) -> Float[Array, " *batch"]:
    """Compute `g(s)` for the singular values s of `m`, as for an isotropic elastic energy.

    The gradient and the Hessian are correct at every gap between the values: at rest, and for
    inverted and flat elements. The Hessian is NaN where it is unbounded, as that of the sum of the
    singular values is where two of them are zero. At a kink it may be that of one side.

    Shapes: `m` (..., n, k) → (...).

    Args:
        g: A symmetric function of one vector, as in `of_eigenvalues`.
        m: Matrices of shape `(..., n, k)`: square, tall or wide.
        special: The last singular value has the sign of the determinant, as in `svd`. `m` must be
            real and square.

    Examples:
        >>> stretch = lambda m: oj.spectral.of_singular_values(lambda s: sum((s - 1) ** 2), m)
        >>> print(jax.hessian(stretch)(jnp.eye(2))[0, 1].round(3) + 0)
        [[0. 1.]
         [1. 0.]]
    """
    name = "spectral.of_singular_values"
    special = arguments.flag(name, "special", special)
    g, m = _checked_function(name, g, "g"), arguments.factorable(name, m, special)
    closure, m = _traced(name, "m", _row_by_row(name, g), m)
    return _map(closure, m, scalar=True, singular=True, special=special)


def truncate(m: Operand, k: int, /) -> Inexact[Array, "*batch n d"]:
    """Find the matrix of rank at most `k` that is nearest to `m`.

    Its derivative needs only a gap between the k-th singular value and the next. Without that gap,
    one of the nearest matrices is returned, and its derivative is NaN. If `m` has a rank below `k`,
    the result has a kink, and the derivative is exact along the changes that keep the rank.

    Shapes: `m` (..., n, d) → (..., n, d).

    Examples:
        >>> print(oj.spectral.truncate([[5, 4], [4, 5]], 1).round(3))
        [[4.5 4.5]
         [4.5 4.5]]
    """
    m = arguments.matrices("spectral.truncate", "m", m)
    return _truncate(m, k=_checked_rank("spectral.truncate", "m", m, k))


def _checked_rank(function: str, name: str, m: Array, k: int) -> int:
    k = arguments.count(function, "k", k, least=0)
    arguments.known_sizes(function, name, m.shape, m.shape[-2:])
    if k > min(m.shape[-2:]):
        raise ValueError(
            f"{function} needs `k` to be at most {min(m.shape[-2:])}, since `{name}` has shape "
            f"{m.shape}, but got {k}."
        )
    return k


def _checked_function(function: str, f: Function, name: str = "f") -> Function:
    if not callable(f):
        raise TypeError(
            f"{function} needs its first argument `{name}` to be a function, but got a "
            f"{type(f).__name__}."
        )
    return f


def _on_eigenvalues(f: Callable[..., Array], h: Array, *parameters: Array) -> Array:
    h = hermitian_part(h)
    return matrix_function(f, h, eigenbasis(h), *parameters) if h.size else h


def _on_singular_values(
    f: Callable[..., Array], m: Array, *parameters: Array, special: bool = False
) -> Array:
    def tall(x: Array) -> Array:
        return matrix_function(f, x, singular_basis(x, special), *parameters)

    return as_tall(tall, m) if m.size else m


def _like_values(m: Array) -> Array:
    """An array of the type of m's values."""
    zeros = jnp.zeros_like(m.sum((-2, -1)), jnp.finfo(working_dtype(common_dtype(m))).dtype)
    return zeros[..., None] + jnp.zeros((1,) * zeros.ndim + (min(m.shape[-2:]),), zeros.dtype)


def _elementwise(function: str, f: Function) -> Function:
    """The user's f, with its result checked."""

    def checked(values: Array) -> Array:
        result = arguments.array(function, "f(values)", f(values), real=True)
        if result.ndim and result.shape != values.shape:
            raise ValueError(
                f"{function} needs `f` to be elementwise, but it maps the shape {values.shape} to "
                f"{result.shape}."
            )
        return jnp.zeros_like(values) + result.astype(values.dtype)

    return checked


def _row_by_row(function: str, g: Function) -> Function:
    """The user's g for a batch of vectors, with its result checked."""

    def checked(values: Array) -> Array:
        if values.ndim > 1:
            return jax.vmap(checked)(values)
        result = arguments.array(function, "g(values)", g(values), real=True)
        if result.ndim:
            raise ValueError(
                f"{function} needs `g` to return one number, but it returns the shape "
                f"{result.shape}. Sum its result."
            )
        return jnp.zeros_like(values, shape=()) + result.astype(values.dtype)

    return checked


def _traced(function: str, name: str, f: Function, m: Array) -> tuple[Closure, Array]:
    """f for the values of m, and m. Under `shard_map`, m then varies wherever f does."""
    arguments.known_sizes(function, name, m.shape, m.shape[-2:])
    closure = trace(f, _type_of_values(m))
    varying = vary_together([m, *closure.closed])[0]
    if jax.typeof(varying) == jax.typeof(m):
        return closure, m
    return trace(f, _type_of_values(varying)), varying


def _type_of_values(m: Array) -> Any:
    return jax.make_jaxpr(_like_values)(m).out_avals[0]


@functools.partial(jax.jit, static_argnames=("scalar", "singular", "special"))
def _map(
    f: Closure, m: Array, *, singular: bool, scalar: bool = False, special: bool = False
) -> Array:
    """A user's function of the eigenvalues or the `singular` values: a matrix, or a `scalar`."""
    # A derivative rule outlives this trace, and so must not hold its arrays.
    program = f.program

    def called(values: Array, *closed: Array) -> Array:
        return Closure([*closed], program)(values)

    inside = as_on_explicit_axes(called, [_like_values(m), *f.closed])

    def compute(m: Array, *closed: Array) -> Array:
        def map_values(m: Array) -> Array:
            if not scalar:
                on_values = functools.partial(_on_singular_values, special=special)
                return (on_values if singular else _on_eigenvalues)(inside, m, *closed)
            if not m.size:
                return inside(_like_values(m), *closed)
            if singular:
                m = m if m.shape[-2] >= m.shape[-1] else m.mT
                return energy(inside, m, singular_basis(m, special), *closed)
            h = hermitian_part(m)
            return energy(inside, h, eigenbasis(h), *closed)

        return kernel("(n,k)")(map_values)(m)

    return keep_sharding(compute, [m, *f.closed], [2, *map(jnp.ndim, f.closed)])


@jax.custom_jvp
def _positive_power(x: Array, p: Array) -> Array:
    return x**p


# A CPU takes the exponential and the logarithm of a whole vector at once, but not a power.
_positive_power.defjvps(
    lambda dx, _, x, p: p * jnp.exp((p - 1) * jnp.log(x)) * dx,
    lambda dp, _, x, p: jnp.exp(p * jnp.log(x)) * jnp.log(x) * dp,
)


@jax.jit
def _nonnegative_power(x: Array, p: Array) -> Array:
    """xᵖ. At zero it has its derivatives from the right, which may be infinite."""
    positive, zero = x > 0, x == 0
    at_zero = jnp.where(p == 1, x, jnp.where(p == 2, x * x, (p == 0).astype(x.dtype)))
    for low, root in [(0, 0.5), (1, 1.5)]:
        steep = zero & (low < p) & (p < low + 1)
        at_zero = jnp.where(steep, jnp.where(steep, x, 1) ** root, at_zero)
    result = jnp.where(positive, _positive_power(jnp.where(positive, x, 1), p), at_zero)
    return result * nan_unless(positive | (zero & (p >= 0)), x)


def _power_above(x: Array, p: Array, cutoff: Array) -> Array:
    """xᵖ above the cutoff, zero within it, and NaN below."""
    kept = x > cutoff
    result = jnp.where(kept, _positive_power(jnp.where(kept, x, 1), p), 0)
    return result * nan_unless(x >= -cutoff, x)


@kernel("(n,n),()", settings=1)
def _power(h: Array, p: Array, *, dtype: jnp.dtype) -> Array:
    if not h.size:
        return h
    h, p = hermitian_part(h), p.real[..., None]
    basis = semidefinite_basis(h, dtype, inverted=p[..., None] < 0)
    return matrix_function(_nonnegative_power, h, basis, p)


@kernel("(n,n),(),()", settings=2)
def _power_on_range(h: Array, p: Array, rtol: Array, *, dtype: jnp.dtype) -> Array:
    if not h.size:
        return h
    h, p = hermitian_part(h), p.real[..., None]
    basis = semidefinite_basis(h, dtype, inverted=p[..., None] < 0)
    cutoff = lax.stop_gradient(rtol).real[..., None] * largest(jnp.abs(basis.values))[..., 0]
    return matrix_function(_power_above, h, basis, p, cutoff)


@kernel("(n,n)")
def _log(h: Array, *, dtype: jnp.dtype) -> Array:
    if not h.size:
        return h
    h = hermitian_part(h)
    basis = semidefinite_basis(h, dtype, inverted=True)
    return matrix_function(lambda x: jnp.log(x * nan_unless(x > 0, x)), h, basis)


def _rank(values: Array) -> Array:
    return lax.broadcasted_iota(jnp.int32, values.shape, values.ndim - 1)


@kernel("(n,n)")
def _projector(h: Array, *, k: int) -> Array:
    first = h.shape[-1] - k
    return _on_eigenvalues(lambda x: jnp.where(_rank(x) < first, 0, jnp.ones_like(x)), h)


@kernel("(n,d)")
def _truncate(m: Array, *, k: int) -> Array:
    if k == min(m.shape[-2:]):
        return m
    return _on_singular_values(lambda s: jnp.where(_rank(s) < k, s, 0), m)
