"""A kernel is an ordinary JAX program: JAX's own tools see inside it, and it leaves no state."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from jax.experimental.xla_metadata import set_xla_metadata

import orthojax as oj
from tests.support.marks import slow
from tests.support.programs import run_python, sources, temporaries


@pytest.mark.slow
@pytest.mark.parametrize(("function", "n"), [(oj.householder.apply, 128), (oj.lstsq, 64)])
def test_scan_hoists_the_work_on_a_constant_weight_if_it_does_so_for_plain_jax(function, n):
    def stores_a_matrix_for_each_step(function):
        def loss(weight, h):
            return jax.lax.scan(lambda h, _: (function(weight, h), None), h, length=500)[0].sum()

        return temporaries(jax.grad(loss, (0, 1)), (n, n), (n, 1)) > 250 * 4 * n * n

    plain = stores_a_matrix_for_each_step(lambda weight, h: jnp.tanh(weight @ weight) @ h)
    assert stores_a_matrix_for_each_step(function) <= plain


def test_a_checkpoint_policy_saves_the_products():
    def products(policy):
        function = jax.checkpoint(lambda m: oj.approximate_polar(m).sum(), policy=policy)
        m = jax.ShapeDtypeStruct((24, 24), "float32")
        return jax.jit(jax.value_and_grad(function)).lower(m).as_text().count("dot_general")

    policies = jax.checkpoint_policies
    # Five steps have three products each, and reverse mode needs all but the last again.
    assert products(policies.nothing_saveable) - products(policies.dots_saveable) == 14


@pytest.mark.parametrize(
    "function", [oj.householder.product, oj.expm, oj.cayley, oj.nearest_orthogonal, oj.qr]
)
@pytest.mark.slow
def test_checkify_reports_a_nan_from_inside(function):
    checked = jax.jit(checkify.checkify(function, checkify.nan_checks))
    assert checked(np.eye(5, dtype="float32"))[0].get() is None
    assert "nan" in checked(np.full((5, 5), np.inf, "float32"))[0].get()


@pytest.mark.parametrize("function", [oj.expm, *slow(jax.vmap(oj.cayley), jax.vmap(oj.svd))])
@pytest.mark.slow
def test_no_tracer_leaks(function):
    with jax.checking_leaks():
        found = jax.eval_shape(function, jnp.zeros((64, 5, 5)))
    assert jax.tree.leaves(found)[0].shape == (64, 5, 5)


def test_metadata_stays_with_its_own_program():
    def text(n):
        return jax.jit(lambda a: oj.cayley(a)).lower(jnp.zeros((n, n))).as_text()

    with set_xla_metadata(tag="first call"):
        assert "first call" in text(7)
    assert "first call" not in text(7) + text(6)


FIRST_USE = """
import jax
import orthojax as oj

traces = []

@jax.jit
def step(x):
    traces.append(x)
    optimizer = oj.optim.unconstrained_muon(0.1)
    return oj.expm(x), optimizer.update(x, optimizer.init(x), x)

for _ in range(2):
    jax.eval_shape(step, jax.ShapeDtypeStruct((5, 5), "float32"))
print(len(traces))
"""


def test_the_first_function_of_a_process_is_traced_once():
    assert run_python("-W", "error::RuntimeWarning", "-c", FIRST_USE) == "1\n"


NEW_PACKAGES = """
import sys

import jax, jaxtyping, optax

before = set(sys.modules)
import orthojax

orthojax.partial_eigh([[2.0, 0.0], [0.0, 1.0]], 1)
packages = {name.partition(".")[0] for name in sys.modules}
print(*packages - before - sys.stdlib_module_names, "jax.experimental.sparse" in sys.modules)
"""


def test_the_package_imports_nothing_that_its_dependencies_do_not():
    assert run_python("-c", NEW_PACKAGES) == "orthojax False\n"


def test_few_files_know_the_insides_of_jax():
    def users(pattern):
        return {str(path) for path, text in sources().items() if re.search(pattern, text)}

    assert not users(r"jax\._src")
    # These read the program of a user's function, and never that of a kernel.
    readers = {"_core/closures.py", "spectral/_elementwise.py"}
    assert users(r"\.eqns|\.invars|\.outvars") == readers
    assert users(r"jax\.(extend|interpreters)") == {"_backend/propagation.py", *readers}
    assert users("optimization_barrier|xla_metadata") == {"_backend/hints.py"}


def test_imports_only_go_down():
    levels = "_backend _core _dense _closed _polar _decompose _group _frames".split()  # noqa: SIM905
    rank = {name: i for i, name in enumerate([*levels, "public", "_params", "optim"])}
    rank |= dict.fromkeys(["adapters", "conv", "_minimize", "_initializer.py"], len(rank))
    for path, text in sources().items():
        own = rank.get(path.parts[0], rank["public"])
        used = re.findall(r"^from orthojax\.(\w+)", text, re.MULTILINE)
        if path.name != "__init__.py":
            assert all(rank.get(name, rank["public"]) <= own for name in used), path
