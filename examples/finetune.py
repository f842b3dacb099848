"""Adapt the frozen SmolLM2 to Python's language reference, by OFT, by HRA and by LoRA.

An orthogonal adapter rotates a layer's inputs, and so keeps the singular values of its weight. All
three start as the frozen model, and have about as many parameters. All act on the activations,
so no weight is copied in training. The orthogonal ones are saved as folders that Hugging Face PEFT
loads.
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


class Method(NamedTuple):
    """A kind of adapter."""

    project: _smollm.Projection  # in training, on the activations
    merge: Callable[[Any, Any], Any]  # at the end, into the weights
    start: Any
    rate: float


def rotated(adapters: oj.adapters.Adapters, path: str, weight: Array, x: Array) -> Array:
    """A projection with OFT or HRA."""
    return oj.adapters.apply(adapters, path, x) @ weight.T


def with_lora(pairs: Any, path: str, weight: Array, x: Array) -> Array:
    """A projection with LoRA."""
    up, down = pairs[path]
    return x @ weight.T + x @ down.T @ up.T


def lora(weights: Any, rank: int) -> dict[str, tuple[Array, Array]]:
    """For each attention weight two thin matrices, the first of which starts at zero."""
    pairs = {}
    for i, path in enumerate(_smollm.MODULES):
        layers, outputs, inputs = weights["layers"][path.removeprefix("layers/")].shape
        down = jax.random.normal(jax.random.key(i), (layers, rank, inputs)) / inputs**0.5
        pairs[path] = jnp.zeros((layers, outputs, rank)), down
    return pairs


def merge_lora(weights: Any, pairs: dict[str, tuple[Array, Array]]) -> Any:
    """The weights with each pair's product added."""
    changes = {path.removeprefix("layers/"): up @ down for path, (up, down) in pairs.items()}
    return weights | {"layers": {k: w + changes.get(k, 0) for k, w in weights["layers"].items()}}


@functools.partial(jax.jit, static_argnums=3)
def loss(adapters: Any, weights: Any, tokens: Array, project: _smollm.Projection) -> Array:
    """The mean loss of predicting each next token."""
    scores = _smollm.forward(weights, tokens, project, adapters)[:, :-1]
    return optax.softmax_cross_entropy_with_integer_labels(scores, tokens[:, 1:]).mean()


def perplexity(weights: Any, sequences: np.ndarray) -> float:
    """That of a plain or merged model. A run that diverged gets infinity."""
    batches = sequences.reshape(-1, BATCH, LENGTH)
    mean = np.mean([loss(None, weights, tokens, _smollm.frozen) for tokens in batches])
    return math.exp(mean) if mean < 100 else math.inf


def train(method: Method, weights: Any, batches: np.ndarray) -> tuple[Any, list[float], float]:
    """The adapters after Adam at a rate that falls to zero, the losses, and a step's seconds."""
    optimizer = optax.adam(optax.linear_schedule(method.rate, 0, len(batches)))

    @jax.jit
    def step(adapters: Any, state: Any, weights: Any, tokens: Array) -> Any:
        value, gradient = jax.value_and_grad(loss)(adapters, weights, tokens, method.project)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(adapters, updates), state, value

    adapters, state = method.start, optimizer.init(method.start)
    losses, clock = [], [time.perf_counter()]
    for tokens in batches:
        adapters, state, value = step(adapters, state, weights, tokens)
        losses.append(float(value))
        clock.append(time.perf_counter())
    return adapters, losses, float(np.median(np.diff(clock)))


def singular_values(weights: Any) -> np.ndarray:
    """Those of the last layer's query weight."""
    return np.linalg.svdvals(np.float64(weights["layers"]["self_attn.q_proj"][-1]))


def main() -> None:
    """Train each adapter, merge it, and report on other text."""
    parser = _common.parser(__file__, __doc__, steps=20, tests=8)
    parser.add_argument("--rate", type=float, help="one rate for all, in place of their own")
    parser.add_argument("--folder", type=Path, help="for the adapters; default: beside the plot")
    options = parser.parse_args()
    jax.config.update("jax_default_matmul_precision", "highest")
    print(f"Loading {_smollm.NAME}", flush=True)
    weights, tokenizer = _smollm.load()
    sequences = _hub.text(tokenizer, LENGTH)
    if BATCH * (options.tests + 1) > len(sequences):
        parser.error(f"--tests may be at most {len(sequences) // BATCH - 1}")
    held_out, seen = np.split(sequences, [BATCH * options.tests])
    # A long run passes over the text several times.
    batches = np.resize(seen, (options.steps, BATCH, LENGTH))

    key, mask = jax.random.key(0), _smollm.MASK
    oft = oj.adapters.oft(weights, mask=mask, block_size=32)
    hra = oj.adapters.hra(key, weights, mask=mask, rank=16)
    methods = {
        "OFT": Method(rotated, oj.adapters.merge, oft, options.rate or 3e-4),
        "HRA": Method(rotated, oj.adapters.merge, hra, options.rate or 1e-3),
        "LoRA": Method(with_lora, merge_lora, lora(weights, 9), options.rate or 3e-3),
    }
    before, spectrum, rows = perplexity(weights, held_out), singular_values(weights), []
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    plain = [loss(None, weights, tokens, _smollm.frozen) for tokens in batches]
    axes.plot(plain, color="gray", label="frozen model")
    for name, method in methods.items():
        print(f"Training {name}", flush=True)
        adapters, losses, seconds = train(method, weights, batches)
        model = method.merge(weights, adapters)
        drift = abs(singular_values(model) - spectrum).max() / spectrum.max()
        count, after = sum(x.size for x in jax.tree.leaves(adapters)), perplexity(model, held_out)
        rows.append(f"{name:6}{count:11}{method.rate:9.2g}{after:12.1f}{seconds:9.2f}{drift:27.0e}")
        axes.plot(losses, label=name)
        if name != "LoRA":
            folder = (options.folder or options.plot.parent) / f"smollm-{name.lower()}"
            oj.adapters.save_peft(folder, adapters, names=_smollm.MODULES)
            print(f"Saved {folder}")

    print(f"Held-out perplexity before: {before:.1f}")
    print(f"{'':6} parameters     rate  perplexity   s/step  change of singular values")
    print(*rows, sep="\n")
    axes.set(xlabel="step", ylabel="loss on the step's batch")
    axes.legend()
    _common.save(figure, options.plot)


if __name__ == "__main__":
    main()
