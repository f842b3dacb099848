"""Checks of public arguments. Each error names the function, the argument and the remedy."""

import contextlib
import math
import operator
import reprlib
from collections.abc import Collection, Iterator, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

# What users may pass as an array: JAX and NumPy arrays, numbers, and nested lists of them.
Operand: TypeAlias = ArrayLike | Sequence[Any]

_INEXACT = ("float32", "float64", "bfloat16", "float16", "complex64", "complex128")
_INEXACT_DTYPES = frozenset(map(jnp.dtype, _INEXACT))


def is_inexact(dtype: jnp.dtype) -> bool:
    """Whether this is one of the floating dtypes that the kernels support."""
    return dtype in _INEXACT_DTYPES


def inexact_dtype(
    function: str, dtype: DTypeLike | None, *, real: bool = False, name: str = "dtype"
) -> jnp.dtype:
    """Check a requested dtype. None is JAX's default float."""
    kind = "real floating" if real else "floating or complex"
    wanted = f"{function} needs a {kind} `{name}`, but got {dtype!r}."
    try:
        dtype = jax.dtypes.canonicalize_dtype(float if dtype is None else dtype)
    except TypeError:
        raise TypeError(wanted) from None
    if not is_inexact(dtype) or (real and dtype.kind == "c"):
        raise TypeError(wanted)
    return dtype


def array(function: str, name: str, value: Operand, *, real: bool = False) -> Array:
    """Convert `value` to an array of numbers."""
    # Compiled code takes a NumPy array several times sooner than `jnp.asarray` does.
    x: Any = value
    if type(x) is np.ndarray and is_inexact(x.dtype):
        x = x.astype(jax.dtypes.canonicalize_dtype(x.dtype), copy=False)
    elif not isinstance(x, Array):
        x = _converted(function, name, value)
    if not (is_inexact(x.dtype) or jnp.issubdtype(x.dtype, jnp.integer) or x.dtype == jnp.bool_):
        raise TypeError(
            f"{function} needs integers or one of {', '.join(_INEXACT)}, "
            f"but `{name}` has dtype {x.dtype}."
        )
    if real and jnp.iscomplexobj(x):
        raise TypeError(f"{function} needs real numbers, but `{name}` has dtype {x.dtype}.")
    return x


def _converted(function: str, name: str, value: Operand) -> Array:
    try:
        with jax.numpy_dtype_promotion("standard"):
            return jnp.asarray(value)
    except (TypeError, ValueError) as error:
        if isinstance(error, ValueError) and isinstance(value, list | tuple):
            raise ValueError(
                f"{function} needs a rectangular array, but the rows of `{name}` differ in length."
            ) from error
        raise TypeError(
            f"{function} needs an array of numbers, but `{name}` is {reprlib.repr(value)}."
        ) from error


def known_sizes(function: str, name: str, shape: tuple[int, ...], sizes: Sequence[Any]) -> None:
    """Check that these sizes, of an operand of this shape, are numbers and not symbols."""
    if any(map(jax.export.is_symbolic_dim, sizes)):
        raise ValueError(
            f"{function} needs the size of each matrix or vector to be a number, but `{name}` has "
            f"the symbolic shape {shape}. Batch axes may be symbolic."
        )


@contextlib.contextmanager
def comparing_sizes(function: str, name: str, x: Array) -> Iterator[None]:
    """For checks of x's sizes, which a symbolic size may leave undecided."""
    try:
        yield
    except jax.errors.InconclusiveDimensionOperation:
        known_sizes(function, name, x.shape, x.shape)
        raise


def vectors(
    function: str, name: str, value: Operand, *, length: int | None = None, real: bool = False
) -> Array:
    """Convert `value` to a batch of vectors."""
    x = array(function, name, value, real=real)
    if x.ndim < 1 or length not in (None, x.shape[-1]):
        raise ValueError(
            f"{function} needs vectors of shape (..., {length or 'n'}), "
            f"but `{name}` has shape {x.shape}."
        )
    return x


def matrices(function: str, name: str, value: Operand, *, real: bool = False) -> Array:
    """Convert `value` to a batch of matrices."""
    x = array(function, name, value, real=real)
    if x.ndim < 2:
        raise ValueError(
            f"{function} needs matrices of shape (..., n, k), but `{name}` has shape {x.shape}."
        )
    return x


def square(
    function: str, name: str, value: Operand, *, real: bool = False, hint: str = ""
) -> Array:
    """Convert `value` to a batch of square matrices."""
    x = array(function, name, value, real=real)
    if x.ndim < 2 or x.shape[-1] != x.shape[-2]:
        raise ValueError(
            f"{function} needs square matrices, but `{name}` has shape {x.shape}. {hint}".strip()
        )
    return x


def factorable(function: str, m: Operand, special: bool) -> Array:
    """Convert `m` to matrices, which for `special=True` must be real and square."""
    if special:
        return square(f"{function}(special=True)", "m", m, real=True)
    return matrices(function, "m", m)


def matching(
    function: str, *, squares: bool = False, real: bool = False, **values: Operand
) -> list[Array]:
    """Convert the named values to matrices of one size, whose batches broadcast."""
    convert = square if squares else matrices
    found = {name: convert(function, name, x, real=real) for name, x in values.items()}
    if len({x.shape[-2:] for x in found.values()}) > 1:
        shapes = " and ".join(f"`{name}` has shape {x.shape}" for name, x in found.items())
        raise ValueError(f"{function} needs matrices of one size, but {shapes}.")
    batches(function, **{name: x.shape[:-2] for name, x in found.items()})
    return list(found.values())


def ends_and_time(
    function: str, t: Operand, *, squares: bool = False, **ends: Operand
) -> tuple[Array, Array, Array]:
    """Convert the two named ends of a path, and a real `t` that broadcasts with their batches."""
    first, second = matching(function, squares=squares, real=False, **ends)
    t = array(function, "t", t, real=True)
    shapes = {name: x.shape[:-2] for name, x in zip(ends, (first, second), strict=True)}
    batches(function, **shapes, t=t.shape)
    return first, second, t


def numbers(function: str, **values: Operand) -> list[Array]:
    """Convert the named values to real arrays that broadcast."""
    found = {name: array(function, name, x, real=True) for name, x in values.items()}
    batches(function, **{name: x.shape for name, x in found.items()})
    return list(found.values())


def non_negative(function: str, name: str, value: Operand) -> Array:
    """Convert a tolerance, and check its sign if it is a plain number."""
    if isinstance(value, int | float) and not value >= 0:
        raise ValueError(f"{function} needs `{name}` to be at least 0, but got {value}.")
    return array(function, name, value, real=True)


def integers(function: str, name: str, value: Operand) -> Array:
    """Convert `value` to an array of integers."""
    x = array(function, name, value)
    if x.size and not jnp.issubdtype(x.dtype, jnp.integer):
        raise TypeError(f"{function} needs integers, but `{name}` has dtype {x.dtype}.")
    return x


def axis(function: str, value: int, shape: tuple[int, ...], among: str) -> int:
    """Check that `value` is an axis of `shape`, and count it from the front."""
    try:
        return range(len(shape))[operator.index(value)]
    except (TypeError, IndexError):
        raise ValueError(
            f"{function} needs `axis` to be one of the {among} {shape}, but got {value!r}."
        ) from None


def option(function: str, name: str, value: object, choices: Collection[str]) -> None:
    """Check that `value` is one of the named choices."""
    if not isinstance(value, str) or value not in choices:
        wanted = ", ".join(map(repr, choices))
        raise ValueError(f"{function} needs `{name}` to be one of {wanted}, but got {value!r}.")


def flag(function: str, name: str, value: object) -> bool:
    """Check that `value` is a truth value known at trace time."""
    if isinstance(value, jax.core.Tracer) or jnp.ndim(value) or value not in (False, True):  # type: ignore[arg-type]
        raise ValueError(
            f"{function} needs `{name}` to be True or False (static under jit), but got {value!r}."
        )
    return bool(value)


def count(function: str, name: str, value: object, *, least: int = 1, hint: str = "") -> int:
    """Check that `value` is a whole number from `least` up, known at trace time."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(
            f"{function} needs `{name}` to be a whole number from {least} up (static under jit), "
            f"but got {value!r}. {hint}".strip()
        )
    return int(value)


def stopping(function: str, tol: Operand | None, max_steps: Any) -> tuple[Array | None, Any]:
    """Check the `tol` and the `max_steps` of a solver. Both may be traced."""
    if not (isinstance(max_steps, Array) and not max_steps.ndim and max_steps.dtype.kind == "i"):
        max_steps = min(count(function, "max_steps", max_steps, least=0), 2**31 - 1)
    if tol is not None and (tol := non_negative(function, "tol", tol)).ndim:
        raise ValueError(f"{function} needs `tol` to be one number, but it has shape {tol.shape}.")
    return tol, max_steps


def batches(function: str, **shapes: tuple[int, ...]) -> None:
    """Check that the batch shapes of the named operands broadcast."""
    try:
        jnp.broadcast_shapes(*shapes.values())
    except ValueError:
        found = " and ".join(f"`{name}` has {shape}" for name, shape in shapes.items())
        raise ValueError(f"{function} needs batch axes that broadcast, but {found}.") from None


def sizes(shape: Any) -> tuple[Any, ...] | None:
    """`shape` as a tuple of static or symbolic sizes, or None if it is none."""
    symbolic = jax.export.is_symbolic_dim
    try:
        found = tuple(size if symbolic(size) else operator.index(size) for size in shape)
    except TypeError:
        return None
    return found if all(symbolic(size) or size >= 0 for size in found) else None


def sample_shape(function: str, shape: Any, name: str, batch: tuple[int, ...]) -> tuple[Any, ...]:
    """The batch shape of some samples: `shape`, to which their parameter's batch must broadcast."""
    found = batch if shape is None else sizes(shape)
    pairs = zip(batch[::-1], (found or ())[::-1], strict=False)
    if found is None or len(found) < len(batch) or any(own not in (1, n) for own, n in pairs):
        raise ValueError(
            f"{function} needs `shape` to be static sizes that `{name}` broadcasts to, "
            f"but got {shape!r}, and the batch of `{name}` has shape {batch}."
        )
    if math.prod(n for n in found if isinstance(n, int)) >= 2**32:
        raise ValueError(f"{function} needs fewer than 2³² samples, but `shape` is {found}.")
    return found


def key(function: str, value: ArrayLike) -> Array:
    """Convert `value` to one typed random key."""
    if not (isinstance(value, Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)):
        try:
            value = jax.random.wrap_key_data(value)  # type: ignore[arg-type]
        except (TypeError, AttributeError):
            raise TypeError(
                f"{function} needs `key` to be a random key, such as jax.random.key(0), "
                f"but got {value!r}."
            ) from None
    if value.ndim:
        raise ValueError(
            f"{function} needs one key, but `key` has shape {value.shape}. "
            "Put batch axes in `shape`."
        )
    return value
