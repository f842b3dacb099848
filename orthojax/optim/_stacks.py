"""Applying one function to all the matrices of a model, in stacks that devices share.

A stack is compiled once for all its matrices, and each device takes an equal number of them whole.
The function must commute with transposition and with padding by zeros, as a polar factor does.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from orthojax._backend import thresholds
from orthojax._backend.hints import after, finished, materialize
from orthojax._core.sharding import on_automatic_axes, share_batch, sharing_devices, whole_batch

Function = Callable[[Array], Array]
Shape = tuple[int, ...]


def map_matrices(
    function: Callable[..., Array], arrays: Sequence[Array], *numbers: Array
) -> list[Array]:
    """`function(*numbers, x)` for each x of shape (..., n, k).

    All arrays have one dtype, and keep their split.
    """

    def run(*operands: Array) -> list[Array]:
        own, shared = operands[: len(arrays)], operands[len(arrays) :]
        return [*_in_stacks(functools.partial(function, *shared), *own), *shared]

    # A device's share cannot close over a number whose type has explicit axes.
    return on_automatic_axes(run, [*arrays, *numbers])[: len(arrays)]


def _in_stacks(function: Function, *arrays: Array) -> list[Array]:
    devices, results = sharing_devices(*arrays), [*arrays]
    # On one device a transposition costs a pass, and no stack needs filling up.
    flips = [devices > 1 and x.shape[-2] < x.shape[-1] for x in arrays]
    flat = {}
    for i, x in enumerate(arrays):
        if jax.export.is_symbolic_dim(x.size):
            results[i] = function(x)
        elif x.size:
            x = x.reshape(-1, *x.shape[-2:])
            flat[i] = x.mT if flips[i] else x

    done: list[Array] = []
    for members in _plan({i: x.shape for i, x in flat.items()}, devices, arrays[0].dtype.itemsize):
        found = _as_one_stack(function, after([flat[i] for i in members], done), devices)
        for i, x in zip(members, found, strict=True):
            results[i] = finished((x.mT if flips[i] else x).reshape(arrays[i].shape))
        done = [results[i] for i in members]
    return results


def _as_one_stack(function: Function, pieces: list[Array], devices: int) -> list[Array]:
    """The function of each piece.

    Each matrix is padded to the first one's shape, and the stack to a multiple of the device count.
    """
    shared, (_, n, k) = functools.partial(share_batch, function), pieces[0].shape
    if len(pieces) == 1 and len(pieces[0]) % devices == 0:
        return [_in_chunks(shared, pieces[0], devices)]
    padded = [jnp.pad(x, [(0, 0), (0, n - x.shape[1]), (0, k - x.shape[2])]) for x in pieces]
    ends = np.cumsum([len(x) for x in pieces])
    stack = jnp.pad(
        jnp.concatenate(materialize(padded)), [(0, -ends[-1] % devices), (0, 0), (0, 0)]
    )
    stack = whole_batch(_in_chunks(shared, whole_batch(stack), devices))

    def part(end: int, count: int, rows: int, columns: int) -> Array:
        # With its start hidden from a CPU's compiler, one kernel cuts out every leaf.
        start = materialize(jnp.uint32(end - count))
        return lax.dynamic_slice_in_dim(stack, start, count)[:, :rows, :columns]

    return [part(end, *x.shape) for end, x in zip(ends, pieces, strict=True)]


def _plan(shapes: dict[int, Shape], devices: int, itemsize: int) -> list[list[int]]:
    """Which arrays, of shapes (count, n, k), form each stack. The first sets the stack's sides."""
    waiting = sorted(shapes, key=lambda i: (-min(shapes[i][1:]), -shapes[i][1], -shapes[i][2]))
    stacks = []
    while waiting:
        sides = shapes[waiting[0]][1:]
        room, used = devices * _fitting(sides, itemsize), 0
        members: list[int] = []
        for i in waiting:
            count, *own = shapes[i]
            # A smaller matrix may take the place of padding, which a device would multiply anyway.
            smaller = own[0] <= sides[0] and own[1] <= sides[1]
            free = room - used if tuple(own) == sides else smaller * (-used % devices)
            # A leaf that the devices can share as it is may already lie that way.
            alone = devices > 1 and count % devices == 0
            if not members or (count <= free and not alone):
                members.append(i)
                used += count
                if alone:
                    break
        stacks.append(members)
        waiting = [i for i in waiting if i not in members]
    return stacks


def _fitting(sides: Shape, itemsize: int) -> int:
    """How many matrices a device takes at once."""
    return max(thresholds.STACK_BYTES // (math.prod(sides) * itemsize), 1)


def _in_chunks(function: Function, stack: Array, devices: int) -> Array:
    """`function(stack)`, in a loop if one leaf holds too many layers."""
    share, most = len(stack) // devices, _fitting(stack.shape[1:], stack.dtype.itemsize)
    chunks = next(count for count in range(-(-share // most), share + 1) if share % count == 0)
    if chunks == 1:
        return function(stack)

    def one_chunk(i: Array, x: Array) -> Array:
        done = function(lax.dynamic_index_in_dim(x, i, 1, keepdims=False))
        return lax.dynamic_update_index_in_dim(x, done, i, 1)

    # A chunk takes every so many layers, so a stack that is split by layers need not move.
    interleaved = stack.reshape(-1, chunks, *stack.shape[1:])
    return lax.fori_loop(0, chunks, one_chunk, interleaved).reshape(stack.shape)
