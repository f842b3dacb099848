"""Work on whole language models: one Muon update, and one training step with adapters."""

import functools
from typing import Any

import numpy as np

from benchmarks.case import Case, Shape, gaussian, widened
from benchmarks.cases.kernels import quintic_error
from benchmarks.libraries import KEY, OURS, Call, Function, jax, jnp, oj, optax, ours

# The inputs and outputs of each projection in one of the 30 layers of SmolLM2-135M.
_PROJECTIONS = {
    **dict.fromkeys("qo", (576, 576)),
    **dict.fromkeys("kv", (576, 192)),
    **dict.fromkeys(("gate", "up"), (576, 1536)),
    "down": (1536, 576),
}
_LAYERS, _TOKENS = 30, 64
# That of LoRA, which then has about as many parameters as OFT's blocks of 32 and HRA's rank 16.
_RANK = 8


def gpt2_shapes(layers: int) -> list[Shape]:
    """Each layer's two feed-forward kernels, its fused QKV kernel and its output kernel."""
    return [*[(3072, 768), (768, 3072), (768, 2304), (768, 768)] * layers]


def our_muon(dtype: Any = None) -> Any:
    """At rate 1, with Optax's scaling."""
    return oj.optim.unconstrained_muon(1.0, scaling="original", mu_dtype=dtype)


def _muon(dtype: str) -> Case:
    """Weights, momentum and products are in this dtype. The gradients stand for the weights too."""

    def call(make: Function, *inputs: np.ndarray) -> Call:
        rule, gradients = make(dtype), [jnp.asarray(x, dtype) for x in inputs]
        return Call(rule.update, [gradients, rule.init(gradients), gradients], precision=None)

    def error(inputs: Any, results: Any) -> float:
        """That of the first and the last update, neither of which is scaled."""
        pairs = [(widened(inputs[i]), widened(results[i])) for i in (0, len(inputs) - 1)]
        return max(float(abs(quintic_error(*pair)).max()) for pair in pairs)

    def inputs() -> list[np.ndarray]:
        return [gaussian(shape, i) for i, shape in enumerate(gpt2_shapes(4))]

    makers = {OURS: our_muon, "optax": lambda x: optax.contrib.muon(1.0, mu_dtype=x)}
    calls = {name: functools.partial(call, make) for name, make in makers.items()}
    return Case("muon update", f"muon {dtype}", (4, 768, 768), inputs, calls, error, allowed=0.25)


def _layer(xp: Any, project: Function, x: Any) -> Any:
    """A transformer's layer, with a product in place of the attention."""

    def normed(x: Any) -> Any:
        return x / xp.sqrt(xp.mean(x * x, -1, keepdims=True))

    y = normed(x)
    q, k, v = (project(name, y) for name in "qkv")
    x = x + project("o", q * xp.tile(k + v, (1, 3)))
    y = normed(x)
    return x + project("down", project("gate", y) * project("up", y))


def _adapter_step(make: Function, project: Function, tokens: Any, *matrices: Any) -> Call:
    """One step of Adam on the adapters. All layers have copies of the same weights."""

    def step(adapters: Any, state: Any, weights: Any, x: Any) -> Any:
        def advance(x: Any, own: Any) -> tuple[Any, None]:
            return _layer(jnp, functools.partial(project, *own), x), None

        def loss(adapters: Any) -> tuple[Any, Any]:
            y = jax.lax.scan(advance, x, (adapters, weights))[0]
            return jnp.mean(y * y), y

        gradient, y = jax.grad(loss, has_aux=True)(adapters)
        updates, state = optax.adam(1e-3).update(gradient, state)
        return y, optax.apply_updates(adapters, updates), state

    stacks = (jnp.tile(w, (_LAYERS, 1, 1)) for w in matrices)
    adapters = make(weights := dict(zip(_PROJECTIONS, stacks, strict=True)))
    return Call(step, [adapters, optax.adam(1e-3).init(adapters), weights, tokens])


def _adapters(name: str, make: Function) -> Case:
    def inputs() -> list[np.ndarray]:
        weights = [gaussian(x, i) / (2 * x[0] ** 0.5) for i, x in enumerate(_PROJECTIONS.values())]
        return [gaussian((_TOKENS, 576), 9), *weights]

    def rotated(adapters: Any, weights: Any, name: str, x: Any) -> Any:
        return oj.adapters.apply(adapters, name, x) @ weights[name]

    def lora(weights: Any) -> Any:
        first = functools.partial(jax.random.normal, jax.random.key(0))
        return {
            name: (first((_LAYERS, n, _RANK)), jnp.zeros((_LAYERS, _RANK, k)))
            for name, (n, k) in _PROJECTIONS.items()
        }

    def with_lora(pairs: Any, weights: Any, name: str, x: Any) -> Any:
        return x @ weights[name] + x @ pairs[name][0] @ pairs[name][1]

    def error(inputs: Any, results: Any) -> float:
        """That of the outputs. New adapters leave the model as it is."""
        x, weights = widened(inputs[0]), dict(zip(_PROJECTIONS, inputs[1:], strict=True))
        for _ in range(_LAYERS):
            x = _layer(np, lambda name, y: y @ weights[name], x)
        return float(abs(results[0] - x).max() / abs(x).max())

    calls = {
        OURS: functools.partial(_adapter_step, make, rotated),
        "lora": functools.partial(_adapter_step, lora, with_lora),
    }
    return Case("adapters", name, (_LAYERS, _TOKENS, 576), inputs, calls, error)


def cases() -> list[Case]:
    """Muon on four layers of GPT-2 small, and adapters on the activations of SmolLM2-135M."""
    oft = ours("adapters.oft", mask=True, block_size=32)
    hra = functools.partial(ours("adapters.hra", mask=True, rank=2 * _RANK), KEY)
    return [_muon("float32"), _muon("bfloat16"), _adapters("OFT", oft), _adapters("HRA", hra)]
