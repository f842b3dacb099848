"""From the arguments of `partial_eigh` and `partial_svd` to one problem at a time."""

import functools
import sys
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.dtypes import common_dtype, epsilon, working_dtype
from orthojax._core.nan import taint, tainted
from orthojax._core.sharding import keep_sharding, vary_over, vary_together
from orthojax._partial.lobpcg import ROUNDINGS, STALLED_ROUNDINGS, block_width
from orthojax._partial.operators import Dense, Sparse, traced

# An array is factored whole up to this multiple of the block's width, which is then faster. Any
# other operator is up to the second, where the search's basis would fill much of the space.
_WHOLE_ARRAY, _WHOLE_OPERATOR = 24, 5
_MAX_STEPS = 2000


class Stop(NamedTuple):
    """When to stop. A `tol` of None is the level of rounding."""

    tol: Array | None
    max_steps: Array

    def converged(self, errors: Array) -> Array:
        """Whether all these relative residuals are small enough."""
        allowed = STALLED_ROUNDINGS * epsilon(errors) if self.tol is None else self.tol
        return (errors <= allowed).all()

    def for_derivative(self, steps: Array, like: Array) -> tuple[Array, Array]:
        """The tolerance and the limit of a derivative's solve, after a search of so many steps."""
        least = jnp.asarray(ROUNDINGS * epsilon(like), like.real.dtype)
        # One step of the search may stand for 65 products.
        return least if self.tol is None else jnp.maximum(self.tol, least), 1000 + 100 * steps


def checked_stop(function: str, tol: Operand | None, max_steps: Any) -> Stop:
    """Check the two options. Both may be traced."""
    max_steps = _MAX_STEPS if max_steps is None else max_steps
    return Stop(*arguments.stopping(function, tol, max_steps))


def checked_matrix(function: str, name: str, value: Any, *, square: bool) -> Any:
    """An array or a BCOO matrix as an operator, and a function as it is."""
    if callable(value):
        return value
    # That module needs SciPy, which JAX does not install. The owner of a BCOO has imported it.
    sparse = sys.modules.get("jax.experimental.sparse")
    if sparse is None or not isinstance(value, sparse.BCOO):
        return Dense((arguments.square if square else arguments.matrices)(function, name, value))
    if value.ndim < 2 or (square and value.shape[-1] != value.shape[-2]):
        kind = "square matrices" if square else "matrices"
        raise ValueError(f"{function} needs {kind}, but `{name}` has shape {value.shape}.")
    if value.n_sparse != 2 or value.n_dense:
        raise ValueError(
            f"{function} needs the last two axes of `{name}` to be its sparse ones, but it has "
            f"n_batch={value.n_batch} and n_dense={value.n_dense}. "
            f"Pass {name}.update_layout(n_batch={value.ndim - 2}, n_dense=0)."
        )
    entries = jnp.broadcast_to(value.data, (*value.shape[:-2], value.nse))
    return Sparse(entries[..., None], value.indices, value.shape[-2:])


def checked_start(function: str, given: dict[str, Any], start: Any, axis: int) -> Array:
    """The guess with its vectors as columns, which is zero if `start` is their number.

    `axis` is the one along which the vectors of a guess run.
    """
    matrices = {name: x for name, x in given.items() if is_matrix(x)}
    sizes = {name: x.shape[1] for name, x in matrices.items()}
    batches = {name: jax.tree.leaves(x)[0].shape[:-2] for name, x in matrices.items()}
    for name, x in matrices.items():
        arguments.known_sizes(function, name, x.shape, x.shape)
    if (
        isinstance(start, int | float | np.number)
        or getattr(start, "ndim", None) == 0
        and not jnp.issubdtype(start.dtype, jax.dtypes.prng_key)
    ):
        k = arguments.count(function, "start", start, least=0)
        if not matrices:
            shape = f"(n, {k})" if axis == -2 else f"({k}, n)"
            raise ValueError(
                f"{function} needs `start` to be a guess if `{next(iter(given))}` is a function, "
                f"but got the number {k}. Pass jnp.zeros({shape}) if it takes blocks with n rows."
            )
        # Booleans have no say in the dtype.
        guess: Any = np.zeros((next(iter(sizes.values())), k), bool)
    else:
        guess = arguments.matrices(function, "start", start)
        arguments.known_sizes(function, "start", guess.shape, guess.shape[-2:])
        guess = guess if axis == -2 else guess.mT
        sizes["start"], batches["start"] = guess.shape[-2], guess.shape[:-2]
    if len({*sizes.values()}) > 1:
        found = " and ".join(f"{size} for `{name}`" for name, size in sizes.items())
        layout = "columns" if axis == -2 else "rows"
        raise ValueError(
            f"{function} needs vectors of one length, but that is {found}. "
            f"A guess has its vectors as {layout}."
        )
    n, k = guess.shape[-2:]
    if k > n:
        raise ValueError(
            f"{function} needs `start` to ask for at most {n} vectors, but it asks for {k}."
        )
    arguments.batches(function, **batches)
    return guess


def is_matrix(x: Any) -> bool:
    """Whether x is an array or a BCOO matrix, as `checked_matrix` returns them."""
    return isinstance(x, Dense | Sparse)


def result_dtype(guess: Array, *operators: Any) -> jnp.dtype:
    """The common dtype of the guess and of the operators that are no functions."""
    return common_dtype(guess, *(jax.tree.leaves(x)[0] for x in operators if is_matrix(x)))


def is_small(operator: Any, size: int, k: int) -> bool:
    """Whether to factor the whole matrix, whose shorter side has this size."""
    return size <= (_WHOLE_ARRAY if isinstance(operator, Dense) else _WHOLE_OPERATOR) * block_width(
        k
    )


def with_functions_traced(
    function: str,
    given: dict[str, Any],
    guess: Array,
    widths: Callable[[int], Collection[int]],
    square: bool,
) -> tuple[dict[str, Any], Array]:
    """The operators, and the guess with the mesh axes over which any of them varies.

    `widths` gives those of the blocks, from the number of rows of the first function's result.
    """
    dtype = working_dtype(result_dtype(guess, *given.values()))
    functions = {name: f for name, f in given.items() if f is not None and not is_matrix(f)}
    if not functions:
        return given, guess
    matrices = jax.tree.leaves([x for x in given.values() if is_matrix(x)])
    guess = vary_together([jnp.asarray(guess), *matrices])[0]

    def checked(name: str, x: Array) -> Array:
        y = functions[name](x)
        fits = isinstance(y, Array) and y.ndim == 2 and y.shape[1] == x.shape[1]
        if not fits or (square and y.shape != x.shape):
            wanted = "that shape" if square else "as many columns"
            raise ValueError(
                f"{function} needs `{name}` to map a block of shape {x.shape} to an array with "
                f"{wanted}, but it returned {jax.tree.map(jnp.shape, y)}."
            )
        if jnp.iscomplexobj(y) and not jnp.iscomplexobj(x):
            raise TypeError(
                f"{function} needs a complex `start`, since `{name}` returns {y.dtype}."
            )
        return y.astype(x.dtype)

    def block() -> Any:
        own = jax.typeof(guess)
        rows = own.sharding.spec[guess.ndim - 2 : guess.ndim - 1]
        sharding = own.sharding.update(spec=jax.P(*rows))
        return own.update(shape=own.shape[-2:], dtype=dtype, weak_type=False, sharding=sharding)

    # Under `shard_map`, a shared guess must vary as the functions' results do.
    results = [
        jax.make_jaxpr(functools.partial(checked, name))(block()).out_avals[0] for name in functions
    ]
    varying = frozenset().union(*(y.manual_axis_type.varying for y in results))
    guess = vary_over(guess, varying)
    needed = widths(results[0].shape[0])
    found = {name: traced(functools.partial(checked, name), block(), needed) for name in functions}
    return given | found, guess


def solve_each(
    solve: Callable[..., Any],
    operators: Sequence[Any],
    guess: Array,
    stop: Stop,
    dtype: jnp.dtype,
    models: Sequence[Array] = (),
) -> Any:
    """Call `solve(*operators, guess, stop)` for each problem of the batch, in the working dtype.

    On an explicit mesh, a result is split like the guess, an operand or a model of its shape.
    """
    working = working_dtype(dtype)
    tol = None if stop.tol is None else stop.tol.astype(jnp.finfo(working).dtype)
    stop = lax.stop_gradient(Stop(tol, jnp.asarray(stop.max_steps, jnp.int32)))
    shared, tree = jax.tree.flatten(([None if is_matrix(x) else x for x in operators], stop))
    batched, layout = jax.tree.flatten(([x if is_matrix(x) else None for x in operators], guess))

    def one(shared: Sequence[Array], *own: Array) -> Any:
        (functions, stop), (matrices, guess) = map(
            jax.tree.unflatten, (tree, layout), (shared, own)
        )
        guess = guess.astype(working)
        cast = (
            f if x is None else x.astype(working) for f, x in zip(functions, matrices, strict=True)
        )
        results, marks = solve(*cast, lax.stop_gradient(guess), stop), taint(guess)

        def finish(x: Array) -> Array:
            if not jnp.issubdtype(x.dtype, jnp.inexact):
                return x & (marks == 0) if x.dtype == bool else x
            x = tainted(x, marks)
            return x if dtype == working else x.astype(dtype)

        return jax.tree.map(finish, results)

    def compute(*leaves: Array) -> Any:
        leaves = leaves[len(models) :]
        own = vary_together(leaves)[: len(batched)]
        return _over_batch(functools.partial(one, leaves[len(batched) :]), own)

    cores = [*(2 for _ in (*models, *batched)), *(x.ndim for x in shared)]
    return keep_sharding(compute, [*models, *batched, *shared], cores)


def fitted(row: Array, like: Array) -> Array:
    """The row, cut or padded with zeros to the length of another."""
    return jnp.pad(row, [(0, 0), (0, like.shape[1])])[:, : like.shape[1]]


def _over_batch(function: Callable[..., Any], operands: Sequence[Array]) -> Any:
    """Map a function of matrices over batch axes that broadcast. A shared operand is not copied."""
    rank = max(x.ndim for x in operands)
    if rank == 2:
        return function(*operands)
    (length,) = jnp.broadcast_shapes(*(x.shape[:1] for x in operands if x.ndim == rank))
    axes = tuple(0 if x.ndim == rank and x.shape[0] == length else None for x in operands)
    operands = [
        x[0] if x.ndim == rank and axis is None else x
        for x, axis in zip(operands, axes, strict=True)
    ]
    return jax.vmap(lambda *xs: _over_batch(function, xs), axes)(*operands)
