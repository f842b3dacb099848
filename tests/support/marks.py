"""Marks for cases."""

import pytest


def slow(*cases):
    """These cases, left to `make test-slow`."""
    rows = [case if isinstance(case, tuple) else (case,) for case in cases]
    return [pytest.param(*row, marks=pytest.mark.slow) for row in rows]
