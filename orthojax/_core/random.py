"""Random numbers: Gaussian noise as one fused expression of its position, and rejection loops.

`jax.random.normal` runs its cipher as a loop of passes over memory on CPU, and so costs more than
the rest of a sample. The same cipher, unrolled, fuses with whatever consumes the noise.

In rejection sampling, a proposal is a function of its attempt's number. So the search keeps only
that number for each batch element, and the caller makes the accepted proposal again. The order of
the work then has no effect on the samples.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from orthojax._backend import thresholds
from orthojax._backend.platform import by_platform, folds_vmap, mesh_of
from orthojax._core.sharding import vary_together
from orthojax._core.stragglers import replace_gathered

# Two words, each of which may be an array that broadcasts with the counters.
Seed = Array | Sequence[Array]

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = 0x1BD11BDA
# Any pattern with many bits set serves. These are the first hexadecimal digits of π.
_OWN_STREAM = (0x243F6A88, 0x85A308D3)


def threefry(seed: Seed, left: Array, right: Array) -> tuple[Array, Array]:
    """Encrypt a counter of two words by Threefry-2x32-20 (Salmon, Moraes, Dror and Shaw, 2011)."""
    words = (seed[0], seed[1], seed[0] ^ seed[1] ^ _PARITY)
    left, right = left + words[0], right + words[1]
    for step in range(20):
        turn = _ROTATIONS[step % 8]
        left = left + right
        right = (right << turn | right >> 32 - turn) ^ left
        if step % 4 == 3:
            count = step // 4 + 1
            left, right = left + words[count % 3], right + (words[(count + 1) % 3] + count)
    return left, right


def seed_of(key: Array) -> Array:
    """Consume a key, and return two words for the cipher that no other use of it shares."""
    drawn = jax.random.bits(key, (2,), jnp.uint32)
    if jax.random.key_impl(key) != "threefry2x32":
        return drawn
    # Under `vmap` that draw would cost as much as a small sample. Unused, it is compiled away, and
    # still counts for `debug_key_reuse`. The key's own words would repeat the counters of `split`
    # and `fold_in`; flipping a fixed pattern of bits gives an unrelated key of the same cipher.
    return jax.random.key_data(key) ^ jnp.array(_OWN_STREAM, jnp.uint32)


def positions(shape: tuple[int, ...]) -> Array:
    """Each entry's flat index, built without a reshape so that any axis can be sharded."""
    index = jnp.zeros(shape, jnp.uint32)
    for axis in range(len(shape)):
        stride = jnp.asarray(math.prod(shape[axis + 1 :])).astype(jnp.uint32)
        index += stride * lax.broadcasted_iota(jnp.uint32, shape, axis)
    return index


def counters(seed: Array, batch: tuple[int, ...]) -> list[Array]:
    """Each batch element's two seed words and its position. So `vmap` can join the batch."""
    return [*(jnp.broadcast_to(word, batch) for word in seed), positions(batch)]


def over_batch(
    parts: Sequence[Array], batch: tuple[int, ...], shape: tuple[int, ...]
) -> list[Array]:
    """Parameters of this batch, broadcast to that of the samples. A sum keeps an explicit split."""
    ranked = [lax.broadcast_to_rank(x, x.ndim + len(shape) - len(batch)) for x in parts]
    return [x + jnp.zeros(shape + (1,) * (x.ndim - len(shape)), x.dtype) for x in ranked]


def uniforms(seed: Seed, item: Array, entry: Array, dtype: DTypeLike) -> list[Array]:
    """Two uniform numbers for each pair of counters. Odd multiples of eps/2 avoid 0 and 1."""
    if dtype == jnp.float32:
        words = threefry(seed, item, entry)
        return [(word >> 8 | 1).astype(jnp.int32).astype(dtype) * 2.0**-24 for word in words]
    pairs = threefry(seed, item, 2 * entry), threefry(seed, item, 2 * entry + 1)
    return [a.astype(dtype) * 2.0**-32 + (b >> 11 | 1).astype(dtype) * 2.0**-53 for a, b in pairs]


def gaussian(seed: Seed, item: Array, entry: Array, dtype: DTypeLike) -> Array:
    """An independent normal number, never zero, for each pair of counters. Its scale is 1/√2."""
    u, v = uniforms(seed, item, entry, jnp.finfo(dtype).dtype)
    # Box and Muller's transform. A real number needs only a half circle.
    radius = jnp.sqrt(-jnp.log(u))
    if jnp.issubdtype(dtype, jnp.complexfloating):
        cosine = _sine(math.pi * (jnp.abs(2 * v - 1) - 0.5))
        sine = _sine(math.pi * (jnp.abs(2 * jnp.where(v < 0.25, v + 0.75, v - 0.25) - 1) - 0.5))
        return lax.complex(radius * cosine, radius * sine)
    return radius * _sine(math.pi * (v - 0.5))


def _sine(angle: Array) -> Array:
    """The sine up to π/2 by Taylor's series, which a CPU computes sooner than `jnp.sin`."""
    square, series = angle * angle, jnp.zeros_like(angle)
    for power in range(21 if angle.dtype == jnp.float64 else 13, 0, -2):
        series = 1 / math.factorial(power) - square * series
    return angle * series


# (the attempt's number, *operands) -> whether each element accepts. All operands have one shape.
Test = Callable[..., Array]


def first_accepted(test: Test, operands: Sequence[Array], *, limit: int, stride: int) -> Array:
    """For each element, its first attempt that passes the test, or `limit` if none before does.

    An accelerator tests for completion once every `stride` attempts. The first operand is floating,
    and an element gives up at once where it is NaN.
    """

    def in_strides(count: Array, found: Array, xs: Any) -> Array:
        return _attempts(test, limit, count, found, xs, stride)[1]

    @folds_vmap
    def search(*xs: Array) -> Array:
        # A pending element has −1.
        found = jnp.where(jnp.isnan(xs[0]), limit, jnp.full_like(xs[0], -1, jnp.int32))
        start = jnp.int32(0), found, xs
        large = isinstance(found.size, int) and found.size >= thresholds.GATHERED_DRAWS
        return by_platform(
            *start,
            cpu=functools.partial(_gathering, test, limit, 2 * (large and mesh_of(*xs).empty)),
            accelerator=in_strides,
        )

    found = search(*vary_together(lax.stop_gradient([*operands])))
    return jnp.where(found < 0, limit, jnp.minimum(found, limit))


def _attempts(
    test: Test, limit: int, count: Array, found: Array, xs: Any, stride: int = 1, left: int = 0
) -> tuple[Array, Array]:
    """Make attempts until at most `left` elements are pending."""

    def attempt(_: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        count, found = state
        return count + 1, jnp.where((found < 0) & test(count, *xs), count, found)

    def unfinished(state: tuple[Array, Array]) -> Array:
        return (state[0] < limit) & (jnp.sum(state[1] < 0, dtype=jnp.uint32) > left)

    several = functools.partial(lax.fori_loop, 0, stride, attempt)
    body = functools.partial(attempt, 0) if stride == 1 else several
    return lax.while_loop(unfinished, body, (count, found))


def _gathering(test: Test, limit: int, levels: int, count: Array, found: Array, xs: Any) -> Array:
    """Once few elements are pending, gather them, so that later attempts skip the others."""
    if not levels:
        return _attempts(test, limit, count, found, xs)[1]
    count, found = _attempts(test, limit, count, found, xs, left=found.size // 4)

    def finish(*piece: Array) -> Array:
        found, *xs = (x[..., 0, 0] for x in piece)
        return _gathering(test, limit, levels - 1, count, found, xs)[..., None, None]

    found, *xs = (x[..., None, None] for x in (found, *xs))
    return replace_gathered(found, found < 0, finish, found, *xs)[..., 0, 0]


def without_derivative(function: str, name: str, x: Array) -> Array:
    """x, which raises if it is differentiated."""

    @jax.custom_jvp
    def identity(x: Array) -> Array:
        return x

    @identity.defjvp
    def refuse(*_: Any) -> Any:
        raise TypeError(
            f"{function} draws by rejection, so its samples have no derivative in `{name}`. Pass "
            f"jax.lax.stop_gradient({name}), and take gradients through a log density."
        )

    return identity(x)
