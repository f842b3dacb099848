"""Definitions in float64, through NumPy and SciPy."""

import functools

import numpy as np
import scipy.linalg

import orthojax as oj
from tests.support.compare import H, wide


def svd_polar(m):
    u, _, vh = np.linalg.svd(wide(m), full_matrices=False)
    return u @ vh


RETRACTIONS = ["polar", "cayley", "exp", "qr"]


def tangent(x, v):
    return v - x @ (H(x) @ v + H(v) @ x) / 2


def by_definition(x, v, method):
    """The retraction of tall frames in float64, through n×n matrices."""
    t = tangent(x, v)
    if method == "polar":
        return svd_polar(x + t)
    if method == "qr":
        return signed_q(x + t)
    identity = np.eye(x.shape[-2])
    half = (identity - x @ H(x) / 2) @ t @ H(x)
    w = half - H(half)
    if method == "exp":
        return scipy.linalg.expm(w) @ x
    return np.linalg.solve(identity - w / 2, x + w @ x / 2)


SCALARS = {oj.expm: np.exp, oj.cayley: lambda z: (2 + z) / (2 - z)}


def spectral(scalar, a):
    """A function of a skew matrix, through a float64 eigendecomposition."""
    values, vectors = np.linalg.eigh(-1j * wide(a))
    return (vectors * scalar(1j * values)[..., None, :]) @ H(vectors)


def reflections(rows):
    identity = np.eye(rows.shape[-1])
    mirrors = [identity - 2 * np.outer(v, v.conj()) / (v @ v.conj()) for v in wide(rows) if v.any()]
    return functools.reduce(np.matmul, mirrors, identity)


def signed_q(m):
    """The Q of a QR factorization whose R has a positive diagonal."""
    q, r = np.linalg.qr(m)
    return q * np.sign(np.diagonal(r, axis1=-2, axis2=-1))[..., None, :]


def nearest_rotation(m):
    u, _, vh = np.linalg.svd(m)
    u[..., -1] *= np.sign(np.linalg.det(u @ vh))[..., None]
    return u @ vh
