"""The code in the manual and in the docstrings."""

import operator
import re

import jax
import pytest

import orthojax as oj
from tests.support.manual import DOCSTRINGS, PAGES, marks_of, run_docstring, run_page
from tests.support.programs import ROOT
from tests.support.table import rows_where


def marked(page):
    marks = [pytest.mark.slow] * (page != PAGES[0])
    return pytest.param(page, marks=marks + marks_of(page), id=page.name)


@pytest.mark.parametrize("page", [*map(marked, PAGES)])
def test_the_manual_runs(page, default_promotion, capsys):
    run_page(page)
    shown = re.findall(r"```text\n(.*?)```", page.read_text(), re.DOTALL)
    assert capsys.readouterr().out == "".join(shown)


@pytest.mark.parametrize("test", DOCSTRINGS, ids=lambda test: test.name)
@pytest.mark.slow
@pytest.mark.every_case
def test_docstrings_show_true_results(test, default_promotion):
    run_docstring(test)


def test_the_reference_has_every_public_name():
    listed = re.findall(
        r"^::: orthojax\.(\w+)", (ROOT / "docs/reference.md").read_text(), re.MULTILINE
    )
    assert sorted(listed) == sorted(oj.__all__)


@pytest.mark.slow
@rows_where(lambda row: not row.call)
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
