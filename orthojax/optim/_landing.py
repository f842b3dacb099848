"""The landing method of Ablin and Peyré, which needs no retraction."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import optax
from jax import Array, lax

from orthojax._core.kernel import kernel
from orthojax._core.loops import any_in_batch
from orthojax._core.nan import is_finite, nan_unless
from orthojax._core.scalars import reciprocal, safe_sqrt, scale, scaled_exactly
from orthojax._dense.parts import eye_like, squared_norm
from orthojax._dense.products import adjoint_times, gram_matrix, matmul
from orthojax._params.leaves import Traits
from orthojax._polar.factor import polar_factor
from orthojax.optim._hyperparameters import check_range, real_scalars
from orthojax.optim._optimizer import optimizer
from orthojax.optim._sgd import plain_sgd

# The safe region is ‖XᴴX − I‖_F ≤ 0.5. Steps aim just inside it, to leave room for rounding.
_REGION = 0.5
_AIM = 0.49


def landing(
    learning_rate: optax.ScalarOrSchedule,
    *,
    momentum: float | None = None,
    attraction: float = 1.0,
    mask: Any = None,
    rest: optax.GradientTransformation | None = None,
) -> optax.GradientTransformationExtraArgs:
    """The landing method, which needs no retraction (Ablin and Peyré, 2022).

    It steps against `skew(G·Xᴴ)·X + attraction·X(XᴴX − I)` for the gradient G. The first term
    lowers the loss, and the second pulls X towards the manifold. Unconstrained leaves are updated
    by `optax.sgd`.

    The weights are only approximately orthogonal during training, so call `project` at the end.
    Each step is shortened as needed to keep `‖XᴴX − I‖_F` below 0.5. If a weight starts outside
    that region, the first step replaces it by its nearest orthogonal matrix.

    Args:
        learning_rate: A number or an Optax schedule. It is capped at `1/(2·attraction)`.
        momentum: The decay rate of the momentum. `None` turns momentum off.
        attraction: The strength of the pull towards the manifold.
        mask: Which leaves are constrained; see `orthojax.optim`.
        rest: Another Optax optimizer for the unconstrained leaves, with its own learning rate. The
            state is then a `SplitState`.

    Examples:
        >>> optimizer, x = oj.optim.landing(0.5), jnp.array([[1.1], [0.0]])
        >>> step, _ = optimizer.update(jnp.zeros_like(x), optimizer.init(x), x)
        >>> print((x + step).T.round(2))
        [[0.98 0.  ]]
    """
    check_range("optim.landing", 0, attraction=attraction)
    plain = plain_sgd("optim.landing", momentum)

    def constrained(x: Array, g: Array, *mu: Array, rate: Any, traits: Traits, **_: Any) -> Any:
        # The rate is divided by the leaf's scale, which the attraction is not to feel.
        numbers = real_scalars(x, rate, attraction * traits.scale, momentum if mu else 0)
        return _step(x, g, mu[0] if mu else g, *numbers, carries=bool(mu))

    return optimizer(
        "optim.landing",
        learning_rate,
        mask=mask,
        moments=momentum is not None,
        constrained=constrained,
        plain=plain,
        rest=rest,
    )


def _turning(x: Array, gram: Array, v: Array) -> Array:
    """(V·Xᴴ − X·Vᴴ)·X, without the n×n matrix."""
    return matmul(v, gram) - matmul(x, adjoint_times(v, x))


@kernel("(n,k),(n,k),(n,k),(),(),()", propagates_nan=True)
def _step(
    x: Array, g: Array, mu: Array, rate: Array, attraction: Array, decay: Array, *, carries: bool
) -> tuple[Array, ...]:
    rate, attraction, decay = (t.real[..., None, None] for t in (rate, attraction, decay))
    gram = gram_matrix(x)
    error = gram - eye_like(gram)
    distance = safe_sqrt(squared_norm(error))
    outside = ~(distance <= _REGION)
    field = 0.5 * _turning(x, gram, g)
    if carries:
        mu = jnp.where(outside, mu, scale(mu, decay) + field)
        # The bound below holds for a skew matrix times X. This one is M where M is tangent.
        field = _turning(x, gram, mu - 0.5 * matmul(x, adjoint_times(x, mu)))
    field, unit = scaled_exactly(field + scale(matmul(x, error), attraction))

    # The longest step along the field, in its new unit, that provably stays in the region.
    square = squared_norm(field)
    pull = attraction * unit * distance * jnp.abs(1 - distance)
    reach = pull + safe_sqrt(pull * pull + square * jnp.maximum(_AIM - distance, 0))
    wanted = rate / jnp.maximum(1, 2 * attraction * rate) / unit
    cut = wanted * square > reach
    step = -scale(field, jnp.where(cut, reach * reciprocal(square, cut), wanted))

    step = lax.cond(
        any_in_batch(outside), lambda: jnp.where(outside, polar_factor(x) - x, step), lambda: step
    )
    return (step * nan_unless(is_finite(g), x), mu)[: 1 + carries]
