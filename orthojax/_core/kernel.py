"""The step from checked arguments to a kernel: compilation, dtypes, broadcasting and NaNs."""

import functools
import inspect
import re
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from orthojax._core import arguments
from orthojax._core.arguments import Operand, known_sizes
from orthojax._core.dtypes import common_dtype, working_dtype
from orthojax._core.nan import taint, tainted
from orthojax._core.sharding import keep_sharding, vary_together

Function = TypeVar("Function", bound=Callable[..., Any])


def broadcast_batches(
    operands: Sequence[Array], cores: Sequence[int]
) -> tuple[tuple[int, ...], list[Array]]:
    """The common batch shape of the operands, and each of them broadcast to it."""
    pairs = [(x, x.ndim - core) for x, core in zip(operands, cores, strict=True)]
    batch = jnp.broadcast_shapes(*(x.shape[:at] for x, at in pairs))
    return batch, [jnp.broadcast_to(x, batch + x.shape[at:]) for x, at in pairs]


def kernel(
    signature: str, *, settings: int = 0, propagates_nan: bool = False
) -> Callable[[Function], Function]:
    """Compile a function of arrays, with its keyword-only arguments static.

    The function sees operands of one working dtype and one batch shape, and its floating results
    return in the precision that came in.

    Args:
        signature: The trailing axes that form one item of each operand, as in `np.vectorize`:
            "(n,k),()" is a matrix and a number. After those may come "shared", for an array that
            serves the whole batch, and then "int", for one that also keeps its integer dtype.
        settings: How many of the last floating operands are options, such as weights, which have
            no say in the dtype.
        propagates_nan: Whether the function itself gives NaN for items that are not finite,
            which saves two passes over the data.
    """
    cores = [len(re.findall(r"\w+", axes)) for axes in re.findall(r"\((.*?)\)", signature)]
    floating = len(cores) + signature.count("shared")

    def decorate(function: Function) -> Function:
        def compute(*given: Array, **options: Any) -> Any:
            dtype = common_dtype(*given[: floating - settings])
            working = working_dtype(dtype)
            operands = vary_together(
                [*(x.astype(working) for x in given[:floating]), *given[floating:]]
            )
            items = broadcast_batches(operands[: len(cores)], cores)[1]
            results = function(*items, *operands[len(cores) :], **options)
            marks = None if propagates_nan else functools.reduce(jnp.add, map(taint, items, cores))

            def finish(result: Array) -> Array:
                if not jnp.issubdtype(result.dtype, jnp.inexact):
                    return result
                result = result if marks is None else tainted(result, marks)
                return result if dtype == working else result.astype(dtype)

            return jax.tree.map(finish, results)

        def run(*operands: Array, **options: Any) -> Any:
            ranks = [*cores, *(x.ndim for x in operands[len(cores) :])]
            try:
                return keep_sharding(functools.partial(compute, **options), operands, ranks)
            except Exception:
                # Some kernels take a symbolic side. The others fail wherever they first use it.
                for name, x, rank in zip(parameters.args, operands, ranks, strict=False):
                    known_sizes(run.__name__, name, x.shape, x.shape[x.ndim - rank :])
                raise

        run.__name__, parameters = function.__name__.strip("_"), inspect.getfullargspec(function)
        return cast(Function, jax.jit(run, static_argnames=parameters.kwonlyargs))

    return decorate


def checked_vectors(function: str, x: Operand, axis: int) -> tuple[Array, int]:
    """`x` as an array, and its axis counted from the front."""
    x = arguments.vectors(function, "x", x)
    axis = arguments.axis(function, axis, x.shape, "axes of `x`,")
    arguments.known_sizes(function, "x", x.shape, [x.shape[axis]])
    return x, axis


def along_axis(
    operator: Callable[..., Array],
    parts: Sequence[Array],
    x: Array,
    *,
    axis: int,
    seeds: Sequence[Array] = (),
    **options: Any,
) -> Array:
    """Call `operator(x, *parts, *seeds)` as a kernel, with that axis last."""
    compiled = _kernel_for(len(parts), len(seeds))
    return compiled(x, *parts, *seeds, operator=operator, axis=axis, options=(*options.items(),))


@functools.cache
def _kernel_for(parts: int, seeds: int) -> Callable[..., Array]:
    return kernel("()" + ",shared" * parts + ",int" * seeds, propagates_nan=True)(_along_axis)


def _along_axis(
    x: Array, *others: Array, operator: Callable[..., Array], axis: int, options: Any
) -> Array:
    if not x.size:
        return x
    return jnp.moveaxis(operator(jnp.moveaxis(x, axis, -1), *others, **dict(options)), -1, axis)
