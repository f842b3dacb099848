import contextlib
import gc
import os
from pathlib import Path

# Test workers share a GPU, if there is one.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# Two workers fill two cores, and waiting BLAS threads would spin on them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import hypothesis
import jax
import numpy as np
import pytest

from tests.support.platforms import accelerator
from tests.support.sample import sample

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

# Tracing and lowering are half of the suite's time; these spare them some bookkeeping.
gc.set_threshold(200_000)
jax.config.update("jax_traceback_in_locations_limit", 0)

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def room_for_programs():
    """Linux allows a process 65,530 memory mappings by default, and cached programs use them up."""
    yield
    mappings = Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def default_promotion():
    """For code of other libraries, which strict promotion breaks."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture(scope="module", autouse=True)
def paths(request):
    """Whose paths a test runs. `pytest_generate_tests` gives it its values."""
    chosen = getattr(request, "param", "cpu")
    with accelerator() if chosen == "accelerator" else contextlib.nullcontext():
        yield chosen


def pytest_addoption(parser):
    parser.addoption(
        "--short", action="store_true", help="run a sample of the slow cases, as CI does"
    )


def pytest_collection_modifyitems(config, items):
    if config.getoption("--short"):
        kept = sample(items)
        config.hook.pytest_deselected(items=[item for item in items if item not in kept])
        items[:] = [item for item in items if item in kept]


def pytest_generate_tests(metafunc):
    if metafunc.definition.get_closest_marker("both_paths"):
        values = [
            "cpu",
            pytest.param("accelerator", marks=[pytest.mark.slow, pytest.mark.accelerator]),
        ]
        metafunc.parametrize("paths", values, indirect=True, scope="module")
