"""Exact draws from the von Mises-Fisher distribution on frames.

With F = U·D·Vᵀ, column j of X·V is proposed on the sphere that is normal to the earlier columns,
around what is left there of U's column j (Hoff, 2009). Its cosine has Wood's proposal (1994). One
test then corrects for all the columns at once, which needs no Bessel function.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend import thresholds
from orthojax._backend.hints import materialize
from orthojax._backend.reductions import total
from orthojax._core.dtypes import common_dtype, working_dtype
from orthojax._core.kernel import kernel
from orthojax._core.nan import nan_unless
from orthojax._core.random import (
    Seed,
    counters,
    first_accepted,
    gaussian,
    over_batch,
    seed_of,
    uniforms,
)
from orthojax._core.scalars import phase, reciprocal
from orthojax._decompose.svd import svd
from orthojax._dense.products import matmul
from orthojax._dense.reflections import reflect, triangularize
from orthojax._frames import sphere
from orthojax._group.sampling import haar_frames
from orthojax._polar.factor import reorthogonalize

MOST_COLUMNS = 5
# The most attempts for each k. A test checks the margin at k=2 and k=5.
LIMITS = {1: 64, 2: 256, 3: 1024, 4: 4096, 5: 16384}
# An attempt has this many counters, and those of all attempts come after the noise of a sample.
_COUNTERS, _FIRST = 128, 2**30


@functools.partial(jax.jit, static_argnums=2)
def draw(key: Array, f: Array, shape: tuple[int, ...]) -> Array:
    """Frames of this batch shape, for tall f with at most five columns."""
    dtype = common_dtype(f)
    if not f.shape[-1]:
        return jnp.zeros(shape + f.shape[-2:], dtype)
    f = f.astype(working_dtype(dtype))
    seed, batch = seed_of(key), f.shape[:-2]
    if f.shape[-1] == 1:
        mean, kappa = over_batch(_mean_and_concentration(lax.stop_gradient(f)), batch, shape)
        return sphere.reparameterized(_on_sphere(mean, kappa, seed)[..., None], f).astype(dtype)
    u, s, vh = over_batch(svd(f), batch, shape)
    return _on_frames(u, s, vh, seed).astype(dtype)


def _pair(seed: Seed, item: Array, attempt: Array, slot: Array | int, like: Array) -> list[Array]:
    entry = _FIRST + _COUNTERS * attempt.astype(jnp.uint32) + jnp.asarray(slot).astype(jnp.uint32)
    return uniforms(seed, item, entry, like.dtype)


def _coordinate(u: Array, v: Array, size: Array | int) -> Array:
    """One coordinate of a uniform unit vector of this size, from two uniform numbers."""
    radius = jnp.sqrt(-jnp.expm1(2 * jnp.log(u) / jnp.maximum(size - 2, 1).astype(u.dtype)))
    cosine = jnp.sin(math.pi * (v - 0.5))
    return jnp.where(size == 1, phase(cosine), jnp.where(size == 2, 1, radius) * cosine)


def _mode(kappa: Array, size: int) -> Array:
    """1 − w for the cosine w at which Wood's test always accepts."""
    half = (size - 1) / 4
    b = half / (kappa / 2 + jnp.hypot(kappa / 2, half))
    return 2 * b / (1 + b)


def _log_bound(kappa: Array, size: int) -> Array:
    """The log of the most that exp(κ·(w − 1)) exceeds the proposal by. With κ added, it rises."""
    if size == 1:
        return jax.nn.softplus(-2 * kappa)
    mode = _mode(kappa, size)
    return (size - 1) / 2 * jnp.log(mode * (2 - mode)) - kappa * mode


def _propose(kappa: Array, size: int, u: Array, v: Array) -> tuple[Array, Array]:
    """1 − w for a proposed cosine w, and the log of the probability of accepting it."""
    if size == 1:
        return jnp.where(u < jax.nn.sigmoid(2 * kappa), 0, jnp.full_like(u, 2)), jnp.zeros_like(u)
    mode, t = _mode(kappa, size), _coordinate(u, v, size)
    gap = mode * (1 - t) / (1 + t - mode * t)
    excess = (1 - mode) * (gap - mode) / (mode * (2 - mode))
    return gap, kappa * (mode - gap) + (size - 1) * jnp.log1p(excess)


def _sine(gap: Array) -> Array:
    return jnp.sqrt(jnp.maximum(gap * (2 - gap), 0))


@kernel("(n,k)")
def _mean_and_concentration(f: Array) -> tuple[Array, Array]:
    mean, kappa = sphere.mean_and_concentration(f)
    return mean[..., 0], kappa[..., 0, 0]


@kernel("(n),(),int", propagates_nan=True)
def _on_sphere(mean: Array, kappa: Array, seed: Array) -> Array:
    n, words = mean.shape[-1], counters(seed, kappa.shape)

    def proposal(attempt: Array, kappa: Array, *words: Array) -> tuple[Array, Array]:
        pair = functools.partial(_pair, words[:2], words[2], attempt, like=kappa)
        gap, chance = _propose(kappa, n, *pair(0))
        return gap, jnp.log(pair(1)[0]) < chance

    if n == 3:
        # The distribution function has an inverse in closed form.
        u, rate = _pair(seed, words[2], jnp.int32(0), 0, kappa)[0], jnp.maximum(kappa, 1e-18)
        gap = -jnp.log1p(u * jnp.expm1(-2 * rate)) / rate
    else:
        operands = [kappa, *words]
        attempt = first_accepted(lambda *xs: proposal(*xs)[1], operands, limit=LIMITS[1], stride=4)
        gap = proposal(attempt, *operands)[0] * nan_unless(attempt < LIMITS[1], kappa)
    # A short vector fills no vector register, so its coordinates become the first axis.
    axis = 0 if n <= thresholds.SMALL_SIDE else kappa.ndim
    mean = jnp.moveaxis(mean, -1, axis)
    gap, item = (jnp.expand_dims(x, axis) for x in (materialize(gap), words[2]))
    if n == 1:
        return jnp.moveaxis((1 - gap) * mean, axis, -1)

    # A sample around ∓e₀, and the reflection that takes that to the mean.
    row, first = lax.broadcasted_iota(jnp.uint32, mean.shape, axis), lax.index_in_dim(mean, 0, axis)
    noise = materialize(jnp.where(row == 0, 0, gaussian(seed, item, row, mean.dtype)))
    square, along = (total(noise * x, (axis - mean.ndim,)) for x in (noise, mean))
    size = _sine(gap) * lax.rsqrt(square)
    size, along = materialize((size, size * along / (1 + jnp.abs(first))))
    x = (1 - gap - along) * mean + jnp.where(row == 0, -along * phase(first), size * noise)
    return jnp.moveaxis(x, axis, -1)


def _columns(n: int, attempt: Array, *operands: Array) -> tuple[list[Array], Array]:
    """A proposal for F = [D; 0], and whether it is accepted. Coordinates are the first axis.

    The distribution ignores rotations of the last n − k rows. So column j needs only j + 1 of them,
    and the cost does not depend on n.
    """
    *kappas, first, second, item = operands
    k, like = len(kappas), kappas[0]
    seed, rows = (first, second), min(n, 2 * k)
    row = lax.broadcasted_iota(jnp.int32, (rows, *[1] * like.ndim), 0)
    columns: list[Array] = []

    def remainder(x: Array, others: Sequence[Array]) -> tuple[Array, Array]:
        """The unit vector along x's part that is normal to the others, and that part's length."""
        for other in [*others] * 2:
            x = materialize(x - other * jnp.sum(other * x, 0, keepdims=True))
        length = jnp.sqrt(jnp.sum(x * x, 0, keepdims=True))
        return materialize(x * reciprocal(length)), length[0]

    room = -jnp.log(_pair(seed, item, attempt, 0, like)[0])
    for j, kappa in enumerate(kappas):
        size, slot = n - j, 1 + j * (2 * MOST_COLUMNS + 1)
        mean, cosine = remainder(
            jnp.broadcast_to(row == j, (rows, *like.shape)).astype(like.dtype), columns
        )
        gap, chance = materialize(
            _propose(kappa * cosine, size, *_pair(seed, item, attempt, slot, like))
        )
        lost = kappa * sum(x[j] ** 2 for x in columns) / (1 + cosine)
        room += chance + _log_bound(kappa * cosine, size) - _log_bound(kappa, size) - lost
        column = (1 - gap)[None] * mean
        if size > 1:
            # A uniform unit vector, one coordinate at a time. The last stands for all that follow.
            words = [x[None] for x in (*seed, item, jnp.broadcast_to(attempt, like.shape))]
            u, v = _pair(words[:2], words[2], words[3], slot + 1 + row, like)
            cosines = materialize(jnp.where(row == k + j, 1, _coordinate(u, v, n - row)))
            left = jnp.cumprod(jnp.sqrt((1 - cosines) * (1 + cosines)), 0)
            uniform = cosines * jnp.concatenate([jnp.ones_like(left[:1]), left[:-1]])
            normal, length = remainder(uniform, [*columns, mean])
            # The length is independent of the direction, so dropping short ones biases nothing.
            room = jnp.where(length > 1e-3, room, -1)
            column += _sine(gap)[None] * normal
        columns.append(materialize(column))
    return columns, room > 0


@kernel("(n,k),(k),(k,k),int")
def _on_frames(u: Array, s: Array, vh: Array, seed: Array) -> Array:
    (n, k), batch = u.shape[-2:], u.shape[:-2]
    operands, limit = [*jnp.unstack(s, axis=-1), *counters(seed, batch)], LIMITS[k]
    proposal = jax.jit(functools.partial(_columns, n))
    attempt = first_accepted(
        lambda *xs: proposal(*xs)[1], operands, limit=limit, stride=limit // 32
    )
    small = jnp.moveaxis(jnp.stack(proposal(attempt, *operands)[0], -1), 0, -2)
    x = matmul(u, small[..., :k, :])
    if n > k:
        # The other rows go to a uniform frame that is normal to U.
        others = matmul(
            haar_frames(*operands[k:], n=n - k, k=min(n - k, k), dtype=u.dtype), small[..., k:, :]
        )
        x += reflect(triangularize(u)[0], jnp.concatenate([jnp.zeros_like(vh), others], -2))
    return reorthogonalize(matmul(x, vh)) * nan_unless(attempt < limit, x)[..., None, None]
