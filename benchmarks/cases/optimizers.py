"""The constrained optimizers: one step, one retraction, and whole runs on a PCA problem."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.case import Case, Shape, gaussian, haar, orthogonality_error
from benchmarks.libraries import OURS, Call, Function, Library, jax, jnp, oj, optax, tensor, torch

geoopt, pogo, pogo_base = map(Library, ("geoopt", "pogo", "pogo.base"))
_SHAPES = [(100_000, 3, 3), (4096, 16, 16), (256, 64, 64), (1, 1024, 1024), (1, 4096, 64)]
_OPTIMIZERS: dict[str, Function] = {
    "adam": lambda rate: oj.optim.adam(rate),
    "sgd": lambda rate: oj.optim.sgd(rate, momentum=0.9),
    "muon": lambda rate: oj.optim.muon(lambda count: rate * 0.95**count),
    "landing": lambda rate: oj.optim.landing(rate, momentum=0.9),
    "constrain": lambda rate: oj.optim.constrain(optax.adam(rate)),
}

# The PCA problem counts as solved within this share of the variance, and this near orthogonal.
_GAP = 1e-4
_RATES = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
_MOST_STEPS = 1000


def _geoopt(point: Any, rate: float, *, canonical: bool) -> tuple[Any, Any]:
    weights = geoopt.ManifoldParameter(point, manifold=geoopt.Stiefel(canonical=canonical))
    return weights, geoopt.optim.RiemannianAdam([weights], rate)


def _pogo(point: Any, rate: float) -> tuple[Any, Any]:
    weights = torch.nn.Parameter(point)
    return weights, pogo.POGO([weights], pogo_base.VectorAdam(), rate, rows=False)


# Each makes its weights and its Adam.
_PEERS: dict[str, Function] = {
    "geoopt euclidean": functools.partial(_geoopt, canonical=False),
    "geoopt canonical": functools.partial(_geoopt, canonical=True),
    "pogo": _pogo,
}


def _step(optimizer: Any, x: Any, gradient: Any, state: Any) -> Any:
    updates, state = optimizer.update(gradient, state, x)
    return optax.apply_updates(x, updates), state


def one_step(optimizer: Any, x: Any, gradient: Any) -> Call:
    """The first step of an Optax optimizer."""
    return Call(functools.partial(_step, optimizer), [x, gradient, optimizer.init(x)])


def adam(suite: str, shape: Shape, length: float = 0.01) -> Case:
    """One step of this Frobenius length."""

    def ours(x: np.ndarray, gradient: np.ndarray) -> Call:
        return one_step(oj.optim.adam(length / math.sqrt(math.prod(shape[-2:]))), x, gradient)

    def peer(make: Function, x: np.ndarray, gradient: np.ndarray) -> Call:
        weights, optimizer = make(tensor(x), length)

        def step(gradient: Any) -> Any:
            weights.grad = gradient
            optimizer.step()
            return weights.data

        return Call(step, [tensor(gradient)], eager=weights.device.type)

    def inputs() -> list[np.ndarray]:
        return [haar(shape), gaussian(shape) / shape[-2] ** 0.5]

    calls = {OURS: ours} | {name: functools.partial(peer, make) for name, make in _PEERS.items()}
    return Case(suite, "adam", shape, inputs, calls, orthogonality_error)


def _leaves(count: int) -> Case:
    def error(inputs: Any, results: Any) -> float:
        return orthogonality_error(inputs, [np.array(results[:count])])

    calls = {OURS: lambda x, g: one_step(oj.optim.adam(0.01 / 64), [*x], [*g])}
    case = adam("retractions", (count, 64, 64))
    return case.but(name=f"{count} leaves", calls=calls, error=error)


def _retraction(method: str, shape: Shape, differentiated: bool = False) -> Case:
    """A step of length 1. The error of a gradient is its part that is not tangent."""

    def retract(x: Any, v: Any) -> Any:
        return oj.stiefel.retract(x, v, method=method)

    def slope(x: Any, v: Any) -> Any:
        return jax.grad(lambda u: jnp.sum(retract(x, u) * v))(v)

    def normal_part(inputs: Any, results: Any) -> float:
        along = inputs[0].mT @ results[0]
        return float(abs(along + along.mT).max())

    def inputs() -> list[np.ndarray]:
        return [haar(shape), gaussian(shape) / math.prod(shape[1:]) ** 0.5]

    name = f"retract {method}" + " gradient" * differentiated
    call, error = (slope, normal_part) if differentiated else (retract, orthogonality_error)
    return Case("retractions", name, shape, inputs, {OURS: lambda *xs: Call(call, xs)}, error)


@functools.cache
def _covariance() -> np.ndarray:
    covariance = np.cov(Library("sklearn.datasets").load_digits().data, rowvar=False)
    return (covariance / np.trace(covariance)).astype(np.float32)


def _solved(frames: np.ndarray) -> np.ndarray:
    """Which of these frames solve the PCA problem."""
    k = frames.shape[-1]
    best = np.linalg.eigvalsh(_covariance().astype(np.float64))[-k:].sum()
    gap = best - np.sum(frames * (_covariance() @ frames), axis=(-2, -1))
    return (abs(gap) < _GAP) & (abs(frames.mT @ frames - np.eye(k)).max((-2, -1)) < _GAP)


def _best_rate(run: Callable[[float, int], np.ndarray]) -> dict[str, Any]:
    """The rate that solves PCA in the fewest steps of `run(rate, steps)`, and those steps."""
    best, fewest = None, _MOST_STEPS
    for rate in reversed(_RATES):
        with np.errstate(all="ignore"):
            done = np.flatnonzero(_solved(run(rate, fewest)[:fewest]))
        if done.size:
            best, fewest = rate, int(done[0]) + 1
    if best is None:
        raise RuntimeError(f"no rate solves the problem in {_MOST_STEPS} steps")
    return {"rate": best, "steps": fewest}


def _our_pca(make: Function, start: np.ndarray) -> Call:
    def run(x: Any, rate: float, steps: int) -> Any:
        def advance(carry: Any, _: None) -> Any:
            gradient = -2 * jnp.matmul(_covariance(), carry[0], precision="highest")
            carry = _step(make(rate), carry[0], gradient, carry[1])
            return carry, carry[0]

        return jax.lax.scan(advance, (x, make(rate).init(x)), length=steps)[1]

    whole = jax.jit(functools.partial(run, steps=_MOST_STEPS))
    best = _best_rate(lambda rate, _: np.asarray(whole(start, rate)))
    return Call(lambda x, rate: run(x, rate, best["steps"])[-1], [start, best["rate"]], facts=best)


def _peer_pca(make: Function, start: np.ndarray) -> Call:
    def run(rate: float, steps: int) -> Any:
        (weights, optimizer), frames = make(tensor(start), rate), []
        for _ in range(steps):
            weights.grad = -2 * covariance @ weights.data
            optimizer.step()
            frames.append(weights.data.clone())
        return torch.stack(frames)

    covariance = tensor(_covariance())
    best = _best_rate(lambda rate, steps: run(rate, steps).cpu().numpy())
    return Call(lambda: run(**best)[-1], eager=covariance.device.type, facts=best)


def _pca(name: str, make: Function) -> Case:
    """A whole run at the best rate. The peers are forms of Adam, and so stand beside ours."""
    shape, peers = (1, 64, 8), _PEERS if name == "adam" else {}
    calls = {peer: functools.partial(_peer_pca, x) for peer, x in peers.items()}
    calls = {OURS: functools.partial(_our_pca, make), **calls}
    case = Case("training", name, shape, lambda: [haar(shape)], calls, orthogonality_error)
    return case.but(needs="sklearn")


def cases() -> list[Case]:
    """Steps of length 0.01 and 1, then the tables of the manual's pages on training."""
    kinds = [((256, 64, 64), False), ((1, 30000, 50), False), ((1, 30000, 50), True)]
    return [
        *(adam("optimizers", shape) for shape in _SHAPES),
        *(adam("long steps", shape, 1.0) for shape in _SHAPES),
        *(_retraction(x, *kind) for kind in kinds for x in ("polar", "cayley", "exp", "qr")),
        _leaves(48),
        *(_pca(name, make) for name, make in _OPTIMIZERS.items()),
    ]
