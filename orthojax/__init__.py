"""Orthogonal matrices for JAX: batched, differentiable and fast."""

from orthojax._factor.polar import nearest_orthogonal, polar
from orthojax._group.cayley import cayley, inverse_cayley
from orthojax._group.exponential import expm
from orthojax._group.measure import is_orthogonal, orthogonality_error
from orthojax._group.sampling import haar
from orthojax._group.skew import hat, skew, vee

__all__ = [
    "cayley",
    "expm",
    "haar",
    "hat",
    "inverse_cayley",
    "is_orthogonal",
    "nearest_orthogonal",
    "orthogonality_error",
    "polar",
    "skew",
    "vee",
]
