"""DistilGPT-2 in JAX, with a hook on its linear layers."""

import sys
from collections.abc import Callable
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from huggingface_hub import hf_hub_download
from jax import Array
from safetensors.numpy import load_file
from tokenizers import CompiledTokenizer, Tokenizer

NAME = "distilbert/distilgpt2"
BLOCKS, HEADS = 6, 12

# (the layer's name, its input, its weight) -> their product
Product = Callable[[str, Array, Array], Array]


def load() -> tuple[dict[str, Array], CompiledTokenizer]:
    """The weights and the tokenizer, from Hugging Face or its local cache."""
    try:
        model, words = (
            hf_hub_download(NAME, file) for file in ("model.safetensors", "tokenizer.json")
        )
    except Exception as error:  # The hub's client raises the errors of several libraries.
        sys.exit(
            f"Could not download {NAME} (350 MB) from huggingface.co. Check the connection and "
            f"run again; the files are kept after the first time.\n{type(error).__name__}: {error}"
        )
    weights = _read(load_file, model)
    tokenizer = _read(Tokenizer.from_file, words).compile()
    return {k.removeprefix("transformer."): jnp.asarray(x) for k, x in weights.items()}, tokenizer


def _read(reader: Callable[[str], Any], path: str) -> Any:
    try:
        return reader(path)
    except Exception as error:  # The tokenizer raises nothing narrower.
        sys.exit(
            f"The cached file {Path(path).name} of {NAME} is damaged or cut short. Delete "
            f"{Path(path).resolve()} and run again to download it.\n{type(error).__name__}: {error}"
        )


def text(tokenizer: CompiledTokenizer, length: int) -> np.ndarray:
    """The language reference that Python ships, as shuffled sequences of tokens."""
    # Some topics repeat others, so each paragraph is taken once.
    paragraphs = (" ".join(p.split()) for topic in topics.values() for p in topic.split("\n\n"))
    ids = np.array(tokenizer.encode(" ".join(dict.fromkeys(paragraphs))).ids)
    return np.random.default_rng(0).permutation(
        ids[: len(ids) // length * length].reshape(-1, length)
    )


def forward(weights: dict[str, Array], tokens: Array, product: Product) -> Array:
    """The logits for tokens of shape (sequences, length)."""

    def norm(name: str, x: Array) -> Array:
        x = jax.nn.standardize(x, epsilon=1e-5)
        return x * weights[f"{name}.weight"] + weights[f"{name}.bias"]

    def linear(name: str, x: Array) -> Array:
        rows = product(name, x.reshape(-1, x.shape[-1]), weights[f"{name}.weight"])
        return rows.reshape(*tokens.shape, -1) + weights[f"{name}.bias"]

    x = weights["wte.weight"][tokens] + weights["wpe.weight"][: tokens.shape[1]]
    for block in (f"h.{i}" for i in range(BLOCKS)):
        heads = linear(f"{block}.attn.c_attn", norm(f"{block}.ln_1", x))
        q, k, v = jnp.unstack(heads.reshape(*tokens.shape, 3, HEADS, -1), axis=2)
        mixed = jax.nn.dot_product_attention(q, k, v, is_causal=True)
        x += linear(f"{block}.attn.c_proj", mixed.reshape(x.shape))
        hidden = jax.nn.gelu(linear(f"{block}.mlp.c_fc", norm(f"{block}.ln_2", x)))
        x += linear(f"{block}.mlp.c_proj", hidden)
    return norm("ln_f", x) @ weights["wte.weight"].T
