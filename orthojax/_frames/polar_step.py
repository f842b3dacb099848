"""The polar factor of a frame plus a step.

With YᴴY = m·(I + E) for the mean eigenvalue m, the factor is Y·(I + E)^−½/√m. E is of second order
in a tangent step. So after a short one, the first terms of the series in E are exact up to
rounding, and the factor costs two products with Y. After a long one, the same formula is repeated,
which is the Newton-Schulz iteration.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from orthojax._backend import thresholds
from orthojax._backend.hints import materialize
from orthojax._backend.platform import batch_length, by_platform
from orthojax._backend.reductions import largest, total
from orthojax._core.dtypes import epsilon, tolerance
from orthojax._core.loops import iterate, max_in_batch
from orthojax._core.nan import nan_unless
from orthojax._core.scalars import abs2, scale
from orthojax._dense.parts import eye_like, fixed_perturbation, mean_eigenvalue, squared_norm
from orthojax._dense.products import gram_matrix, matmul, with_accurate_diagonal
from orthojax._polar.factor import reorthogonalize
from orthojax._polar.newton_schulz import LEAST_RATIO

# Up to this ‖E‖_F, the series gains as much as a step that is tuned to an interval.
_NEAR = 0.3
# After so many steps a matrix may be singular. The rest amplify eps/n to 1 in float64.
_SUSPECT, _MOST_STEPS = 16, 200


@jax.custom_jvp
def polar_after_step(y: Array) -> Array:
    """The polar factor of any tall matrices, which is fastest near a frame.

    A CPU compiles one loop soonest. An accelerator would wait for its host on the way in and out.
    """
    if jax.export.is_symbolic_dim(y.shape[-2]) or not y.size:
        return reorthogonalize(y)
    return by_platform(y, cpu=_by_series, accelerator=reorthogonalize)


polar_after_step.defjvp(lambda primals, tangents: jax.jvp(reorthogonalize, primals, tangents))


def _by_series(y: Array) -> Array:
    # The series leaves at most 3/4 of the next power of E, so a quarter of the orthogonality bound.
    allowed = (tolerance(y.shape[-2], y.dtype) / 3) ** 2
    start = y, jnp.full_like(y.real[..., :1, :1], jnp.inf)
    y, error = iterate(lambda state: max_in_batch(state[1]) > allowed, _step, start, _MOST_STEPS)
    return y * nan_unless(error <= allowed, y)


def _step(count: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
    """The next Y, and a bound on the squared columns of its YᴴY − I if that is small.

    Once the bound is finite, no singular value exceeds 1.
    """
    y, error = state
    gram = gram_matrix(y)
    # Any m serves, so it is kept far from underflow. A Y that may overflow is only scaled down.
    least = math.sqrt(float(jnp.finfo(y.dtype).tiny))
    mean = mean_eigenvalue(gram)
    if jnp.iscomplexobj(y):
        # A complex product that overflows is NaN. If two steps have not cured that, so is Y.
        mean = jnp.where(jnp.isnan(mean) & (count < 2), jnp.inf, mean)
    m = materialize(jnp.clip(mean, least, 1 / least))
    huge, gram = m == 1 / least, with_accurate_diagonal(gram, y)
    e = materialize(jnp.where(huge, 0, gram / m.astype(y.dtype) - eye_like(gram)))
    series, square, remainder = _series(e, thresholds.is_very_tall(*y.shape[-2:]))

    # The step is taken for a·Y, with a = 1/√m near a frame. Further off, `a` gives both ends of an
    # interval one image (Chen and Chow, 2014). `share` is m over the square of its top.
    near = square < _NEAR**2
    share = jnp.maximum(1 / (1 + jnp.sqrt(square)), jnp.where(error < jnp.inf, m, 0))
    ratio = jnp.maximum(share, LEAST_RATIO)
    a = jnp.sqrt(jnp.where(near, 1, 3 * share / (1 + ratio + ratio * ratio)) / m)
    half = jnp.where(near, 0.5, 0.5 * a * a * m)
    y = scale(scale(y, 1.5 - half) - scale(matmul(y, series), half), a)

    # No step amplifies an exact zero, so a slow matrix gets one more rounding error. The first is
    # along the identity, which is then the factor of a zero matrix.
    nudge = jnp.where(count == _SUSPECT, eye_like(y), fixed_perturbation(y, count))
    nudge = materialize(nudge) if batch_length(y) > 1 else nudge
    slow = (count >= _SUSPECT) & ~near
    y += scale(nudge, jnp.where(slow, epsilon(y) / math.sqrt(y.shape[-2]), 0))
    # A matrix of NaN counts as finished.
    error = jnp.where(square >= _NEAR**2, 1, jnp.where(remainder > 0, remainder, 0))
    return y, jnp.where(huge, jnp.inf, error)


def _series(e: Array, long: bool) -> tuple[Array, Array, Array]:
    """S with (I + E)^−½ ≈ I − S/2, then ‖E‖²_F, and the squared columns of the next power of E.

    S is E, or three terms if it is to be `long` and E is small.
    """
    k, columns = e.shape[-1], total(abs2(e), (-2,))
    square, longest = materialize(total(columns, (-1,))), largest(columns, (-1,))
    if long:
        e2 = matmul(e, e)
        series = jnp.where(square < _NEAR**2, e - 3 / 4 * e2 + 5 / 8 * matmul(e2, e), e)
        return series, square, square**3 * longest
    if k < thresholds.PROBED_COLUMNS:
        return e, square, square * longest
    # The probes, whose entries have variance 1/3, tell the mean column of E². No entry of E²
    # exceeds `longest`.
    probes = jnp.broadcast_to(fixed_perturbation(e[..., :4], 0), e[..., :4].shape)
    typical = squared_norm(matmul(e, matmul(e, probes))) * 3 / (4 * k)
    return e, square, jnp.maximum(typical, longest**2)
