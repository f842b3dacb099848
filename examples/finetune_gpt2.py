"""Adapt the frozen DistilGPT-2 to Python's language reference, by orthogonal factors and by LoRA.

An orthogonal adapter turns a layer's input, x·W -> (x·Qᵀ)·W, and so keeps the singular values of W.
All four start at the identity, and have about as many parameters.
"""

import functools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import _common
import _gpt2
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib.figure import Figure

import orthojax as oj

LENGTH, BATCH, WIDTH = 64, 3, 768
RATES = (0.003, 0.01, 0.03)
KINDS = ("attn.c_attn", "attn.c_proj", "mlp.c_fc")
LAYERS = [f"h.{i}.{kind}" for i in range(_gpt2.BLOCKS) for kind in KINDS]
Weights = dict[str, Array]


class Adapter(NamedTuple):
    """First parameters for all layers, their form for each layer, and the adapted product."""

    start: Any
    prepare: Callable[[Any], Any]
    product: Callable[[Any, Array, Array], Array]


def butterfly(levels: int, size: int) -> Adapter:
    """Blocks that are the Cayley transforms of free coordinates. One level is block diagonal."""
    return Adapter(
        jnp.zeros((len(LAYERS), levels, WIDTH // size, math.comb(size, 2))),
        lambda coordinates: oj.cayley(oj.hat(coordinates)),
        lambda blocks, x, w: oj.structured.butterfly(blocks, x) @ w,
    )


def reflections(count: int) -> Adapter:
    """Householder reflections, which start in equal pairs that cancel."""
    v = 0.3 * jax.random.normal(jax.random.key(0), (len(LAYERS), count // 2, WIDTH))
    return Adapter(v.repeat(2, 1), lambda v: v, lambda v, x, w: oj.householder.apply(v, x.T).T @ w)


def lora(rank: int, weights: Weights) -> Adapter:
    """An added product of two thin matrices, the second of which starts at zero."""
    down = jax.random.normal(jax.random.key(0), (len(LAYERS), WIDTH, rank)) / WIDTH**0.5
    up = [jnp.zeros((rank, weights[f"{name}.weight"].shape[1])) for name in LAYERS]
    pairs = list(zip(down, up, strict=True))
    return Adapter(pairs, lambda pairs: pairs, lambda pair, x, w: x @ w + x @ pair[0] @ pair[1])


def logits(adapter: Adapter | None, params: Any, weights: Weights, tokens: Array) -> Array:
    """Those of the adapted model, or without an adapter of the plain one."""
    parts = dict(zip(LAYERS, adapter.prepare(params), strict=True)) if adapter else {}

    def product(name: str, x: Array, w: Array) -> Array:
        return adapter.product(parts[name], x, w) if adapter and name in parts else x @ w

    return _gpt2.forward(weights, tokens, product)


def cross_entropy(scores: Array, tokens: Array) -> Array:
    """The mean loss of predicting each next token."""
    return optax.softmax_cross_entropy_with_integer_labels(scores[:, :-1], tokens[:, 1:]).mean()


def merged(adapter: Adapter, params: Any, weights: Weights) -> Weights:
    """The weights with the adapter multiplied in: its product with the identity."""
    product, parts = jax.jit(adapter.product), jax.jit(adapter.prepare)(params)
    names = [f"{name}.weight" for name in LAYERS]
    pairs = zip(names, parts, strict=True)
    return weights | {name: product(part, jnp.eye(WIDTH), weights[name]) for name, part in pairs}


plain_logits = jax.jit(functools.partial(logits, None, None))


def perplexity(weights: Weights, sequences: np.ndarray) -> float:
    """That of a plain or merged model."""
    batches = jnp.asarray(sequences).reshape(-1, BATCH, LENGTH)
    return math.exp(np.mean([cross_entropy(plain_logits(weights, x), x) for x in batches]))


def train(
    adapter: Adapter, weights: Weights, batches: np.ndarray
) -> Iterator[tuple[Any, list, float]]:
    """For each rate: the parameters, the losses on the way, and the seconds of a step."""
    adam = optax.scale_by_adam()

    @jax.jit
    def step(params: Any, state: Any, weights: Weights, tokens: Array, rate: float) -> Any:
        loss, gradient = jax.value_and_grad(
            lambda params: cross_entropy(logits(adapter, params, weights, tokens), tokens)
        )(params)
        updates, state = adam.update(gradient, state)
        return jax.tree.map(lambda p, u: p - rate * u, params, updates), state, loss

    for rate in RATES:
        params, state, losses, clock = adapter.start, adam.init(adapter.start), [], []
        for count, tokens in enumerate(batches):
            clock.append(time.perf_counter())
            params, state, loss = step(
                params, state, weights, tokens, rate * (1 - count / len(batches))
            )
            losses.append(float(loss))
        yield params, losses, float(np.median(np.diff([*clock, time.perf_counter()])))


def singular_values(weights: Weights) -> np.ndarray:
    """Those of the last block's adapted layers."""
    matrices = (np.float64(weights[f"{name}.weight"]) for name in LAYERS[-len(KINDS) :])
    return np.sqrt([abs(np.linalg.eigvalsh(np.inner(w, w))) for w in matrices])


def main() -> None:
    """Choose each adapter's rate on some text, and report on other text."""
    parser = _common.parser(__file__, __doc__, steps=10, tests=8)
    options = parser.parse_args()
    jax.config.update("jax_default_matmul_precision", "highest")
    print(f"Loading {_gpt2.NAME}", flush=True)
    weights, tokenizer = _gpt2.load()
    sequences = _gpt2.text(tokenizer, LENGTH)
    ends = BATCH * np.cumsum([options.tests, 2, options.steps])
    if ends[-1] > len(sequences):
        parser.error(f"--steps and --tests may add up to {len(sequences) // BATCH - 2}")
    held_out, validation, training, _ = np.split(sequences, ends)
    adapters = {
        "block diagonal": butterfly(1, 32),
        "butterfly": butterfly(3, 12),
        "reflections": reflections(16),
        "LoRA": lora(4, weights),
    }
    before, spectrum, rows = perplexity(weights, held_out), singular_values(weights), []
    figure = Figure(figsize=(9, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for name, adapter in adapters.items():
        runs = []
        for rate, run in zip(
            RATES, train(adapter, weights, training.reshape(-1, BATCH, LENGTH)), strict=True
        ):
            runs.append((perplexity(merged(adapter, run[0], weights), validation), rate, *run))
            print(f"  {name} at rate {rate}: validation perplexity {runs[-1][0]:.1f}", flush=True)
        _, rate, params, losses, seconds = min(
            runs, key=lambda run: np.nan_to_num(run[0], nan=np.inf)
        )
        model, tokens = merged(adapter, params, weights), jnp.asarray(held_out[:BATCH])
        apart = jax.jit(functools.partial(logits, adapter))(params, weights, tokens)
        change = abs(plain_logits(model, tokens) - apart).max() / abs(apart).max()
        drift = np.max(abs(singular_values(model) - spectrum) / spectrum.max(1, keepdims=True))
        count, after = sum(x.size for x in jax.tree.leaves(params)), perplexity(model, held_out)
        rows.append(
            f"{name:15}{count:11}{rate:7}{after:12.1f}{seconds:9.2f}{change:9.0e}{drift:17.0e}"
        )
        left.plot(losses, label=name)
        right.bar_label(right.bar(name, after), fmt="%.1f")

    print(f"Held-out perplexity before: {before:.1f}")
    print("The last two columns are the relative changes that merging makes.")
    print(
        f"{'':15} parameters   rate  perplexity   s/step   logits  singular values", *rows, sep="\n"
    )
    left.set(xlabel="step", ylabel="loss on the step's batch")
    left.legend()
    right.axhline(before, color="gray", label="frozen model")
    right.set(ylabel="held-out perplexity", ylim=(0, 1.2 * before))
    right.legend()
    _common.save(figure, options.plot)


if __name__ == "__main__":
    main()
