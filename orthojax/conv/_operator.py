"""The circular convolution of any kernel, and its singular values."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from orthojax._core import arguments
from orthojax._core.arguments import Operand
from orthojax._core.dtypes import common_dtype, working_dtype
from orthojax._core.kernel import broadcast_batches
from orthojax._core.nan import spread_nan, taint
from orthojax._core.sharding import keep_sharding, vary_together
from orthojax._decompose.svd import svd


def apply(
    kernel: Operand,
    x: Operand,
    /,
    *,
    strides: int | Sequence[int] = 1,
    groups: int = 1,
    adjoint: bool = False,
) -> Float[Array, "..."]:
    """Convolve `x` with circular padding, at full precision.

    The result equals that of Flax's `Conv` with `padding="CIRCULAR"` and no bias. A window of w
    pixels reaches (w − 1) // 2 pixels back, and w // 2 ahead.

    Shapes: in one dimension, `kernel` (..., w, inputs, outputs), `x` (..., n, a) → (..., m, b).
    Here n and m count pixels, and a and b count channels.

    Args:
        kernel: An array of shape `(*window, inputs, outputs)`. If `strides` is a tuple, it may also
            have leading batch axes, which broadcast with those of `x`.
        x: Images of shape `(..., *size, channels)`.
        strides: The strides of the convolution. They must divide the size of the images.
        groups: The number of groups of channels.
        adjoint: Apply the transposed operator, from the outputs to the inputs. It multiplies each
            size by its stride, and inverts an orthogonal layer that keeps the number of entries.

    Examples:
        >>> frames = oj.conv.frames(jax.random.key(0), (3, 2, 4), strides=2)
        >>> kernel = oj.conv.kernel(frames, strides=2)
        >>> y = oj.conv.apply(kernel, jnp.ones((6, 2)), strides=2)
        >>> print(y.shape, oj.conv.apply(kernel, y, strides=2, adjoint=True).round(3)[0])
        (3, 4) [1. 1.]
    """
    name = "conv.apply"
    w, x = (arguments.array(name, *pair, real=True) for pair in [("kernel", kernel), ("x", x)])
    rank = len(strides) if isinstance(strides, Sequence) else w.ndim - 2
    if not 1 <= rank <= min(3, w.ndim - 2, x.ndim - 1):
        raise ValueError(
            f"{name} needs a kernel (*window, inputs, outputs) and images (..., *size, channels) "
            f"with one to three spatial axes, but `kernel` has shape {w.shape}, `x` has shape "
            f"{x.shape} and `strides` is {strides!r}."
        )
    arguments.known_sizes(name, "kernel", w.shape, w.shape[-2 - rank :])
    arguments.known_sizes(name, "x", x.shape, x.shape[-1 - rank :])
    steps = per_axis(name, "strides", strides, rank)
    groups = checked_groups(name, groups, w.shape[-1])
    adjoint = arguments.flag(name, "adjoint", adjoint)
    channels = w.shape[-1] if adjoint else groups * w.shape[-2]
    if x.shape[-1] != channels:
        raise ValueError(
            f"{name} needs {channels} channels on the last axis of `x`, for a kernel of shape "
            f"{w.shape} with groups={groups} and adjoint={adjoint}, but `x` has shape {x.shape}."
        )
    size = x.shape[-1 - rank : -1]
    if not adjoint and any(n % s for n, s in zip(size, steps, strict=True)):
        raise ValueError(
            f"{name} needs `strides` that divide the size of the images, but got {steps} for "
            f"{size}. Pad or crop the images first."
        )
    arguments.batches(name, kernel=w.shape[: -2 - rank], x=x.shape[: -1 - rank])
    return _apply(w, x, steps, groups, adjoint)


def singular_values(
    kernel: Operand,
    size: int | Sequence[int],
    /,
    *,
    strides: int | Sequence[int] = 1,
    groups: int = 1,
) -> Float[Array, "*batch count"]:
    """Compute the singular values of a kernel's circular convolution, in descending order.

    The Fourier transform of the kernel is one matrix for each frequency. The result holds the
    singular values of all these matrices (Sedghi, Gupta and Long, 2019).

    The convolution is that of `apply`, so pass the same `strides` and `groups`. A kernel's shape
    does not tell them.

    Args:
        kernel: An array of shape `(*window, inputs, outputs)`. If `size` is a tuple, it may also
            have leading batch axes.
        size: The spatial size of the input images: one number, or one for each axis.
        strides: The strides of the convolution. They must divide `size`.
        groups: The number of groups of channels.

    Examples:
        >>> print(oj.conv.singular_values(jnp.ones((2, 1, 1)), 3).round(3))
        [2. 1. 1.]
    """
    name = "conv.singular_values"
    x = arguments.array(name, "kernel", kernel, real=True)
    rank = len(size) if isinstance(size, Sequence) else x.ndim - 2
    if not 1 <= rank <= min(3, x.ndim - 2):
        raise ValueError(
            f"{name} needs a kernel (*window, inputs, outputs) and a size for one to three spatial "
            f"axes, but `kernel` has shape {x.shape} and `size` is {size!r}."
        )
    sizes, steps = per_axis(name, "size", size, rank), per_axis(name, "strides", strides, rank)
    if any(n % s for n, s in zip(sizes, steps, strict=True)):
        raise ValueError(f"{name} needs `strides` that divide `size`, but got {steps} and {sizes}.")
    return _singular_values(x, sizes, steps, checked_groups(name, groups, x.shape[-1]))


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _apply(kernel: Array, x: Array, strides: Sizes, groups: int, adjoint: bool) -> Array:
    dtype, rank = common_dtype(kernel, x), len(strides)
    cores, own = [rank + 2, rank + 1], _transposed if adjoint else _convolved

    def compute(*given: Array) -> Array:
        w, x = vary_together([y.astype(working_dtype(dtype)) for y in given])
        if w.ndim > cores[0]:
            w, x = broadcast_batches([w, x], cores)[1]
        y = own(w, x, strides=strides, groups=groups)
        return spread_nan(y, taint(w, cores[0]) + taint(x, cores[1])).astype(dtype)

    return keep_sharding(compute, [kernel, x], cores)


def _convolved(kernel: Array, x: Array, *, strides: Sizes, groups: int) -> Array:
    rank = len(strides)
    batch, size = x.shape[: -1 - rank], x.shape[-1 - rank : -1]
    shape = (*batch, *(n // s for n, s in zip(size, strides, strict=True)), kernel.shape[-1])
    if 0 in (*x.shape, *kernel.shape):
        return jnp.zeros_like(x, shape=shape)
    window = kernel.shape[-2 - rank : -2]
    margins = [*((0, 0) for _ in batch), *(((w - 1) // 2, w // 2) for w in window), (0, 0)]
    x = jnp.pad(x, margins, "wrap")
    if kernel.ndim > rank + 2:
        return _by_patches(kernel, x, size, strides, groups).reshape(shape)
    axes = "XYZ"[:rank]
    return lax.conv_general_dilated(
        x.reshape(math.prod(batch), *x.shape[-1 - rank :]),
        kernel,
        strides,
        "VALID",
        dimension_numbers=(f"N{axes}C", f"{axes}IO", f"N{axes}C"),
        feature_group_count=groups,
        precision="highest",
    ).reshape(shape)


def _by_patches(kernel: Array, x: Array, size: Sizes, strides: Sizes, groups: int) -> Array:
    """Convolve each padded image with a kernel of its own, as one product with its patches.

    XLA's convolution would take the kernels as groups, whose number must not be symbolic, and which
    do not stay split over devices.
    """
    at = x.ndim - 1 - len(size)
    batch, window, (inputs, outputs) = x.shape[:at], kernel.shape[at:-2], kernel.shape[-2:]
    for axis, (n, width, stride) in enumerate(zip(size, window, strides, strict=True), at):
        x = jnp.stack([lax.slice_in_dim(x, i, i + n, stride, axis) for i in range(width)], -2)
    pixels, taps = math.prod(x.shape[at : at + len(size)]), math.prod(window)
    return jnp.einsum(
        "...ptgi,...tigo->...pgo",
        x.reshape(*batch, pixels, taps, groups, inputs),
        kernel.reshape(*batch, taps, inputs, groups, outputs // groups),
        precision="highest",
    )


def _transposed(kernel: Array, y: Array, *, strides: Sizes, groups: int) -> Array:
    at = y.ndim - 1 - len(strides)
    size = (n * s for n, s in zip(y.shape[at:-1], strides, strict=True))
    x = jnp.zeros_like(y, shape=(*y.shape[:at], *size, groups * kernel.shape[-2]))
    forward = functools.partial(_convolved, kernel, strides=strides, groups=groups)
    return jax.linear_transpose(forward, x)(y)[0]


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _singular_values(x: Array, sizes: Sizes, strides: Sizes, groups: int) -> Array:
    dtype, rank = common_dtype(x), len(sizes)
    batch, at = x.shape[: -2 - rank], x.ndim - 2 - rank
    grid = [n // s for n, s in zip(sizes, strides, strict=True)]

    def compute(x: Array) -> Array:
        x = x.astype(working_dtype(dtype))
        for axis, (points, stride) in enumerate(zip(grid, strides, strict=True), at):
            # A window that is longer than the image wraps around. A stride's pixels become inputs.
            x = padded(x, axis, 0, -x.shape[axis] % (points * stride))
            laps = x.shape[axis] // (points * stride)
            x = x.reshape(*x.shape[:axis], laps, points, stride, *x.shape[axis + 1 :]).sum(axis)
            x = jnp.moveaxis(x, axis + 1, -3)
            x = x.reshape(*x.shape[:-3], stride * x.shape[-2], x.shape[-1])
        x = jnp.moveaxis(x.reshape(*x.shape[:-1], groups, x.shape[-1] // groups), -2, -3)
        values = svd(jnp.fft.rfftn(x, axes=range(at, at + rank))).s
        values = values.reshape(*values.shape[:-2], groups * values.shape[-1])
        # The transform leaves out the negative frequencies of the last axis. They repeat values.
        values = jnp.concatenate([values, values[..., 1 : (grid[-1] + 1) // 2, :]], -2)
        count = math.prod(grid) * values.shape[-1]
        return jnp.sort(values.reshape(*batch, count), descending=True).astype(dtype)

    return keep_sharding(compute, [x], [rank + 2])


Sizes = tuple[int, ...]


def per_axis(function: str, name: str, value: Any, rank: int) -> Sizes:
    """Check a positive number for each spatial axis, or one for all."""
    values = [*value] if isinstance(value, Sequence) else [value] * rank
    if len(values) != rank:
        raise ValueError(
            f"{function} needs `{name}` to be a number, or one for each of the {rank} spatial "
            f"axes, but got {value!r}."
        )
    return tuple(arguments.count(function, name, x) for x in values)


def checked_groups(function: str, groups: int, outputs: int) -> int:
    """Check that the output channels fall into this many groups."""
    groups = arguments.count(function, "groups", groups)
    if outputs % groups:
        raise ValueError(
            f"{function} needs `groups` to divide the kernel's {outputs} outputs, but got {groups}."
        )
    return groups


def padded(x: Array, axis: int, before: int, after: int) -> Array:
    """x with zeros at the two ends of one axis."""
    return jnp.pad(x, [(before, after) if i == axis else (0, 0) for i in range(x.ndim)])
