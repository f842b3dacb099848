"""Small programs on a batch of 3×3 matrices, for the code that rewrites programs."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from orthojax._core.loops import any_in_batch

BATCH = 11


def _move_row(i, x):
    row = lax.dynamic_slice_in_dim(x, 2 - i, 1, x.ndim - 2)
    return lax.dynamic_update_slice_in_dim(x, 2 * row, i, x.ndim - 2)


ITEMWISE = {
    "entries": lambda x: jnp.where(x > 0, jnp.eye(3)[None], x * x.sum((1, 2), keepdims=True)),
    "products": lambda x: jnp.einsum("bji,bkj->bik", x, x @ x) + x @ np.float32(np.tri(3)),
    "parts": lambda x: jnp.pad(
        jnp.concatenate([x[:, ::2], x[:, ::-1]], 1), ((0, 0), (1, 2), (0, 1))
    ),
    "slice that ends at the batch's length": lambda x: jnp.concatenate([x] * 4, 1)[:, 4:BATCH],
    "windows": lambda x: lax.fori_loop(0, 3, _move_row, x),
    "mapped windows": jax.vmap(lambda x: lax.fori_loop(0, 3, _move_row, x)),
    "own indices": jax.vmap(lambda x: x[x[0].argmax()]),
    "one at a time": lambda x: lax.map(lambda item: item @ item, x),
    "steps": lambda x: lax.scan(lambda c, row: (c + row, c * row), x[:, 0], x.swapaxes(0, 1)),
    "library": lambda x: jnp.linalg.cholesky(x @ x.mT + jnp.eye(3)[None]),
    "shortcut": lambda x: lax.cond(any_in_batch(x > 2), lambda: jnp.minimum(x, 2), lambda: x),
    "shared result": lambda x: (x, jnp.eye(3)),
}

MIXING = {
    "one item": lambda x: lax.dynamic_update_slice(x, jnp.ones((1, 3, 3)), (4, 0, 0)),
    "all but one": lambda x: x[1:],
    "loop": lambda x: lax.while_loop(lambda x: abs(x).max() < 50, lambda x: 2 * x, x),
    "sums": lambda x: (x.sum(), x.sum(0), x.prod(0)),
    "shares": lambda x: (x * x).sum(0, keepdims=True) * x,
    "reversed": lambda x: x[::-1],
    "rolled": lambda x: jnp.roll(x, 1, 0),
    "shifted": lambda x: lax.pad(x, 0.0, [(1, -1, 0), (0, 0, 0), (0, 0, 0)]),
    "reshaped": lambda x: x.reshape(3, BATCH, 3),
    "running sum": lambda x: x.cumsum(0),
    "positions": lambda x: x * jnp.arange(BATCH, dtype=x.dtype)[:, None, None],
    "constant": lambda x: x * np.arange(BATCH, dtype="float32")[:, None, None],
    "picked": lambda x: x[x[:, 0].argmax(1)],
    "placed": lambda x: x.at[2:4].set(1),
    "pairs": lambda x: (x[:, 0] @ x[:, 1].T).T,
    "numbered pairs": lambda x: (x[:, 0] @ x[:, 1].T).T * jnp.arange(BATCH, dtype=x.dtype)[None],
    "scan from an item": lambda x: lax.scan(lambda c, item: (c + item, c), x[0], x),
    "one tall matrix": lambda x: jnp.linalg.qr(x[:, 0]).Q,
    "scan over items": lambda x: lax.scan(lambda c, item: (c + item, c), jnp.eye(3), x)[1],
    "returned test": lambda x: (x, any_in_batch(x > 2)),
}
