"""Derivatives of a float64 reference by differences, and how well rounding lets them be known.

Operands and results are lists of arrays with one batch axis.
"""

import numpy as np

from tests.support.compare import eps

# A near tie needs a step below its gap, and a smooth function a long one.
STEPS = 4.0 ** -np.arange(20, 1, -1)
# Each entry of an operand moves by this many roundings of its largest entry.
ROUNDINGS = 4
# An error may exceed the largest effect of such a move by this factor.
MARGIN = 8


def norm(x):
    return np.sqrt((x**2).reshape(len(x), -1).sum(1))


def per_item(numbers, like):
    return np.reshape(numbers, (-1, *[1] * (like.ndim - 1)))


def moved(xs, directions, step):
    return [x + per_item(step, x) * d for x, d in zip(xs, directions, strict=True)]


def roundings(rng, xs, dtype):
    """Operands within rounding of these. They come in opposite pairs, so as to cross any jump."""
    sizes = [ROUNDINGS * eps(dtype) * abs(x).reshape(len(x), -1).max(1) for x in xs]
    for _ in range(2):
        noise = [per_item(s, x) * rng.normal(size=x.shape) for s, x in zip(sizes, xs, strict=True)]
        yield from (moved(xs, noise, sign) for sign in (1, -1))


def central(function, xs, directions, step, here):
    """The first and the second difference of each result."""
    ahead, behind = (function(moved(xs, directions, sign * step)) for sign in (1, -1))
    return [
        np.array([(a - b) / (2 * per_item(step, y)), (a + b - 2 * y) / per_item(step, y) ** 2])
        for a, b, y in zip(ahead, behind, here, strict=True)
    ]


def extrapolated(short, long):
    """Richardson's rule for steps in the ratio 1 to 4."""
    return short + (short - long) / 15


def longest_consistent(estimates, noise):
    """For each item, the last estimate that agrees with all before it, up to their noise."""
    chosen, going = np.zeros(noise.shape[1], int), True
    for i in range(1, len(estimates)):
        going &= np.all([norm(estimates[i] - estimates[j]) <= noise[j] for j in range(i)], 0)
        chosen += going
    return chosen


def expansion(rng, function, xs, directions, dtype):
    """The results and two derivatives along the directions, their allowed errors, and their sizes.

    Each is indexed by order, result and item. An allowed error is what rounding the operands to
    `dtype` does, plus the error of the differences. It is infinite at a jump, and covers
    the subgradients at a kink.
    """
    here, items = function(xs), np.arange(len(xs[0]))
    rounded = [function(ys) for ys in roundings(rng, xs, float)]
    ladders = [central(function, xs, directions, step, here) for step in STEPS]
    near = [(ys, function(ys)) for ys in roundings(rng, xs, dtype)]
    turned = list(roundings(rng, directions, dtype))
    length = np.max([abs(x).reshape(len(x), -1).max(1) for x in xs], 0).clip(min=1)

    def expand(part):
        value, ladder = here[part], np.array([rung[part] for rung in ladders])
        jitter = np.max([norm(ys[part] - value) for ys in rounded], 0)
        jitter += ROUNDINGS * eps(float) * norm(value)
        exact, unsure, sizes = [value], [jitter], [norm(value)]
        spread = [np.max([norm(there[part] - value) for _, there in near], 0)]
        for order in (1, 2):
            estimates = extrapolated(ladder[:-1, order - 1], ladder[1:, order - 1])
            noise = 2**order * jitter / STEPS[:-1, None] ** order
            at = longest_consistent(estimates, noise)
            exact.append(estimates[at, items])
            # It is within the noise of the estimate before it, which has that noise itself. Where
            # even the shortest steps disagree, there is no derivative.
            unsure.append(np.where(at > 0, 2 * noise[at - 1, items], np.inf))
            others = [
                extrapolated(*(central(function, ys, ds, k * STEPS[at], y)[part] for k in (1, 4)))
                for (ys, y), ds in zip(near, turned, strict=True)
            ]
            spread.append(np.max([norm(other[order - 1] - exact[-1]) for other in others], 0))
            # A derivative that vanishes is a difference of terms of the size of the lower ones.
            sizes.append(norm(exact[-1]) + sizes[-1] / length)
        bends = [h * norm(both[1]) + 4 * jitter / h for h, both in zip(STEPS, ladder, strict=True)]
        kink = np.where(unsure[2] > norm(exact[2]) / 10, np.fmin.reduce(bends), 0)
        unsure[1] += kink
        # If the slope turns within the shortest step, differences cannot tell how sharply.
        unsure[2] += np.where(kink > sizes[1] / 10 + 0.01, np.inf, 0)
        allowed = MARGIN * (spread + ROUNDINGS * eps(dtype) * np.array(sizes)) + unsure
        jumps = (spread[0] > sizes[0] / 4) & (spread[0] > eps(dtype) ** 0.25 * length)
        return exact, np.where(jumps, np.inf, allowed), sizes

    exact, allowed, sizes = zip(*map(expand, range(len(here))), strict=True)
    return list(zip(*exact, strict=True)), np.stack(allowed, 1), np.stack(sizes, 1)
