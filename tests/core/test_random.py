"""The cipher behind the samples."""

import jax.extend.random
import jax.numpy as jnp
import numpy as np

from orthojax._core.random import seed_of, threefry
from tests.support.compare import assert_close


def test_the_cipher_is_threefry(rng):
    seed, counters = (jnp.asarray(rng.integers(0, 2**32, n, np.uint32)) for n in (2, 16))
    ours = jax.jit(threefry)(seed, counters[:8], counters[8:])
    assert_close(np.concatenate(ours), jax.extend.random.threefry_2x32(seed, counters), 0)


def test_the_stream_is_not_that_of_split_or_fold_in():
    key, counters = jax.random.key(3), jnp.arange(8, dtype="uint32")
    ours = np.stack(jax.jit(threefry)(seed_of(key), 0 * counters, counters))
    derived = [jax.random.split(key, 8), jax.vmap(jax.random.fold_in, (None, 0))(key, counters)]
    assert not np.isin(ours, [jax.random.key_data(keys) for keys in derived]).any()
