"""Optax transformations from an update rule for constrained leaves, and from other optimizers."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import optax
from jax import Array
from jax.tree_util import KeyPath

from orthojax._core.scalars import scale
from orthojax._params.layout import Layout
from orthojax._params.leaves import Column, Leaves, Traits, widened
from orthojax._params.trees import annotated_for, arrays, pruned, with_leaves
from orthojax.optim._hyperparameters import check_range, real_scalars, value_at
from orthojax.optim._moments import MomentState, SplitState


def optimizer(
    function: str,
    learning_rate: optax.ScalarOrSchedule,
    *,
    mask: Any,
    moments: int,
    constrained: Callable[..., Sequence[Array]],
    plain: Callable[..., Sequence[Array]],
    rest: optax.GradientTransformation | None = None,
    decays: Callable[[Any, Array], Mapping[KeyPath, Any]] = lambda params, count: {},
) -> optax.GradientTransformationExtraArgs:
    """An optimizer whose state is a count and the first `moments` of `mu` and `nu`.

    `constrained(x, g, *moments, rate=, count=, traits=)` returns the change of tall orthogonal
    matrices x and their new moments. `count` is the number of steps, this one included.

    The other leaves go to `rest` if it is given. Otherwise `plain(g, *moments, count=)` returns a
    direction and the new moments, and the leaf changes by −rate·(direction + decay·x), with the
    decay that `decays(params, count)` has for its path.
    """
    if not callable(learning_rate):
        check_range(function, 0, learning_rate=learning_rate)
    other = None if rest is None else checked_optimizer(function, "rest", rest)

    def advance(leaves: Leaves, updates: Any, state: MomentState) -> tuple[Column, MomentState]:
        rate, decay = value_at(learning_rate, state.count), decays(leaves.params, state.count)
        count = jnp.asarray(optax.safe_increment(state.count))

        def on_manifold(traits: Traits, x: Array, *others: Array) -> Sequence[Array]:
            rule = functools.partial(constrained, count=count, traits=traits)
            if traits.scale == 1:
                return rule(x, *others, rate=rate)
            step, *new = rule(x / traits.scale, *others, rate=rate / traits.scale)
            return [traits.scale * step, *new]

        def free(path: KeyPath, x: Array, *others: Array) -> Sequence[Array]:
            direction, *new = plain(*others, count=count)
            if path in decay:
                direction += scale(x, *real_scalars(x, decay[path]))
            return [-scale(direction, *real_scalars(x, rate)), *new]

        points, trees = widened(leaves.params), (state.mu, state.nu)[:moments]
        gradients = {path: g.astype(points[path].dtype) for path, g in widened(updates).items()}
        columns = [points, gradients, *map(widened, trees)]
        rows = leaves.map(on_manifold, *columns)
        rows |= {p: free(p, *(c[p] for c in columns)) for p in gradients if p not in rows}
        steps, *new = ({path: row[i] for path, row in rows.items()} for i in range(1 + moments))
        mu, nu, *_ = (*map(with_leaves, trees, new), None, None)
        return leaves.narrowed(steps), MomentState(count, mu, nu)

    def init_fn(params: Any) -> Any:
        leaves = Leaves(function, mask, params)
        if other is None:
            return _zeros(leaves.params, leaves.layouts, moments)
        own = _zeros(part_of(leaves, leaves.params, selected=True), leaves.layouts, moments)
        return SplitState(own, other.init(part_of(leaves, leaves.params, selected=False)))

    def update_fn(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        leaves = Leaves(function, mask, params, updates)
        if other is None:
            steps, state = advance(leaves, updates, state)
            return with_leaves(updates, steps), state
        steps, own = advance(leaves, part_of(leaves, updates, selected=True), state.constrained)
        moves, theirs = update_rest(other, leaves, updates, state.rest, params, extra)
        return with_leaves(updates, {**moves, **steps}), SplitState(own, theirs)

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)


def _zeros(params: Any, layouts: Mapping[KeyPath, Layout], moments: int) -> MomentState:
    """A first state, with as many moments as asked for."""
    points, mu, nu = widened(params), None, None
    if moments > 0:
        mu = with_leaves(params, {path: jnp.zeros_like(x) for path, x in points.items()})
    if moments > 1:
        squares = {path: jnp.zeros_like(x).real for path, x in points.items()}
        for path, layout in layouts.items():
            sums = [x.sum((-2, -1)) for x in layout.to_matrices(squares[path])]
            squares[path] = layout.from_matrices(sums, points[path])
        # The axis of a leaf's parts is not one of the leaf's own, and so gets no annotation.
        axes = {p: x.batch_axes + (len(x.shape),) * bool(x.parts) for p, x in layouts.items()}
        nu = annotated_for(with_leaves(params, squares), axes)
    return MomentState(jnp.zeros((), jnp.int32), mu, nu)


def checked_optimizer(
    function: str, name: str, value: Any
) -> optax.GradientTransformationExtraArgs:
    """Check that `value` is an optimizer, and let it take extra arguments."""
    if isinstance(value, optax.MultiSteps):
        value = optax.GradientTransformationExtraArgs(value.init, value.update)
    if not isinstance(value, optax.GradientTransformation):
        raise TypeError(
            f"{function} needs `{name}` to be an optimizer, such as optax.adam(1e-3), "
            f"but got {value!r}."
        )
    return optax.with_extra_args_support(value)


def evaluated_at(
    point: Callable[[Any], Any], value_fn: Callable[..., Array]
) -> Callable[..., Array]:
    """The `value_fn` of a line search, taken at `point(trial)` for each trial."""

    # Optax reads the signature to learn which extra arguments the function takes.
    @functools.wraps(value_fn)
    def value(trial: Any, *arguments: Any, **options: Any) -> Array:
        return value_fn(point(trial), *arguments, **options)

    return value


def part_of(leaves: Leaves, tree: Any, *, selected: bool) -> Any:
    """The leaves of a tree that the mask selects, or the others, with Optax's holes in between."""
    kept = {path for path in arrays(tree) if (path in leaves.layouts) == selected}
    return pruned(tree, kept, optax.MaskedNode())


def update_rest(
    rest: optax.GradientTransformationExtraArgs,
    leaves: Leaves,
    updates: Any,
    state: Any,
    params: Any,
    extra: dict[str, Any],
) -> tuple[dict[KeyPath, Array], Any]:
    """The updates of the leaves that the mask leaves out, by path, and their optimizer's state.

    The arguments of a line search are restricted to those leaves.
    """
    if extra.get("grad") is not None:
        extra["grad"] = part_of(leaves, extra["grad"], selected=False)
    if (value_fn := extra.get("value_fn")) is not None:
        extra["value_fn"] = evaluated_at(lambda trial: with_leaves(params, arrays(trial)), value_fn)
    gradients, points = (part_of(leaves, x, selected=False) for x in (updates, leaves.params))
    moves, state = rest.update(gradients, state, None if params is None else points, **extra)
    return arrays(moves), state
