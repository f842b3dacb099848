"""What the Gram matrix of a tall matrix tells about its singular values, without factoring it."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from orthojax._backend import thresholds
from orthojax._backend.reductions import largest, total
from orthojax._core.dtypes import epsilon
from orthojax._core.loops import any_in_batch
from orthojax._core.scalars import abs2, is_zero, magnitude, power_of_two, scale
from orthojax._dense.parts import entry_indices, eye_like, mean_eigenvalue, squared_norm
from orthojax._dense.products import adjoint_times, gram_matrix

# Where the moments give no useful lower bound, a later round tries this share of the upper one.
_LATER_GUESS = 1e-3
# Twenty steps close the interval from here, which is as far as float32 tells anything from zero.
_LEAST_GUESS = 1.6e-7
# So many columns of the Gram matrix tell its variance to a few percent, if the columns are alike.
_SAMPLED_COLUMNS = 8


class Measured(NamedTuple):
    """A matrix x, its Gram matrix, and what that says about its singular values."""

    x: Array
    gram: Array
    mean: Array  # of the squared singular values
    deviation: Array  # ‖D‖²_F for D = gram − mean·I
    worst: Array  # the largest squared length of a column of D

    @property
    def spread(self) -> Array:
        """‖E‖_F for E = gram/mean − I."""
        return jnp.sqrt(self.deviation) / self.mean

    @property
    def unfinished(self) -> Array:
        """Whether a bound on the columns of 3E²/4, which a last step leaves, is too large."""
        return self.deviation * self.worst > (8 * epsilon(self.x) * self.mean**2) ** 2


def of_order_one(m: Array, *, guarded: bool = False) -> Array:
    """m scaled exactly, or the identity for zero, as `measure` needs it.

    A caller that is `guarded` against NaN spares an accelerator one launch.
    """
    size = magnitude(m)
    # A matrix of NaN alone can have size zero too, and must stay NaN.
    stand_in = eye_like(m) if guarded else eye_like(m) + m
    return jnp.where(is_zero(size), stand_in, scale(m, power_of_two(size)))


def measure(x: Array, gram: Array | None = None) -> Measured:
    """Measure a nonzero x with entries of order 1."""
    gram = gram_matrix(x) if gram is None else gram
    mean = mean_eigenvalue(gram)
    columns = total(abs2(gram - scale(eye_like(gram), mean)), (-2,))
    return Measured(x, gram, mean, *_total_and_largest(columns))


def interval(now: Measured, risk: Array, *, first: Array | bool) -> tuple[Array, Array]:
    """An interval for the singular values, in the `first` round of an iteration or a later one.

    Two moments bound them, exactly if all but one are equal. Where that lower bound is of no use, a
    guess takes its place. The first guess is too high for a share `risk` of Gaussian matrices.
    """
    k = now.x.shape[-1]
    reach = now.spread * math.sqrt(1 - 1 / k)
    low, high = jnp.sqrt(now.mean * jnp.maximum(1 - reach, 0)), jnp.sqrt(now.mean * (1 + reach))
    # This is the edge of the Marchenko-Pastur law with the measured spread. Where it reaches zero,
    # as for square matrices, the least value is under t/k with a chance of t, or t² if complex.
    edge = 1 - now.spread / math.sqrt(k)
    least = (jnp.sqrt(risk) if jnp.iscomplexobj(now.x) else risk) / k
    guess = jnp.sqrt(now.mean) * jnp.where(any_in_batch(edge < 0.1), least, 0.7 * edge)
    guess = jnp.where(first, jnp.maximum(guess, _LEAST_GUESS * high), _LATER_GUESS * high)
    return jnp.where(low > 10 * _LATER_GUESS * high, low, guess), high


def estimated_variance(x: Array) -> Array:
    """The variance of the squared singular values over their squared mean, from a few columns."""
    k = x.shape[-1]
    stride = -(-k // _SAMPLED_COLUMNS)
    gram = scale(adjoint_times(x, x[..., ::stride]), k / squared_norm(x))
    row, column = entry_indices(gram)
    return squared_norm(gram - (row == stride * column).astype(x.dtype)) / gram.shape[-1]


def _total_and_largest(x: Array) -> tuple[Array, Array]:
    """Both along the last axis, in one launch, without derivatives."""
    if thresholds.unrolls_reduction(x.shape[-1]):
        return total(x, (-1,)), largest(x, (-1,))
    zero = jnp.zeros((), x.dtype)
    both = lax.reduce(
        (x, x), (zero, zero), lambda a, b: (a[0] + b[0], jnp.maximum(a[1], b[1])), (x.ndim - 1,)
    )
    return both[0][..., None], both[1][..., None]
