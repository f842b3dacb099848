"""The code in the manual and in the docstrings."""

import doctest
import importlib
import pkgutil
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import orthojax as oj
from tests.support.programs import ROOT

PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text()
]
_MODULES = [
    importlib.import_module(m.name) for m in pkgutil.walk_packages(oj.__path__, "orthojax.")
]
DOCSTRINGS = [test for m in _MODULES for test in doctest.DocTestFinder().find(m) if test.examples]


def marks_of(page):
    return [pytest.mark.flax] * ("from flax" in page.read_text())


def run_page(page):
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    assert "assert" in code
    exec(compile(code, page.name, "exec"), {})


def run_docstring(test):
    test.globs = {"oj": oj, "jax": jax, "jnp": jnp, "optax": optax}
    with np.printoptions(precision=4, suppress=True):
        assert doctest.DocTestRunner().run(test).failed == 0
