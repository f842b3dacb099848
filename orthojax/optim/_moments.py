"""The state of the optimizers with moments."""

from typing import Any, NamedTuple

from jax import Array


class MomentState(NamedTuple):
    """The state of `sgd`, `adam`, `adamw`, `muon` and `landing`. It is a stored format.

    Attributes:
        count: The number of steps taken, an int32 scalar.
        mu: The first moment, shaped like the parameters, in float32 or wider. It is None without
            momentum. For a square matrix X, `adam` stores the skew matrix Ω for which the moment is
            X·Ω.
        nu: The second moment. It has one real number for each constrained matrix, and one for each
            entry of the other leaves. It stays zero for the matrices of `muon`, and is None for
            `sgd` and `landing`. If a constrained leaf is wrapped in Flax metadata, the wrapper is
            kept, with the sharding annotations of the batch axes only. With `Axes(split=)`, one
            more axis after the batch axes counts the parts.

    Examples:
        >>> state = oj.optim.adam(0.1).init(jnp.zeros((7, 5, 2)))
        >>> print(state.count, state.mu.shape, state.nu.shape)
        0 (7, 5, 2) (7,)
    """

    count: Array  # type: ignore[assignment]
    mu: Any
    nu: Any


class SplitState(NamedTuple):
    """The state of an optimizer with `rest=`. It is a stored format.

    Attributes:
        constrained: The `MomentState`, with an `optax.MaskedNode` for each unconstrained leaf.
        rest: The state of `rest`, which sees an `optax.MaskedNode` for each constrained leaf.

    Examples:
        >>> optimizer = oj.optim.adam(0.1, mask=[True, False], rest=optax.sgd(0.1))
        >>> print(optimizer.init([jnp.eye(2), jnp.ones(2)]).constrained.nu[1])
        MaskedNode()
    """

    constrained: MomentState
    rest: Any


class MuonState(NamedTuple):
    """The state of `unconstrained_muon`. It is a stored format.

    Attributes:
        count: The number of steps taken, an int32 scalar.
        mu: The moving average of the gradients, shaped like the selected parameters. Each other
            leaf is an `optax.MaskedNode`.
        nu: With `b2`, the moving mean square of each column of the orthogonalized update, before
            `scaling`. Each leaf has its parameter's shape without the row axes. Without `b2` it is
            None.
        rest: The state of `rest`, which sees an `optax.MaskedNode` for each selected leaf.

    Examples:
        >>> state = oj.optim.unconstrained_muon(0.1, b2=0.95).init(jnp.zeros((7, 5, 2)))
        >>> print(state.count, state.mu.shape, state.nu.shape)
        0 (7, 5, 2) (7, 2)
    """

    count: Array  # type: ignore[assignment]
    mu: Any
    nu: Any
    rest: Any
