"""On hard input, two derivatives are as correct as the conditioning allows, or NaN as documented.

This tests the formulas and not their last digits, so it compiles without optimizations.
"""

import jax
import numpy as np

from tests.support.compare import eps, wide
from tests.support.derivative_cases import CASES, CLAIMS
from tests.support.differences import expansion, norm
from tests.support.marks import slow
from tests.support.matrices import gaussian
from tests.support.programs import quick_jit
from tests.support.table import TABLE

# `make test` takes these.
QUICK = {
    "float32": ("expm-3x3", "squares-of-eigenvalues", "gram-on-qr", "image-under-align"),
    "float64": ("cayley-3x3", "projector-on-invariant-eigh"),
}
# Within this many roundings of a place without a derivative, NaN is correct.
TIE = 512
CHECKS = ("value", "forward", "reverse", "forward over forward", "forward over reverse")


def test_every_smooth_function_has_a_reference():
    assert {row.name for row in TABLE if row.smooth} <= set(CLAIMS)
    assert set().union(*QUICK.values()) <= set(map(str, CASES))


def derivatives(function):
    """A program for the results of `CHECKS`. Reverse mode gives the gradient of a weighted sum."""

    def run(xs, directions, weights):
        def first(*xs):
            value, forward = jax.linearize(function, *xs)
            return value, forward(*directions), jax.linear_transpose(forward, *xs)(weights)

        once, twice = jax.jvp(first, xs, directions)
        return *once, *twice[1:]

    return quick_jit(run)


def in_turns(program, batch, *arguments):
    """Run each input as a batch of its own, since a batch takes its worst item's path."""
    results, count = [], min(batch, 2)
    for start in range(0, len(arguments[0][0]), count):
        items = start + np.arange(batch) % count
        results.append(program(*([x[items] for x in xs] for xs in arguments)))
    return jax.tree.map(lambda *parts: np.concatenate([wide(x)[:count] for x in parts]), *results)


def paired(a, b):
    return sum((x * y).reshape(len(x), -1).sum(1) for x, y in zip(a, b, strict=True))


@np.errstate(all="ignore")
def faults(case, dtype, rng):
    """A line for each check that fails, with the hard inputs at which it does."""
    claim = case.claim
    # Each input comes twice, with two directions.
    drawn = zip(*claim.draw(rng, *case.cores), strict=True)
    xs = [np.repeat(np.array(x, dtype), 2, 0) for x in drawn]
    directions = [
        (gaussian(rng, x.shape) / np.sqrt(max(x.shape[1:], default=1))).astype(dtype) for x in xs
    ]

    def reference(xs):
        return jax.tree.leaves(claim.reference(*claim.domain(*xs)))

    def function(*xs):
        return jax.tree.leaves(case.function(*claim.domain(*xs)))

    points = [*map(wide, xs)], [*map(wide, directions)]
    exact, allowed, sizes = expansion(rng, reference, *points, dtype)
    gap = np.broadcast_to(claim.gap(*points[0]), len(xs[0]))
    # One direction may happen to miss what is sensitive at an input.
    allowed = np.repeat(np.maximum(allowed[..., ::2], allowed[..., 1::2]), 2, -1)
    weights = [(gaussian(rng, y.shape) / np.sqrt(y[0].size)).astype(dtype) for y in exact[0]]
    found = in_turns(derivatives(function), case.batch, xs, directions, weights)

    sharp = (allowed[1] <= 1e-2 * sizes[1]).all(0)
    assert sharp.mean() >= 0.1, "too few inputs have a derivative that can be judged"
    if case.formula:
        # Outside a tie, the factors' derivatives grow as the gap closes, and then cancel.
        apart = np.where(gap > 2 * eps(dtype), np.minimum(gap, 1), 1)
        orders, length = np.arange(3)[:, None, None], norm(points[0][0])
        terms = np.maximum(sizes, sizes[0] / length**orders) / apart**orders
        allowed = allowed + 32 * eps(dtype) * terms

    lines = []
    for check, order, result in zip(CHECKS, (0, 1, 1, 2, 2), found, strict=True):
        if check.endswith("reverse"):
            errors = abs(paired(result, directions) - paired(exact[order], weights))[None]
            limits = (allowed[order] * [norm(wide(w)) for w in weights]).sum(0, keepdims=True)
        else:
            errors = np.array([norm(a - b) for a, b in zip(result, exact[order], strict=True)])
            limits = allowed[order]
        finite = np.isfinite(sum(map(norm, result)))
        reach = (TIE * eps(dtype)) ** (0.5 if case.cautious and order == 2 else 1)
        documented = (gap <= reach) & (order == 0 or order >= claim.nan_from)
        wrong = np.where(finite, (errors > limits).any(0), ~documented)
        if order == 1:
            # At the edge of the domain, the slope of a root or a logarithm is infinite.
            edge = np.isfinite(sizes[0]).all(0) & np.isnan(sizes[1]).any(0) & (gap == 0)
            wrong |= edge & (sum(map(norm, result)) < eps(dtype) ** -0.25) & claim.steep
        if wrong.any():
            excess = (errors / limits).max(0)
            places = {i // 2: f"{excess[i]:.2g}" for i in np.flatnonzero(wrong).tolist()}
            lines.append(f"{check}, error over allowance by input: {places}")
    return lines


def pytest_generate_tests(metafunc):
    """`--short` draws its sample from float32, in which hard input does the most harm."""
    if "case" in metafunc.fixturenames:
        short = metafunc.config.getoption("--short")
        pairs = [
            (case, dtype) if str(case) in quick else slow((case, dtype))[0]
            for dtype, quick in QUICK.items()
            for case in CASES
            if str(case) in quick or dtype == "float32" or not short
        ]
        metafunc.parametrize(("case", "dtype"), pairs, ids=str)


def test_derivatives_are_correct_or_nan(case, dtype, rng):
    with jax.enable_x64(dtype == "float64"):
        lines = faults(case, dtype, rng)
    assert not lines, "\n".join(lines)
