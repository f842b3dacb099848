"""For each function of the table: its reference, its hard input, and where it may give NaN."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from scipy.spatial.transform import Rotation

import orthojax as oj
from orthojax._backend import thresholds
from tests.support import definitions as ref
from tests.support import hard_input as hard
from tests.support.hard_input import among, each
from tests.support.references import svd_polar, tangent
from tests.support.table import TABLE, energy


@dataclasses.dataclass(frozen=True)
class Claim:
    # It takes the arguments of the public function.
    reference: Callable
    draw: Callable = each(hard.general)
    # The relative distance of the operands from where the manual allows NaN.
    gap: Callable = lambda *xs, **options: np.inf
    # The lowest order of derivative for which it does.
    nan_from: int = 1
    # Maps the operands into the function's domain, so that differences stay inside it.
    domain: Callable = lambda *xs: xs
    # The part of the result that is compared, where the rest is one choice among many.
    view: Callable = lambda result: result
    # Whether the slope is infinite at the edge of the domain.
    steep: bool = False
    # Operand shapes besides those of the table, for a batch of many matrices.
    sizes: tuple = ()


def around(*limits, shape=lambda n: [(n, n)]):
    return tuple(shape(n) for n in sorted({n + step for n in limits for step in (0, 1)}))


def on_frames(x, *rest):
    """Two Newton-Schulz steps keep a line through a frame on the manifold to third order."""
    for _ in range(2):
        x = 1.5 * x - 0.5 * x @ x.mT @ x
    return x, *rest


def even(s):
    return (s * (ref.grades(s.shape[-1]) % 2 == 0).astype(s.dtype)[None],)


def relative(gaps, values):
    return np.nan_to_num(gaps.min(1, initial=np.inf) / abs(values).max(1), posinf=np.inf)


def ties(values):
    return relative(abs(np.diff(values)), values)


def eigenvalue_gap(h, **_):
    return ties(np.linalg.eigvalsh(ref.symmetric(h)))


def rank_gap(m, *_, **__):
    s = ref.singular_values(m)
    return relative(s, s)


def singular_gap(m, **_):
    return np.minimum(ties(ref.singular_values(m)), rank_gap(m))


def polar_gap(m, special=False):
    """A real square factor is unique, or one of two, while the last two values have a sum."""
    if m.shape[1] != m.shape[2]:
        return rank_gap(m)
    s = ref.singular_values(m)
    last = s[:, -1] * (np.sign(np.linalg.det(m)) if special else 1)
    return relative((s[:, -2] + last)[:, None], s)


def sum_gap(x, w=None, **_):
    s = ref.singular_values(ref.weighted_sum(x, w))
    return s[:, -1] / (x.shape[1] if w is None else w.sum(1))


def superpose_gap(a, b, w=None, scale=False):
    spread = ref.covariance(ref.centred(a, w)[0], ref.centred(b, w)[0], w)
    return np.minimum(polar_gap(spread, True), ref.superpose(a, b, w, scale)[3])


def half_turns(q):
    """One plane may turn by π, but not two."""
    return np.pi - ref.turning_angles(q)[:, 2] if q.shape[-1] > 3 else np.inf


def half_turns_between(q0, q1, *_):
    return half_turns(ref.between(q0, q1))


def distance_gap(q0, q1):
    return np.minimum(half_turns_between(q0, q1), np.sqrt(ref.squared_distance(q0, q1)))


def right_angles(x, y, *_):
    """One principal angle may be π/2, but not two."""
    return np.pi / 2 - ref.principal_angles(x, y)[:, 1] if x.shape[-1] > 1 else np.inf


def angle_gap(a, b):
    angles = ref.principal_angles(a, b)[:, : a.shape[1] - max(a.shape[2], b.shape[2])]
    return -np.diff(angles, prepend=np.pi / 2, append=0).max(1)


def subspace_distance(x, y):
    return np.linalg.norm(ref.principal_angles(x, y), axis=1)


def subspace_mean_gap(x, w, axis):
    values, k = np.linalg.eigvalsh(ref.weighted_sum(x @ x.mT, w)), x.shape[-1]
    return relative(np.diff(values)[:, -k, None], values)


def opposite(u, v):
    return np.linalg.norm(ref.unit(u) + ref.unit(v), axis=1)


def arc(x, y):
    x, y = ref.unit(x[..., 0]), ref.unit(y[..., 0])
    return 2 * np.arctan2(np.linalg.norm(x - y, axis=1), opposite(x, y))


def gimbal_lock(r):
    return np.hypot(r[:, 0, 0], r[:, 0, 1])


def near_gimbal_lock(rng, core):
    middles = np.pi / 2 - np.array([0, 1e-5, 1e-2, np.pi])
    locked = Rotation.from_euler("XYZ", [[0.3, middle, 1] for middle in middles]).as_matrix()
    return [*hard.rotations(rng, core), *locked]


def givens_gap(q):
    n = q.shape[-1]
    inner = np.diff(np.triu_indices(n, 1), axis=0)[0] > 1
    return abs(np.cos(ref.givens_angles(q)[:, inner])).min(1)


def canonical_gap(q):
    angles = ref.turning_angles(q)[:, : q.shape[-1] - 1 : 2]
    return -np.diff(angles, prepend=np.pi, append=0).max(1)


def householder_gap(q):
    return np.linalg.norm(ref.householder_rows(q), axis=2).min(1)


def outer(v):
    return v[..., None] * v[..., None, :]


def first_plane(form):
    x, y = form.basis[..., :1], form.basis[..., 1:2]
    return y @ x.mT - x @ y.mT, form.blocks.diagonal(axis1=1, axis2=2)


def thin_factors(factors):
    q, r = factors
    thin, rest = q[..., : r.shape[2]], q[..., r.shape[2] :]
    return (thin, r, rest @ rest.mT) if rest.size else (thin, r)


def leading(k):
    return lambda values: np.argsort(np.argsort(-values)) < k


def full_rank(rng, core):
    return [m for m in hard.matrices(rng, core) if np.linalg.cond(m) < 1e4]


def nonzero_rows(rng, core):
    return [m for m in hard.matrices(rng, core) if m.any(1).all()]


def halves(rng, core):
    return [[np.r_[u, v]] for u, v in hard.two_directions(rng, (3,), (3,))]


def rotors(rng, core):
    n = core[0].bit_length() - 1
    return list(2 * ref.clifford_exp(np.array(hard.skews(rng, (n, n)))))


def log_density(reference, draw):
    """Rounding a density of 1 moves its logarithm by eps, however close that is to zero."""
    return Claim(lambda *xs: 1 + reference(*xs), draw, view=lambda found: 1 + found)


SMALL = (thresholds.CLOSED_FORM, thresholds.BY_QUATERNIONS)
SKEW, ROTATION = each(hard.skews), each(hard.rotations)
HERMITIAN, STEP = each(hard.semidefinite), each(hard.frames, hard.matrices)
ROTVEC = each(hard.vectors_and_zero)
TWO_ANGLES = ([(5, 2)] * 2,)

# By the name of a function, or of a row that needs its own.
CLAIMS = {
    "skew": Claim(ref.skew),
    "hat": Claim(ref.hat),
    "vee": Claim(ref.vee),
    "expm": Claim(ref.expm, SKEW, sizes=around(thresholds.BY_QUATERNIONS, thresholds.SMALL_SIDE)),
    "cayley": Claim(
        ref.cayley, SKEW, sizes=around(thresholds.BY_QUATERNIONS, thresholds.SINGLE_PIVOTS)
    ),
    "inverse_cayley": Claim(
        ref.inverse_cayley,
        ROTATION,
        lambda q: np.pi - ref.turning_angles(q)[:, 0],
        domain=on_frames,
    ),
    "nearest_orthogonal": Claim(ref.nearest, gap=polar_gap),
    "polar": Claim(
        ref.polar,
        gap=polar_gap,
        sizes=(
            *around(thresholds.CLOSED_FORM, thresholds.SMALL_SIDE),
            *around(5 * thresholds.GRAM_STEPS - 1, shape=lambda n: [(n, 5)]),
        ),
    ),
    "approximate_polar": Claim(ref.approximate_polar),
    "orthogonality_error": Claim(
        lambda q: abs(q.mT @ q - ref.eye(q)).max((1, 2)),
        each(lambda rng, core: [m for m in hard.matrices(rng, core) if abs(m).max() > 0.01]),
    ),
    "logm": Claim(ref.logm, ROTATION, half_turns, sizes=around(thresholds.CLOSED_FORM)),
    "geodesic": Claim(ref.geodesic, hard.two_frames, half_turns_between),
    "distance": Claim(
        lambda *qs: np.sqrt(ref.squared_distance(*qs)), hard.two_frames, distance_gap, 2
    ),
    "squared_distance": Claim(ref.squared_distance, hard.two_frames, half_turns_between, 2),
    "mean": Claim(lambda *xs, axis: ref.nearest(ref.weighted_sum(*xs), True), hard.clouds, sum_gap),
    "canonical_form": Claim(ref.canonical_form, ROTATION, canonical_gap, view=first_plane),
    "procrustes": Claim(
        lambda *xs: svd_polar(ref.covariance(*xs)),
        hard.point_sets,
        lambda a, b, *w: polar_gap(ref.covariance(a, b, *w)) ** 0.5,
        sizes=([(40, 3)] * 2, [(40, 4)] * 2, [(200, 191)] * 2, [(200, 192)] * 2),
    ),
    "superpose": Claim(ref.superpose, hard.point_sets, superpose_gap),
    "qr": Claim(
        lambda m, **options: thin_factors(ref.qr(m, **options)),
        gap=rank_gap,
        view=thin_factors,
        sizes=around(thresholds.HOUSEHOLDER_QR, shape=lambda n: [(2 * n, n // 2)]),
    ),
    "eigh": Claim(ref.eigh, HERMITIAN, eigenvalue_gap, sizes=around(thresholds.JACOBI)),
    "partial_eigh": Claim(
        ref.partial_eigh,
        each(hard.semidefinite, hard.general),
        lambda h, _: eigenvalue_gap(h),
        view=lambda found: found[:2],
    ),
    "partial_svd": Claim(
        ref.partial_svd,
        each(hard.general, hard.general),
        lambda m, _: singular_gap(m),
        view=lambda found: found[:3],
    ),
    "svd": Claim(ref.svd, gap=singular_gap, sizes=around(*SMALL)),
    "spectral.map_eigenvalues": Claim(lambda h: ref.map_eigenvalues(np.sin, h), HERMITIAN),
    "spectral.power": Claim(
        lambda h, p: ref.map_eigenvalues(lambda x: x ** p[:, None], h),
        each(hard.semidefinite, among(-0.5, 0.5, 0.25)),
        rank_gap,
        steep=True,
    ),
    "spectral.power-2x2---0.5": Claim(
        ref.pseudoinverse_power, each(hard.semidefinite, among(1e-2))
    ),
    "spectral.log": Claim(lambda h: ref.map_eigenvalues(np.log, h), HERMITIAN, rank_gap),
    "spectral.projector": Claim(
        lambda h: ref.map_eigenvalues(leading(1), h), HERMITIAN, eigenvalue_gap
    ),
    "spectral.map_singular_values": Claim(lambda m: ref.map_singular_values(np.sin, m)),
    "spectral.of_eigenvalues": Claim(lambda h: energy(np)(ref.eigh(h)[0]), HERMITIAN),
    "spectral.of_singular_values": Claim(lambda m: energy(np)(ref.singular_values(m))),
    "spectral.truncate": Claim(
        lambda m: np.sin(ref.map_singular_values(lambda s: s * leading(1)(s), m)),
        gap=lambda m: ties(ref.singular_values(m)[:, :2]),
    ),
    "pinv": Claim(ref.pinv, each(hard.matrices, among(1e-2))),
    "lstsq": Claim(lambda a, b: ref.pinv(a) @ b, each(full_rank, hard.matrices)),
    "householder.vector": Claim(ref.householder_vector),
    "householder.product": Claim(ref.householder_product, each(nonzero_rows)),
    "householder.apply": Claim(
        lambda v, x, adjoint: ref.householder_product(v).mT @ x, each(nonzero_rows, hard.matrices)
    ),
    "householder.decompose": Claim(
        lambda q: outer(ref.unit(ref.householder_rows(q))),
        ROTATION,
        householder_gap,
        domain=on_frames,
        view=lambda rows: outer(rows[:, :-1]),
    ),
    "givens.coefficients": Claim(
        lambda a, b: (a / np.hypot(a, b), b / np.hypot(a, b), np.hypot(a, b)), gap=np.hypot
    ),
    "givens.jacobi": Claim(ref.jacobi, gap=lambda app, apq, aqq: np.hypot(app - aqq, apq)),
    "givens.apply": Claim(lambda i, j, m, c, s: ref.plane_rotation(3, i, j, c, s).mT @ m),
    "givens.product": Claim(ref.givens_product, ROTVEC),
    "givens.decompose": Claim(ref.givens_angles, ROTATION, givens_gap, domain=on_frames),
    "givens.encode": Claim(ref.encode, gap=lambda c, s: abs(c)),
    "givens.decode": Claim(ref.decode, each(among(0, 1e-4, -0.3, 0.35, 2.9, -5, 1e3))),
    "so3.rotvec_to_quat": Claim(ref.rotvec_to_quat, ROTVEC),
    "so3.rotvec_to_matrix": Claim(lambda v: ref.expm(ref.hat(v)), ROTVEC),
    "so3.quat_to_rotvec": Claim(lambda q: Rotation.from_quat(q).as_rotvec()),
    "so3.quat_to_matrix": Claim(lambda q: Rotation.from_quat(q).as_matrix()),
    "so3.matrix_to_quat": Claim(lambda r: ref.from_matrix(r).as_quat(canonical=True), ROTATION),
    "so3.matrix_to_rotvec": Claim(lambda r: ref.from_matrix(r).as_rotvec(), ROTATION),
    "so3.euler_to_matrix": Claim(lambda seq, v: Rotation.from_euler(seq, v).as_matrix(), ROTVEC),
    "so3.matrix_to_euler": Claim(
        lambda seq, r: ref.euler_angles(r), each(near_gimbal_lock), lambda seq, r: gimbal_lock(r)
    ),
    "so3.quat_multiply": Claim(ref.quat_multiply),
    "so3.quat_conjugate": Claim(lambda q: q * [-1, -1, -1, 1]),
    "so3.quat_apply": Claim(lambda q, v: Rotation.from_quat(q).apply(v)),
    "so3.slerp": Claim(ref.slerp, hard.two_directions),
    "so3.align": Claim(ref.align, hard.two_directions, opposite),
    "so3.sixd_to_matrix": Claim(
        ref.sixd_to_matrix, halves, lambda x: rank_gap(x.reshape(-1, 2, 3))
    ),
    "so3.matrix_to_sixd": Claim(lambda r: r.mT.reshape(-1, 9)[:, :6], ROTATION),
    "so3.left_jacobian": Claim(ref.left_jacobian, ROTVEC),
    "so3.inverse_left_jacobian": Claim(lambda v: np.linalg.inv(ref.left_jacobian(v)), ROTVEC),
    "so3.igso3_log_density": log_density(
        ref.igso3_log_density, each(hard.vectors_and_zero, among(0.7, 0.999, 1, 1.4, 3))
    ),
    "stiefel.von_mises_fisher_log_density": log_density(
        ref.sphere_log_density,
        each(
            hard.frames,
            lambda rng, core: [v[:, None] for v in hard.vectors_and_zero(rng, core[:1])],
        ),
    ),
    "stiefel.polar_log_density": Claim(ref.polar_log_density, each(hard.matrices), rank_gap),
    "so3.fisher_log_density": log_density(
        ref.fisher_log_density, each(hard.rotations, hard.matrices)
    ),
    "structured.hadamard": Claim(ref.hadamard),
    "structured.kronecker": Claim(lambda factors, x: x @ np.kron(*factors).T),
    "structured.butterfly": Claim(ref.butterfly),
    # Only the library knows the matrix of a key, so the law is that it keeps lengths.
    "structured.haar": Claim(lambda x: (x * x).sum(1), view=lambda y: (y * y).sum(1)),
    "clifford.multiply": Claim(ref.clifford_multiply),
    "clifford.reverse": Claim(ref.clifford_reverse),
    "clifford.from_vectors": Claim(ref.clifford_from_vectors, each(nonzero_rows)),
    "clifford.to_matrix": Claim(
        ref.clifford_to_matrix,
        each(lambda rng, core: rotors(rng, core) if core[0] > 2 else [[1, 0], [-1e-3, 0]]),
        domain=even,
        sizes=([(8,)],),
    ),
    "clifford.from_matrix": Claim(ref.clifford_from_matrix, ROTATION),
    "clifford.exp": Claim(ref.clifford_exp, SKEW, sizes=([(4, 4)],)),
    "clifford.log": Claim(
        lambda s: ref.hat(-2 * np.arctan2(s[:, 3:], s[:, :1])), each(rotors), domain=even
    ),
    "grassmann.principal_angles": Claim(
        ref.principal_angles,
        hard.two_subspaces,
        angle_gap,
        nan_from=2,
        sizes=(*TWO_ANGLES, [(4, 3), (4, 3)]),
    ),
    "grassmann.project_tangent": Claim(ref.normal, STEP),
    "grassmann.distance": Claim(subspace_distance, hard.two_subspaces, subspace_distance, 2),
    "grassmann.squared_distance": Claim(
        lambda x, y: subspace_distance(x, y) ** 2,
        hard.two_subspaces,
        right_angles,
        nan_from=2,
        sizes=TWO_ANGLES,
    ),
    "grassmann.log": Claim(ref.grassmann_log, hard.two_subspaces, right_angles, sizes=TWO_ANGLES),
    "grassmann.exp": Claim(
        lambda x, v: ref.grassmann_turn(x, v) @ x, STEP, domain=on_frames, sizes=TWO_ANGLES
    ),
    "grassmann.geodesic": Claim(ref.grassmann_geodesic, hard.two_subspaces, right_angles),
    "grassmann.transport": Claim(
        lambda x, v, w: ref.grassmann_turn(x, v) @ ref.normal(x, w), STEP, domain=on_frames
    ),
    "grassmann.mean": Claim(
        lambda x, w, axis: ref.grassmann_mean(x, w),
        hard.clouds,
        subspace_mean_gap,
        sizes=([(2, 5, 2), (2,)],),
    ),
    "grassmann.angular_gaussian_log_density": log_density(
        ref.angular_gaussian_log_density, each(hard.frames, hard.definite)
    ),
    "stiefel.project_tangent": Claim(lambda x, v: tangent(x.mT, v.mT).mT, STEP),
    "stiefel.retract": Claim(ref.retract, STEP, domain=on_frames),
    "stiefel.exp": Claim(ref.retract, STEP, domain=on_frames, sizes=([(3, 2)] * 2, *TWO_ANGLES)),
    "stiefel.mean": Claim(lambda *xs, axis: svd_polar(ref.weighted_sum(*xs)), hard.clouds, sum_gap),
    "stiefel.log": Claim(ref.stiefel_log, hard.two_frames),
    "stiefel.distance": Claim(arc, hard.two_frames, lambda x, y: abs(np.sin(arc(x, y)))),
    "stiefel.geodesic": Claim(ref.geodesic, hard.two_frames),
    "conv.kernel": Claim(ref.conv_kernel, each(hard.frames)),
    "conv.apply": Claim(ref.conv_apply),
    "conv.singular_values": Claim(
        lambda kernel: ref.singular_values(ref.convolution(kernel, 2, 2).reshape(-1, 2, 2)),
        each(lambda rng, core: [m.reshape(core) for m in hard.matrices(rng, core[::2])]),
        lambda kernel: singular_gap(ref.convolution(kernel, 2, 2).reshape(-1, 2, 2)),
    ),
}


@dataclasses.dataclass(frozen=True)
class Case:
    name: str
    function: Callable
    claim: Claim
    cores: list
    batch: int = 2
    # Whether the function is a formula on factors, which loses eps/gap on the way.
    formula: bool = False
    # Whether the manual allows a NaN second derivative up to a gap of about √eps.
    cautious: bool = False

    def __str__(self):
        return self.name


def case_of(row, cores=None):
    """A row of the table with its claim, at its own shapes or at others."""
    claim = CLAIMS.get(str(row), CLAIMS[row.name])
    if cores:
        pairs = zip(row.operands, cores, strict=True)
        row = dataclasses.replace(row, operands=tuple((make, core) for (make, _), core in pairs))
    options = {name: value for name, value in row.options.items() if name != "invariant"}

    def bound(function):
        return lambda *xs: function(*row.fixed, *xs, **options)

    return Case(
        str(row) + "-many" * bool(cores),
        lambda *xs: claim.view(row.function(*xs)),
        dataclasses.replace(claim, reference=bound(claim.reference), gap=bound(claim.gap)),
        [core for _, core in row.operands],
        thresholds.FEW_MATRICES if cores else 2,
        cautious="invariant" in row.options or str(row) == "procrustes-5x2-5x3",
    )


def formula(name, function, reference, draw, gap, *cores, **settings):
    claim = Claim(reference, draw, gap, **settings)
    return Case(name, function, claim, cores, formula=True, cautious="invariant" in name)


def rebuilt(f, values, vectors):
    return (vectors * f(values)[:, None]) @ vectors.mT


def product(u, s, vh):
    return (u * s[:, None]) @ vh


def projector(x):
    return x @ x.mT


def shrink(numpy):
    return lambda s: numpy.maximum(s - 0.1, 0)


def offset_log(numpy):
    """It rounds at the size of 1, however small its value."""
    return lambda x: 0.5 * numpy.log(1 + 2 * x)


# Where a factor has no derivative, no difference can judge one. These formulas on the factors are
# smooth there, so a finite derivative of theirs has one correct value.
FORMULAS = [
    formula(
        "log-on-eigh",
        lambda h: rebuilt(jnp.log, *oj.eigh(h)),
        lambda h: ref.map_eigenvalues(np.log, h),
        each(hard.definite),
        eigenvalue_gap,
        (3, 3),
    ),
    formula(
        "squares-of-eigenvalues",
        lambda h: (oj.eigh(h).values ** 2).sum(1),
        lambda h: ref.squared(ref.symmetric(h)),
        HERMITIAN,
        eigenvalue_gap,
        (2, 2),
        nan_from=2,
    ),
    formula(
        "projector-on-invariant-eigh",
        lambda h: projector(oj.eigh(h, invariant=True).vectors[..., 1:]),
        lambda h: ref.map_eigenvalues(leading(2), h),
        HERMITIAN,
        eigenvalue_gap,
        (3, 3),
        nan_from=2,
    ),
    formula(
        "polar-on-invariant-svd",
        lambda m: jnp.matmul(*oj.svd(m, invariant=True)[::2]),
        svd_polar,
        each(full_rank),
        singular_gap,
        (4, 3),
        nan_from=2,
    ),
    formula(
        "gram-on-invariant-qr",
        lambda m: projector(oj.qr(m, invariant=True).r.mT),
        lambda m: projector(m.mT),
        each(hard.matrices),
        rank_gap,
        (4, 3),
        nan_from=2,
    ),
    formula(
        "product-of-svd",
        lambda m: product(*oj.svd(m)),
        lambda m: m,
        each(hard.matrices),
        singular_gap,
        (4, 3),
    ),
    formula(
        "gram-on-qr",
        lambda m: projector(oj.qr(m).r.mT),
        lambda m: projector(m.mT),
        each(hard.matrices),
        rank_gap,
        (2, 2),
    ),
    formula(
        "product-of-canonical_form",
        lambda q: (lambda basis, blocks: basis @ blocks @ basis.mT)(*oj.canonical_form(q)),
        svd_polar,
        ROTATION,
        canonical_gap,
        (5, 5),
    ),
    formula(
        "product-of-householder.decompose",
        lambda q: oj.householder.product(oj.householder.decompose(q)),
        svd_polar,
        ROTATION,
        householder_gap,
        (3, 3),
        domain=on_frames,
    ),
    formula(
        "product-of-givens.decompose",
        lambda q: oj.givens.product(oj.givens.decompose(q)),
        svd_polar,
        ROTATION,
        givens_gap,
        (3, 3),
        domain=on_frames,
    ),
    formula("expm-of-logm", lambda q: oj.expm(oj.logm(q)), svd_polar, ROTATION, half_turns, (4, 4)),
    formula(
        "matrix-of-euler-angles",
        lambda r: oj.so3.euler_to_matrix("XYZ", oj.so3.matrix_to_euler("XYZ", r)),
        svd_polar,
        each(near_gimbal_lock),
        gimbal_lock,
        (3, 3),
    ),
    formula(
        "image-under-align",
        lambda u, v: (oj.so3.align(u, v) @ u[..., None])[..., 0],
        lambda u, v: ref.unit(v) * np.linalg.norm(u, axis=1, keepdims=True),
        hard.two_directions,
        opposite,
        *[(3,)] * 2,
    ),
    formula(
        "square-of-distance",
        lambda q0, q1: oj.distance(q0, q1) ** 2,
        ref.squared_distance,
        hard.two_frames,
        distance_gap,
        *[(2, 2)] * 2,
    ),
    formula(
        "cosines-of-principal_angles",
        lambda a, b: (jnp.cos(oj.grassmann.principal_angles(a, b)) ** 2).sum(1),
        lambda a, b: ref.squared(ref.between(a, b)),
        hard.two_subspaces,
        angle_gap,
        *TWO_ANGLES[0],
        nan_from=2,
    ),
    formula(
        "end-of-grassmann.geodesic",
        lambda x, y: projector(oj.grassmann.geodesic(x, y, 1)),
        lambda x, y: projector(svd_polar(y)),
        hard.two_subspaces,
        right_angles,
        *TWO_ANGLES[0],
    ),
    formula(
        "end-of-stiefel.geodesic",
        lambda x, y: oj.stiefel.geodesic(x, y, 1),
        lambda x, y: svd_polar(y),
        hard.two_frames,
        lambda x, y: np.pi - arc(x, y),
        *[(3, 1)] * 2,
    ),
    Case(
        "shrunk-singular-values",
        lambda m: oj.spectral.map_singular_values(shrink(jnp), m),
        Claim(lambda m: ref.map_singular_values(shrink(np), m)),
        [(3, 3)],
    ),
    Case(
        "offset-log-of-eigenvalues",
        lambda h: 1 + oj.spectral.map_eigenvalues(offset_log(jnp), h),
        Claim(lambda h: 1 + ref.map_eigenvalues(offset_log(np), h), HERMITIAN),
        [(2, 2)],
    ),
]

ROWS = [row for row in TABLE if row.smooth and row.name in CLAIMS]
# Other sizes take the options of a function's first row.
FIRST = {row.name: row for row in reversed(ROWS)}
CASES = [
    *map(case_of, ROWS),
    *(case_of(FIRST[name], cores) for name, claim in CLAIMS.items() for cores in claim.sizes),
    Case(
        "nearest_orthogonal-4x4", oj.nearest_orthogonal, CLAIMS["nearest_orthogonal"], [(4, 4)], 1
    ),
    *FORMULAS,
]
