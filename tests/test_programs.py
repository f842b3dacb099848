"""Whole programs: the manual's code, and what may hang or hide a NaN."""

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
from tests.helpers import ROOT, quick_jit, run_python

PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text()
]
MODULES = [importlib.import_module(m.name) for m in pkgutil.walk_packages(oj.__path__, "orthojax.")]
DOCSTRINGS = [test for m in MODULES for test in doctest.DocTestFinder().find(m) if test.examples]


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


TWO_LAYERS = """
import jax, numpy as np, orthojax as oj

def layers(m):
    return oj.cayley(m), jax.vmap(lambda m: oj.nearest_orthogonal(m, method="svd"))(m)

a, b = np.random.default_rng(0).standard_normal((2, 512, 32, 32), "float32")
model = jax.jit(lambda a, b: (*layers(a), *layers(b)))
for _ in range(3):
    print(all(oj.is_orthogonal(q).all() for q in model(a, b)))
"""


def test_two_constrained_layers_do_not_deadlock():
    assert run_python("-c", TWO_LAYERS).split() == ["True"] * 3


@pytest.mark.slow
@pytest.mark.parametrize("function", [oj.expm, oj.cayley, oj.nearest_orthogonal])
def test_no_nan_arises_in_a_discarded_branch(function):
    points = np.float32([np.zeros((3, 3)), np.eye(3), np.ones((3, 3))])
    with jax.disable_jit(), jax.debug_nans():
        assert np.isfinite(jax.grad(lambda m: function(m)[:, 0, 1].sum())(points)).all()


@pytest.mark.parametrize("function", [oj.expm, oj.cayley, oj.nearest_orthogonal])
def test_vmap_keeps_branches_and_loops_shared(function):
    m = jax.ShapeDtypeStruct((4, 9, 9), "float32")
    mapped, batched = (jax.jit(f).lower(m).as_text() for f in (jax.vmap(function), function))
    for operation in ("stablehlo.case", "stablehlo.while", "stablehlo.dot_general"):
        assert mapped.count(operation) == batched.count(operation)


def test_a_thin_problem_stays_thin():
    m = jax.ShapeDtypeStruct((30000, 50), "float32")

    def program(key, m):
        return jax.grad(lambda m: jnp.sum(oj.nearest_orthogonal(m) * oj.haar(key, m.shape)))(m)

    compiled = quick_jit(program).lower(jax.random.key(0), m).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 40 * 4 * m.size
