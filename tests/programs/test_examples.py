"""Each example at a small size, with its result checked. `make examples` runs these."""

import re
import subprocess
import sys

import pytest

from tests.support.compare import EPS, bound
from tests.support.programs import ROOT, run_python

pytestmark = pytest.mark.examples


@pytest.fixture
def run(tmp_path):
    """Run an example, and return a function from the start of a line to the numbers after it."""

    def example(name, **sizes):
        options = [f"--{option}={size}" for option, size in sizes.items()]
        plot = tmp_path / "plot.png"
        output = run_python(ROOT / f"examples/{name}.py", *options, "--plot", plot, timeout=900)
        assert plot.stat().st_size > 10_000

        def numbers(start):
            (line,) = (line for line in output.splitlines() if line.startswith(start))
            return [float(x) for x in re.findall(r"-?\d+\.?\d*(?:e[-+]\d+)?", line[len(start) :])]

        return numbers

    return example


def test_the_demo_reaches_the_optimum(run):
    row = run("digits_pca")
    for way in ("expm", "cayley", "nearest_orthogonal", "optim.adam"):
        variance, optimum, error, _ = row(way)
        assert abs(variance - optimum) < 1e-3 and error < bound(64, "float32")


def test_the_drum_reaches_its_chord(run):
    row = run("tune_drum", size=5)
    for way in ("partial_eigh", "jnp.linalg.eigh"):
        assert row(way)[:3] == pytest.approx([210, 280, 350], abs=0.11)


@pytest.mark.flax
def test_the_orthogonal_rnn_remembers(run):
    row = run("long_memory", delay=50, steps=500)
    loss, recalled, error = row("orthogonal")
    assert loss < row("no memory")[0] / 10 and recalled > 0.95
    assert error < bound(128, "float32")


def test_rotations_lower_the_quantization_error_and_change_nothing_else(run):
    row = run("quantize_gpt2", layers=4, steps=30, sequences=4)
    none, haar, hadamard, learned = row("mean")
    assert learned < haar < none and hadamard < haar and min(row("ms to rotate a layer")[1:]) > 0
    assert row("Relative change")[0] < 1000 * EPS


@pytest.mark.parametrize(
    ("cached", "message"),
    [(False, "Could not download distilbert/distilgpt2"), (True, "cut short. Delete")],
)
def test_a_failed_download_is_explained(cached, message, tmp_path, monkeypatch):
    if cached:
        model, revision = tmp_path / "models--distilbert--distilgpt2", "0" * 40
        files = {"refs/main": revision, f"snapshots/{revision}/tokenizer.json": "{"}
        for name, text in (files | {f"snapshots/{revision}/model.safetensors": "cut"}).items():
            (model / name).parent.mkdir(parents=True, exist_ok=True)
            (model / name).write_text(text)
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    monkeypatch.setenv("HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    command = [sys.executable, ROOT / "examples/quantize_gpt2.py"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 1
    assert message in done.stderr
    assert "Traceback" not in done.stderr


def test_the_pictures_are_separated(run):
    row = run("separate_signals", size=128)
    assert row("orthojax")[0] < min(0.03, 2 * row("FastICA")[0]) and row("mixed")[0] > 0.2


def test_monte_carlo_finds_the_exact_values_and_the_bias(run, monkeypatch):
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "2")
    row = run("haar_monte_carlo", samples=400_000)
    assert row("haar, worst")[-1] < 4.5 and row("unsigned QR, worst")[-1] > 20


def test_shapes_are_aligned(run):
    row = run("align_shapes", sets=500, steps=1000)
    assert row("procrustes")[0] == pytest.approx(row("scipy")[0], abs=0.002)
    assert row("nearest_orthogonal")[0] < 2 * row("procrustes")[0]


@pytest.mark.flax
def test_the_transformer_learns_on_a_mesh(run, monkeypatch):
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "2")
    row = run("train_transformer", steps=40, width=16, depth=1, rates=0.03)
    (_, plain_loss, _, plain_error), (_, loss, _, error) = row("optax.adamw"), row("oj.optim.adamw")
    assert max(loss, plain_loss) < 3.6 and error < bound(16, "float32") and plain_error > 0.01
    ours, theirs = row("oj.optim.unconstrained_muon")[1], row("optax.contrib.muon")[1]
    assert ours < 3.6 and abs(ours - theirs) < 0.1


def test_adapters_learn_keep_singular_values_and_are_saved(run, tmp_path):
    row = run("finetune", steps=2, tests=1, rate=0.001)
    for name in ("OFT", "HRA", "LoRA"):
        count, _, perplexity, _, drift = row(name)
        assert 1e6 < count < 1.2e6 and perplexity < row("Held-out perplexity before")[0]
        assert (drift < 10 * EPS) == (name != "LoRA")
    assert len([*tmp_path.glob("smollm-*/adapter_*")]) == 4


def test_the_attack_breaks_no_certificate(run):
    row = run("certify_digits", steps=300)
    certified, attacked = row("orthogonal, certified"), row("orthogonal, attacked")
    assert certified[0] > 0.9 and certified[1] > 0.7 > row("free, certified")[1]
    assert attacked[-1] < attacked[0] - 0.2
    assert row("orthogonal, bound") == [1, 0] and row("free, bound")[1] == 0


def test_diffusion_finds_the_symmetries_of_a_cube(run):
    row = run("diffuse_rotations", steps=3000)
    (modes, degrees, _), (chance_modes, chance_degrees, _) = row("diffusion"), row("haar")
    assert (modes, chance_modes) == (24, 0) and degrees < chance_degrees / 5


def test_the_posterior_narrows_around_the_principal_plane(run):
    row = run("bayesian_pca", samples=300)
    (_, few), (mean, many) = row("15 flowers"), row("150 flowers")
    assert mean < 2 < many < few / 2


def test_the_stiffness_is_found_from_rest(run):
    row = run("fit_stiffness")
    gradient, stiffness = row("spectral.log")
    assert gradient == pytest.approx(row("finite differences")[0], rel=2e-3)
    assert stiffness == pytest.approx(50, abs=0.1)
