"""Comparisons at a stated number of rounding errors."""

import jax
import numpy as np

EPS = float(np.finfo(np.float32).eps)


def eps(dtype):
    return float(jax.numpy.finfo(dtype).eps)


def wide(x):
    x = np.asarray(x)
    return x.astype(np.complex128 if np.iscomplexobj(x) else np.float64)


def assert_close(actual, expected, atol):
    """Equal shapes, and no entry further off than atol, which may vary along the first axes."""
    actual, expected, atol = wide(actual), wide(expected), np.asarray(atol)
    assert actual.shape == expected.shape
    error = abs(actual - expected)
    atol = atol.reshape(atol.shape + (1,) * (error.ndim - atol.ndim))
    assert (error <= atol).all(), f"off by {error.max()}: {np.max(error / (atol + 1e-300))} × atol"


def assert_trees_close(actual, expected, atol):
    jax.tree.map(lambda a, b: assert_close(a, b, atol), actual, expected)


def bound(n, dtype):
    return eps(dtype) * (2 if np.dtype(dtype).itemsize == 2 else 16 + 2 * np.sqrt(n))


def assert_orthogonal(q):
    x = wide(q)
    gram = H(x) @ x if x.shape[-2] >= x.shape[-1] else x @ H(x)
    identity = np.broadcast_to(np.eye(gram.shape[-1]), gram.shape)
    assert_close(gram, identity, bound(max(x.shape[-2:]), q.dtype))


def assert_polar_factor(q, m):
    """Backward stability: QᴴM is Hermitian and semidefinite, and Q times it gives M back."""
    assert_orthogonal(q)
    allowed = 2 * bound(max(m.shape[-2:]), q.dtype) * np.linalg.norm(wide(m), 2, axis=(-2, -1))
    q, m = (wide(x) if m.shape[-2] >= m.shape[-1] else H(wide(x)) for x in (q, m))
    h = (H(q) @ m + H(m) @ q) / 2
    assert_close(q @ h, m, allowed)
    assert (np.linalg.eigvalsh(h)[..., 0] >= -allowed).all()


CLOSE = 200 * EPS


def H(x):
    return x.conj().mT


def real_inner(a, b):
    """JAX pairs cotangents with tangents without conjugating."""
    return sum((x * y).sum().real for x, y in zip(a, b, strict=True))
