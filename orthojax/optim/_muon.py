"""Steepest descent in the spectral norm."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import optax
from jax import Array

from orthojax._core.dtypes import epsilon
from orthojax._core.kernel import kernel
from orthojax._core.scaling import normalized
from orthojax._dense.products import matmul
from orthojax._factor.skew_sign import skew_sign
from orthojax._frames.retraction import move
from orthojax._frames.tangent import combine, generator, parts
from orthojax.optim._adam import plain_adam
from orthojax.optim._hyperparameters import check_range, real_scalars
from orthojax.optim._optimizer import optimizer


def muon(
    learning_rate: optax.ScalarOrSchedule, *, momentum: float = 0.95, mask: Any = None
) -> optax.GradientTransformationExtraArgs:
    """Steepest descent in the spectral norm, on the manifold.

    Of all tangent steps with spectral norm `learning_rate`, it takes the one that descends most
    along the momentum M: `−learning_rate·polar(skew(M·Xᴴ))·X`, with zero singular values left at
    zero. The step does not shrink near an optimum, so let the rate decay. Unconstrained leaves
    move as under `optax.adam`.

    Args:
        learning_rate: A number or an Optax schedule.
        momentum: The decay of the momentum, which is carried along by projection.
        mask: Which leaves are constrained; see `orthojax.optim`.

    Examples:
        >>> optimizer, x = oj.optim.muon(0.75), jnp.array([[1.0], [0.0]])
        >>> step, _ = optimizer.update(jnp.array([[0.0], [-0.001]]), optimizer.init(x), x)
        >>> print((x + step).T.round(3))
        [[0.8 0.6]]
    """
    check_range("optim.muon", 0, momentum=momentum)

    def constrained(
        x: Array, g: Array, mu: Array, nu: Array, *, rate: Any, count: Array
    ) -> Sequence[Array]:
        return *_step(x, g, mu, *real_scalars(x, rate, momentum)), nu

    return optimizer("optim.muon", learning_rate, mask, 2, constrained, plain_adam())


def _sign(a: Array) -> Array:
    """Halfway to the rounding errors, singular values start to count as zero."""
    return skew_sign(normalized(a)[0], epsilon(a) ** 0.5)


@kernel(2, 2, 2, 0, 0, propagates_nan=True)
def _step(x: Array, g: Array, mu: Array, rate: Array, decay: Array) -> tuple[Array, Array]:
    a, normal = parts(x, g + decay[..., None, None] * mu)
    mu = matmul(x, a)
    if x.shape[-2] == x.shape[-1]:
        direction = matmul(x, _sign(a))
    else:
        mu += normal
        # skew(M·Xᴴ) takes X to X·A + N/2, and lives on the 2k columns of X and N.
        basis, skew = generator(a, 0.5 * normal)
        direction = combine(x, basis, _sign(skew))
    return move(x, -rate[..., None, None] * direction, "polar") - x, mu
