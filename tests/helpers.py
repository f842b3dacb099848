"""Inputs with chosen spectra, and comparisons, in NumPy alone."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import optax
import scipy.linalg

ROOT = Path(__file__).parent.parent
EPS = float(np.finfo(np.float32).eps)


def quick_jit(function, **options):
    """Compile without LLVM's optimizations, for tests that are not about the last digits."""
    flags = {"xla_backend_optimization_level": 0}
    if jax.__version_info__ < (0, 11):
        flags["xla_cpu_use_fusion_emitters"] = False
    return jax.jit(function, compiler_options=flags, **options)


def eps(dtype):
    return float(jax.numpy.finfo(dtype).eps)


def wide(x):
    x = np.asarray(x)
    return x.astype(np.complex128 if np.iscomplexobj(x) else np.float64)


def H(x):
    return x.conj().mT


def gaussian(rng, shape, dtype=np.float64):
    x = rng.standard_normal(shape)
    return x + 1j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else x


def orthogonal(rng, shape, dtype=np.float64):
    if shape[-2] < shape[-1]:
        return orthogonal(rng, (*shape[:-2], shape[-1], shape[-2]), dtype).mT
    return np.linalg.qr(gaussian(rng, shape, dtype)).Q


def rotation(rng, shape, dtype=np.float64):
    q = orthogonal(rng, shape, dtype)
    q[..., :1] /= np.linalg.det(q)[..., None, None]
    return q


def with_spectrum(rng, n, k, values, dtype=np.float64):
    values = np.asarray(values)
    batch, rank = values.shape[:-1], min(n, k)
    u, vh = (orthogonal(rng, (*batch, *core), dtype) for core in ((n, rank), (rank, k)))
    return (u * values[..., None, :]) @ vh


def skew_with_norms(rng, n, norms, dtype=np.float64):
    a = gaussian(rng, (len(norms), n, n), dtype)
    a = a - H(a)
    return (a * (np.asarray(norms) / np.linalg.norm(a, 2, axis=(1, 2)))[:, None, None]).astype(
        dtype
    )


def J(t):
    return np.array([[0.0, -t], [t, 0.0]])


def R(t):
    return np.array([[np.cos(t), -np.sin(t)], [np.sin(t), np.cos(t)]])


def embed(block, n):
    out = np.zeros((n, n))
    out[: len(block), : len(block)] = block
    return out


def svd_polar(m):
    u, _, vh = np.linalg.svd(wide(m), full_matrices=False)
    return u @ vh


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


def run_python(*arguments, timeout=240):
    """Run a fresh interpreter, with JAX's default configuration, and return what it prints."""
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=timeout, env=environment)
    assert done.returncode == 0, done.stderr
    return done.stdout


def train(optimizer, loss, params, steps):
    """Run a jitted training loop, and return the parameters and the state."""

    def step(carry, _):
        params, state = carry
        value, gradient = jax.value_and_grad(loss)(params)
        gradient = jax.tree.map(jax.numpy.conj, gradient)
        extra = {"value": value, "grad": gradient, "value_fn": loss}
        updates, state = optimizer.update(gradient, state, params, **extra)
        return (optax.apply_updates(params, updates), state), None

    return quick_jit(lambda p: jax.lax.scan(step, (p, optimizer.init(p)), length=steps)[0])(params)


def with_angles(rng, n, angles, ends=()):
    """An orthogonal matrix that turns planes by these angles, and its logarithm."""
    rest = n - 2 * len(angles) - len(ends)
    basis = orthogonal(rng, (n, n))
    q = scipy.linalg.block_diag(*map(R, angles), *ends, np.eye(rest))
    a = embed(scipy.linalg.block_diag(*map(J, angles)), n) if len(angles) else np.zeros((n, n))
    return basis @ q @ basis.T, basis @ a @ basis.T
