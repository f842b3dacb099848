"""Factorizations, matrix functions, Procrustes, the logarithm and conversions of rotations."""

import functools
import itertools
from typing import Any

import numpy as np
import scipy.linalg
from scipy.spatial.transform import Rotation

from benchmarks.case import Case, Shape, each, gaussian, haar
from benchmarks.cases.forms import FORMS, Operation, direct, looped, plain
from benchmarks.cases.kernels import BATCHES, GRID, polar_by_svd
from benchmarks.libraries import OURS, Function, Library, calls_of, everywhere, jax, jnp, oj, ours

roma, jax_rotations = map(Library, ("roma", "jax.scipy.spatial.transform"))
_MANY = (BATCHES[3], 3, 3)


def _definite(shape: Shape) -> np.ndarray:
    return np.eye(shape[-1], dtype="float32") + gaussian(shape) @ gaussian(shape).mT / shape[-1]


def _rotations(shape: Shape) -> np.ndarray:
    q = haar(shape)
    q[..., 0] *= np.sign(np.linalg.det(q))[..., None]
    return q


def backward_error(m: np.ndarray, rebuilt: np.ndarray, *frames: np.ndarray) -> np.ndarray:
    """How far the product of some factors is from m, and each frame from orthogonal."""
    errors = [abs(x.conj().T @ x - np.eye(x.shape[1])).max() for x in frames]
    return np.array([abs(rebuilt - m).max() / (abs(m).max() or 1), *errors])


def _thin_svd(xp: Any, m: Any) -> Any:
    return xp.linalg.svd(m, full_matrices=False)


QR = Operation(
    "qr",
    everywhere("qr", lambda xp, m: xp.linalg.qr(m)),
    residual=lambda m, q, r: backward_error(m, q @ np.triu(r), q),
)
EIGH = Operation(
    "eigh",
    everywhere("eigh", lambda xp, h: xp.linalg.eigh(h)),
    lambda shape: gaussian(shape) + gaussian(shape).mT,
    residual=lambda h, values, v: backward_error(h, (v * values) @ v.T, v),
)
SVD = Operation(
    "svd",
    everywhere("svd", _thin_svd),
    residual=lambda m, u, s, vh: backward_error(m, (u * s) @ vh, u, vh.T),
)
FACTORIZATIONS = (QR, EIGH, SVD)


def _positive_q(xp: Any, qr: Function, m: Any) -> Any:
    q, r = qr(m)
    return q * xp.sign(xp.diagonal(r, 0, -2, -1))[..., None, :]


def _inverse_root(xp: Any, eigh: Function, h: Any) -> Any:
    values, vectors = eigh((h + h.mT) / 2)
    return (vectors * values[..., None, :] ** -0.5) @ vectors.mT


def _tanh(xp: Any, svd: Function, m: Any) -> Any:
    u, s, vh = svd(m)
    return (u * xp.tanh(s)[..., None, :]) @ vh


def _written_on(name: str, formula: Function, on: Operation, exact: Function) -> Operation:
    """A formula on a factorization, whose result does not depend on the signs of the factors."""
    functions = {x: functools.partial(formula, jnp, on.functions[x]) for x in (OURS, "jax")}
    matrices = _definite if on is EIGH else lambda shape: gaussian(shape) / shape[-1] ** 0.5
    return Operation(name, functions, matrices, functools.partial(formula, np, exact))


Q_OF_QR = _written_on("q of qr", _positive_q, QR, np.linalg.qr)
POWER_BY_EIGH = _written_on("power by eigh", _inverse_root, EIGH, np.linalg.eigh)
TANH_BY_SVD = _written_on("tanh by svd", _tanh, SVD, functools.partial(_thin_svd, np))
POWER = POWER_BY_EIGH.by("power", lambda h: oj.spectral.power(h, -0.5))
TANH = TANH_BY_SVD.by("map_singular_values", lambda m: oj.spectral.map_singular_values(jnp.tanh, m))
PINV = Operation("pinv", everywhere("pinv", lambda xp, a: xp.linalg.pinv(a)), exact=np.linalg.pinv)


def _ogden(xp: Any, s: Any) -> Any:
    return sum(mu / p * (xp.sum(s**p, -1) - 3) for mu, p in [(0.63, 1.3), (0.0012, 5), (-0.01, -2)])


def ogden_product(suite: str, shape: Shape) -> Case:
    """The Hessian of Ogden's energy times a direction, for deformations by a tenth."""

    def product(energy: Function, f: Any, direction: Any) -> Any:
        return jax.jvp(jax.grad(lambda f: energy(f).sum()), (f,), (direction,))[1]

    def error(f: np.ndarray, d: np.ndarray, found: np.ndarray) -> Any:
        a, b, c = (_ogden(np, np.linalg.svdvals(f + t * d)) for t in (-1e-4, 0, 1e-4))
        return np.sum(found * d) - (a - 2 * b + c) / 1e-8

    def inputs() -> list[np.ndarray]:
        return [np.eye(3, dtype="f") + gaussian(shape) / 10, gaussian(shape, 1)]

    energies = {
        OURS: lambda f: oj.spectral.of_singular_values(functools.partial(_ogden, jnp), f),
        "jax": lambda f: _ogden(jnp, jnp.linalg.svdvals(f)),
    }
    calls = calls_of({name: functools.partial(product, x) for name, x in energies.items()})
    return Case(suite, "Ogden Hessian product", shape, inputs, calls, each(error))


def least_squares(suite: str, shape: Shape) -> Case:
    """With two right-hand sides."""
    calls = calls_of({OURS: ours("lstsq"), "jax": lambda *xs: jax.vmap(jnp.linalg.lstsq)(*xs)[0]})
    error, sides = each(lambda a, b, x: x - np.linalg.lstsq(a, b)[0]), (*shape[:2], 2)
    return Case(suite, "lstsq", shape, lambda: [gaussian(shape), gaussian(sides, 1)], calls, error)


def _nearest_rotation(xp: Any, m: Any) -> Any:
    u, _, vh = xp.linalg.svd(m)
    signs = xp.linalg.det(u @ vh)[..., None, None]
    return xp.concatenate([u[..., :-1], signs * u[..., -1:]], -1) @ vh


def point_sets(suite: str, shape: Shape) -> Case:
    """Noisy rotated copies of sets of points."""

    def inputs() -> list[np.ndarray]:
        a, turn = gaussian(shape), _rotations((*shape[:-2], shape[-1], shape[-1]))
        return [a, a @ turn + gaussian(shape, 1) / 10]

    functions = {
        OURS: lambda a, b: oj.procrustes(a, b, special=True),
        "jax": lambda a, b: _nearest_rotation(jnp, a.mT @ b),
        "roma": lambda a, b: roma.special_procrustes(a.mT @ b),
    }
    error = each(lambda a, b, q: q - _nearest_rotation(np, a.T @ b))
    return Case(suite, "procrustes", shape, inputs, calls_of(functions), error)


def _embeddings(shape: Shape) -> Case:
    def inputs() -> list[np.ndarray]:
        axes = (1, shape[-1], shape[-1])
        a = gaussian(shape) / np.arange(1, 1 + shape[-1], dtype=np.float32) ** 0.75 @ haar(axes, 1)
        return [a, a @ haar(axes)]

    functions = {OURS: ours("procrustes"), "jax": lambda a, b: polar_by_svd(jnp, a.mT @ b)}
    error = each(lambda a, b, q: q - polar_by_svd(np, a.T @ b))
    return Case("embeddings", "procrustes", shape, inputs, calls_of(functions), error)


def conversion(suite: str, source: str, target: str) -> Case:
    """From one form of a rotation to another."""
    name = f"{source}_to_{target}"

    def by_methods(kind: Any, x: Any) -> Any:
        return getattr(getattr(kind, f"from_{source}")(x), f"as_{target}")()

    def angle(x: np.ndarray, found: np.ndarray) -> Any:
        given, result = (getattr(Rotation, f"from_{form}") for form in (source, target))
        return np.array((given(x).inv() * result(found)).magnitude())

    def matrices(shape: Shape) -> np.ndarray:
        return getattr(Rotation.from_matrix(_rotations(shape)), f"as_{source}")().astype("float32")

    in_roma = {"rotvec": "rotvec", "quat": "unitquat", "matrix": "rotmat"}
    functions = {
        OURS: lambda x: getattr(oj.so3, name)(x),
        "jax": lambda x: by_methods(jax_rotations.Rotation, x),
        "roma": lambda x: getattr(roma, f"{in_roma[source]}_to_{in_roma[target]}")(x),
    }
    return plain(suite, Operation(name, functions, matrices, residual=angle), _MANY)


_LOGMS = {OURS: ours("logm"), "scipy": lambda q: scipy.linalg.logm(q).real}
_LOGM = Operation("logm", _LOGMS, _rotations, residual=lambda q, a: scipy.linalg.expm(a) - q)


def cases() -> list[Case]:
    """PyTorch is a peer of the factorizations only where we have methods of our own."""
    found = []
    for operation in FACTORIZATIONS:
        found += [plain("small factorizations", operation, shape) for shape in GRID[:2]]
        for suite, shapes in [("medium", [(40_000, 5, 5), *GRID[2:4]]), ("large", GRID[4:])]:
            found += [plain(f"{suite} factorizations", operation, x).against("jax") for x in shapes]
        found += [looped("single", operation, n) for n in (3, 6, 20)]
        found += [direct("calls", operation, 8, from_numpy=x) for x in (False, True)]
    for operation, form in itertools.product((POWER, TANH), FORMS):
        found.append(form("small spectral", operation, _MANY))
        found += [form("large spectral", operation, x) for x in [(64, 64, 64), (1, 512, 512)]]
    found.append(ogden_product("energies", _MANY))
    pairs = itertools.permutations(("rotvec", "quat", "matrix"), 2)
    found += [conversion("so3", source, target) for source, target in pairs]
    found += [plain("logm", _LOGM, (BATCHES[n], n, n)) for n in (16, 64)]
    return [*found, point_sets("procrustes", (BATCHES[3], 8, 3)), _embeddings((1, 5000, 384))]
