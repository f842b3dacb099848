"""Multiplication by large orthogonal matrices that are never formed.

Each function multiplies the vectors along `axis` of `x` by a matrix Q. The other axes of `x` are
batch axes. Q is orthogonal if its factors or blocks are. The factors and blocks cannot have batch
axes, so use `vmap` for a batch of operators.
"""

from orthojax.structured._butterfly import butterfly
from orthojax.structured._haar import haar
from orthojax.structured._kronecker import hadamard, kronecker

__all__ = ["butterfly", "haar", "hadamard", "kronecker"]
