"""A few eigenpairs or singular triplets, beside the dense routines and other iterative solvers."""

import functools
from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import eigsh

from benchmarks.case import Case, Shape, gaussian, haar, widened
from benchmarks.libraries import OURS, Call, Function, Library, compiled, jax, jnp, oj

linalg = Library("jax.experimental.sparse.linalg")
_SIDE, _MODES = 64, 6
_LINE = np.eye(_SIDE), 2 * np.eye(_SIDE) - np.eye(_SIDE, k=1) - np.eye(_SIDE, k=-1)


def _cases(
    name: str, shape: Shape, matrix: Function, ours: Function, peers: Any, exact: Function
) -> list[Case]:
    """`ours` returns the values and the vectors. The gradient's peer is our own forward call."""

    def error(inputs: Any, results: Any) -> float:
        values = exact(widened(inputs[0]))
        return float(abs(np.sort(results[0]) - np.sort(values)).max() / abs(values).max())

    def both(x: Any) -> Any:
        (values, vectors), pull = jax.vjp(ours, x)
        return values, pull((values, gaussian(vectors.shape, 1).astype(vectors.dtype)))

    plain = Case(
        "partial", name, shape, lambda: [matrix()], {OURS: compiled(ours), **peers}, error, 1e-5
    )
    calls = {OURS: compiled(both), "forward": compiled(ours)}
    return [plain, plain.but(suite="partial gradients", name=f"{name} gradient", calls=calls)]


def _weight(k: int = 16, shape: Shape = (768, 3072)) -> list[Case]:
    def matrix() -> np.ndarray:
        values = np.arange(1, shape[0] + 1, dtype="f") ** -0.4
        return haar((shape[0],) * 2, 0) * values @ haar(shape[::-1], 1).T

    def ours(m: Any) -> Any:
        return oj.partial_svd(m, k)[1::-1]

    def dense(m: Any) -> Any:
        u, s, _ = jnp.linalg.svd(m, full_matrices=False)
        return s[:k], u[:, :k]

    def lobpcg(m: Any) -> Any:
        # Its test multiplies `tol` by 10n. This one gives residuals of 100 roundings.
        found = linalg.lobpcg_standard(
            lambda x: m @ (x.T @ m).T, gaussian((shape[0], k)), 1000, 10 * 2**-23 / shape[0]
        )
        return jnp.sqrt(found[0]), found[1]

    peers = {"jax": compiled(dense), "jax lobpcg": compiled(lobpcg)}
    return _cases(
        "partial_svd of a weight", shape, matrix, ours, peers, lambda m: np.linalg.svdvals(m)[:k]
    )


def _covariance(shape: Shape, k: int = 8) -> list[Case]:
    def matrix() -> np.ndarray:
        data = gaussian(shape) * np.arange(1, shape[-1] + 1, dtype="f") ** -0.5
        return data @ data.mT

    def dense(a: Any) -> Any:
        return [x[..., -k:] for x in jnp.linalg.eigh(a)]

    def exact(a: np.ndarray) -> np.ndarray:
        return np.linalg.eigvalsh(a)[..., -k:]

    ours = functools.partial(lambda k, a: oj.partial_eigh(a, k)[:2], k)
    return _cases(
        "partial_eigh of a covariance", shape, matrix, ours, {"jax": compiled(dense)}, exact
    )


def _along_both(matrices: tuple[np.ndarray, np.ndarray], x: Any) -> Any:
    return jnp.einsum("ia,jb,abc->ijc", *matrices, x.reshape(_SIDE, _SIDE, -1)).reshape(x.shape)


def _around(x: Any, centre: float, side: float, corner: float) -> Any:
    """A symmetric stencil on the grid, which is zero outside."""
    u, at = jnp.pad(x.reshape(_SIDE, _SIDE, -1), [(1, 1), (1, 1), (0, 0)]), range(3)
    weights = {(i, j): (centre, side, corner)[(i != 1) + (j != 1)] for i in at for j in at}
    parts = [w * u[i : i + _SIDE, j : j + _SIDE] for (i, j), w in weights.items() if w]
    return sum(parts[1:], parts[0]).reshape(x.shape)


def _membrane(elements: bool) -> list[Case]:
    """A membrane on random springs, by differences or by preconditioned bilinear elements."""
    identity, second = _LINE
    mass = identity - second / 6 if elements else identity
    values, sines = np.linalg.eigh(second)
    masses = np.diag(sines.T @ mass @ sines)
    spectrum = (np.outer(values, masses) + np.outer(masses, values)).reshape(-1, 1)
    stencil = (8 / 3, -1 / 3, -1 / 3) if elements else (4, -1, 0)
    options = {
        "b": lambda x: _around(x, 4 / 9, 1 / 9, 1 / 36),
        "precondition": lambda x: _along_both(
            (sines, sines), _along_both((sines.T, sines.T), x) / spectrum
        ),
    }

    def ours(springs: Any) -> Any:
        def a(x: Any) -> Any:
            return _around(x, *stencil) + springs * x

        return oj.partial_eigh(
            a, np.zeros((_SIDE**2, _MODES)), smallest=True, **options if elements else {}
        )[:2]

    def by_scipy(springs: np.ndarray) -> Call:
        """With shift and invert for the elements, and without for the differences."""
        a = (
            sparse.kron(second, mass, "csr")
            + sparse.kron(mass, second, "csr")
            + sparse.diags(springs[:, 0])
        )
        how = {"M": sparse.kron(mass, mass, "csr"), "sigma": 0} if elements else {"which": "SA"}
        return Call(lambda: eigsh(a, _MODES, **how), eager="cpu")

    def springs() -> np.ndarray:
        return np.random.default_rng(0).uniform(0, 0.01, (_SIDE**2, 1))

    name = "partial_eigh of finite elements" if elements else "partial_eigh of a Laplacian"
    shape, peers = (_SIDE**2, _SIDE**2), {"scipy": by_scipy}
    return _cases(name, shape, springs, ours, peers, lambda x: by_scipy(x).function()[0])


def cases() -> list[Case]:
    """Dense matrices in float32, and functions in float64."""
    dense = [*_weight(), *_covariance((2048, 2048)), *_covariance((64, 256, 256))[:1]]
    return [*dense, *_membrane(False), *_membrane(True)]
