"""The functions of the table from their definitions, in NumPy and SciPy, for one batch axis."""

import functools
import itertools

import numpy as np
import scipy.linalg
import scipy.special
from scipy.spatial.transform import Rotation

from tests.support.references import (
    by_definition,
    minimax_quintics,
    nearest_rotation,
    spectral,
    svd_polar,
)


def eye(m):
    return np.eye(m.shape[-1])


def skew(a):
    return (a - a.mT) / 2


def symmetric(a):
    return (a + a.mT) / 2


def unit(v):
    return v / np.linalg.norm(v, axis=-1, keepdims=True)


def squared(m):
    return (m**2).sum((-2, -1))


def singular_values(m):
    return np.linalg.svd(m, compute_uv=False)


def coordinates(n):
    """The skew matrix of each coordinate of `hat`."""
    pairs = list(itertools.combinations(range(n), 2))[::-1]
    upper = np.array([(-1) ** (i + j) * np.outer(*np.eye(n)[[i, j]]) for i, j in pairs])
    return upper - upper.mT


def side(pairs):
    return int(np.sqrt(2 * pairs.shape[-1])) + 1


def hat(v):
    return np.tensordot(v, coordinates(side(v)), 1)


def vee(a):
    return np.tensordot(a, coordinates(a.shape[-1]), ((1, 2), (1, 2))) / 2


def expm(a):
    return spectral(np.exp, skew(a)).real


def cayley(a):
    return spectral(lambda z: (2 + z) / (2 - z), skew(a)).real


def inverse_cayley(q):
    q = svd_polar(q)
    return 2 * (q - eye(q)) @ np.linalg.pinv(q + eye(q), rtol=0)


@functools.partial(np.vectorize, signature="(n,n)->(n,n)")
def logm(q):
    t, z = scipy.linalg.schur(svd_polar(q), "complex")
    return ((z * 1j * np.angle(np.diag(t))) @ z.conj().T).real


def between(q0, q1):
    return svd_polar(q0).mT @ svd_polar(q1)


def turning_angles(q):
    """In descending order, and so each twice."""
    return -np.sort(-abs(np.angle(np.linalg.eigvals(svd_polar(q)))))


def squared_distance(q0, q1):
    return (turning_angles(between(q0, q1)) ** 2).sum(-1) / 2


def geodesic(q0, q1, t):
    return svd_polar(q0) @ expm(t[:, None, None] * logm(between(q0, q1)))


def nearest(m, special=False):
    return nearest_rotation(m) if special else svd_polar(m)


def polar(m, special=False):
    q = nearest(m, special)
    return q, q.mT @ m


def map_singular_values(f, m):
    u, s, vh = np.linalg.svd(m, full_matrices=False)
    return (u * f(s)[:, None]) @ vh


def map_eigenvalues(f, h):
    values, vectors = np.linalg.eigh(symmetric(h))
    return (vectors * f(values)[:, None]) @ vectors.mT


def pseudoinverse_power(h, rtol, p):
    return map_eigenvalues(lambda x: np.where(x > rtol[:, None] * x[:, -1:], x**p, 0), h)


def approximate_polar(m, steps, lower):
    def quintics(s):
        return functools.reduce(lambda s, p: p(s), minimax_quintics(steps, lower), unit(s))

    return map_singular_values(quintics, m)


def weighted_sum(x, w=None):
    return x.sum(1) if w is None else np.einsum("bm,bm...->b...", w, x)


def covariance(a, b, w=None):
    return a.mT @ (b if w is None else w[..., None] * b)


def centred(a, w=None):
    w = np.ones(a.shape[:2]) if w is None else w
    centre = weighted_sum(a, w / w.sum(1, keepdims=True))[:, None]
    return a - centre, centre


def superpose(a, b, w=None, scale=False):
    w = np.ones(a.shape[:2]) if w is None else w
    w = w / w.sum(1, keepdims=True)
    (a, start), (b, end) = centred(a, w), centred(b, w)
    q = nearest_rotation(covariance(a, b, w))
    size = weighted_sum((a @ q * b).sum(2), w) / weighted_sum((a * a).sum(2), w)
    size = (size if scale else np.ones(len(a)))[:, None, None]
    rmsd = np.sqrt(abs(weighted_sum(((size * a @ q - b) ** 2).sum(2), w)))
    return q, (end - size * start @ q)[:, 0], size[:, 0, 0], rmsd


def signs(columns):
    """Those of the largest entries, as a row."""
    return np.sign(np.take_along_axis(columns, abs(columns).argmax(1, keepdims=True), 1))


def eigh(h):
    values, vectors = np.linalg.eigh(symmetric(h))
    return values, vectors * signs(vectors)


def svd(m, special=False):
    u, s, vh = np.linalg.svd(m, full_matrices=False)
    flips = signs(u if m.shape[1] < m.shape[2] else vh.mT)
    u, v = u * flips, vh.mT * flips
    for factor in (u, v) if special else ():
        mirror = np.sign(np.linalg.det(factor))
        factor[..., -1] *= mirror[:, None]
        s[:, -1] *= mirror
    return u, s, v.mT


def partial_eigh(h, guess):
    return [x[..., ::-1][..., : guess.shape[2]] for x in eigh(h)]


def partial_svd(m, guess):
    (u, s, vh), k = svd(m), guess.shape[1]
    return u[..., :k], s[:, :k], vh[:, :k]


def qr(m, mode="reduced"):
    q, r = np.linalg.qr(m, mode)
    flips = np.ones(r.shape[:2])
    flips[:, : min(m.shape[1:])] = np.where(np.diagonal(r, axis1=1, axis2=2) < 0, -1, 1)
    return q * flips[:, None], r * flips[..., None]


def canonical_form(q):
    """The skew matrix that turns the first plane by a right angle, and the blocks' diagonal."""
    values, vectors = np.linalg.eig(svd_polar(q))
    z = np.take_along_axis(vectors, np.angle(values).argmax(1)[:, None, None], 2)
    return -2 * (z @ z.conj().mT).imag, np.cos(turning_angles(q))


def pinv(m, rtol=1e-14):
    return np.linalg.pinv(m, rtol=rtol)


def mirrors(v):
    return eye(v) - 2 * unit(v)[..., None] * unit(v)[..., None, :]


def householder_product(v):
    return functools.reduce(np.matmul, mirrors(v).swapaxes(0, 1))


def householder_vector(x):
    return unit(unit(x) + np.where(x[:, :1] < 0, -1, 1) * eye(x)[0])


def householder_rows(q):
    """For each column but the last, the vector from its axis to it once the earlier are fixed."""
    q, rows = svd_polar(q), []
    for j in range(q.shape[-1] - 1):
        rows.append(q[..., j] - eye(q)[j])
        q = np.nan_to_num(mirrors(rows[-1])) @ q
    return np.stack(rows, 1)


def plane_rotation(n, i, j, c, s):
    g = np.tile(np.eye(n), (len(c), 1, 1))
    g[:, i, i], g[:, i, j], g[:, j, i], g[:, j, j] = c, -s, s, c
    return g


def givens_product(angles):
    n = side(angles)
    turns = zip(itertools.combinations(range(n), 2), angles.T, strict=True)
    factors = [plane_rotation(n, *pair, np.cos(t), np.sin(t)) for pair, t in turns]
    return functools.reduce(np.matmul, factors)


def givens_angles(q):
    q, n, angles = svd_polar(q), q.shape[-1], []
    for i, j in itertools.combinations(range(n), 2):
        angles.append(t := np.arctan2(q[:, j, i], q[:, i, i]))
        q = plane_rotation(n, i, j, np.cos(t), np.sin(t)).mT @ q
    return np.stack(angles, 1)


def jacobi(app, apq, aqq):
    angle = np.arctan(np.nan_to_num(2 * apq / (app - aqq))) / 2
    return np.cos(angle), np.sin(angle)


def encode(c, s):
    return np.where(abs(s) < abs(c), np.sign(c) * s / 2, np.where(c == 0, 1, 2 * np.sign(s) / c))


def decode(z):
    small = np.where(abs(z) < 1, 2 * z, 2 / z)
    large = np.sqrt(1 - small**2)
    return np.where(abs(z) < 1, large, small), np.where(abs(z) < 1, small, large)


def from_matrix(r):
    return Rotation.from_matrix(svd_polar(r))


def euler_angles(r):
    """Those of the sequence XYZ."""
    (a, b, c), (_, _, f), (_, _, i) = svd_polar(r).transpose(1, 2, 0)
    return np.c_[np.arctan2(-f, i), np.arctan2(c, np.hypot(a, b)), np.arctan2(-b, a)]


def rotvec_to_quat(v):
    angle = np.linalg.norm(v, axis=1, keepdims=True)
    return np.c_[v * np.sinc(angle / (2 * np.pi)) / 2, np.cos(angle / 2)]


def quat_multiply(p, q):
    (u, a), (v, b) = (np.split(x, [3], 1) for x in (p, q))
    return np.c_[a * v + b * u + np.cross(u, v), a * b - (u * v).sum(1, keepdims=True)]


def slerp(p, q, t):
    whole = (Rotation.from_quat(p).inv() * Rotation.from_quat(q)).as_rotvec()
    return quat_multiply(unit(p), rotvec_to_quat(t[:, None] * whole))


def align(u, v):
    return householder_product(np.stack([unit(u) + unit(v), u], 1))


def sixd_to_matrix(x):
    q = qr(x.reshape(-1, 2, 3).mT)[0]
    return np.concatenate([q, np.cross(q[..., 0], q[..., 1])[..., None]], 2)


def left_jacobian(v):
    return spectral(lambda z: np.exp(z / 2) * np.sinc(z.imag / (2 * np.pi)), hat(v)).real


def igso3_log_density(v, sigma):
    order = np.arange(40)
    characters = 2 * np.cos(order * np.linalg.norm(v, axis=1, keepdims=True)).cumsum(1) - 1
    decay = np.exp(-order * (order + 1) * sigma[:, None] ** 2 / 2)
    return np.log(((2 * order + 1) * decay * characters).sum(1))


@functools.cache
def graded_quadrature():
    """Gauss's rule on panels of [−1, 1] that halve towards both ends."""
    edges = np.r_[1 - 0.5 ** np.arange(12), 1]
    (u, w), half = np.polynomial.legendre.leggauss(12), np.diff(edges)[:, None] / 2
    u, w = (edges[:-1, None] + half * (1 + u)).ravel(), (half * w).ravel()
    return np.r_[-u, u], np.r_[w, w]


def fisher_log_density(r, f):
    """The normalizer as an integral of two Bessel functions (Wood, 1993)."""
    (u, w), (a, b, c) = graded_quadrature(), singular_values(f).T[..., None]
    c = c * np.sign(np.linalg.det(f))[:, None]
    bessel = scipy.special.i0e((a - b) * (1 - u) / 2) * scipy.special.i0e((a + b) * (1 + u) / 2)
    integral = (bessel * np.exp((b + c) * (u - 1))) @ w / 2
    return (r * f).sum((1, 2)) - (a + b + c)[:, 0] - np.log(integral)


def hadamard(x):
    n = x.shape[-1]
    odd = n // (n & -n)
    angles = 2 * np.pi * (np.outer(*[np.arange(odd)] * 2) % odd) / odd
    return x @ np.kron(np.cos(angles) + np.sin(angles), scipy.linalg.hadamard(n & -n)) / np.sqrt(n)


def butterfly(blocks, x):
    shuffle = eye(x)[np.arange(x.shape[-1]).reshape(-1, blocks.shape[-1]).T.ravel()]
    for level, diagonal in enumerate(blocks):
        s = np.linalg.matrix_power(shuffle, level)
        x = x @ (s.T @ scipy.linalg.block_diag(*diagonal) @ s).T
    return x


@functools.cache
def blade_table(size):
    """Entry [i, j, k] is the share of blade k in the product of blades i and j."""
    table = np.zeros((size,) * 3)
    for i, j in np.ndindex(size, size):
        swaps = sum((i >> shift & j).bit_count() for shift in range(1, size.bit_length()))
        table[i, j, i ^ j] = (-1) ** swaps
    return table


def clifford_multiply(a, b):
    return (b[:, None] @ np.tensordot(a, blade_table(a.shape[-1]), 1))[:, 0]


def grades(size):
    return np.array([i.bit_count() for i in range(size)])


def clifford_reverse(a):
    return a * (-1) ** (grades(a.shape[-1]) // 2)


def clifford_from_vectors(v):
    rows = unit(v) @ np.eye(2 ** v.shape[-1])[2 ** np.arange(v.shape[-1])]
    return functools.reduce(clifford_multiply, rows.swapaxes(0, 1))


def clifford_to_matrix(s):
    """For an even s."""
    s, axes = unit(s), np.flatnonzero(grades(s.shape[-1]) == 1)
    images = [clifford_multiply(s, 0 * s + e) for e in eye(s)[axes]]
    return np.stack([clifford_multiply(x, clifford_reverse(s))[:, axes] for x in images], 2)


def clifford_exp(a):
    bivector = np.zeros((len(a), 2 ** a.shape[-1]))
    for i, j in itertools.combinations(range(a.shape[-1]), 2):
        bivector[:, 2**i + 2**j] = skew(a)[:, i, j] / 2
    return expm(np.tensordot(bivector, blade_table(bivector.shape[-1]), 1))[:, 0]


def clifford_from_matrix(q):
    return clifford_exp(hat(from_matrix(q).as_rotvec()))


def principal_angles(a, b):
    x, y = (svd_polar(m) for m in ((a, b) if a.shape[-1] >= b.shape[-1] else (b, a)))
    return np.arctan2(singular_values(normal(x, y)), singular_values(x.mT @ y)[:, ::-1])


def normal(x, v):
    return v - x @ (x.mT @ v)


def grassmann_log(x, y):
    x, y = svd_polar(x), svd_polar(y)
    u, cosines, vh = np.linalg.svd(x.mT @ y)
    away = normal(x, y @ vh.mT)
    angles = np.arctan2(np.linalg.norm(away, axis=1), cosines)
    return away / np.sinc(angles / np.pi)[:, None] @ u.mT


def grassmann_turn(x, v):
    """The rotation of the whole space that carries x, and its tangents in parallel."""
    return expm(2 * normal(x, v) @ x.mT)


def grassmann_geodesic(x, y, t):
    return grassmann_turn(svd_polar(x), t[:, None, None] * grassmann_log(x, y)) @ svd_polar(x)


def grassmann_mean(x, w):
    u = np.linalg.eigh(weighted_sum(x @ x.mT, w))[1][..., -x.shape[-1] :]
    return u @ svd_polar(u.mT @ x[np.arange(len(x)), w.argmax(1)])


def angular_gaussian_log_density(x, covariance):
    (n, k), h = x.shape[1:], symmetric(covariance)
    inside = x.mT @ np.linalg.solve(h, x)
    return -k / 2 * np.linalg.slogdet(h)[1] - n / 2 * np.linalg.slogdet(inside)[1]


def completed(x):
    """The rotation whose first columns are these n − 1."""
    q = np.concatenate([svd_polar(x), np.linalg.svd(x)[0][..., -1:]], 2)
    q[..., -1] *= np.sign(np.linalg.det(q))[:, None]
    return q


def stiefel_log(x, y):
    """For n − 1 columns."""
    return (completed(x) @ logm(completed(x).mT @ completed(y)))[..., :-1]


def retract(x, v, method="exp"):
    return by_definition(x, v, method)


def convolution(kernel, size, stride, groups=1):
    """The circular convolution, with the axes (batch, pixel, output, pixel, input)."""
    count, window, inputs, outputs = kernel.shape
    dense = np.zeros((count, size // stride, outputs, size, inputs * groups))
    for pixel, tap, output in np.ndindex(size // stride, window, outputs):
        source, first = (
            pixel * stride + tap - (window - 1) // 2,
            output * groups // outputs * inputs,
        )
        dense[:, pixel, output, source % size, first : first + inputs] += kernel[:, tap, :, output]
    return dense


def conv_apply(kernel, x, strides, groups=1, adjoint=False):
    (stride,), size = strides, x.shape[1]
    dense = convolution(kernel, size * stride if adjoint else size, stride, groups)
    return np.einsum("bpoqi,bpo->bqi" if adjoint else "bpoqi,bqi->bpo", dense, x)


def conv_kernel(mixing, u):
    """One shift of the outputs, and one input channel at the strides (2, 1)."""
    shifted = mixing @ u @ u.mT
    return np.concatenate([shifted, mixing - shifted], 1)[:, :, None, None]


def sphere_log_density(x, f):
    """In three dimensions, where the normalizer is sinh κ/κ."""
    kappa = np.maximum(np.linalg.norm(f, axis=(1, 2)), 1e-100)
    return (x * f).sum((1, 2)) - kappa - np.log(-np.expm1(-2 * kappa) / (2 * kappa))


def polar_log_density(z):
    (n, k), s = z.shape[1:], singular_values(z)
    freedom = n + k + 10
    gammas = scipy.special.multigammaln(n / 2, k) - scipy.special.multigammaln(freedom / 2, k)
    constant = gammas + freedom * k / 2 * np.log(freedom / 2) - n * k / 2 * np.log(np.pi)
    return constant + ((freedom - n) * np.log(s) - freedom / 2 * s**2).sum(1)
