"""The code in the manual and in the docstrings."""

import doctest
import importlib
import operator
import pkgutil
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import orthojax as oj
from tests.support.programs import ROOT
from tests.support.table import every_row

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
@pytest.mark.slow
def test_docstrings_show_true_results(test, default_promotion):
    test.globs = {"oj": oj, "jax": jax, "jnp": jnp, "optax": optax}
    with np.printoptions(precision=4, suppress=True):
        assert doctest.DocTestRunner().run(test).failed == 0


def test_the_reference_has_every_public_name():
    listed = re.findall(
        r"^::: orthojax\.(\w+)", (ROOT / "docs/reference.md").read_text(), re.MULTILINE
    )
    assert sorted(listed) == sorted(oj.__all__)


@pytest.mark.slow
@every_row
def test_docstrings_state_true_shapes(row):
    line = re.search(r"Shapes: (.*?)\n\n", operator.attrgetter(row.name)(oj).__doc__, re.DOTALL)[1]
    given, found = (
        re.findall(r"\(\.\.\.((?:, [^(),]+(?:\(.*?\)[/2]*)?)*)\)", x) for x in line.split("→")
    )
    operands = [jax.ShapeDtypeStruct(core, "float32") for _, core in row.operands]
    results = jax.tree.leaves(jax.eval_shape(row.function, *operands))
    sizes = {}
    for text, x in [*zip(given, operands, strict=False), *zip(found, results, strict=True)]:
        for name, size in zip(
            re.sub(r"min\(.*\)", "min", text).split(", ")[1:], x.shape, strict=True
        ):
            assert sizes.setdefault(name, int(name) if name.isdecimal() else size) == size
