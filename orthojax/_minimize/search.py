"""The loop that both methods share. It decides when to stop, and keeps the best point.

Each pass evaluates the cost at one new point, so the program holds one retraction and one gradient.
The first passes project the start and nudge it, since no method leaves a saddle point or a symmetry
that it starts on. A later pass is a trial step of the method, or a probe: a step of one rounding
error in each entry, which shows how far rounding moves the value and the gradient.

Without a `tol`, the norm of the gradient must first come within the change that a probe makes. A
long probe must then make a much larger change, or else the first has only crossed a kink. Last, a
check compares each entry of the gradient with its own change. If the rounding of stiff entries has
hidden soft ones, the search goes on with only the soft ones active, and checks again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from orthojax._core.entries import choose
from orthojax._minimize.space import Method, Point, Space, evaluate, norm, scattered, signs

# The kinds of pass. The first three follow each other, and `_SOUND` tries out the nudge.
_START, _SOUND, _NUDGE, _TRIAL, _PROBE, _LONG_PROBE, _CHECK = range(7)

# A gradient counts as zero up to this multiple of its rounding error.
_MARGIN = 4
# The same for one entry, whose error is known less well.
_ENTRY_MARGIN = 16
# The length of a long probe and the least length of the nudge, in rounding errors.
_LONG = 1024
# From a stationary start the search is short, so a way down has little time to grow. It gets a
# nudge that is this much longer.
_AT_REST = 64
# With a `tol`, the nudge should change the gradient by this multiple of it.
_NUDGE_TOLS = 256
# The longest nudge, as a share of each entry's size.
_LONGEST_NUDGE = 1 / 32
# A search is held up after this many trials without progress.
_HELD_UP = 8
# A probe may leave an entry alone by chance. After this many, that befalls one in a million.
_CHECK_PROBES = 12
# A failed check lowers the largest active rounding error about fourfold, so this spans float64.
_MOST_CHECKS = 64


class _Entries(NamedTuple):
    """What is known of each entry of the gradient, in the coordinates of the tangent space."""

    active: Array  # whether the method sees it
    errors: Array  # its largest change in the probes of this check, in the unit of the point
    probes: Array  # of this check
    checks: Array  # that have failed


class _Search(NamedTuple):
    kind: Array  # of the next pass
    point: Point
    state: Any
    trials: Array
    steps: Array
    reported: Array  # the steps that the callback has seen
    best: tuple[Array, Array, Array]  # the point, value and gradient norm where the value was least
    record: tuple[Array, Array]  # the value and the gradient norm that count as progress to beat
    idle: Array  # trials without progress
    scatter: Array  # the rounding error of the value, as the last probes found it
    nudge: Array
    tol: Array  # for the norm of the gradient, or after a failed check for each active entry
    entries: _Entries
    converged: Array


def search(
    space: Space,
    cost: Callable[[Array], Array],
    x: Array,
    method: Method,
    tol: Array | None,
    max_steps: Array,
    report: Callable[..., None] | None,
) -> tuple[Array, ...]:
    """The solution, the length of its gradient, the steps, and whether it converged.

    Each pass calls `report(new, arrays, value, gradient_norm, steps, converged)`. A step is `new`
    once, when the probes after it are done.
    """

    def unfinished(now: _Search) -> Array:
        going = (now.steps < max_steps) & (_patience_left(method, now) > 0)
        going &= now.entries.checks < _MOST_CHECKS
        return (going | (now.kind != _TRIAL)) & now.point.finite & ~now.converged

    def seen(point: Point, now: _Search) -> Point:
        return point.only(space, now.entries.active) if tol is None else point

    def advance(now: _Search) -> _Search:
        trying = now.kind == _TRIAL
        here = seen(now.point, now)
        trial = method.propose(here, now.state, jnp.where(trying, now.tol, jnp.inf))
        step = jnp.where(trying, trial.step, _own_step(space, now))
        new = evaluate(space, cost, space.moved(now.point.x, step), now.scatter)
        accepted, counts, state = trial.judge(there := seen(new, now))
        moves = (now.kind == _START) | ((now.kind == _NUDGE) & new.finite) | (trying & accepted)
        point = choose(moves, new, now.point)
        size = jnp.where(moves, there.gradient_norm, here.gradient_norm)
        after = _with_progress(now, point, size)._replace(
            state=choose(trying, state, now.state),
            trials=now.trials + trying.astype(jnp.int32),
            steps=now.steps + (trying & counts).astype(jnp.int32),
        )
        change = new.gradient * (point.unit / new.unit) - point.gradient
        # Only a check can use a change whose square overflows.
        size = jnp.where(now.kind == _CHECK, jnp.sum(jnp.abs(change)), norm(change))
        change = jnp.where(new.finite & jnp.isfinite(size), change, 0)
        probed = ((now.kind == _PROBE) | (now.kind == _CHECK)) & new.finite
        after = choose(probed, _with_scatter(after, new.value), after)
        nudge = _nudge(space, now, new, change, tol)
        after = after._replace(nudge=jnp.where(now.kind <= _SOUND, nudge, now.nudge))
        if tol is None:
            after = _judged_by_rounding(space, method, after, change, accepted, max_steps)
        else:
            kind = jnp.where(trying & ~accepted, _PROBE, jnp.minimum(now.kind + 1, _TRIAL))
            small = (point.gradient_norm <= now.tol) & (now.kind >= _NUDGE)
            after = after._replace(kind=kind, converged=point.finite & small)
        if report is None:
            return after
        # Under `vmap` a finished search goes on making passes, whose results are dropped.
        due = unfinished(now) & (after.steps > now.reported)
        due &= (after.kind == _TRIAL) | ~unfinished(after)
        facts = point.value, point.gradient_norm, after.steps, after.converged
        report(due, space.arrays(point.x), *facts)
        return after._replace(reported=jnp.where(due, after.steps, now.reported))

    nothing = jnp.zeros_like(x.sum())
    zeros, one, never = jnp.zeros_like(x), nothing + 1, nothing + jnp.inf
    count = jnp.zeros_like(nothing, jnp.int32)
    errors = jnp.stack([zeros, zeros])
    start = _Search(
        kind=count + _START,
        point=Point(x, nothing, one, zeros, zeros, one, nothing, nothing),
        state=method.state,
        trials=count,
        steps=count,
        reported=count,
        best=(x, never, never),
        record=(never, never),
        idle=count,
        scatter=nothing,
        nudge=zeros,
        tol=nothing if tol is None else nothing + tol.astype(x.dtype),
        entries=_Entries(errors == 0, errors, count, count),
        converged=count > 0,
    )
    end = lax.while_loop(unfinished, advance, start)
    # A start that is within `tol` stands, unless the nudge has led to a lower value.
    stands = False if tol is None else (end.best[2] <= end.tol) & jnp.isfinite(end.best[1])
    last = end.converged & ~jnp.asarray(stands)
    x, size = choose(last, (end.point.x, end.point.gradient_norm), end.best[::2])
    return x, size, end.steps, end.converged | stands


def _patience_left(method: Method, now: _Search) -> Array:
    """A long search may also go longer without progress."""
    return method.patience + now.steps // 4 - now.idle


def _own_step(space: Space, now: _Search) -> Array:
    """The step of a pass that is no trial. In a probe, no entry counts as under eps."""
    x, (_, errors, probes, _) = now.point.x, now.entries
    # Steps carry the rounding of large entries into those near zero. If that holds the search up,
    # small entries count as larger, and it is left to the check to make them accurate.
    usual = space.entry_sizes(x, jnp.minimum(jnp.max(jnp.abs(x)), 1)) / 16
    size = space.eps * (jnp.abs(x) + space.eps + jnp.where(now.idle >= _HELD_UP, usual, 0))
    # In a check, an entry of a matrix is as uncertain as its neighbours. A free entry that has not
    # changed the gradient is lost in some larger sum, so its probes grow until it does.
    eps, lost = space.entry_eps(x), (errors[0] == 0) & (probes > 1)
    grown = space.eps / eps * (jnp.abs(x) + 1) * jnp.exp2(probes.astype(x.dtype) - 2)
    least = space.entry_sizes(x, jnp.where(lost, grown, space.eps))
    size = jnp.where(now.kind == _CHECK, eps * (jnp.abs(x) + least), size)
    size = jnp.where(now.kind == _LONG_PROBE, _LONG * size, size)
    seed = now.trials + jnp.where(now.kind == _CHECK, probes + 1, 0)
    return jnp.where(now.kind <= _NUDGE, now.nudge, signs(x, seed) * size)


def _nudge(space: Space, now: _Search, new: Point, change: Array, tol: Array | None) -> Array:
    """The step to sound out after the start, and after that the step to take."""
    x, share = new.x, max(_LONG * space.eps, space.eps ** (2 / 3))
    # A large free entry may be an offset, and says nothing of how wide its valley is.
    free = jnp.minimum(jnp.abs(x), 1) + 64 * space.eps / share * jnp.abs(x)
    sizes = space.entry_sizes(x, jnp.where(jnp.abs(x) > space.eps**2, free, 1))
    size, found = now.point.gradient_norm, norm(change) / now.point.unit
    if tol is None:
        factor = jnp.where(size < found / 4, _AT_REST, 1).astype(x.dtype)
    else:
        # A search that is resumed shortly before its end must not be thrown back.
        wanted = jnp.minimum(_NUDGE_TOLS * now.tol, jnp.where(size > now.tol, size / 4, jnp.inf))
        factor = jnp.minimum(wanted / jnp.where(found > 0, found, 1), _LONGEST_NUDGE / share)
    # What the cost does not depend on stays as it is.
    taken = jnp.where(new.gradient == 0, 0, factor * now.nudge)
    return jnp.where(now.kind == _START, share * sizes * scattered(x, 0), taken)


def _judged_by_rounding(
    space: Space, method: Method, now: _Search, change: Array, accepted: Array, max_steps: Array
) -> _Search:
    """The search after a pass that has made this change to the gradient, with its next pass."""
    kind, point, entries = now.kind, now.point, now.entries
    size, moved = point.gradient_norm, norm(change) / point.unit
    gradient, changes = (jnp.abs(space.coordinates(point.x, v)) for v in (point.gradient, change))
    stepped, ending = (kind == _TRIAL) | (kind == _NUDGE), now.steps == max_steps

    # All entries together
    # Before the search gives up near that level, a check may still find the entries at fault.
    margin = jnp.where(_patience_left(method, now) > 2, _MARGIN, _ENTRY_MARGIN * _MARGIN)
    tol = jnp.where(kind == _PROBE, margin.astype(moved.dtype) * moved, now.tol)
    small = size <= tol
    due = small | ~accepted | ending | (now.idle > method.patience // 2)
    due |= now.idle == _HELD_UP
    due |= now.trials % method.period == 0
    smooth = size <= jnp.maximum(moved / 16, 128 * point.gradient_error)
    passed = (kind == _LONG_PROBE) & smooth
    passed |= (kind >= _NUDGE) & (size <= _MARGIN * point.gradient_error)
    following = jnp.where(stepped & due, _PROBE, jnp.minimum(kind + 1, _TRIAL))
    following = jnp.where((kind == _PROBE) & small, _LONG_PROBE, following)

    # The active entries, once a check has failed
    refining = entries.checks > 0
    done = jnp.max(jnp.where(entries.active, gradient, 0)) <= tol * point.unit
    stuck = (now.idle > 0) & (now.idle % (method.patience // 2) == 0)
    passed = jnp.where(refining, done | stuck | ending, passed)
    following = jnp.where(passed, _CHECK, jnp.where(refining, _TRIAL, following))

    # Each entry by itself
    checking = kind == _CHECK
    # A coordinate may cancel to zero, but it is itself rounded.
    rounding = space.eps * (jnp.abs(change) + jnp.abs(point.gradient))
    errors = jnp.maximum(entries.errors, changes + rounding[None])
    unsettled = gradient > _ENTRY_MARGIN * errors
    converged = checking & ~unsettled.any()
    failed = checking & ~converged & (entries.probes + 1 == _CHECK_PROBES)
    following = jnp.where(checking, jnp.where(failed, _TRIAL, _CHECK), following)
    error, steepest = (jnp.max(jnp.where(unsettled, x, 0)) for x in (errors, gradient))
    active = jnp.where(failed, errors <= error, entries.active)
    # An entry that has far to go may have larger errors where it arrives.
    goal = jnp.maximum(_MARGIN * error, _LONG * space.eps * steepest) / point.unit
    fresh, going_on = (active != entries.active).any(), checking & ~failed
    return now._replace(
        kind=following,
        state=choose(fresh, method.state, now.state),
        record=(now.record[0], jnp.where(fresh, jnp.inf, now.record[1])),
        idle=jnp.where(fresh, 0, now.idle),
        tol=jnp.where(failed, goal, tol),
        entries=_Entries(
            active,
            jnp.where(going_on, errors, 0),
            jnp.where(going_on, entries.probes + 1, 0),
            entries.checks + failed.astype(jnp.int32),
        ),
        converged=point.finite & converged,
    )


def _with_scatter(now: _Search, value: Array) -> _Search:
    """The search after a probe, which has found this value."""
    # One probe may leave the value as it was by chance.
    scatter = jnp.maximum(10 * jnp.abs(value - now.point.value), now.scatter / 2)
    point = now.point._replace(value_error=jnp.maximum(now.point.value_error, scatter))
    return now._replace(point=point, scatter=scatter)


def _with_progress(now: _Search, point: Point, size: Array) -> _Search:
    """The search at this point, whose active gradient has this size, with its records updated."""
    _, value, least = now.best
    # Where values differ only by rounding, the gradient tells which point is better.
    tie = jnp.abs(point.value - value) <= point.value_error / 32
    flatter = (point.gradient_norm < least) | ((now.entries.checks > 0) & (size < now.record[1]))
    better = jnp.where(tie, flatter, point.value < value) | (now.kind == _START)
    best = choose(better, (point.x, point.value, point.gradient_norm), now.best)
    # Progress counts from the nudged start.
    value, least = choose(now.kind == _NUDGE, (jnp.inf, jnp.inf), now.record)
    lower = point.value < value - point.value_error
    record = jnp.where(lower, point.value, value), jnp.minimum(size, least)
    idle = jnp.where(lower | (size < least), 0, now.idle + (now.kind == _TRIAL).astype(jnp.int32))
    return now._replace(point=point, best=best, record=record, idle=idle)
