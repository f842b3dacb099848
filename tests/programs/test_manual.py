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
MODULES = [importlib.import_module(m.name) for m in pkgutil.walk_packages(oj.__path__, "orthojax.")]
DOCSTRINGS = [test for m in MODULES for test in doctest.DocTestFinder().find(m) if test.examples]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manual_runs(page, default_promotion):
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    assert "assert" in code
    exec(compile(code, page.name, "exec"), {})


@pytest.mark.parametrize("test", DOCSTRINGS, ids=lambda test: test.name)
def test_docstrings_show_true_results(test, default_promotion):
    test.globs = {"oj": oj, "jax": jax, "jnp": jnp, "optax": optax}
    with np.printoptions(precision=4, suppress=True):
        assert doctest.DocTestRunner().run(test).failed == 0
