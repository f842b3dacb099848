"""Sampling, the two maps and the polar factor: on large batches, and on the shapes of programs."""

import functools
import importlib
from typing import Any

import numpy as np
import scipy.linalg
import scipy.stats

from benchmarks.case import Case, Shape, each, gaussian, haar, orthogonality_error
from benchmarks.cases.forms import FORMS, Operation, gradient, looped, plain
from benchmarks.libraries import KEY, OURS, Call, calls_of, everywhere, jax, jnp, ours, torch

BATCHES = {3: 100_000, 4: 50_000, 8: 16_384, 16: 4096, 32: 1024, 64: 256, 256: 16, 1024: 1}
GRID = [(batch, n, n) for n, batch in BATCHES.items()]
WORKLOADS = ("muon", "adapter blocks", "loops", "tall frames", "steep", "other dtypes")
_QUINTIC = (3.4445, -4.7750, 2.0315)


def _normal(shape: Shape, dtype: str = "float32") -> np.ndarray:
    m = gaussian(shape).astype(dtype)
    return (m + 1j * gaussian(shape, 2)) / 2**0.5 if m.dtype.kind == "c" else m


def _skew(m: np.ndarray) -> np.ndarray:
    return m - m.conj().mT


def _unit_skew(shape: Shape, dtype: str = "float32") -> np.ndarray:
    return _skew(_normal(shape, dtype)) / (2 * shape[-1]) ** 0.5


def _near(shape: Shape) -> np.ndarray:
    x = haar(shape)
    return x + 0.01 * x @ _unit_skew(shape)


def _cayley(xp: Any, a: Any) -> Any:
    identity = xp.eye(a.shape[-1], dtype=a.dtype, device=a.device if xp is torch else None)
    return xp.linalg.solve(identity - a / 2, identity + a / 2)


def polar_by_svd(xp: Any, m: Any) -> Any:
    """The polar factor, as a user of this library would write it."""
    u, _, vh = xp.linalg.svd(m, full_matrices=False)
    return u @ vh


def _qdwh(m: Any) -> Any:
    return jnp.vectorize(lambda x: jax.scipy.linalg.polar(x)[0], signature="(n,k)->(n,k)")(m)


_EXPONENTIALS = {"jax": lambda a: jax.scipy.linalg.expm(a), "torch": lambda a: torch.matrix_exp(a)}
_SKEW = functools.partial(Operation, matrices=_unit_skew, tangent=_skew)
EXPM = _SKEW("expm", {OURS: ours("expm"), **_EXPONENTIALS}, exact=scipy.linalg.expm)
CAYLEY = _SKEW("cayley", everywhere("cayley", _cayley), exact=functools.partial(_cayley, np))
_POLARS = everywhere("nearest_orthogonal", polar_by_svd) | {"jax qdwh": _qdwh}
POLAR = Operation("polar", _POLARS, _normal, functools.partial(polar_by_svd, np))
NEAR = POLAR._replace(name="polar near", matrices=_near)
MAPS = (EXPM, CAYLEY, POLAR, NEAR)


def in_dtype(operation: Operation, dtype: str) -> Operation:
    """The operation on matrices of this dtype."""
    matrices = functools.partial(operation.matrices, dtype=dtype)
    return operation._replace(name=f"{operation.name} {dtype}", matrices=matrices)


def sampling(suite: str, shape: Shape, dtype: str = "float32") -> Case:
    """Haar samples. The input only carries the shape and the dtype."""
    batch, (n, k) = shape[:-2], shape[-2:]

    def in_pytorch(like: Any) -> Any:
        q, r = torch.linalg.qr(torch.randn_like(like))
        return q * r.diagonal(dim1=-2, dim2=-1).sgn()[..., None, :]

    group = scipy.stats.unitary_group if "complex" in dtype else scipy.stats.ortho_group
    calls = {
        OURS: lambda _: Call(lambda key: ours("haar")(key, shape, dtype), [KEY]),
        "jax": lambda _: Call(lambda key: jax.random.orthogonal(key, n, batch, dtype, m=k), [KEY]),
        **calls_of({"torch": in_pytorch, "scipy": lambda like: group.rvs(n, size=len(like))}),
    }
    name = "haar" if dtype == "float32" else f"haar {dtype}"
    case = Case(suite, name, shape, lambda: [np.zeros(shape, dtype)], calls, orthogonality_error)
    return case if n == k else case.without("scipy")


def _optax_quintics(m: Any) -> Any:
    """The five steps inside Optax's Muon, without its momentum."""
    muon = importlib.import_module("optax.contrib._muon")
    axes = muon.MuonDimensionNumbers(-2, -1)
    return muon.orthogonalize_via_newton_schulz(m, jnp.array(_QUINTIC), dimension_numbers=axes)


def _torch_quintics(m: Any) -> Any:
    """The five steps of `torch.optim.Muon`, but in the input's dtype and with JAX's TF32."""
    if m.shape[-2] > m.shape[-1]:
        return _torch_quintics(m.mT).mT
    (a, b, c), x = _QUINTIC, m / torch.linalg.matrix_norm(m, keepdim=True)
    torch.backends.cuda.matmul.allow_tf32 = True
    for _ in range(5):
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    torch.backends.cuda.matmul.allow_tf32 = False
    return x


def quintic_error(m: np.ndarray, found: np.ndarray) -> np.ndarray:
    """How far from 1 those singular values end that start at 1e-3 of the norm or above."""
    before, after = np.linalg.svdvals(m), np.linalg.svdvals(found)
    return after[before >= 1e-3 * np.linalg.norm(before)] - 1


def quintics(suite: str, shape: Shape) -> Case:
    """`approximate_polar`, at the default precision that Muon's users get."""
    calls = calls_of({"torch": _torch_quintics})
    calls[OURS] = lambda *m: Call(ours("approximate_polar"), m, precision=None)
    calls["jax"] = lambda *m: Call(_optax_quintics, m, precision=None)
    error = each(quintic_error)
    return Case(suite, "approximate_polar", shape, lambda: [_normal(shape)], calls, error, 0.2)


def grid(suite: str, shapes: list[Shape]) -> list[Case]:
    """The nine kernels at each shape."""
    found = [sampling(suite, shape) for shape in shapes]
    return found + [form(suite, x, shape) for x in MAPS for form in FORMS for shape in shapes]


def off_grid() -> list[Case]:
    """Sizes that are no powers of two, and norms at which `cayley` must pivot."""
    shapes = [(2**20 // n**2, n, n) for n in (5, 6, 12, 24, 100)]
    found = [sampling("off-grid", shape) for shape in shapes]
    huge = CAYLEY._replace(name="cayley huge", matrices=lambda shape: 30 * _skew(_normal(shape)))
    found += [plain("large norms", huge, x) for x in [(576, 32, 32), GRID[-2]]]
    return found + [plain("off-grid", x, shape) for x in MAPS for shape in shapes]


def workloads() -> list[Case]:
    """Muon's weights, adapter blocks, loops, tall frames, large norms and other dtypes."""
    weights = [(2, 768, 3072), (2, 768, 768), (1, 2304, 768), (32, 128, 512), (1, 8192, 256)]
    found = [quintics("muon", shape) for shape in weights]
    shape: Shape
    for shape in [(24, 32, 32), (96, 8, 8), (12, 64, 64)]:
        pairs = [(plain, CAYLEY), (gradient, CAYLEY), (gradient, EXPM)]
        found += [form("adapter blocks", operation, shape) for form, operation in pairs]
    found += [looped("loops", x, n) for x in (EXPM, CAYLEY, POLAR) for n in (4, 10, 32, 128)]
    for shape in [(1, 4096, 64), (1, 768, 384), (256, 100, 10)]:
        found += [sampling("tall frames", shape), *(f("tall frames", POLAR, shape) for f in FORMS)]
    expm, cayley = (
        x._replace(name=f"{x.name} steep", matrices=lambda shape: _skew(_normal(shape)))
        for x in (EXPM, CAYLEY)
    )
    for shape in [(576, 32, 32), (1, 256, 256)]:
        found += [plain("steep", expm, shape), *(f("steep", cayley, shape) for f in FORMS)]
    real = [("float64", (512, 20, 20)), ("float64", (1, 300, 300))]
    for dtype, shape in [*real, ("complex64", (4096, 4, 4)), ("complex128", (16, 64, 64))]:
        cases = [plain("other dtypes", in_dtype(x, dtype), shape) for x in (EXPM, CAYLEY, POLAR)]
        cases.append(sampling("other dtypes", shape, dtype))
        found += [x if dtype == "complex64" else x.but(allowed=1e-11) for x in cases]
    return found
