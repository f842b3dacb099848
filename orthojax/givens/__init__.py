"""Givens rotations `G = [[c, s], [−s, c]]`, which turn one pair of rows. Real only."""

from orthojax.givens._angles import decompose, product
from orthojax.givens._rotation import apply, coefficients, decode, encode, jacobi

__all__ = ["apply", "coefficients", "decode", "decompose", "encode", "jacobi", "product"]
