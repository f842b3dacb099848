"""All the timed cases, and their order on a device that is at hand for only a few minutes."""

import itertools
import math
import random
from collections.abc import Sequence

import numpy as np

from benchmarks.case import Case, Shape, gaussian, haar, orthogonality_error
from benchmarks.cases import (
    factorizations,
    iterations,
    kernels,
    models,
    operators,
    optimizers,
    partial,
)
from benchmarks.cases import variants as without_paths
from benchmarks.cases.forms import FORMS, gradient, plain
from benchmarks.cases.kernels import CAYLEY, EXPM, POLAR, WORKLOADS
from benchmarks.libraries import OURS, compiled, ours

_COPIES = 16


def _hard(shape: Shape) -> np.ndarray:
    """Symmetric matrices that are zero, of rank one, tied, graded and nearly diagonal, in turn."""
    n = shape[-1]
    spectra = [np.zeros(n), np.eye(n)[0], 1 + np.arange(n) // (n // 2), np.geomspace(1, 1e-8, n)]
    q, values = haar(shape, 0), np.resize([*spectra, np.ones(n)], (shape[0], 1, n))
    m = (q * values) @ q.mT
    m[4::5] = np.diag(np.linspace(1, 2, n)) + 1e-7 * gaussian(shape, 1)[4::5]
    return ((m + m.mT) / 2).astype(np.float32)


def _polar_residual(m: np.ndarray, q: np.ndarray) -> np.ndarray:
    """The factor is not unique at low rank, but QᵀM is always symmetric and semidefinite."""
    values, vectors = np.linalg.eigh(q.T @ m)
    return factorizations.backward_error(m, q @ (vectors * abs(values)) @ vectors.T, q)


def _accuracy() -> list[Case]:
    """Each main function against float64, on hard input and with its gradient. JAX is beside us."""
    shapes, f = [(1024, 8, 8), (2, 256, 256)], factorizations
    smooth = (POLAR, EXPM, CAYLEY, f.Q_OF_QR, f.POWER_BY_EIGH, f.TANH_BY_SVD, f.POWER, f.TANH)
    found = [form("accuracy", x, shape) for x in smooth for shape in shapes for form in FORMS]
    found += [kernels.sampling("accuracy", shape) for shape in shapes]
    for x in (POLAR._replace(exact=None, residual=_polar_residual), *f.FACTORIZATIONS):
        hard = x._replace(name=f"{x.name} of hard matrices", matrices=_hard)
        found += [plain("accuracy", hard, (10, n, n)).but(allowed=1e-4) for n in (8, 64)]
    return [case.against("jax") for case in found]


def _experiments() -> list[Case]:
    """Variants of ours that only a timing on a GPU can judge. Each is the only peer."""
    batches, large = [(16_384, 8, 8), (16, 256, 256)], [(16, 512, 512), (1, 2048, 2048)]
    precision, suite = ("orthojax._dense.products.PRECISION", "TF32_TF32_F32_X3"), "experiments"
    loops = [plain(suite, x, shape) for x in (POLAR, EXPM) for shape in batches]
    loops += [gradient(suite, POLAR, shape) for shape in batches]
    found = [(case, "loops in graphs", case.calls[OURS]) for case in loops]
    for case in (plain(suite, x, shape) for x in (POLAR, EXPM) for shape in large):
        found.append((case, "three TF32 products", without_paths.patched(case, *precision)))
    by_svd = compiled(ours("nearest_orthogonal", method="svd"))
    for shape in [(1, 8, 8), (1, 32, 32), (16, 32, 32)]:
        found.append((plain(suite, POLAR, shape), "the library's SVD", by_svd))
    return [x.but(name=f"{x.name}, {y}", calls={OURS: x.calls[OURS], y: f}) for x, y, f in found]


def _full_batch(case: Case) -> Case:
    """The case on copies of its batch. A sampler has no batch to copy."""
    shape, copies = (_COPIES * case.shape[0], *case.shape[1:]), (_COPIES, 1, 1)
    full = case.but(suite="full batches", shape=shape)
    return full.but(inputs=lambda: [np.tile(x, copies) for x in case.inputs()])


def _in_order(usual: Sequence[Case]) -> list[Case]:
    """Accuracy, the experiments, the grid and the workloads, and then the other usual cases."""
    grid = [x.without("scipy") for x in usual if x.suite == "kernels"]
    workloads = [x.without("scipy") for x in usual if x.suite in WORKLOADS]
    # Loops have no batch, and the largest weights are large enough as they are.
    small = [x for x in grid + workloads if x.suite != "loops" and math.prod(x.shape) <= 2**21]
    full = [_full_batch(x) for x in small if x.error is not orthogonality_error]
    # PyTorch would take minutes to draw such batches.
    for batch, n, k in kernels.GRID:
        full.append(kernels.sampling("full batches", (_COPIES * batch, n, k)).against("jax"))
    # In a fixed random order, any first few are a sample of them all.
    for group in (grid, workloads, full):
        random.Random(0).shuffle(group)
    mixed = [x for row in itertools.zip_longest(grid, workloads, full) for x in row if x]
    rest = [x for x in usual if x.suite not in ("kernels", "paths", *WORKLOADS)]
    rest.sort(key=lambda x: x.suite not in ("muon update", "optimizers"))
    return [*_accuracy(), *_experiments(), *mixed, *rest]


# The manual publishes each of these suites.
USUAL = [*kernels.grid("kernels", [*kernels.GRID]), *kernels.off_grid(), *kernels.workloads()]
for topic in (optimizers, models, factorizations, operators, iterations, partial, without_paths):
    USUAL += topic.cases()
ON_A_DEVICE = _in_order(USUAL)
BY_KEY = {case.key: case for case in [*ON_A_DEVICE, *USUAL]}
