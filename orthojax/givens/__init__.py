"""Givens rotations `G = [[c, s], [−s, c]]`, which rotate one pair of rows of a real matrix."""

from orthojax.givens._angles import decompose, product
from orthojax.givens._rotation import (
    Coefficients,
    Rotation,
    apply,
    coefficients,
    decode,
    encode,
    jacobi,
)

__all__ = [
    "Coefficients",
    "Rotation",
    "apply",
    "coefficients",
    "decode",
    "decompose",
    "encode",
    "jacobi",
    "product",
]
