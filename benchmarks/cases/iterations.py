"""Loops that run until they are done: `minimize` on three problems, and the rejection samplers."""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.special
import scipy.stats

from benchmarks.case import Case, gaussian, haar, orthogonality_error, widened
from benchmarks.libraries import KEY, OURS, Call, Function, Library, calls_of, compiled, jax, oj

pymanopt = Library("pymanopt")
_TOLERANCE, _CONCENTRATION, _COUNT = 1e-6, 10, 100_000
_A = np.arange(1.0, 101)[:, None]
_AN = _A * np.arange(5.0, 0, -1)
_L = 2 * np.eye(100) - np.eye(100, k=1) - np.eye(100, k=-1)
_INVERSE = np.linalg.inv(_L)


class Problem(NamedTuple):
    """A cost of NumPy's or JAX's arrays, with its derivatives by hand."""

    shape: tuple[int, int]
    optimum: float
    cost: Function
    gradient: Function
    hessian: Function  # times a direction
    manifold: str = "Grassmann"  # pymanopt's, which is this if the cost depends only on the span


def _orbitals(x: Any) -> Any:
    density = (x * x).sum(1)
    return (x * (_L @ x)).sum() / 2 + density @ (_INVERSE @ density) / 4


def _orbitals_gradient(x: np.ndarray) -> np.ndarray:
    return _L @ x + (_INVERSE @ (x * x).sum(1))[:, None] * x


def _orbitals_hessian(x: np.ndarray, v: np.ndarray) -> np.ndarray:
    potential, change = _INVERSE @ (x * x).sum(1), _INVERSE @ (2 * x * v).sum(1)
    return _L @ v + potential[:, None] * v + change[:, None] * x


def _trace(w: np.ndarray) -> tuple[Function, Function, Function]:
    return lambda x: (w * x * x).sum(), lambda x: 2 * w * x, lambda x, v: 2 * w * v


PROBLEMS = {
    "trace": Problem((100, 5), 15.0, *_trace(_A)),
    "brockett": Problem((100, 5), 35.0, *_trace(_AN), "Stiefel"),
    # This optimum is the least value that any solver has found.
    "orbitals": Problem((100, 10), 35.70857078, _orbitals, _orbitals_gradient, _orbitals_hessian),
}


def _solve(name: str, problem: Problem, method: str, count: int) -> Case:
    def ours(starts: Any) -> Any:
        def one(x: Any) -> Any:
            return oj.minimize(problem.cost, x, method=method, tol=_TOLERANCE).x

        return jax.vmap(one)(starts) if count > 1 else one(starts[0])[None]

    def peer(method: str, starts: np.ndarray) -> Call:
        """pymanopt solves one start after another."""
        manifold = getattr(pymanopt.manifolds, problem.manifold)(*problem.shape)
        cost, gradient, hessian = map(pymanopt.function.numpy(manifold), problem[2:5])
        derivatives = {"euclidean_gradient": gradient, "euclidean_hessian": hessian}
        posed = pymanopt.Problem(manifold, cost, **derivatives)
        solver = getattr(pymanopt.optimizers, method)(min_gradient_norm=_TOLERANCE, verbosity=0)
        run = functools.partial(solver.run, posed)
        return Call(lambda: np.array([run(initial_point=x).point for x in starts]), eager="cpu")

    def inputs() -> list[np.ndarray]:
        return [np.linalg.qr(haar(shape, 0).astype(np.float64)).Q]

    def error(_: Any, results: Any) -> float:
        return max(float(abs(problem.cost(x) - problem.optimum)) for x in results[0])

    peers = {"pymanopt CG": "ConjugateGradient", "pymanopt trust region": "TrustRegions"}
    calls = {OURS: compiled(ours)} | {x: functools.partial(peer, peers[x]) for x in peers}
    shape = (count, *problem.shape)
    return Case("solves", f"minimize {name} {method}", shape, inputs, calls, error, allowed=1e-6)


def fisher(suite: str) -> Case:
    """Rotations around the identity."""
    calls = {OURS: lambda f: Call(lambda key, f: oj.so3.fisher(key, f, (_COUNT,)), [KEY, f])}
    f = _CONCENTRATION * np.eye(3, dtype="float32")
    return Case(suite, "fisher", (_COUNT, 3, 3), lambda: [f], calls, orthogonality_error)


def _von_mises_fisher(n: int) -> Case:
    def inputs() -> list[np.ndarray]:
        f = gaussian((n, 1))
        return [_CONCENTRATION * f / np.linalg.norm(f)]

    def ours(f: np.ndarray) -> Call:
        return Call(lambda key, f: oj.stiefel.von_mises_fisher(key, f, (_COUNT,)), [KEY, f])

    def in_scipy(f: np.ndarray) -> np.ndarray:
        mode, random = widened(f[:, 0]), np.random.default_rng(0)
        draw = scipy.stats.vonmises_fisher.rvs
        return draw(mode / np.linalg.norm(mode), _CONCENTRATION, _COUNT, random)[..., None]

    def error(inputs: Any, results: Any) -> float:
        """That of the mean cosine, which is about 1e-3 by chance."""
        above, below = scipy.special.ive(n / 2 - np.arange(2), _CONCENTRATION)
        return float(abs((inputs[0] * results[0]).sum(1).mean() / _CONCENTRATION - above / below))

    calls = {OURS: ours, **calls_of({"scipy": in_scipy})}
    return Case("samplers", "von_mises_fisher", (_COUNT, n, 1), inputs, calls, error, 1e-2)


def cases() -> list[Case]:
    """One start and 64, by each of our methods. Then unit vectors, all from one parameter."""
    kinds = [(method, count) for method in ("lbfgs", "trust_region") for count in (1, 64)]
    solves = [_solve(name, problem, *kind) for name, problem in PROBLEMS.items() for kind in kinds]
    return [*solves, *map(_von_mises_fisher, (3, 10, 100))]
