"""Derivatives through the factorizations, at ties and at low rank, are correct or NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import orthojax as oj
from tests.support.compare import EPS, H, assert_close, wide
from tests.support.marks import slow
from tests.support.matrices import gaussian, orthogonal, with_angles, with_spectrum
from tests.support.programs import quick_jit
from tests.support.references import signed_q

pytestmark = pytest.mark.usefixtures("default_promotion")


def derivatives(loss, m, direction):
    """Along the direction, for each matrix: the slope in two modes, and the curvature in four."""

    def along(t, m, direction):
        return loss(m + t * direction)

    modes = jax.jacfwd, jax.jacrev
    functions = [mode(along) for mode in modes]
    functions += [outer(inner) for outer in modes for inner in functions]
    found = quick_jit(jax.vmap(lambda *xs: [f(0.0, *xs) for f in functions]))(m, direction)
    return np.array(found[:2]), np.array(found[2:])


def assert_correct(found, loss, m, direction, step=1e-4):
    """`found` are the first one or two results of `derivatives`, and `loss` is in NumPy."""
    ahead, here, behind = (np.array([*map(loss, m + t * direction)]) for t in (step, 0, -step))
    expected = (ahead - behind) / (2 * step), (ahead - 2 * here + behind) / step**2
    for modes, value in zip(found, expected, strict=False):
        for mode in modes:
            assert_close(mode, value, 1e-4 * (1 + abs(value)))


def hermitian(rng, spectra, dtype=float):
    u = orthogonal(rng, (len(spectra), *[len(spectra[0])] * 2), dtype)
    return (u * np.array(spectra)[:, None]) @ H(u)


def rebuilt(f, h):
    values, vectors = oj.eigh(h)
    return (vectors * f(values)) @ vectors.T


@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
@pytest.mark.parametrize(
    ("f", "diagonal"),
    [
        (lambda x: x**-0.5, [1, 1, 1]),
        (jnp.log, [1, 1, 1]),
        (jnp.log, [1, 1, 3]),
        (lambda x: x - x.mean(), [1, 1, 1]),
        (lambda x: jnp.log(1 + 2 * x), [0, 0, 0]),
        (lambda x: jnp.log(1 + 2 * x), [0, 0, 1]),
    ],
)
def test_a_matrix_function_on_eigh_is_nan_at_a_tie(f, diagonal, mode):
    assert np.isnan(mode(lambda h: rebuilt(f, h)[0, 1])(jnp.diag(jnp.float32(diagonal)))[0, 1])


def test_a_tie_shows_in_half_precision():
    assert jnp.isnan(
        jax.grad(lambda h: rebuilt(jnp.log, h)[0, 1])(jnp.eye(3, dtype="bfloat16"))
    ).any()


@pytest.mark.parametrize("n", [3, *slow(8, 64)])
def test_ties_are_found_in_a_rounded_product(n, rng):
    q = np.float32(orthogonal(rng, (2**14 // n**2, n, n)))
    gradient = jax.jit(jax.grad(lambda h: oj.eigh(h).vectors[:, 0, -1].sum()))(q @ q.mT)
    assert np.isnan(gradient).any((1, 2)).all()


def test_values_keep_their_gradient_at_ties():
    m = np.float32([np.zeros((3, 3)), np.eye(3), np.diag([2, 0, 0])])

    def loss(m):
        return jnp.sum(oj.eigh(m).values ** 2) + oj.eigh(m).values.sum() + jnp.sum(oj.svd(m).s ** 2)

    assert_close(jax.jit(jax.grad(loss))(m), 4 * m + np.eye(3), 32 * EPS)


@pytest.mark.parametrize(
    ("m", "entry"), [(np.diag([2, 2, 1]), (0, 1)), (np.diag([1, 0, 0])[:, :2], (2, 1))]
)
def test_a_product_of_singular_factors_is_nan_at_a_tie(m, entry):
    def loss(m):
        u, s, vh = oj.svd(m)
        return ((u[:, :2] * s[:2]) @ vh[:2])[entry]

    assert np.isnan(jax.jit(jax.grad(loss))(np.float32(m))).any()


@pytest.mark.parametrize("values", [lambda m: oj.eigh(m).values, *slow(lambda m: oj.svd(m).s)])
def test_tied_values_have_no_second_derivative(values):
    m, shear = np.float32([np.eye(2), np.zeros((2, 2))]), np.float32([[[0, 1], [1, 0]]] * 2)
    slopes, curvatures = derivatives(lambda m: jnp.sum((values(m) - m.trace() / 2) ** 2), m, shear)
    assert_close(slopes, 0 * slopes, 32 * EPS)
    assert np.isnan(curvatures).all()


@pytest.mark.slow
@pytest.mark.parametrize("invariant", [False, True])
@pytest.mark.long
def test_eigenvectors_keep_two_derivatives_beside_a_tie(invariant, rng, x64):
    h = hermitian(rng, [[1, 1, 2, 3], [0, 0, 0, 3], [1, 1 + 1e-15, 2, 3]], complex)
    d, w = hermitian(rng, gaussian(rng, (3, 4)), complex), gaussian(rng, (4, 4), complex)

    def loss(values, vectors):
        """The last pair, and for an invariant loss the span of the others too."""
        last, others = vectors[:, 3:], vectors[:, :3]
        return (
            values[3] ** 2
            + ((last @ H(last) + (3 * others @ H(others) if invariant else 0)) * w).real.sum()
        )

    found = derivatives(lambda h: loss(*oj.eigh(h, invariant=invariant)), h, d)
    assert_correct(found, lambda h: loss(*np.linalg.eigh(h)), h, d)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "k", "dtype"), [(4, 4, float), (6, 4, complex), (4, 6, float)])
@pytest.mark.long
def test_singular_vectors_keep_two_derivatives_beside_a_tie(n, k, dtype, rng, x64):
    m = with_spectrum(rng, n, k, [[3, 2, 2, 1], [3, 1, 1, 1], [3, 0, 0, 0], [3, 2, 2, 0]], dtype)
    d, w = gaussian(rng, m.shape, dtype), gaussian(rng, (n, k), dtype)

    def loss(u, s, vh):
        return (s[0] * u[:, :1] @ vh[:1] * w).real.sum()

    found = derivatives(lambda m: loss(*oj.svd(m)), m, d)
    assert_correct(found, lambda m: loss(*np.linalg.svd(m)), m, d)


@pytest.mark.slow
@pytest.mark.long
def test_a_null_vector_keeps_two_derivatives(rng, x64):
    m = with_spectrum(rng, 5, 3, [[2, 1, 0], [2, 2, 0]])
    d, w = gaussian(rng, m.shape), gaussian(rng, (3,))
    found = derivatives(lambda m: (oj.svd(m).vh[-1] @ w) ** 2, m, d)
    assert_correct(found, lambda m: (np.linalg.svd(m).Vh[-1] @ w) ** 2, m, d)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "k", "dtype"), [(6, 4, float), (4, 4, complex)])
def test_an_invariant_loss_has_its_derivatives_at_tied_singular_values(n, k, dtype, rng, x64):
    m = with_spectrum(rng, n, k, [[2, 2, 1, 1], [2, 2, 0, 0], [3, 2, 1, 0]], dtype)
    d, w = gaussian(rng, m.shape, dtype), gaussian(rng, (n, k), dtype)

    def loss(svd, m):
        u, _, vh = svd(m)
        u, vh = u[:, :2], vh[:2]
        return ((u @ vh + u @ (H(u) @ m)) * w).real.sum()

    found = derivatives(lambda m: loss(lambda m: oj.svd(m, invariant=True), m), m, d)
    assert_correct(found, lambda m: loss(np.linalg.svd, m), m, d)


def test_an_invariant_loss_is_nan_where_the_span_itself_is_undetermined():
    def projected(m):
        u = oj.svd(m, invariant=True).u
        return (u @ (u.T @ m))[2, 1]

    def rotation(m):
        u, _, vh = oj.svd(m, special=True, invariant=True)
        return (u @ vh)[0, 1]

    assert np.isnan(jax.grad(projected)(np.float32([[1, 1], [0, 0], [0, 0]]))).any()
    gradients = jax.vmap(jax.grad(rotation))(np.float32([np.diag([1, -1]), np.eye(2)]))
    assert np.isnan(gradients[0]).any()
    assert_close(gradients[1], [[0, 0.5], [-0.5, 0]], 4 * EPS)


def test_qr_at_low_rank_is_nan_unless_the_loss_is_invariant():
    def gram(m, **options):
        r = oj.qr(m, **options).r
        return (r.T @ r)[0, 1]

    m = np.float32([[0, 1], [0, 1]])
    assert np.isnan(jax.grad(gram)(m)[1, 0])
    assert_close(jax.grad(gram)(m, invariant=True), [[1, 0], [1, 0]], 4 * EPS)
    product = jax.grad(lambda m: jnp.matmul(*oj.qr(m))[2, 1])
    assert np.isnan(product(np.float32(np.diag([1, 0, 0])[:, :2]))).any()


def with_dependent_columns(rng, n, dtype):
    m = gaussian(rng, (4, n, 4), dtype)
    m[0, :, 2], m[1, :, 2:], m[2, :, 3] = m[0, :, 0] - m[0, :, 1], 0, m[2, :, 0]
    return m


@pytest.mark.slow
@pytest.mark.parametrize(("n", "dtype"), [(3, float), (6, complex)])
def test_the_columns_before_a_dependent_one_keep_two_derivatives(n, dtype, rng, x64):
    m = with_dependent_columns(rng, n, dtype)
    d, w = gaussian(rng, (2, *m.shape), dtype)

    def loss(q, r):
        return ((q[:, :2] @ r[:2] + q[:, :1]) * w[0]).real.sum()

    found = derivatives(lambda m: loss(*oj.qr(m)), m, d)
    assert_correct(found, lambda m: loss(signed_q(m), H(signed_q(m)) @ m), m, d)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "dtype"), [(6, complex), (3, float)])
def test_invariant_qr_has_the_gradient_of_a_schur_complement(n, dtype, rng, x64):
    m = with_dependent_columns(rng, n, dtype)
    d, w = gaussian(rng, m.shape, dtype), gaussian(rng, (2, 2), dtype)

    def ours(m):
        rest = oj.qr(m, invariant=True).r[2:, 2:]
        return (H(rest) @ rest * w).real.sum()

    def reference(m):
        g = H(m) @ m
        return ((g[2:, 2:] - g[2:, :2] @ np.linalg.solve(g[:2, :2], g[:2, 2:])) * w).real.sum()

    slopes, curvatures = derivatives(ours, m, d)
    assert_correct([slopes], reference, m, d)
    assert np.isnan(curvatures[:, :2]).all()
    assert_correct([slopes[:, 3:], curvatures[:, 3:]], reference, m[3:], d[3:])


@pytest.mark.slow
@pytest.mark.long
def test_the_canonical_form_is_nan_only_for_tied_planes(rng, x64):
    q = np.array([with_angles(rng, 6, angles)[0] for angles in ([2, 1, 1], [2, 0, 0])])
    d, w = gaussian(rng, q.shape), gaussian(rng, (6, 6))

    def first_plane(q):
        basis, blocks = oj.canonical_form(q)
        return blocks[0, 0] + (basis[:, :2] @ basis[:, :2].T * w).sum()

    def reference(q):
        q = scipy.linalg.polar(q)[0]
        cosines, axes = np.linalg.eigh(q + q.T)
        return cosines[0] / 2 + (axes[:, :2] @ axes[:, :2].T * w).sum()

    def whole(q):
        basis, blocks = oj.canonical_form(q)
        return (basis @ (blocks - blocks.T) @ basis.T * w).sum()

    assert_correct(derivatives(first_plane, q, d), reference, q, d)
    assert np.isnan(wide(quick_jit(jax.vmap(jax.grad(whole)))(q))).any((1, 2)).all()


def test_the_gradient_of_a_gram_matrix_loses_nothing_to_a_small_column(rng):
    m, w = gaussian(rng, (5, 4, 3)), gaussian(rng, (3, 3))
    m[..., 0] *= np.array([1e-3, 1e-5, 1e-7, 1e-12, 0])[:, None]

    def loss(m):
        r = oj.qr(m, invariant=True).r
        return jnp.sum(r.mT @ r * np.float32(w))

    assert_close(jax.jit(jax.grad(loss))(np.float32(m)), m @ (w + w.T), 256 * EPS)


@pytest.mark.slow
def test_an_invariant_second_derivative_is_nan_where_it_has_no_digits(rng):
    h = np.float32([np.diag([1, 3, 3 + gap]) for gap in (0, 0.5, 3e-5, 1e-3)])
    d = np.float32(hermitian(rng, gaussian(rng, (4, 3))))

    def loss(top):
        return (top @ top.T)[0, 1]

    _, curvatures = derivatives(lambda h: loss(oj.eigh(h, invariant=True).vectors[:, 1:]), h, d)
    assert np.isnan(curvatures[:, 2:]).all()
    found = [np.zeros((0, 2)), curvatures[:, :2]]
    assert_correct(found, lambda h: loss(np.linalg.eigh(h)[1][:, 1:]), wide(h[:2]), wide(d[:2]))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["eigh", "svd"])
def test_a_small_gap_elsewhere_leaves_a_second_derivative_its_digits(name, rng, x64):
    m = with_spectrum(rng, 4, 3, [[3, 2, 1e-10], [3, 1, 1 + 1e-10]])
    m = hermitian(rng, [[1, 1 + 1e-10, 3]]) if name == "eigh" else m
    d, w = gaussian(rng, m.shape), gaussian(rng, (3,))

    def loss(library, m):
        top = library.eigh((m + m.T) / 2)[1][:, -1] if name == "eigh" else library.svd(m)[2][0]
        return (top @ w) ** 2

    assert_correct(derivatives(lambda m: loss(oj, m), m, d), lambda m: loss(np.linalg, m), m, d)
