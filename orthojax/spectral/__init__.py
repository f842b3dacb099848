"""Functions of a matrix through its eigenvalues or its singular values.

The first and second derivatives of these functions are correct wherever the result is smooth, also
where values tie or nearly tie. Those of the same formulas written with `eigh` or `svd` are NaN or
inaccurate there. A third derivative raises `NotImplementedError`.

As in `eigh`, `h` stands for its Hermitian part V·Λ·Vᴴ. `m` is any matrix U·S·Vᴴ.
"""

from orthojax.spectral._functions import (
    log,
    map_eigenvalues,
    map_singular_values,
    of_eigenvalues,
    of_singular_values,
    power,
    projector,
    truncate,
)

__all__ = [
    "log",
    "map_eigenvalues",
    "map_singular_values",
    "of_eigenvalues",
    "of_singular_values",
    "power",
    "projector",
    "truncate",
]
