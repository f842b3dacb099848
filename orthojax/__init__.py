"""Orthogonal matrices for JAX: batched, differentiable and fast."""

from orthojax import (
    clifford,
    givens,
    grassmann,
    householder,
    optim,
    permutation,
    so3,
    stiefel,
    structured,
)
from orthojax._factor.approximate import approximate_polar
from orthojax._factor.least_squares import lstsq, pinv
from orthojax._factor.polar import nearest_orthogonal, polar
from orthojax._factor.procrustes import procrustes
from orthojax._factor.qr import qr
from orthojax._factor.singular import svd
from orthojax._factor.spectral import eigh
from orthojax._factor.superposition import superpose
from orthojax._group.canonical import canonical_form
from orthojax._group.cayley import cayley, inverse_cayley
from orthojax._group.exponential import expm
from orthojax._group.geodesics import distance, geodesic, mean, squared_distance
from orthojax._group.logarithm import logm
from orthojax._group.measure import is_orthogonal, orthogonality_error
from orthojax._group.sampling import haar
from orthojax._group.skew import hat, skew, vee

__all__ = [
    "approximate_polar",
    "canonical_form",
    "cayley",
    "clifford",
    "distance",
    "eigh",
    "expm",
    "geodesic",
    "givens",
    "grassmann",
    "haar",
    "hat",
    "householder",
    "inverse_cayley",
    "is_orthogonal",
    "logm",
    "lstsq",
    "mean",
    "nearest_orthogonal",
    "optim",
    "orthogonality_error",
    "permutation",
    "pinv",
    "polar",
    "procrustes",
    "qr",
    "skew",
    "so3",
    "squared_distance",
    "stiefel",
    "structured",
    "superpose",
    "svd",
    "vee",
]
