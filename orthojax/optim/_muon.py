"""Steepest descent in the spectral norm."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import optax
from jax import Array

from orthojax._core.dtypes import epsilon
from orthojax._core.kernel import kernel
from orthojax._core.scalars import is_zero, magnitude, scale, scaled_exactly
from orthojax._decompose.cholesky_qr import cholesky_pass
from orthojax._dense.parts import skew_part
from orthojax._dense.products import adjoint_times, matmul
from orthojax._frames.retraction import move
from orthojax._frames.tangent import combine, generator, parts, to_coordinates
from orthojax._params.leaves import Traits
from orthojax._polar.approximate import DEFAULT_LOWER, approximate_factor
from orthojax._polar.factor import reorthogonalize
from orthojax._polar.skew_sign import skew_sign
from orthojax.optim._adam import plain_adam
from orthojax.optim._gradient import tangent_gradient
from orthojax.optim._hyperparameters import check_range, checked_steps, real_scalars
from orthojax.optim._optimizer import optimizer


def muon(
    learning_rate: optax.ScalarOrSchedule,
    *,
    momentum: float = 0.95,
    mask: Any = None,
    rest: optax.GradientTransformation | None = None,
    steps: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Keep weights orthogonal, and move them by steepest descent in the spectral norm.

    This constrains the weights, so it is not a replacement for `optax.contrib.muon`, which
    orthogonalizes only the update. For that, use `unconstrained_muon`.

    For the momentum M, the step is `−learning_rate·polar(skew(M·Xᴴ))·X`, where `polar` leaves zero
    singular values at zero. Of all tangent steps with spectral norm `learning_rate`, this one
    descends most along M. The step does not shrink near an optimum, so use a decaying learning
    rate. Unconstrained leaves are updated by `optax.adam`.

    Args:
        learning_rate: A number or an Optax schedule.
        momentum: The decay rate of the momentum, which is projected onto each new tangent space.
        mask: Which leaves are constrained; see `orthojax.optim`.
        rest: Another Optax optimizer for the unconstrained leaves, with its own learning rate. The
            state is then a `SplitState`.
        steps: If given, the direction comes from this many steps of `approximate_polar`, which has
            a fixed cost. The new weight is orthogonal either way.

    Examples:
        >>> optimizer, x = oj.optim.muon(0.75), jnp.array([[1.0], [0.0]])
        >>> step, _ = optimizer.update(jnp.array([[0.0], [-0.001]]), optimizer.init(x), x)
        >>> print((x + step).T.round(3))
        [[0.8 0.6]]
    """
    check_range("optim.muon", 0, momentum=momentum)
    steps = checked_steps("optim.muon", steps)

    def constrained(
        x: Array, g: Array, mu: Array, nu: Array, *, rate: Any, count: Array, traits: Traits
    ) -> Sequence[Array]:
        numbers = real_scalars(x, rate, momentum)
        return *_step(x, g, mu, *numbers, rounding=traits.rounding, steps=steps), nu

    return optimizer(
        "optim.muon",
        learning_rate,
        mask=mask,
        moments=2,
        constrained=constrained,
        plain=plain_adam,
        rest=rest,
    )


@kernel("(n,k),(n,k),(n,k),(),()", propagates_nan=True)
def _step(
    x: Array, g: Array, mu: Array, rate: Array, decay: Array, *, rounding: float, steps: int | None
) -> tuple[Array, Array]:
    gradient = tangent_gradient(x, g, rounding)

    def sign(a: Array) -> Array:
        if steps is not None:
            return skew_part(approximate_factor(a, steps, DEFAULT_LOWER, a.dtype))
        # Halfway to the rounding errors, singular values start to count as zero.
        return skew_sign(
            scaled_exactly(a)[0], jnp.sqrt(jnp.maximum(epsilon(a), gradient.rounding / 8))
        )

    old = decay[..., None, None] * mu
    if x.shape[-2] == x.shape[-1]:
        a = gradient.tangent + to_coordinates(x, old)
        mu, direction = matmul(x, a), sign(a)
    else:
        a, normal = parts(x, gradient.tangent + old)
        mu = matmul(x, a) + normal
        # skew(M·Xᴴ) takes X to X·A + N/2, and lives on the 2k columns of X and N.
        basis, r = (_exact_basis if steps is None else _shifted_basis)(0.5 * normal)
        direction = combine(x, basis, sign(generator(a, r)))
    return move(x, -rate[..., None, None] * direction, "polar") - x, mu


def _exact_basis(normal: Array) -> tuple[Array, Array]:
    """B and R with N = B·R. Where N lacks rank, R is only rounding for the other columns."""
    basis = reorthogonalize(normal)
    return basis, adjoint_times(basis, normal)


def _shifted_basis(normal: Array) -> tuple[Array, Array]:
    """The same by one pass of Cholesky QR, whose shift leaves B short where N is near zero."""
    normal, unit = scaled_exactly(normal)
    basis, r, _ = cholesky_pass(normal)
    return basis, scale(r, jnp.where(is_zero(magnitude(normal)), 0, 1 / unit))
