"""Recall ten symbols after a long delay, with an orthogonal RNN and with an unconstrained one.

Both networks have the same layers, start and learning rates. Only the optimizer differs.
"""

import math

import _common
import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jax import Array
from matplotlib.figure import Figure

import orthojax as oj

SYMBOLS, ALPHABET = 10, 8
BLANK, RECALL = ALPHABET, ALPHABET + 1


class RNN(nnx.Module):
    """A recurrent layer whose nonlinearity shrinks or grows entries but keeps their signs."""

    def __init__(self, width: int, rngs: nnx.Rngs) -> None:
        self.embed = nnx.Param(
            jax.random.normal(rngs(), (ALPHABET + 2, width)).at[BLANK].set(0) / 2
        )
        self.recurrent = nnx.Param(oj.haar(rngs(), (width, width)))
        self.threshold = nnx.Param(jnp.zeros(width))
        self.read = nnx.Linear(width, ALPHABET + 1, rngs=rngs)

    def __call__(self, tokens: Array) -> Array:
        """Logits for tokens of shape (time, batch)."""
        recurrent, threshold = self.recurrent[...], self.threshold[...]

        def step(state: Array, drive: Array) -> tuple[Array, Array]:
            z = jnp.matmul(state, recurrent, precision="highest") + drive
            state = jnp.sign(z) * jax.nn.relu(jnp.abs(z) + threshold)
            return state, state

        drives = jax.nn.one_hot(tokens, ALPHABET + 2) @ self.embed[...]
        return self.read(jax.lax.scan(step, jnp.zeros_like(drives[0]), drives)[1])


def score(model: RNN, key: Array, delay: int, batch: int) -> tuple[Array, Array]:
    """The cross-entropy per time step on fresh sequences, and the share of symbols recalled."""
    symbols = jax.random.randint(key, (SYMBOLS, batch), 0, ALPHABET)
    blanks = jnp.full((delay + 2 * SYMBOLS, batch), BLANK)
    logits = model(blanks.at[:SYMBOLS].set(symbols).at[-SYMBOLS - 1].set(RECALL))
    targets = blanks.at[-SYMBOLS:].set(symbols)
    loss = optax.softmax_cross_entropy_with_integer_labels(logits, targets).mean()
    return loss, jnp.mean(logits[-SYMBOLS:].argmax(-1) == symbols)


def train(
    model: RNN, rule: optax.GradientTransformation, steps: int, delay: int, batch: int
) -> list[float]:
    """Train in place, and return the loss at each step."""
    optimizer = nnx.Optimizer(model, optax.chain(optax.clip_by_global_norm(1), rule), wrt=nnx.Param)

    @nnx.jit
    def step(model: RNN, optimizer: nnx.Optimizer, key: Array) -> Array:
        (loss, _), gradient = nnx.value_and_grad(score, has_aux=True)(model, key, delay, batch)
        optimizer.update(model, gradient)
        return loss

    losses = []
    for count, key in enumerate(jax.random.split(jax.random.key(1), steps), 1):
        losses.append(float(step(model, optimizer, key)))
        if count % 100 == 0:
            print(f"  step {count}/{steps}: loss {np.mean(losses[-100:]):.5f}", flush=True)
    return losses


def main() -> None:
    """Train both networks, and compare them with a model that has no memory."""
    options = _common.parser(
        __file__, __doc__, delay=200, width=128, steps=800, batch=32
    ).parse_args()
    forgetful = SYMBOLS * math.log(ALPHABET) / (options.delay + 2 * SYMBOLS)
    rate = optax.cosine_decay_schedule(1e-3, options.steps)
    rules = {
        "orthogonal": oj.optim.adam(rate, mask=oj.optim.select("recurrent")),
        "unconstrained": optax.adam(rate),
    }

    figure = Figure(figsize=(7, 4), layout="constrained")
    axes, rows = figure.subplots(), []
    for name, rule in rules.items():
        print(f"Training the {name} network")
        model = RNN(options.width, nnx.Rngs(0))
        axes.semilogy(train(model, rule, options.steps, options.delay, options.batch), label=name)
        loss, recalled = score(model, jax.random.key(2), options.delay, 500)
        error = oj.orthogonality_error(model.recurrent[...])
        rows.append(f"{name:16}{loss:10.5f}{recalled:10.3f}{error:21.1e}")
    print(f"{'':16}{'loss':>10}{'recalled':>10}{'orthogonality error':>21}", *rows, sep="\n")
    print(f"{'no memory':16}{forgetful:10.5f}{1 / ALPHABET:10.3f}")

    axes.axhline(forgetful, color="gray", linestyle="--", label="no memory")
    axes.set(xlabel="step", ylabel="cross-entropy", title=f"Copying after {options.delay} steps")
    axes.set_ylim(top=10)
    axes.legend()
    _common.save(figure, options.plot)


if __name__ == "__main__":
    main()
