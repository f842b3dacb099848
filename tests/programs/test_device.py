"""The report for a device that is at hand for a few minutes."""

import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from benchmarks import report, runner
from benchmarks.cases import BY_KEY, ON_A_DEVICE, USUAL
from benchmarks.libraries import PACKAGES
from tests.support.programs import ROOT

CAYLEY = ("accuracy", "cayley", (1024, 8, 8))


def device_report(folder, *options, **variables):
    """A run that imports the modules in this folder first."""
    command = [
        sys.executable,
        "-m",
        "benchmarks.device",
        "--minutes=1",
        f"--out={folder}",
        *options,
    ]
    inherited = {name: x for name, x in os.environ.items() if name != "JAX_PLATFORMS"}
    variables = inherited | {"PYTHONPATH": str(folder)} | variables
    return subprocess.run(
        command, cwd=ROOT, env=variables, capture_output=True, text=True, timeout=120
    )


def without_peers(folder):
    for name in {*PACKAGES.values(), "sklearn"}:
        (folder / f"{name}.py").write_text(f"raise ModuleNotFoundError(name={name!r})")


def test_the_cases_come_by_their_value_and_each_has_its_own_key():
    suites = [case.suite for case in ON_A_DEVICE]
    assert [*dict.fromkeys(suites)][:3] == ["accuracy", "experiments", "kernels"]
    assert suites.count("kernels") == 72
    for cases in (USUAL, ON_A_DEVICE):
        assert len({case.key for case in cases}) == len(cases)


@pytest.mark.parametrize("spoiled", [slice(1, None), slice(-1, None), slice(1, -1)], ids=str)
def test_more_than_the_first_result_is_checked(spoiled):
    case = BY_KEY[CAYLEY]
    (a,) = inputs = case.inputs()
    result = np.linalg.solve(np.eye(8) - a / 2, np.eye(8) + a / 2)
    assert case.error(inputs, [result]) < 1e-6
    result[spoiled] = 7
    assert case.error(inputs, [result]) > 6


def test_the_accuracy_cases_have_zero_low_rank_and_tied_input():
    (m,) = BY_KEY["accuracy", "svd of hard matrices", (10, 8, 8)].inputs()
    assert np.linalg.matrix_rank(m[:3], 1e-5).tolist() == [0, 1, 8]
    assert np.ptp(np.linalg.svdvals(m[2])[:4]) < 1e-6 and np.linalg.cond(m[3]) > 1e6


@pytest.mark.slow
def test_a_worker_is_replaced_after_an_error_and_after_it_has_grown(monkeypatch):
    worker = runner.Worker(runner.Setup())
    assert worker.ask(60, "forget")["bytes"] > 0 and worker.process
    assert worker.ask(60, "prepare", ["nobody", CAYLEY])["fault"] == "raises" and not worker.process
    monkeypatch.setattr(runner, "_MOST_BYTES", 1)
    assert worker.ask(60, "forget")["bytes"] > 0 and not worker.process


def test_a_file_may_be_cut_short_and_continued(tmp_path, capsys):
    path = tmp_path / report.FILE
    line = {"case": 1, "suite": "kernels", "device": "H100", "ratio": 9, "error": 1e-7, "peers": []}
    line |= {"operation": "expm", "shape": [1, 3, 3], "details": {}}
    path.write_text(json.dumps(line) + '\r\n{"case": 2, "su', "utf-8-sig")
    for case, ratio in [(1, 2), (2, 8)]:
        report.append(path, line | {"case": case, "shape": [case, 3, 3], "ratio": ratio})
    assert "| H100 | The grid | 2 | 4.00× | 2.00× | 1e-07 | 0 |" in report.by_device(
        report.read(path)
    )
    assert "Line 2" in capsys.readouterr().out


ONE_CASE = ("--suites=accuracy", "--operations=cayley", "--sizes=8")


@pytest.mark.slow
def test_it_continues_without_the_absent_peers_and_fails_for_a_broken_one(tmp_path):
    without_peers(tmp_path)
    (tmp_path / "roma.py").write_text("raise OSError('damaged')")
    done = device_report(tmp_path, *ONE_CASE)
    assert done.returncode == 1 and "roma fails to import: OSError: damaged" in done.stderr
    assert "Not installed: geoopt, pogo" in done.stdout and done.stdout.endswith("| 0 |\n")
    (line,) = report.read(tmp_path / report.FILE)
    assert ON_A_DEVICE[line["case"] - 1].key == CAYLEY and line["error"] < 1e-5
    assert line["ratio"] == line["times"]["jax"] / line["times"]["orthojax"]


@pytest.mark.slow
def test_a_large_error_is_a_failure(tmp_path):
    without_peers(tmp_path)
    # This stands in for the package in every worker.
    broken = "types.SimpleNamespace(__spec__=None, cayley=abs)"
    (tmp_path / "sitecustomize.py").write_text(
        f"import sys, types; sys.modules['orthojax'] = {broken}"
    )
    done = device_report(tmp_path, *ONE_CASE)
    assert done.returncode == 1 and "large error" in done.stderr and done.stdout.endswith("| 1 |\n")


@pytest.mark.slow
@pytest.mark.skipif(jax.default_backend() != "cpu", reason="a working plugin gives JAX its device")
def test_a_plugin_that_does_not_start_is_a_failure(tmp_path):
    without_peers(tmp_path)
    (plugin := tmp_path / "jax_plugins/broken/__init__.py").parent.mkdir(parents=True)
    plugin.write_text("def initialize():\n    raise RuntimeError('no driver')")
    done = device_report(tmp_path, *ONE_CASE)
    assert done.returncode == 1 and "the plugin broken gave JAX no device" in done.stderr
