"""Subspaces, against pairs that are built from their angles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import orthojax as oj
from orthojax import grassmann
from tests.support.compare import EPS, H, assert_close, assert_trees_close, bound, wide
from tests.support.marks import slow
from tests.support.matrices import gaussian, orthogonal
from tests.support.programs import quick_jit

ANGLES = np.array(
    [
        [1.5, 0.7, 1e-4],
        [np.pi / 2 - 1e-3, 2e-4, 1e-4],
        [1, 1, 1],
        [0.5, 0.5, 0],
        [1e-5, 1e-6, 0],
        [0, 0, 0],
    ]
)


def pairs(rng, n, angles, dtype):
    """Frames x and y of subspaces at these angles, the logarithm, and the frame that it reaches."""
    k = angles.shape[-1]
    basis, angles = orthogonal(rng, (len(angles), n, 2 * k), dtype), angles[:, None]
    x, normal = basis[..., :k], basis[..., k:]
    own, other = orthogonal(rng, (2, len(angles), k, k), dtype)
    end = x * np.cos(angles) + normal * np.sin(angles)
    return [m.astype(dtype) for m in (x @ own, end @ other, (normal * angles) @ own, end @ own)]


@pytest.mark.both_paths
@pytest.mark.parametrize(("n", "dtype"), [(64, "float32"), *slow((7, "complex64"))])
@pytest.mark.slow
def test_small_angles_come_out_beside_large_ones(n, dtype, rng):
    x, y = pairs(rng, n, ANGLES, dtype)[:2]
    mixed = (x @ (np.eye(3) + 0.3 * np.tri(3)) * [1e-30, 1, 1e30]).astype(dtype)
    for a in (x, mixed):
        assert_close(grassmann.principal_angles(a, y), ANGLES, 1e-6)
    mixed[0, :, 2] = 2 * mixed[0, :, 1]
    assert np.isnan(grassmann.principal_angles(mixed, y)).all(-1).tolist() == [True] + [False] * 5


@pytest.mark.slow
@pytest.mark.parametrize(("n", "k", "width"), [(9, 2, 4), (5, 4, 3), (3, 3, 1)])
def test_angles_between_any_widths_match_scipy(n, k, width, rng, x64):
    a, b = gaussian(rng, (4, n, k)), gaussian(rng, (4, n, width))
    expected = [scipy.linalg.subspace_angles(*pair) for pair in zip(a, b, strict=True)]
    # SciPy takes some zero angles from their cosines.
    assert_close(
        grassmann.principal_angles(a, b), expected, np.where(np.less(expected, 1e-7), 1e-7, 1e-13)
    )


@pytest.mark.both_paths
@pytest.mark.parametrize(("n", "dtype"), [(20, "float32"), *slow((6, "complex64"), (7, "float64"))])
@pytest.mark.slow
def test_the_logarithm_and_the_exponential_follow_the_angles(n, dtype, rng):
    x, y, v, end = pairs(rng, n, ANGLES, dtype)
    # A frame turns towards another only as surely as the cosines stand clear of zero.
    allowed = bound(n, dtype) / np.cos(ANGLES[:, 0])
    with jax.enable_x64(dtype == "float64"):
        assert_close(grassmann.log(x, y), v, allowed)
        assert_close(grassmann.distance(x, y), np.linalg.norm(ANGLES, axis=1), bound(n, dtype))
        assert_close(grassmann.exp(x, v + 3 * x), end, bound(n, dtype))
        assert_close(grassmann.project_tangent(x, v + x), v, bound(n, dtype))


@pytest.mark.slow
def test_a_geodesic_scales_the_angles_and_wide_frames_are_rows(rng):
    angles = np.array([[np.pi / 2, np.pi / 2, 0.3], [1, 0.5, 0]])
    x, y = pairs(rng, 7, angles, "float32")[:2]
    middle = wide(grassmann.geodesic(x.mT, y.mT, 0.25)).mT
    for end, share in [(x, 0.25), (y, 0.75)]:
        cosines = np.linalg.svd(H(wide(end)) @ middle, compute_uv=False)[:, ::-1]
        assert_close(cosines, np.cos(share * angles), 16 * EPS)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["log", "exp", "geodesic", "squared_distance"])
def test_two_derivatives_at_equal_subspaces_and_tied_angles(name, rng, x64):
    x, y, v, _ = pairs(rng, 5, np.array([[0.0, 0], [1, 1], [0.5, 0]]), "float64")
    y[0], direction = x[0], gaussian(rng, (2, *x.shape))
    times = [0.3] if name == "geodesic" else []

    def path(t):
        return getattr(grassmann, name)(
            *(jnp.stack([x, v if name == "exp" else y]) + t * direction), *times
        )

    def slope(t):
        return jax.jvp(path, (t,), (1.0,))

    both = jax.jit(lambda t: jax.jvp(slope, (t,), (1.0,)))
    ahead, behind = both(1e-5)[0], both(-1e-5)[0]
    differences = [(a - b) / 2e-5 for a, b in zip(ahead, behind, strict=True)]
    assert_trees_close(list(both(0.0)[1]), differences, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("function", [grassmann.principal_angles, grassmann.log, oj.stiefel.log])
def test_thin_stays_thin(function):
    x = jax.ShapeDtypeStruct((20_000, 2), "float32")
    gradient = jax.jit(jax.grad(lambda x, y: function(x, y).sum(), (0, 1))).lower(x, x)
    assert "20000x20000" not in gradient.as_text()


def test_wide_matrices_have_no_principal_angles():
    with pytest.raises(ValueError, match="at most n.*`a` has shape"):
        grassmann.principal_angles(np.ones((2, 3)), np.ones((2, 1)))


@pytest.mark.slow
def test_negative_weights_give_the_leading_eigenspace_or_nan():
    weights = np.float32([[-1, 2], [-2, -1]])
    found = oj.grassmann.mean(
        np.tile(np.float32(np.eye(3)[:2, None, :, None]), (1, 2, 1, 1)), weights=weights
    )
    assert np.isnan(found[0]).all()
    assert_close(abs(found[1]), np.eye(3, 1), 4 * EPS)


@pytest.mark.slow
def test_perpendicular_subspaces_have_a_subgradient_of_the_squared_distance():
    x, y = np.split(np.eye(4, dtype="float32"), 2, 1)
    gradient = wide(quick_jit(jax.grad(grassmann.squared_distance))(x, y))
    # It is −2 times a shortest step.
    assert_close(x.T @ gradient, np.zeros((2, 2)), 16 * EPS)
    assert_close(gradient.T @ gradient, np.pi**2 * np.eye(2), 256 * EPS)


@pytest.mark.slow
def test_a_mean_that_is_not_isolated_has_no_derivative():
    # A tie of the eigenvalues, a mean perpendicular to the heaviest frame, and an ordinary mean.
    x, y = np.split(np.eye(4, dtype="float32"), 2, 1)
    weights = np.float32([[2, 1, 1], [3, 2, 2], [3, 1, 1]])

    def first_column(frames):
        return grassmann.mean(frames, weights=weights, axis=1)[..., 0].sum()

    value, gradient = quick_jit(jax.value_and_grad(first_column))(np.array([[x, y, y]] * 3))
    assert np.isfinite(value)
    assert np.isnan(gradient).any((1, 2, 3)).tolist() == [True, True, False]
