"""The Clifford algebra of n-dimensional space, and the groups Pin(n) and Spin(n) in it.

A multivector is a real array of shape `(..., 2ⁿ)`, with n ≤ 10. Each entry is the coefficient of
one blade, which is a product of basis vectors in ascending order. The blade contains eᵢ if bit i of
the entry's index is set, and eᵢ² = +1. So for n=2 the blades are 1, e₀, e₁ and e₀e₁. This order is
a stored format.
"""

from orthojax.clifford._algebra import generators, multiply, reverse
from orthojax.clifford._cover import exp, from_matrix, from_vectors, log, to_matrix

__all__ = [
    "exp",
    "from_matrix",
    "from_vectors",
    "generators",
    "log",
    "multiply",
    "reverse",
    "to_matrix",
]
