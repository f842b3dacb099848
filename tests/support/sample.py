"""Which cases `--short` runs. The choice depends on nothing but the cases themselves."""

import collections
import math

from jax.sharding import AxisType

from tests.support.table import REPRESENTATIVE
from tests.support.training import FREE_OPTIMIZERS, OPTIMIZERS

# Each value of these parameters runs in every file that has it, and in every test of the wrappers.
# So do each optimizer and each kind of mesh.
_COVERED = ("page", "method", "mode", "way", "model", "wrapper", "retraction")
_ONE_IN = 16


def sample(items):
    """The quick cases, those marked `every_case`, and one in sixteen of each other test.

    On the paths of an accelerator it is one in sixteen of a file. Tests marked `long` are left out.
    """
    kept, tests, emulated = set(), collections.defaultdict(list), collections.defaultdict(list)
    for item in items:
        marks = {mark.name for mark in item.iter_markers()}
        if "in_depth" in marks and str(item.callspec.params["row"]) not in REPRESENTATIVE:
            continue
        if "long" in marks:
            continue
        if "accelerator" in marks:
            emulated[item.path].append(item)
        elif "slow" not in marks or marks & {"every_case", "in_depth"}:
            kept.add(item)
        else:
            tests[item.function].append(item)
    seen = {value for item in kept for value in _values(item)}
    for cases in tests.values():
        kept.update(_covering(cases, seen))
    return kept.union(*(cases[::_ONE_IN] for cases in emulated.values()))


def _covering(cases, seen):
    """Cases that bring every value that is not yet `seen`, filled up to their share."""
    chosen = []
    while _values(best := max(cases, key=lambda item: len(_values(item) - seen))) - seen:
        chosen.append(best)
        seen |= _values(best)
    others = [item for item in cases[::_ONE_IN] if item not in chosen]
    return chosen + others[: max(math.ceil(len(cases) / _ONE_IN) - len(chosen), 0)]


def _values(item):
    """The values of this case that must run, each with its test or its file."""
    found = set()
    for name, value in getattr(getattr(item, "callspec", None), "params", {}).items():
        is_optimizer = isinstance(value, str) and value in OPTIMIZERS | FREE_OPTIMIZERS
        if name in _COVERED or is_optimizer or isinstance(value, AxisType):
            found.add((item.function if "wrapper" in item.fixturenames else item.path, name, value))
    return found
