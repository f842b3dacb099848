"""Loops that run until they are done: `minimize`, and a rejection sampler."""

import functools
from typing import Any

import numpy as np

from benchmarks.case import Case, haar, orthogonality_error
from benchmarks.libraries import KEY, OURS, Call, Library, compiled, jax, oj

pymanopt = Library("pymanopt")
_TOLERANCE, _CONCENTRATION, _COUNT = 1e-6, 10, 100_000
_FRAME, _ROWS = (100, 5), np.arange(1.0, 101)[:, None]
# The weights w of the cost Σ w·x², its minimum, and the manifold that suits it in pymanopt.
_PROBLEMS = {
    "trace": (_ROWS, 15, "Grassmann"),
    "brockett": (_ROWS * np.arange(5.0, 0, -1), 35, "Stiefel"),
}


def _solve(name: str, method: str, count: int) -> Case:
    (w, optimum, kind), shape = _PROBLEMS[name], (count, *_FRAME)

    def cost(x: Any) -> Any:
        return (w * x * x).sum()

    def ours(starts: Any) -> Any:
        def one(x: Any) -> Any:
            return oj.minimize(cost, x, method=method, tol=_TOLERANCE).x

        return jax.vmap(one)(starts) if count > 1 else one(starts[0])[None]

    def peer(method: str, starts: np.ndarray) -> Call:
        """pymanopt solves one start after another, with derivatives by hand."""
        manifold = getattr(pymanopt.manifolds, kind)(*_FRAME)
        wrap = pymanopt.function.numpy(manifold)
        gradient, hessian = wrap(lambda x: 2 * w * x), wrap(lambda x, v: 2 * w * v)
        derivatives = {"euclidean_gradient": gradient, "euclidean_hessian": hessian}
        posed = pymanopt.Problem(manifold, wrap(cost), **derivatives)
        solver = getattr(pymanopt.optimizers, method)(min_gradient_norm=_TOLERANCE, verbosity=0)
        run = functools.partial(solver.run, posed)
        return Call(lambda: np.array([run(initial_point=x).point for x in starts]), eager="cpu")

    def inputs() -> list[np.ndarray]:
        return [np.linalg.qr(haar(shape, 0).astype(np.float64)).Q]

    def error(_: Any, results: Any) -> float:
        return max(float(abs(cost(x) - optimum)) for x in results[0])

    peers = {"pymanopt CG": "ConjugateGradient", "pymanopt trust region": "TrustRegions"}
    calls = {OURS: compiled(ours)} | {x: functools.partial(peer, peers[x]) for x in peers}
    return Case("solves", f"minimize {name} {method}", shape, inputs, calls, error, allowed=1e-6)


def fisher(suite: str) -> Case:
    """Rotations around the identity."""
    calls = {OURS: lambda f: Call(lambda key, f: oj.so3.fisher(key, f, (_COUNT,)), [KEY, f])}
    f = _CONCENTRATION * np.eye(3, dtype="float32")
    return Case(suite, "fisher", (_COUNT, 3, 3), lambda: [f], calls, orthogonality_error)


def cases() -> list[Case]:
    """One start and 64, by each of our methods."""
    kinds = [(method, count) for method in ("lbfgs", "trust_region") for count in (1, 64)]
    return [_solve(name, *kind) for name in _PROBLEMS for kind in kinds]
