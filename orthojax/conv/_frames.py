"""The orthogonal matrices that parametrize an orthogonal convolution, and its kernel."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Float

from orthojax._core import arguments
from orthojax._core.kernel import kernel as _compiled
from orthojax._dense.products import matmul
from orthojax._group.sampling import haar
from orthojax._params.layout import merged
from orthojax.conv._operator import Sizes, checked_groups, padded, per_axis

_LISTS = ("shifts", "input_shifts")


def frames(
    key: ArrayLike,
    shape: Sequence[int],
    *,
    strides: int | Sequence[int] = 1,
    groups: int = 1,
    dtype: DTypeLike | None = None,
) -> dict[str, Any]:
    """Draw random parameters, from which `kernel` builds an orthogonal convolution of this shape.

    Every leaf of the result is an orthogonal matrix, so any constrained optimizer of `optim` can
    train it with `mask=True`.

    The result is a dict, and a stored format. Let c be the number of inputs times the product of
    the strides, and m the larger of c and the number of outputs, both for one group. The entries
    are:

    - `"mixing"`: a c×outputs matrix. Its row index runs over the pixels within one stride, and for
      each pixel over the inputs. A square one is a rotation, since training cannot change the sign
      of a determinant.
    - `"shifts"`: for each spatial axis, a list of ⌊window/stride⌋ − 1 matrices of size m×⌊m/2⌋.
    - `"input_shifts"`, only if a stride does not divide its window: for each spatial axis, a list
      of (window mod stride) matrices of size inputs×⌊inputs/2⌋.

    With more than one group, every matrix has a leading axis for the groups.

    With one input channel in a group, the `"input_shifts"` are empty matrices. Along each axis, the
    first (window mod stride) taps of the kernel then stay zero. So a 3×3 window with stride 2 uses
    only 2×2 of its taps. A window that is a multiple of the stride uses all of them.

    Args:
        key: One JAX random key.
        shape: `(*window, inputs, outputs)`. Each side of the window must be at least its stride.
        strides: The strides of the convolution.
        groups: The number of groups of channels. It must divide `outputs`.
        dtype: A real floating dtype. The default is JAX's default float.

    Examples:
        >>> params = oj.conv.frames(jax.random.key(0), (3, 4, 6))
        >>> print(jax.tree.map(jnp.shape, params))
        {'mixing': (4, 6), 'shifts': [[(6, 3), (6, 3)]]}
    """
    name, sizes = "conv.frames", arguments.sizes(shape) or ()
    if not (3 <= len(sizes) <= 5 and all(isinstance(x, int) and x > 0 for x in sizes)):
        raise ValueError(
            f"{name} needs `shape` to be positive sizes (*window, inputs, outputs) with one to "
            f"three spatial axes, but got {shape!r}."
        )
    *window, inputs, outputs = sizes
    steps = per_axis(name, "strides", strides, len(window))
    if any(w < s for w, s in zip(window, steps, strict=True)):
        raise ValueError(
            f"{name} needs each window to be at least its stride, but `shape` is {sizes} and "
            f"`strides` is {strides!r}."
        )
    groups = checked_groups(name, groups, outputs)
    outputs, batch = outputs // groups, (groups,) * (groups > 1)
    counts = [w // s - 1 for w, s in zip(window, steps, strict=True)]
    width = max(channels := inputs * math.prod(steps), outputs)
    if width == 1 and any(counts):
        raise ValueError(
            f"{name} needs a window of 1 for one input and one output channel in a group, "
            f"because a wider window cannot be orthogonal then, but `shape` is {sizes}."
        )
    dtype = arguments.inexact_dtype(name, dtype, real=True)
    first, second = jax.random.split(arguments.key(name, key))

    def shifts(key: Array, counts: list[int], n: int) -> list[list[Array]]:
        drawn = iter(haar(key, (sum(counts), *batch, n, n // 2), dtype))
        return [[next(drawn) for _ in range(count)] for count in counts]

    remainders = [w % s for w, s in zip(window, steps, strict=True)]
    found: dict[str, Any] = {}
    if any(remainders):
        second, third = jax.random.split(second)
        found["input_shifts"] = shifts(third, remainders, inputs)
    mixing = haar(first, (*batch, channels, outputs), dtype, special=channels == outputs)
    return {"mixing": mixing, "shifts": shifts(second, counts, width)} | found


def kernel(
    frames: Mapping[str, Any], /, *, strides: int | Sequence[int] = 1, groups: int = 1
) -> Float[Array, "*window inputs outputs"]:
    """Build the convolution kernel from the result of `frames`, with its `strides` and `groups`.

    With circular padding, every singular value of the convolution is 1, for any image size that the
    strides divide. With zero padding, no singular value exceeds 1. Leading axes of the frames are
    batch axes.

    Each matrix U in `"shifts"` defines an orthogonal convolution of width 2 along its axis, with
    the weights U·Uᵀ and I − U·Uᵀ. The kernel composes these with `"mixing"`, in the order of the
    lists (Li and others, 2019). They act on the side of `"mixing"` that has more channels, or on
    its output side if it is square. The `"input_shifts"` then act in the same way on the inputs, at
    stride 1 (Boissin and others, 2025). The kernels of the groups are joined along the outputs.

    The lists may also be dicts by position, as Flax restores them without a template.
    `nnx.to_pure_dict` drops the empty list of an axis that has no shifts. If that can be the
    last axis, give `strides` as a tuple, whose length then tells the number of axes.

    Examples:
        >>> params = oj.conv.frames(jax.random.key(0), (4, 4, 2, 8), strides=2)
        >>> print(oj.conv.kernel(params, strides=2).shape)
        (4, 4, 2, 8)
    """
    name = "conv.kernel"
    rank = len(strides) if isinstance(strides, Sequence) else 0
    mixing, lists = _checked_frames(name, frames, rank)
    steps = per_axis(name, "strides", strides, len(lists[0]))
    if mixing.shape[-2] % math.prod(steps):
        raise ValueError(
            f"{name} needs the `strides` that the frames were made for, but {strides!r} does not "
            f"divide the rows of 'mixing', which has shape {mixing.shape}."
        )
    flat = [[x for axis in axes for x in axis] for axes in lists]
    heights = max(mixing.shape[-2:]), mixing.shape[-2] // math.prod(steps)
    batches = {"mixing": mixing.shape[:-2]}
    for key, matrices, height in zip(_LISTS, flat, heights, strict=True):
        shapes = {x.shape for x in matrices}
        if len(shapes) > 1 or any(shape[-2] != height for shape in shapes):
            raise ValueError(
                f"{name} needs `frames` whose {key!r} have one shape, with {height} rows for "
                f"strides={strides!r}, but they have {sorted(shapes)}."
            )
        batches[key] = min(shapes, default=())[:-2]
    arguments.batches(name, **batches)
    groups = arguments.count(name, "groups", groups)
    if groups > 1 and mixing.shape[-3:-2] != (groups,):
        raise ValueError(
            f"{name} needs the `groups` that the frames were made for, but got {groups}, and "
            f"'mixing' has shape {mixing.shape}."
        )
    return _kernel(mixing, flat, tuple(tuple(map(len, axes)) for axes in lists), steps, groups)


def _as_list(stored: Any, *, least: int | None = None) -> Any:
    """A list that a checkpoint has turned into a dict by position, and anything else as it is.

    Given the `least` length, missing entries stand for empty lists.
    """
    if not (isinstance(stored, Mapping) and all(str(key).isdecimal() for key in stored)):
        return stored
    entries = {int(key): x for key, x in stored.items()}
    length = len(stored) if least is None else min(max(least, *(i + 1 for i in entries), 0), 3)
    return (
        [entries.get(i, []) for i in range(length)] if all(i < length for i in entries) else stored
    )


def _checked_frames(function: str, given: Any, rank: int) -> tuple[Array, list[list[list[Array]]]]:
    """The mixing, and the lists of each kind of shift."""
    kinds: list[Any] = [None]
    if (
        isinstance(given, Mapping)
        and "mixing" in given
        and ("shifts" in given or {*given} <= {"mixing", *_LISTS})
    ):
        kinds = [_as_list(given.get(key, {}), least=rank) for key in _LISTS]
        longest = max(len(axes) if isinstance(axes, Sequence) else 0 for axes in kinds)
        kinds = [_as_list(given.get(key, {}), least=longest) for key in _LISTS]
        kinds = [[*map(_as_list, x)] if isinstance(x, Sequence) else None for x in kinds]
    if not all(
        axes and len(axes) == len(kinds[0]) <= 3 and all(isinstance(x, Sequence) for x in axes)
        for axes in kinds
    ):
        raise ValueError(
            f"{function} needs `frames` as conv.frames makes them, a dict of 'mixing' and of "
            f"'shifts' with a list for each spatial axis, but got {jax.tree.structure(given)}."
        )

    def matrices(value: Any) -> Array:
        x = arguments.matrices(function, "frames", value, real=True)
        arguments.known_sizes(function, "frames", x.shape, x.shape[-2:])
        return x

    return matrices(given["mixing"]), [[[*map(matrices, axis)] for axis in axes] for axes in kinds]


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _kernel(
    mixing: Array, shifts: list[list[Array]], counts: tuple[Sizes, ...], strides: Sizes, groups: int
) -> Array:
    # One stack for each kind of shift, or else a stand-in that is not used.
    stacks = [jnp.stack(x, -3) if x else jnp.zeros((1, 1, 1), mixing.dtype) for x in shifts]
    x = _composed(mixing, *stacks, counts=counts, strides=strides)
    if groups == 1:
        return x
    at = x.ndim - 3 - len(strides)
    return merged(x, [*((i,) for i in range(x.ndim - 1) if i != at), (at, x.ndim - 1)])


@_compiled("(n,k),(s,m,r),(t,i,j)")
def _composed(
    mixing: Array, shifts: Array, input_shifts: Array, *, counts: tuple[Sizes, ...], strides: Sizes
) -> Array:
    batch, (channels, outputs), rank = mixing.shape[:-2], mixing.shape[-2:], len(strides)
    # The taps act on the wider side, which is put last.
    x = mixing.mT if channels > outputs else mixing
    x = _shifted(x.reshape(*batch, *[1] * rank, *x.shape[-2:]), shifts, counts[0])
    x = x.mT if channels > outputs else x

    # Each tap stands for one stride's pixels.
    taps, inputs, at = x.shape[len(batch) : -2], channels // math.prod(strides), len(batch)
    x = x.reshape(*batch, *taps, *strides, inputs, outputs)
    x = jnp.moveaxis(x, range(at + rank, at + 2 * rank), range(at + 1, at + 2 * rank, 2))
    x = x.reshape(*batch, *(w * s for w, s in zip(taps, strides, strict=True)), inputs, outputs)
    return _shifted(x.mT, input_shifts, counts[1]).mT if any(counts[1]) else x


def _shifted(x: Array, shifts: Array, counts: Sizes) -> Array:
    """The kernel x, composed on its last axis with so many shifts along each spatial axis."""
    batch = shifts.shape[:-3]
    axes = [len(batch) + axis for axis, count in enumerate(counts) for _ in range(count)]
    for i, axis in enumerate(axes):
        u, rows = shifts[..., i, :, :], math.prod(x.shape[len(batch) : -1])
        kept = matmul(matmul(x.reshape(*batch, rows, x.shape[-1]), u), u.mT).reshape(x.shape)
        x = padded(kept, axis, 0, 1) + padded(x - kept, axis, 1, 0)
    return x
