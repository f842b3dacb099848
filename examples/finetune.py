"""Adapt the frozen SmolLM2 to Python's language reference, by OFT, by HRA and by LoRA.

An orthogonal adapter rotates a layer's inputs, and so keeps the singular values of its weight. All
three start as the frozen model, and have about as many parameters. The orthogonal ones are saved
as folders that Hugging Face PEFT loads.
"""

import functools
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import _common
import _hub
import _smollm
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib.figure import Figure

import orthojax as oj

LENGTH, BATCH = 64, 3
# The rates that are tried lie this factor apart, within so many steps of a method's first guess.
FACTOR, FURTHEST = 3, 6

# (the frozen weights, the adapters) -> the adapted weights
Merge = Callable[[Any, Any], Any]


class Run(NamedTuple):
    """One training."""

    perplexity: float  # on the validation text
    rate: float
    adapters: Any
    losses: list[float]
    seconds: float  # of a step


def lora(weights: Any, rank: int) -> dict[str, tuple[Array, Array]]:
    """For each attention weight two thin matrices, the first of which starts at zero."""
    pairs = {}
    for i, name in enumerate(path.removeprefix("layers/") for path in _smollm.MODULES):
        layers, outputs, inputs = weights["layers"][name].shape
        down = jax.random.normal(jax.random.key(i), (layers, rank, inputs)) / inputs**0.5
        pairs[name] = jnp.zeros((layers, outputs, rank)), down
    return pairs


def merge_lora(weights: Any, pairs: dict[str, tuple[Array, Array]]) -> Any:
    """The weights with each pair's product added."""
    layers = weights["layers"]
    return weights | {"layers": layers | {k: layers[k] + a @ b for k, (a, b) in pairs.items()}}


@jax.jit
def loss(weights: Any, tokens: Array) -> Array:
    """The mean loss of predicting each next token."""
    scores = _smollm.forward(weights, tokens)[:, :-1]
    return optax.softmax_cross_entropy_with_integer_labels(scores, tokens[:, 1:]).mean()


def perplexity(weights: Any, sequences: np.ndarray) -> float:
    """That of a plain or merged model. A run that diverged gets infinity."""
    mean = np.mean([loss(weights, x) for x in sequences.reshape(-1, BATCH, LENGTH)])
    return math.exp(mean) if mean < 100 else math.inf


@functools.partial(jax.jit, static_argnums=0)
def step(merge: Merge, adapters: Any, state: Any, weights: Any, tokens: Array, rate: float) -> Any:
    """One step of Adam."""
    value, gradient = jax.value_and_grad(lambda a: loss(merge(weights, a), tokens))(adapters)
    updates, state = optax.scale_by_adam().update(gradient, state)
    return jax.tree.map(lambda x, u: x - rate * u, adapters, updates), state, value


def train(merge: Merge, adapters: Any, weights: Any, texts: list[np.ndarray], rate: float) -> Run:
    """Train on the first text, at a rate that falls to zero, and validate on the second."""
    state, losses, clock = optax.scale_by_adam().init(adapters), [], [time.perf_counter()]
    batches = texts[0].reshape(-1, BATCH, LENGTH)
    for count, tokens in enumerate(batches):
        now = rate * (1 - count / len(batches))
        adapters, state, value = step(merge, adapters, state, weights, tokens, now)
        losses.append(float(value))
        clock.append(time.perf_counter())
    found = perplexity(merge(weights, adapters), texts[1])
    print(f"  rate {rate:.2g}: validation perplexity {found:.1f}", flush=True)
    return Run(found, rate, adapters, losses, float(np.median(np.diff(clock))))


def best_run(run: Callable[[float], Run], guess: float) -> Run:
    """Widen the range of rates until the best one has a worse neighbour on either side."""
    runs = {0: run(guess)}
    while True:
        best = min(runs, key=lambda i: runs[i].perplexity)
        untried = [i for i in (best - 1, best + 1) if i not in runs and abs(i) <= FURTHEST]
        if not untried:
            return runs[best]
        runs[untried[0]] = run(guess * FACTOR ** untried[0])


def singular_values(weights: Any) -> np.ndarray:
    """Those of the last layer's query weight."""
    return np.linalg.svdvals(np.float64(weights["layers"]["self_attn.q_proj"][-1]))


def main() -> None:
    """Choose each adapter's rate on some text, and report on other text."""
    parser = _common.parser(__file__, __doc__, steps=20, tests=8)
    parser.add_argument("--rate", type=float, help="one rate for all, in place of the search")
    parser.add_argument("--folder", type=Path, help="for the adapters; default: beside the plot")
    options = parser.parse_args()
    jax.config.update("jax_default_matmul_precision", "highest")
    print(f"Loading {_smollm.NAME}", flush=True)
    weights, tokenizer = _smollm.load()
    sequences = _hub.text(tokenizer, LENGTH)
    if BATCH * (options.tests + 3) > len(sequences):
        parser.error(f"--tests may be at most {len(sequences) // BATCH - 3}")
    held_out, validation, seen = np.split(sequences, BATCH * np.cumsum([options.tests, 2]))
    # A long run passes over the text several times.
    texts = [np.resize(seen, (options.steps * BATCH, LENGTH)), validation]

    key, mask = jax.random.key(0), _smollm.MASK
    methods: dict[str, tuple[Merge, Any, float]] = {
        "OFT": (oj.adapters.merge, oj.adapters.oft(weights, mask=mask, block_size=32), 1e-3),
        "HRA": (oj.adapters.merge, oj.adapters.hra(key, weights, mask=mask, rank=16), 3e-3),
        "LoRA": (merge_lora, lora(weights, 9), 1e-2),
    }
    before, spectrum, rows = perplexity(weights, held_out), singular_values(weights), []
    figure = Figure(figsize=(9, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for name, (merge, start, guess) in methods.items():
        print(f"Training {name}")
        at_rate = functools.partial(train, merge, start, weights, texts)
        run = at_rate(options.rate) if options.rate else best_run(at_rate, guess)
        model = merge(weights, run.adapters)
        drift = abs(singular_values(model) - spectrum).max() / spectrum.max()
        count, after = sum(x.size for x in jax.tree.leaves(start)), perplexity(model, held_out)
        rows.append(
            f"{name:6}{count:11}{run.rate:9.2g}{after:12.1f}{run.seconds:9.2f}{drift:27.0e}"
        )
        left.plot(run.losses, label=name)
        right.bar_label(right.bar(name, after), fmt="%.1f")
        if name != "LoRA":
            folder = (options.folder or options.plot.parent) / f"smollm-{name.lower()}"
            oj.adapters.save_peft(folder, run.adapters, names=_smollm.MODULES)
            print(f"Saved {folder}")

    print(f"Held-out perplexity before: {before:.1f}")
    print(f"{'':6} parameters     rate  perplexity   s/step  change of singular values")
    print(*rows, sep="\n")
    left.set(xlabel="step", ylabel="loss on the step's batch")
    left.legend()
    right.axhline(before, color="gray", label="frozen model")
    right.set(ylabel="held-out perplexity", ylim=(0, 1.2 * before))
    right.legend()
    _common.save(figure, options.plot)


if __name__ == "__main__":
    main()
