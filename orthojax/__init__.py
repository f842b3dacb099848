"""Orthogonal matrices for JAX: batched, differentiable and fast."""

from orthojax import (
    adapters,
    clifford,
    conv,
    givens,
    grassmann,
    householder,
    optim,
    permutation,
    so3,
    spectral,
    stiefel,
    structured,
)
from orthojax._decompose.eigh import Eigh, eigh
from orthojax._decompose.lstsq import lstsq, pinv
from orthojax._decompose.procrustes import procrustes
from orthojax._decompose.qr import QR, qr
from orthojax._decompose.superpose import Superposition, superpose
from orthojax._decompose.svd import SVD, svd
from orthojax._group.canonical import CanonicalForm, canonical_form
from orthojax._group.cayley import cayley, inverse_cayley
from orthojax._group.exponential import expm
from orthojax._group.geodesics import distance, geodesic, mean, squared_distance
from orthojax._group.logarithm import logm
from orthojax._group.measure import is_orthogonal, orthogonality_error
from orthojax._group.sampling import haar
from orthojax._group.skew import hat, skew, vee
from orthojax._initializer import initializer
from orthojax._minimize.solve import Solution, minimize
from orthojax._partial.eigh import PartialEigh, partial_eigh
from orthojax._partial.svd import PartialSVD, partial_svd
from orthojax._polar.approximate import approximate_polar
from orthojax._polar.factor import Polar, nearest_orthogonal, polar

__version__ = "0.4.0"

__all__ = [
    "CanonicalForm",
    "Eigh",
    "PartialEigh",
    "PartialSVD",
    "Polar",
    "QR",
    "SVD",
    "Solution",
    "Superposition",
    "adapters",
    "approximate_polar",
    "canonical_form",
    "cayley",
    "clifford",
    "conv",
    "distance",
    "eigh",
    "expm",
    "geodesic",
    "givens",
    "grassmann",
    "haar",
    "hat",
    "householder",
    "initializer",
    "inverse_cayley",
    "is_orthogonal",
    "logm",
    "lstsq",
    "mean",
    "minimize",
    "nearest_orthogonal",
    "optim",
    "orthogonality_error",
    "partial_eigh",
    "partial_svd",
    "permutation",
    "pinv",
    "polar",
    "procrustes",
    "qr",
    "skew",
    "so3",
    "spectral",
    "squared_distance",
    "stiefel",
    "structured",
    "superpose",
    "svd",
    "vee",
]
