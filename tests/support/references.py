"""Definitions in float64, through NumPy and SciPy."""

import functools

import numpy as np
import scipy.linalg
import scipy.optimize
from numpy.polynomial import Polynomial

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


@functools.cache
def minimax_quintics(steps, low=1e-3):
    """The polynomials of `approximate_polar`, from their definition and by another method.

    Each has equal values at the two minima and at the two maxima of its interval, which is widened
    by up to 1/64 and cut at a hundredth of its upper end. Its image is centred on 1.
    """
    high, found = 1.0, []

    def quintic(extrema):
        return Polynomial.fromroots([*extrema, *-extrema]).integ()

    for _ in range(steps):
        high *= 1 + min(1, 4 * (high - low)) / 64
        ends = np.array([max(low, high / 100), high])

        def imbalance(extrema, ends=ends):
            return (quintic(extrema)(ends) - quintic(extrema)(extrema[::-1])) / np.ptp(ends) ** 3

        p = quintic(scipy.optimize.fsolve(imbalance, ends[0] + np.ptp(ends) * np.array([0.3, 0.8])))
        found.append(2 * p / (p(low) + p(high)))
        low, high = found[-1](low), found[-1](high)
    return found


def approximate_factor(m, steps=5):
    u, s, vh = np.linalg.svd(wide(m), full_matrices=False)
    s = s / np.linalg.norm(s, axis=-1, keepdims=True)
    for p in minimax_quintics(steps):
        s = p(s)
    return (u * s[..., None, :]) @ vh


def graded_polar(m, w):
    """The polar factor of a real tall m and the gradient of its product with w.

    LAPACK's Jacobi SVD keeps the digits of columns of any length.
    """
    s, u, v = scipy.linalg.lapack.dgejsv(wide(m), joba=0, jobr=0, jobp=0)[:3]
    inside = u.T @ w @ v
    gradient = u @ ((inside - inside.T) / (s + s[:, None]))
    if m.shape[0] > m.shape[1]:
        gradient += (w @ v - u @ inside) / s
    return u @ v.T, gradient @ v.T
