"""orthojax against itself without each second path."""

import functools
from typing import Any

import numpy as np

from benchmarks.case import Case, Shape, gaussian, haar
from benchmarks.cases.factorizations import EIGH, QR, SVD
from benchmarks.cases.forms import Operation, gradient, looped, plain
from benchmarks.cases.iterations import fisher
from benchmarks.cases.kernels import CAYLEY, EXPM, GRID, NEAR, POLAR, in_dtype, quintics, sampling
from benchmarks.libraries import OURS, everywhere

WITHOUT = "without the path"
_NEVER = 10**9


def patched(case: Case, constant: str, value: Any) -> Any:
    """Our call in this case, with another value for a constant of the package."""
    return lambda *inputs: case.calls[OURS](*inputs)._replace(patch=(constant, value))


def _never(*_: Any, **__: Any) -> bool:
    return False


def _graded(shape: Shape) -> np.ndarray:
    return haar(shape, 0) * np.geomspace(1, 1e-6, shape[-1], dtype="f") @ haar(shape, 1)


def _mixed(shape: Shape) -> np.ndarray:
    """Gaussian matrices, of which one in a hundred has a column of nearly zeros."""
    m = gaussian(shape)
    m[50::100, :, -1] *= 1e-7
    return m


_MIXED = POLAR._replace(name="polar, 1% nearly singular", matrices=_mixed)
_GRADED = POLAR._replace(name="polar graded", matrices=_graded)
_ERRORS = everywhere("orthogonality_error", lambda xp, q: abs(q.mT @ q - xp.eye(3)).max((-2, -1)))
_ERROR = Operation("orthogonality_error", _ERRORS, haar, lambda q: abs(q.T @ q - np.eye(3)).max())
_COMPLEX = in_dtype(POLAR, "complex128")


def _path(name: str, case: Case, constant: str, off: Any, at: str = "_backend.thresholds") -> Case:
    """A case that takes the path, and the value of the threshold that turns it off."""
    calls = {**case.against("jax").calls, WITHOUT: patched(case, f"orthojax.{at}.{constant}", off)}
    return case.but(name=f"{name}: {case.name}", calls=calls)


def cases() -> list[Case]:
    """Each second path, on the kind of input where it gains most."""
    forms = plain, gradient, looped, sampling
    once, slope, loop, draw = (functools.partial(form, "paths") for form in forms)
    many, large, blocks = (100_000, 3, 3), (1, 512, 512), (24, 32, 32)
    lyapunov = "_polar.lyapunov"
    return [
        _path("Formula", once(POLAR, many), "CLOSED_FORM", 0),
        _path("Formula", slope(POLAR, many), "CLOSED_FORM", 0),
        _path("Quaternions", draw((50_000, 4, 4)), "BY_QUATERNIONS", 0),
        _path("Quaternions", loop(CAYLEY, 4), "BY_QUATERNIONS", 0),
        _path("Quaternions", loop(EXPM, 4), "BY_QUATERNIONS", 0),
        _path("The SVD", once(_GRADED, GRID[-2]).but(allowed=0.1), "POLAR_BY_LAPACK", _NEVER),
        _path("The SVD", once(_COMPLEX, (16, 64, 64)), "may_take_svd", _never),
        _path("The SVD, and its basis", slope(POLAR, GRID[-2]), "POLAR_BY_LAPACK", _NEVER),
        _path("Gathering the worst", once(_MIXED, GRID[4]), "GATHERED_MATRICES", _NEVER),
        _path("Gathering the worst", slope(_MIXED, GRID[2]), "can_gather", _never, lyapunov),
        _path("One polish", once(NEAR, many), "GATHERED_MATRICES", _NEVER),
        _path("Gram steps", once(POLAR, (1, 4096, 64)), "GRAM_STEPS", _NEVER),
        _path("Gram steps", quintics("paths", (1, 8192, 256)), "GRAM_QUINTICS", _NEVER),
        _path("Series", slope(NEAR, large), "_NEAR", -1.0, lyapunov),
        _path("Smith's iteration", slope(POLAR, (16_384, 8, 8)), "FEW_MATRICES", _NEVER),
        _path("Jacobi on entries", once(EIGH, (200, 3, 3)), "JACOBI", 0),
        _path("Jacobi on entries", once(SVD, (200, 3, 3)), "JACOBI", 0),
        _path("Jacobi on whole arrays", once(EIGH, (16_384, 8, 8)), "BATCH_JACOBI", 0),
        _path("Jacobi on whole arrays", once(SVD, (16_384, 8, 8)), "BATCH_JACOBI", 0),
        _path("Our reflections", once(QR, (16_384, 8, 8)), "HOUSEHOLDER_QR", 0),
        _path("Long reflections at once", draw((1, 65_536, 16)), "TALL_STAIRCASE", _NEVER),
        _path("LAPACK's reflections", draw((16, 64, 64), "complex128"), "COMPLEX_REFLECTIONS", 0),
        _path("Single pivots", once(CAYLEY, (96, 8, 8)), "SINGLE_PIVOTS", 0),
        _path("Variants for few matrices", loop(CAYLEY, 10), "FEW_MATRICES", 0),
        _path("Sums of outer products", once(CAYLEY, blocks), "UNROLLED_TERMS", 0),
        _path("Sums of outer products", loop(POLAR, 10), "SMALL_SIDE", 0),
        _path("Sums of slices", once(_ERROR, many), "UNROLLED_REDUCTION", 0),
        _path(
            "Complex products by real ones",
            once(_COMPLEX, (16, 128, 64)),
            "SPLIT_COMPLEX",
            _NEVER,
        ),
        _path("Gathering rejected draws", fisher("paths"), "GATHERED_DRAWS", _NEVER),
    ]
