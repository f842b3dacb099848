"""Real input at which derivatives go wrong. Each function lists arrays, or tuples of operands."""

import numpy as np
import scipy.linalg

from tests.support.matrices import PI, J, R, embed, gaussian, orthogonal, rotation, with_spectrum


def spectra(k):
    """Distinct, tied, nearly tied, of low rank, thin, and one huge value beside small ones."""
    plain, steps = np.linspace(2, 0.5, k), np.arange(k)
    ends = [np.r_[plain[:-1], last] for last in (0, 6e-6, 1e-3)]
    ties = [np.r_[2, 2 - gap, plain[2:]][:k] for gap in (0, 1e-6, 1e-3)]
    beside = [np.r_[first, rest * plain[1:]] for first, rest in [(1, 0), (1, 1e-3), (1e3, 1)]]
    return [plain, 1 + 0 * steps, 5e-5 * (1 + 5e-4 * steps[::-1]), *ends, *ties, *beside]


def matrices(rng, core):
    """Each spectrum in random bases, and some on the axes, where ties and zeros are exact."""
    n, k = core[-2:]
    values = spectra(min(n, k))
    exact = [np.eye(n, min(n, k)) * values[i] @ np.eye(min(n, k), k) for i in (1, 3, 6, 11)]
    found = [*with_spectrum(rng, n, k, values), *exact, np.ones((n, k)) * (np.arange(k) > 0)]
    return [np.broadcast_to(m, core) for m in found]


def semidefinite(rng, core):
    values = spectra(core[0])
    turned = [(q * s) @ q.T for s in values for q in [orthogonal(rng, core)]]
    return [*turned, *(np.diag(values[i]) for i in (1, 2, 3, 6, 11))]


def definite(rng, core):
    return [h for h in semidefinite(rng, core) if np.linalg.cond(h) < 1e5]


def angle_lists(count, end):
    """Angles from 0 to `end`: tied, nearly tied, tiny, and with one or all at the end or near."""
    plain, ones = np.linspace(0.7, 0.2, count) * end, np.ones(count)
    ties = [0 * ones, 1e-4 * plain, end / 2 * ones, end / 2 + 1e-3 * plain, np.r_[plain[1:], 0]]
    ends = [[np.r_[end - gap, plain[1:]], end - gap * (1 + plain)] for gap in (0, 1e-5, 1e-2)]
    return [plain, plain / 3, *ties, *np.concatenate(ends)]


def skews(rng, core):
    n = core[0]
    lists = [*angle_lists(n // 2, PI), *(np.r_[big, np.ones(n // 2 - 1)] for big in (2 * PI, 1e3))]
    lists.append(1e5 * np.linspace(1, 0.3, n // 2))
    blocks = [embed(scipy.linalg.block_diag(*map(J, angles)), n) for angles in lists]
    return [q @ a @ q.T for a in blocks for q in [orthogonal(rng, core)]]


def rotations(rng, core):
    n = core[0]
    blocks = [
        scipy.linalg.block_diag(*map(R, angles), np.eye(n % 2))
        for angles in angle_lists(n // 2, PI)
    ]
    quarter = np.eye(n)[[-1, *range(1, n - 1), 0]] * np.r_[-1, np.ones(n - 1)]
    exact = [np.eye(n), quarter, np.diag(np.r_[-np.ones(n - n % 2), np.ones(n % 2)])]
    return [*(q @ b @ q.T for b in blocks for q in [orthogonal(rng, core)]), *exact]


def frames(rng, core):
    return [*orthogonal(rng, (3, *core)), np.broadcast_to(np.eye(*core[-2:]), core)]


def vectors(rng, core):
    """Short and long, on both sides of where series end, along an axis, and with a huge entry."""
    lengths = [1e-6, 1e-2, 0.999, 1.001, 1.999, 2.001, PI - 1e-3, PI, 5, 100]
    units = [v / np.linalg.norm(v) for v in gaussian(rng, (len(lengths), *core))]
    axes = np.eye(core[0])[[0, -1]]
    others = [*axes, -axes[1], np.ones(core), *(units[0] + 1e3 * axes)]
    return [*(length * v for length, v in zip(lengths, units, strict=True)), *others]


def vectors_and_zero(rng, core):
    return [*vectors(rng, core), np.zeros(core)]


def numbers(rng, core):
    return list(rng.permutation([0, 1, 1, -1, 0.5, 1e-4, -1e-2, 30, *gaussian(rng, 4)]))


def weights(rng, core):
    plain = rng.uniform(0.5, 1, core)
    return [plain, np.ones(core), np.r_[plain[:-1], 0], np.r_[1e3, plain[1:]], plain**8]


def general(rng, core):
    return (numbers, vectors, matrices, matrices)[len(core)](rng, core)


def among(*values):
    return lambda rng, core: [np.array(value, float) for value in values]


def each(*kinds):
    """Operands that are drawn independently. The last kind serves all further ones."""

    def draw(rng, *cores):
        lists = [kinds[min(i, len(kinds) - 1)](rng, core) for i, core in enumerate(cores)]
        count = max(map(len, lists))
        return [[xs[(i + 2 * j) % len(xs)] for j, xs in enumerate(lists)] for i in range(count)]

    return draw


def _with_times(pairs, cores):
    times = [0.3, 1, 0.5, -0.7, 0]
    return [[*pair, np.array(times[i % 5])][: len(cores)] for i, pair in enumerate(pairs)]


def two_frames(rng, *cores):
    """Frames that differ by hard rotations, and a time if there is a third operand."""
    n, k = cores[0]
    starts = [(rotation(rng, (n, n)), turn) for turn in rotations(rng, (n, n))]
    starts += [(np.eye(n), turn) for _, turn in starts[-3:]]
    return _with_times([(q[:, :k], (q @ turn)[:, :k]) for q, turn in starts], cores)


def two_subspaces(rng, *cores):
    """Frames at hard principal angles, in random bases and on the axes."""
    (n, k), (_, width) = cores[:2]
    count, pairs = min(k, width, n - max(k, width)), []
    for i, angles in enumerate(angle_lists(count, PI / 2)):
        y = np.eye(n, width)
        y[:, :count] = y[:, :count] * np.cos(angles) + np.eye(n)[:, n - count :] * np.sin(angles)
        q = orthogonal(rng, (n, n))
        pairs.append((q[:, :k] @ orthogonal(rng, (k, k)), q @ y @ orthogonal(rng, (width, width))))
        if i in (2, 4, 8):
            pairs.append((np.eye(n, k), y.round(15)))
    return _with_times(pairs, cores)


def two_directions(rng, *cores):
    """Equal, opposite and perpendicular vectors of unequal lengths, and those nearly so."""
    angles = [0, 1e-4, 1, 2, PI / 2, PI / 2 - 1e-3, PI - 1e-2, PI - 1e-5, PI]
    planes = [*orthogonal(rng, (len(angles), *cores[0], 2)), np.eye(*cores[0], 2)]
    pairs = [(q[:, 0], 3 * q @ R(t)[:, 0]) for q, t in zip(planes, [*angles, PI], strict=True)]
    return _with_times(pairs, cores)


def clouds(rng, core, *rest):
    """Frames to be averaged: equal, close, spread, and two that are as far apart as can be."""
    (m, n, k), found = core, []
    for spread in (0, 1e-4, 0.1, 0.5, 1, 2):
        a = spread * gaussian(rng, (m, n, n))
        found.append(rotation(rng, (n, n)) @ scipy.linalg.expm(a - a.mT)[..., :k])
    for angle in (PI / 2, PI / 2 - 1e-3, PI, PI - 1e-3):
        ends = [scipy.linalg.block_diag(R(t), np.eye(n - 2)) for t in (0, angle)]
        found.append(np.resize(ends, (m, n, n))[..., :k])
    balanced = np.r_[1, 1, np.zeros(m - 2)]
    shares = [*weights(rng, (m,)), np.ones(m), *[balanced] * 4]
    return [[x, w][: 1 + len(rest)] for x, w in zip(found, shares, strict=True)]


def point_sets(rng, core, target, *rest):
    """Thin and flat sets, and their images with and without noise."""
    sets, shares = matrices(rng, core), weights(rng, core[:1])
    if core[1] > 16:
        sets = [sets[i] for i in (0, 5, 10)]
    found = []
    for i, a in enumerate(sets):
        turn = rotation(rng, (target[1],) * 2)[: core[1]]
        noise = (i % 3 == 0) * 0.1 * gaussian(rng, target)
        found.append([a, a @ turn + noise, shares[i % len(shares)]][: 2 + len(rest)])
    return found
