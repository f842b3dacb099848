"""The cipher behind the samples."""

import jax.extend.random
import jax.numpy as jnp
import numpy as np

from orthojax._core.random import threefry
from tests.support.compare import assert_close


def test_the_cipher_is_threefry(rng):
    seed, counters = (jnp.asarray(rng.integers(0, 2**32, n, np.uint32)) for n in (2, 16))
    ours = jax.jit(threefry)(seed, counters[:8], counters[8:])
    assert_close(np.concatenate(ours), jax.extend.random.threefry_2x32(seed, counters), 0)
