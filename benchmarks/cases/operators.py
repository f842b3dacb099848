"""Structured operators and products of reflections, beside their dense matrices."""

import functools
from typing import Any

import numpy as np
import scipy.linalg

from benchmarks.case import Case, each, gaussian, haar, widened
from benchmarks.cases.forms import Operation, gradient
from benchmarks.libraries import OURS, Call, Function, calls_of, jax, jnp, oj, ours, torch

_VECTORS, _BLOCK = 1024, 64


def _hadamard(n: int, parts: np.ndarray) -> np.ndarray:
    power = n & -n
    angles = 2 * np.pi * np.outer(*[np.arange(n // power)] * 2) / (n // power)
    hartley = ((np.cos(angles) + np.sin(angles)) / np.sqrt(n)).astype(np.float32)
    return np.kron(hartley, scipy.linalg.hadamard(power, np.float32))


def _butterfly(n: int, parts: np.ndarray) -> np.ndarray:
    return np.einsum("ihg,gij->higj", parts[1], parts[0]).reshape(n, n)


# Our function of the parts and the vectors, their matrix, the batch of the parts, and the widths.
_OPERATORS: dict[str, tuple[Function, Function, tuple[int, ...], tuple[int, ...]]] = {
    "hadamard": (lambda _, x: oj.structured.hadamard(x), _hadamard, (0,), (1024, 3072, 4096)),
    "kronecker": (ours("structured.kronecker"), lambda _, parts: np.kron(*parts), (2,), (4096,)),
    "butterfly": (ours("structured.butterfly"), _butterfly, (2, _BLOCK), (4096,)),
}


def _operator(name: str, n: int, differentiated: bool) -> Case:
    """A gradient is taken in the vectors, and in the operator if that has parameters."""
    (own, dense, counts, _), shape = _OPERATORS[name], (_VECTORS, n)

    def inputs() -> list[np.ndarray]:
        return [gaussian(shape), gaussian(shape, 1), haar((*counts, _BLOCK, _BLOCK))]

    def call(f: Function, x: Any, w: Any, parts: Any) -> Call:
        if not differentiated:
            return Call(f, [parts, x])
        varied = (0, 1) if all(counts) else 0
        return Call(jax.grad(lambda x, p, w: jnp.sum(f(p, x) * w), varied), [x, parts, w])

    def by_matrix(x: Any, w: Any, parts: Any) -> Call:
        return call(lambda transposed, x: x @ transposed, x, w, dense(n, parts).T.copy())

    def error(inputs: Any, results: Any) -> float:
        q = widened(dense(n, inputs[2]))
        check = each(lambda x, w, found: found - (w @ q if differentiated else q @ x))
        return check(inputs[:2], results[:1])

    calls: Any = {OURS: functools.partial(call, own), "dense": by_matrix}
    return Case("operators", name + " gradient" * differentiated, shape, inputs, calls, error)


def _reflections(rows: np.ndarray) -> np.ndarray:
    q = np.eye(rows.shape[-1])
    for v in rows:
        q -= np.outer(q @ v, 2 * v / (v @ v))
    return q


# The rows are in LAPACK's form, which is all that PyTorch accepts.
_IN_PYTORCH = {"torch": lambda v: torch.linalg.householder_product(v.mT, 2 / (v * v).sum(-1))}
_HOUSEHOLDER = Operation(
    "householder",
    {OURS: ours("householder.product"), **_IN_PYTORCH},
    lambda shape: np.triu(gaussian(shape), 1) + np.eye(shape[-1], dtype=np.float32),
    _reflections,
    tangent=lambda x: np.triu(x, 1),
)


def _recurrent() -> Case:
    """The gradient of Σ h in the inputs x, for h ← tanh(Q·h + x) with constant reflections."""
    shape = _, width, sequences = (500, 128, 32)

    def slopes(rotate: Function, xs: Any) -> Any:
        def step(h: Any, x: Any) -> tuple[Any, Any]:
            h = jnp.tanh(rotate(h) + x)
            return h, h.sum()

        return jax.grad(lambda xs: jax.lax.scan(step, jnp.zeros_like(xs[0]), xs)[1].sum())(xs)

    def error(inputs: Any, results: Any) -> float:
        q, states = _reflections(widened(inputs[1])), [np.zeros((width, sequences))]
        for x in inputs[0]:
            states.append(np.tanh(q @ states[-1] + x))
        gradients = [0 * states[0]]
        for h in states[:0:-1]:
            gradients.append((1 + q.T @ gradients[-1]) * (1 - h * h))
        return float(abs(results[0] - gradients[:0:-1]).max())

    functions = {
        OURS: lambda xs, v: slopes(functools.partial(oj.householder.apply, v), xs),
        "dense": lambda xs, v: slopes(functools.partial(jnp.matmul, oj.householder.product(v)), xs),
    }
    calls, sizes = calls_of(functions), [shape, (width, width)]
    return Case("recurrent", "rnn", shape, lambda: [*map(gaussian, sizes, (0, 1))], calls, error)


def cases() -> list[Case]:
    """The operators act on 1024 vectors."""
    sizes = [(name, n) for name, (*_, widths) in _OPERATORS.items() for n in widths]
    found = [_operator(*size, differentiated) for differentiated in (False, True) for size in sizes]
    found += [gradient("householder", _HOUSEHOLDER, x) for x in [(256, 64, 64), (4, 512, 512)]]
    return [*found, _recurrent()]
