"""Muon for free weights, as a chain of Optax parts."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.typing import DTypeLike

from orthojax._core import arguments
from orthojax._core.scalars import abs2, reciprocal, safe_sqrt, scale
from orthojax._params.layout import Layout
from orthojax._params.leaves import Leaves, widened
from orthojax._params.trees import annotated_for, arrays, with_leaves
from orthojax.optim._hyperparameters import check_range, decay_rate, value_at
from orthojax.optim._moments import MuonState
from orthojax.optim._optimizer import checked_optimizer, part_of, update_rest
from orthojax.optim._orthogonalize import (
    DEFAULT_STEPS,
    Scaling,
    checked_dtype,
    checked_settings,
    directions,
    free_leaves,
    rescaled,
)

_NAME = "optim.unconstrained_muon"

# `optax.inject_hyperparams` would add a Python float to its state, and so change the stored form.
_EPS: Any = np.float32(1e-8)


def unconstrained_muon(
    learning_rate: optax.ScalarOrSchedule,
    *,
    momentum: optax.ScalarOrSchedule = 0.95,
    nesterov: bool = True,
    eps: float = _EPS,
    weight_decay: optax.ScalarOrSchedule = 0.0,
    b2: float | None = None,
    scaling: Scaling = "adamw",
    steps: int | None = DEFAULT_STEPS,
    dtype: DTypeLike | None = None,
    mu_dtype: DTypeLike | None = None,
    mask: Any = None,
    rest: optax.GradientTransformation | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Muon, which orthogonalizes the updates of unconstrained weights (Jordan and others, 2024).

    With β for `momentum` and g for the gradient, a step computes `m ← β·m + (1−β)·g` and
    `O = orthogonalize(β·m + (1−β)·g)`. The update of the weight W is
    `−learning_rate·(s·O + weight_decay·W)`, where `scaling` sets s. The state is a `MuonState`.

    To keep the weight itself orthogonal, use `muon` or `adam`.

    Args:
        learning_rate: A number or an Optax schedule.
        momentum: The decay rate of the moving average of the gradients, or a schedule for it.
        nesterov: If false, O is the polar factor of `m` itself.
        eps: O is multiplied by ‖M‖/(‖M‖ + eps), for the Frobenius norm of the matrix M that is
            orthogonalized. So a weight whose gradient stops comes to rest. The default is 1e-8.
            With zero, the update does not depend on the scale of the gradients at all.
        weight_decay: A number or a schedule. It applies to the selected leaves, and `update` then
            needs `params`.
        b2: If given, the optimizer is NorMuon (Li and others, 2025). It keeps a moving mean square
            of each column of O, with the decay rate `b2`. It divides each column by the square root
            of that mean, and then rescales the matrix to its former norm.
        scaling: As in `orthogonalize`. With `"adamw"`, you can reuse the learning rate and weight
            decay that you tuned for AdamW.
        steps: As in `orthogonalize`.
        dtype: The dtype of the matrix products. The default is that of each weight.
        mu_dtype: The dtype in which the momentum of real weights is stored. The default is float32,
            or the weight's dtype if that is wider.
        mask: Which leaves Muon updates; see `orthojax.optim`. Leave out biases and embeddings.
        rest: The optimizer for the other leaves. The default is `optax.adam` with the same learning
            rate.

    Examples:
        >>> optimizer = oj.optim.unconstrained_muon(0.1, scaling=None, steps=None)
        >>> w, gradient = jnp.zeros((2, 2)), jnp.array([[3.0, 1.0], [7.0, 5.0]])
        >>> print(optimizer.update(gradient, optimizer.init(w), w)[0].round(3))
        [[-0.08  0.06]
         [-0.06 -0.08]]
    """
    rates = {"learning_rate": learning_rate, "weight_decay": weight_decay}
    check_range(_NAME, 0, **{name: x for name, x in rates.items() if not callable(x)})
    check_range(_NAME, 0, eps=eps)
    check_range(_NAME, 0, 1, **({} if callable(momentum) else {"momentum": momentum}))
    check_range(_NAME, 0, 1, **({} if b2 is None else {"b2": b2}))
    nesterov = arguments.flag(_NAME, "nesterov", nesterov)
    settings = checked_settings(_NAME, steps, dtype, scaling)
    stored = checked_dtype(_NAME, "mu_dtype", mu_dtype)
    other = checked_optimizer(_NAME, "rest", optax.adam(learning_rate) if rest is None else rest)
    damping = eps if isinstance(eps, Array) or eps != 0 else None
    decays = isinstance(weight_decay, Array) or callable(weight_decay) or weight_decay != 0

    def parts(leaves: Leaves, count: Array) -> optax.GradientTransformation:
        """The chain, for a list of the selected leaves."""
        beta = _below_one(value_at(momentum, count))
        decay = optax.add_decayed_weights(value_at(weight_decay, count))
        columns = optax.identity() if b2 is None else _scale_by_column_rms(leaves, _below_one(b2))
        return optax.named_chain(
            ("share", optax.scale(1 - beta)),
            ("momentum", optax.trace(beta, nesterov)),
            ("polar", optax.stateless(lambda xs, _: directions(leaves, xs, settings, damping))),
            ("columns", columns),
            ("scaling", optax.stateless(lambda xs, _: rescaled(leaves, xs, scaling))),
            ("decay", decay if decays else optax.identity()),
            ("rate", optax.scale(-value_at(learning_rate, count))),
        )

    def init_fn(params: Any) -> MuonState:
        leaves = free_leaves(_NAME, mask, params)
        own = part_of(leaves, leaves.params, selected=True)
        zeros = {path: jnp.zeros_like(x) for path, x in widened(own).items()}
        mu = {
            p: x if jnp.iscomplexobj(x) else x.astype(stored or x.dtype) for p, x in zeros.items()
        }
        nu = None
        if b2 is not None:
            layouts = leaves.layouts.items()
            nu = with_leaves(own, {p: zeros[p].real.sum(x.rows) for p, x in layouts})
            nu = annotated_for(nu, {p: sorted(x.batch_axes + x.columns) for p, x in layouts})
        theirs = other.init(part_of(leaves, leaves.params, selected=False))
        return MuonState(jnp.zeros((), jnp.int32), with_leaves(own, mu), nu, theirs)

    # Optax's own parts mix dtypes freely.
    @jax.numpy_dtype_promotion("standard")
    def update_fn(updates: Any, state: MuonState, params: Any = None, **extra: Any) -> Any:
        given = updates if params is None and not decays else params
        leaves = free_leaves(_NAME, mask, given, updates)

        def listed(tree: Any) -> list[Array]:
            wide = widened(tree)
            return [wide[path] for path in leaves.layouts if wide]

        def restored(tree: Any, values: Sequence[Array]) -> Any:
            old, pairs = arrays(tree), zip(leaves.layouts, values, strict=False)
            return with_leaves(tree, {p: x.astype(old[p].dtype) for p, x in pairs})

        chain, weights = parts(leaves, state.count), listed(leaves.params)
        moments: Any = {"momentum": optax.TraceState(listed(state.mu)), "columns": listed(state.nu)}
        gradients = [g.astype(w.dtype) for g, w in zip(listed(updates), weights, strict=True)]
        moves, moments = chain.update(gradients, {**chain.init(weights), **moments}, weights)
        old = arrays(state.mu)
        traces = zip(leaves.layouts, moments["momentum"].trace, gradients, strict=True)
        mu = restored(state.mu, [_stored_momentum(m, old[path], g) for path, m, g in traces])
        nu = restored(state.nu, moments["columns"])
        own = leaves.narrowed(dict(zip(leaves.layouts, moves, strict=True)))
        others, theirs = update_rest(other, leaves, updates, state.rest, params, extra)
        count = jnp.asarray(optax.safe_increment(state.count))
        return with_leaves(updates, others | own), MuonState(count, mu, nu, theirs)

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)


def _stored_momentum(new: Array, old: Array, gradient: Array) -> Array:
    """The new momentum in the dtype of the old one.

    In half precision, a momentum that should decay can round to its old value at every step. Muon
    ignores its size, and would never stop. Such an entry moves to the next smaller number instead.
    """
    if new.dtype == old.dtype:
        return new
    rounded, size = new.astype(old.dtype), jnp.abs(old.astype(new.dtype))
    stuck = (rounded == old) & (2 * jnp.abs(gradient) < size) & jnp.isfinite(size)
    bits = lax.bitcast_convert_type(old, f"uint{8 * old.dtype.itemsize}")
    smaller = lax.bitcast_convert_type(bits - 1, old.dtype)
    return jnp.where(stuck, smaller, rounded)


def _below_one(decay: Any) -> Any:
    """A decay as it was meant, if `inject_hyperparams` has rounded it to half precision."""
    half = isinstance(decay, Array) and decay.dtype.itemsize == 2
    return decay_rate(jnp.float32(0), decay) if half else decay


def _scale_by_column_rms(leaves: Leaves, b2: Any) -> optax.GradientTransformation:
    """NorMuon's part (Li and others, 2025). Its state is a list of mean squares."""

    def init_fn(params: Any) -> Any:
        return [x.real.sum(y.rows) * 0 for x, y in zip(params, layouts, strict=True)]

    def update_fn(updates: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        pairs = [*map(functools.partial(_equalized, b2=b2), layouts, updates, state)]
        return [x for x, _ in pairs], [nu for _, nu in pairs]

    layouts = [*leaves.layouts.values()]
    return optax.GradientTransformation(init_fn, update_fn)


def _equalized(layout: Layout, x: Array, nu: Array, *, b2: Any) -> tuple[Array, Array]:
    squares = abs2(x).sum(layout.rows, keepdims=True) / max(layout.height, 1)
    nu = (b2 * jnp.expand_dims(nu, layout.rows) + (1 - b2) * squares).astype(squares.dtype)

    def factors(squares: Array, nu: Array) -> Array:
        inverse = reciprocal(safe_sqrt(nu))
        after = squares * inverse * inverse
        before, after = (y.sum((-2, -1), keepdims=True) for y in (squares, after))
        return inverse * safe_sqrt(before * reciprocal(after))

    found = map(factors, layout.to_matrices(squares), layout.to_matrices(nu))
    return scale(x, layout.from_matrices([*found], squares)), nu.squeeze(layout.rows)
