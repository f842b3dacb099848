"""The forms in which a function is timed: plain, differentiated, in a loop, or outside `jit`."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from benchmarks.case import Case, Shape, each, gaussian
from benchmarks.libraries import OURS, Call, Function, calls_of, jax, jnp, torch

_LOOP_STEPS = 50


class Operation(NamedTuple):
    """A function of one batch of matrices, as each contender writes it."""

    name: str
    functions: Mapping[str, Function]
    matrices: Function = gaussian  # of a shape
    exact: Function | None = None  # for one matrix in double precision
    residual: Function | None = None  # of a matrix and its results, where those are not unique
    tangent: Function = lambda x: x  # the part of a change in which the contenders agree

    def by(self, name: str, function: Function, contender: str = OURS) -> "Operation":
        """The same job, with this function for one contender."""
        return self._replace(name=name, functions={**self.functions, contender: function})


def plain(suite: str, operation: Operation, shape: Shape) -> Case:
    """One call on the batch."""
    name, functions, matrices, exact, residual, _ = operation
    error = (lambda x, found: found - exact(x)) if exact else residual
    assert error is not None
    return Case(suite, name, shape, lambda: [matrices(shape)], calls_of(functions), each(error))


def gradient(suite: str, operation: Operation, shape: Shape) -> Case:
    """The gradient of `sum(f(x) * w)`."""

    def in_jax(f: Function, x: Any, w: Any) -> Any:
        return jax.grad(lambda x: jnp.sum(f(x) * w))(x)

    def in_torch(f: Function, x: Any, w: Any) -> Any:
        return torch.autograd.grad((f(x.requires_grad_()) * w).sum(), x)

    def error(x: np.ndarray, w: np.ndarray, found: np.ndarray) -> Any:
        """That of the slope along a random direction, relative to its usual size."""
        assert operation.exact is not None
        step = 1e-7 * operation.tangent(gaussian(x.shape, 3).astype(np.float64))
        change = (operation.exact(x + step) - operation.exact(x - step)) / 2
        return np.sum(w * change - found * step) / np.linalg.norm(change)

    def inputs() -> list[np.ndarray]:
        return [operation.matrices(shape), gaussian(shape, 1)]

    functions = {
        name: functools.partial(in_torch if name == "torch" else in_jax, f)
        for name, f in operation.functions.items()
    }
    name, calls = f"{operation.name} gradient", calls_of(functions)
    return Case(suite, name, shape, inputs, calls, each(error), allowed=1e-2)


def looped(suite: str, operation: Operation, n: int) -> Case:
    """One matrix in the steps of a compiled loop, each of which waits for the last result."""

    def loop(f: Function, start: Any) -> Any:
        def advance(results: Any, _: None) -> tuple[Any, None]:
            matrix = next(x for x in jax.tree.leaves(results) if x.ndim == 2)
            return f(start[0] + 1e-12 * matrix), None

        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(f, start[0]))
        return jax.tree.map(lambda x: x[None], jax.lax.scan(advance, zeros, length=_LOOP_STEPS)[0])

    functions = {name: functools.partial(loop, f) for name, f in operation.functions.items()}
    case = plain(suite, operation, (1, n, n))
    return case.but(name=f"{case.name} in a loop", calls=calls_of(functions)).without("torch")


def direct(suite: str, operation: Operation, n: int, *, from_numpy: bool) -> Case:
    """A thousand calls outside `jit`, so that their milliseconds are microseconds a call."""

    def call(f: Function, batch: np.ndarray) -> Call:
        def repeat(x: Any) -> list[np.ndarray]:
            last = [jax.block_until_ready(f(x)) for _ in range(1000)][-1]
            return [np.asarray(part)[None] for part in last]

        x = batch[0] if from_numpy else jnp.asarray(batch[0])
        return Call(repeat, [x], eager=jax.devices()[0].device_kind)

    calls = {name: functools.partial(call, f) for name, f in operation.functions.items()}
    name = f"{operation.name} of a {'NumPy' if from_numpy else 'JAX'} array"
    return plain(suite, operation, (1, n, n)).but(name=name, calls=calls).without("torch")


FORMS = (plain, gradient)
