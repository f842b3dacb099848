"""The derivatives of the matrix functions, at every gap between values."""

import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg
from jax.sharding import AxisType

import orthojax as oj
from orthojax import spectral
from tests.support.compare import EPS, H, assert_close, eps, real_inner, wide
from tests.support.marks import slow
from tests.support.matrices import gaussian, orthogonal, rotation, with_spectrum
from tests.support.programs import mesh_of, quick_jit, temporaries
from tests.support.references import nearest_rotation

pytestmark = pytest.mark.usefixtures("x64")

GAPS = np.r_[0, np.geomspace(1e-16, 1e-8, 5), np.geomspace(1e-7, 1, 22)]


def derivatives(function, x, direction):
    """The first and the second derivative along a direction."""

    def first(x, direction):
        return jax.jvp(function, (x,), (direction,))[1]

    return quick_jit(lambda x, d: jax.jvp(lambda x: first(x, d), (x,), (d,)))(x, direction)


def assert_accurate(found, expected, dtype):
    """First derivatives to 1e-4 or 1e-11 of their size, and second ones to half the digits."""
    shares = 1e-4 if eps(dtype) == EPS else 1e-11, eps(dtype) ** 0.5
    for ours, exact, share in zip(found, expected, shares, strict=True):
        assert_close(ours, exact, share * np.linalg.norm(exact, 2, axis=(-2, -1)))


def by_differences(function, x, direction):
    """Both derivatives for a function of one `mpmath` matrix, from differences at 60 digits."""
    with mpmath.workdps(60):
        x, step = mpmath.matrix(wide(x).tolist()), mpmath.mpf(10) ** -20
        move = step * mpmath.matrix(wide(direction).tolist())
        behind, here, ahead = (function(x + t * move) for t in (-1, 0, 1))
        found = (ahead - behind) / (2 * step), (ahead - 2 * here + behind) / step**2
        return [np.array(y.tolist(), complex) for y in found]


def exactly(function, x, direction):
    return np.swapaxes(
        [by_differences(function, *pair) for pair in zip(x, direction, strict=True)], 0, 1
    )


def on_eigenvalues(f, h):
    values, v = mpmath.eighe((h + h.H) / 2)
    return v * mpmath.diag([f(x) for x in values]) * v.H


def on_singular_values(f, m):
    """M·g(MᴴM) for g(s²) = f(s)/s."""
    return m * on_eigenvalues(lambda x: f(mpmath.sqrt(x)) / mpmath.sqrt(x), m.H * m)


def clustered(rng, dtype, last=2.5):
    """Hermitian matrices with a cluster of three eigenvalues at each gap, and directions."""
    values = np.c_[1 + GAPS[:, None] * [0, 0.3, 1], np.full(len(GAPS), last)]
    v, e = orthogonal(rng, (len(GAPS), 4, 4), dtype), gaussian(rng, (len(GAPS), 4, 4), dtype)
    return ((v * values[:, None]) @ H(v)).astype(dtype), (e + H(e)).astype(dtype)


def mapped(f):
    return functools.partial(spectral.map_eigenvalues, f)


FUNCTIONS = {
    "log": (spectral.log, mpmath.log),
    "root": (lambda h: spectral.power(h, -0.25), lambda x: x**-0.25),
    "sigmoid": (
        mapped(lambda x: jnp.tanh(20 * (x - 1.02))),
        lambda x: mpmath.tanh(20 * (x - 1.02)),
    ),
    "hinge": (mapped(lambda x: jnp.maximum(x - 2.2, 0)), lambda x: max(x - 2.2, 0)),
    "projector": (lambda h: spectral.projector(h, 1), lambda x: int(x > 2.2)),
    "cancelling": (mapped(lambda x: jnp.exp(x - 1) - 1), lambda x: mpmath.exp(x - 1) - 1),
}


@pytest.mark.slow
@pytest.mark.every_case
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_derivatives_keep_their_digits_at_every_gap(name, dtype, rng):
    (ours, f), (h, e) = FUNCTIONS[name], clustered(rng, dtype)
    expected = exactly(functools.partial(on_eigenvalues, f), h, e)
    assert_accurate(derivatives(ours, h, e), expected, dtype)


@pytest.mark.slow
@pytest.mark.every_case
@pytest.mark.parametrize(("n", "dtype"), [(4, "float32"), (6, "float32"), (6, "complex128")])
def test_singular_values_may_tie_and_vanish(n, dtype, rng):
    values = np.c_[1 + GAPS, np.ones(len(GAPS)), GAPS[::-1] / 4 + 1e-9, GAPS[::-1] / 9 + 1e-9]
    m = with_spectrum(rng, n, 4, values, dtype).astype(dtype)
    e = gaussian(rng, m.shape, dtype).astype(dtype)
    for ours, f in [
        (functools.partial(spectral.map_singular_values, jnp.tanh), mpmath.tanh),
        (lambda m: spectral.truncate(m, 2), lambda s: s * int(s > 0.5)),
    ]:
        expected = exactly(functools.partial(on_singular_values, f), m, e)
        assert_accurate(derivatives(ours, m, e), expected, dtype)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scale", "dtype"), [(1e-30, "float32"), (1e30, "float32"), (1e100, "float64")]
)
def test_the_first_derivative_holds_at_any_scale(scale, dtype, rng):
    h, e = clustered(rng, dtype)
    for function, factor in [(spectral.log, 1), (lambda h: spectral.power(h, 0.5), scale**0.5)]:
        expected = factor * wide(jax.jvp(function, (wide(h),), (wide(e),))[1])
        found = jax.jvp(function, (scale * h,), (scale * e,))[1]
        share = 1e-4 if dtype == "float32" else 1e-11
        assert_close(found, expected, share * np.linalg.norm(expected, 2, axis=(1, 2)))


@pytest.mark.both_paths
def test_the_gradient_of_the_exponential_is_frechets(rng):
    h, w = clustered(rng, "float32")
    found = quick_jit(jax.grad(lambda h: (mapped(jnp.exp)(h) * w).sum()))(h)
    expected = [scipy.linalg.expm_frechet(*pair)[1] for pair in zip(wide(h), wide(w), strict=True)]
    assert_close(found, expected, 1e-4 * np.linalg.norm(expected, 2, axis=(1, 2)))


@pytest.mark.slow
@pytest.mark.every_case
@pytest.mark.parametrize("kind", ["eigenvalues", "singular values", "special"])
def test_the_hessian_in_the_matrix_and_a_closure_is_a_polynomials(kind, rng):
    def ours(m, c):
        def f(x):
            return c[0] * x + c[1] * x**3

        if kind == "eigenvalues":
            return spectral.map_eigenvalues(f, m)
        return spectral.map_singular_values(f, m, special=kind == "special")

    def polynomial(m, c):
        m = (m + m.mT) / 2 if kind == "eigenvalues" else m
        return c[0] * m + c[1] * m @ m.mT @ m

    k = 3 if kind == "singular values" else 2
    m = np.array([np.eye(2, k), np.zeros((2, k)), np.ones((2, k)), np.eye(2, k)[::-1]])
    w = gaussian(rng, m.shape)

    def all_derivatives(function):
        def gradient(x):
            found = jax.grad(lambda x: real_inner([function(*x)], [w]))(x)
            return found, found

        return quick_jit(jax.jacrev(gradient, has_aux=True))((m, np.array([0.5, 2.0])))

    jax.tree.map(lambda a, b: assert_close(a, b, 1e-10), *map(all_derivatives, (ours, polynomial)))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "complex64"])
def test_a_closure_may_have_another_dtype_than_the_matrix(dtype):
    def trace(h, factor):
        scaled = oj.spectral.map_eigenvalues(lambda x: factor.astype(x.dtype) * x * x, h)
        return jnp.trace(scaled).real

    h = jnp.array([[2, 1], [1, 2]], dtype)
    by_h, by_factor = jax.jit(jax.grad(trace, (0, 1)))(h, jnp.float64(0.5))
    assert (by_h.dtype, by_factor.dtype) == (dtype, "float64")
    assert np.allclose(by_h, h, rtol=1e-5) and np.isclose(by_factor, 10, rtol=1e-5)


@pytest.mark.slow
def test_a_closure_over_traced_integers_leaks_nothing():
    @jax.jit
    def slopes(h, c, p):
        return jax.grad(lambda h, c: mapped(lambda x: c * x**p)(h)[0].sum(), (0, 1))(h, c)

    with jax.checking_leaks(), jax.numpy_dtype_promotion("standard"):
        in_h, in_c = slopes(jnp.eye(2), 3.0, 2)
    assert_close(in_h, [[6, 3], [3, 0]], 1e-13)
    assert_close(in_c, 1, 1e-13)


def test_a_third_derivative_raises():
    third = jax.jacfwd(jax.hessian(lambda t: spectral.log(t * jnp.eye(2))[0, 0]))
    with pytest.raises(NotImplementedError, match="third"):
        jax.eval_shape(third, 1.0)


@pytest.mark.slow
def test_a_second_derivative_stores_no_cube():
    def product(h):
        return jax.jvp(jax.grad(lambda h: (spectral.log(h) * h).sum()), (h,), (h * h,))[1]

    assert temporaries(product, (200, 200)) < 50 * 4 * 200**2


def test_whitening_has_its_gradient_at_the_identity():
    found = quick_jit(jax.grad(lambda s: spectral.power(s, -0.5)[0, 1]))(np.eye(2, dtype="f"))
    assert_close(found, [[0, -0.25], [-0.25, 0]], 4 * EPS)


def unchanged(m):
    return spectral.map_singular_values(lambda s: s, m)


@pytest.mark.slow
def test_the_product_of_the_factors_has_its_gradient_at_the_identity():
    found = quick_jit(jax.grad(lambda m: unchanged(m)[0, 1]))(np.eye(2, dtype="f"))
    assert_close(found, [[0, 1], [0, 0]], 4 * EPS)


@pytest.mark.both_paths
@pytest.mark.slow
@pytest.mark.parametrize("shape", [(7, 4), (5, 5), (4, 7)])
def test_the_product_of_the_factors_has_its_derivative_at_low_rank(shape, rng):
    values = [np.r_[np.arange(rank, 0, -1), np.zeros(min(shape) - rank)] for rank in (3, 2, 1)]
    m = np.float32(with_spectrum(rng, *shape, values))
    e = np.float32(gaussian(rng, m.shape))
    assert_close(quick_jit(lambda m, e: jax.jvp(unchanged, (m,), (e,))[1])(m, e), e, 1e-4)


@pytest.mark.parametrize("shear", slow(0, 1e-6))
def test_henckys_strain_grows_with_half_the_shear(shear):
    def strain(t):
        f = jnp.eye(3, dtype="f").at[0, 1].set(t)
        return spectral.log(f.T @ f)[0, 1] / 2

    assert_close(quick_jit(jax.grad(strain))(np.float32(shear)), 0.5, 8 * EPS)


@pytest.mark.slow
def test_a_truncation_may_keep_equal_singular_values(rng):
    m = np.float32(with_spectrum(rng, 8, 6, [[3, 2, 2, 2, 1, 0.5]]))
    e = np.float32(gaussian(rng, m.shape))
    expected = exactly(functools.partial(on_singular_values, lambda s: s * int(s > 1.5)), m, e)
    assert_accurate(derivatives(lambda m: spectral.truncate(m, 4), m, e), expected, "float32")


@pytest.mark.slow
def test_a_closure_may_be_mapped_inside_a_gradient():
    def total(h):
        return jax.vmap(lambda c: mapped(lambda x: c * x * x)(h)[0].sum())(jnp.arange(3.0)).sum()

    assert_close(jax.grad(jax.jit(total))(jnp.eye(2)), [[6, 3], [3, 0]], 1e-13)
    assert_close(jax.grad(total)(jnp.eye(2)), [[6, 3], [3, 0]], 1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["explicit", "shared factor", "shared matrix"])
def test_a_closure_has_its_gradient_under_a_mesh(way):
    def square(c, h):
        return mapped(lambda x: c * x * x)(h).reshape(-1, 2, 2)

    mesh, split, whole = mesh_of(AxisType.Explicit), jax.P("batch"), jax.P()
    shared = way == "shared matrix"
    c, h = (np.full(4, 3.0), np.eye(2)) if shared else (3.0, np.tile(np.eye(2), (4, 1, 1)))
    specs = (split, whole) if shared else (whole, split)
    function = square
    if way != "explicit":
        function = jax.shard_map(square, mesh=mesh, in_specs=specs, out_specs=split)
    with jax.set_mesh(mesh), jax.numpy_rank_promotion("allow"):
        found = jax.jit(jax.grad(lambda *xs: function(*xs).sum(), (0, 1)))(
            *jax.device_put((c, h), specs)
        )
    assert_close(found[0], np.full(4, 2) if shared else 8, 1e-13)
    assert_close(found[1], np.full(h.shape, 24 if shared else 6), 1e-13)


def test_a_large_value_does_not_hide_a_kink_between_small_ones():
    def shrunk(m):
        return spectral.map_singular_values(lambda s: jnp.maximum(s - 0.1, 0), m)[1, 2]

    found = quick_jit(jax.grad(shrunk))(np.diag(np.float32([1000, 1, 0.7])))
    assert_close(found[1, 2] - found[2, 1], 1.5 / 1.7, 16 * EPS)


@pytest.mark.parametrize(
    ("ours", "f"),
    [
        (lambda x: 0.5 * jnp.log(1 + 2 * x), lambda x: mpmath.log(1 + 2 * x) / 2),
        *slow((lambda x: 1e9 * (jnp.exp(x) - 1), lambda x: 1e9 * mpmath.expm1(x))),
        *slow((lambda x: jax.lax.switch(1, [jnp.sin, lambda y: jnp.exp(y) - 1], x), mpmath.expm1)),
        *slow((lambda x: jnp.cos(x) - 1, lambda x: mpmath.cos(x) - 1)),
    ],
)
def test_a_formula_may_cancel_inside(ours, f):
    values = [
        (x, x * (1 + gap)) for x in np.geomspace(1e-8, 0.1, 8) for gap in (1e-6, 1e-3, 0.1, 1)
    ]
    h = np.float32([np.diag(x) for x in [(5e-5, 5.005e-5), *values]])
    found = quick_jit(jax.grad(lambda h: 2 * mapped(ours)(h)[:, 0, 1].sum()))(h)[:, 0, 1]
    with mpmath.workdps(60):
        pairs = [[*map(mpmath.mpf, np.diag(x))] for x in wide(h)]
        expected = np.array([float((f(a) - f(b)) / (a - b)) for a, b in pairs])
    assert_close(found, expected, 1e-4 * abs(expected))


def by_reverse_rule(x):
    function = jax.custom_vjp(lambda x: x)
    function.defvjp(lambda x: (x, None), lambda _, w: (w,))
    return function(x)


@pytest.mark.parametrize(
    ("f", "error", "message"),
    [
        (jax.nn.softmax, ValueError, "elementwise"),
        (lambda x: x / jax.lax.stop_gradient(x.max()), ValueError, "elementwise"),
        (lambda x: x[::-1], ValueError, "elementwise"),
        (by_reverse_rule, TypeError, "custom_jvp"),
    ],
)
def test_an_f_without_a_derivative_rule_is_refused(f, error, message):
    with pytest.raises(error, match=message):
        jax.eval_shape(jax.grad(lambda h: mapped(f)(h)[0, 1]), np.eye(2))


@pytest.mark.slow
def test_a_coupling_that_the_program_hides_gives_nan():
    found = jax.grad(lambda h: mapped(lambda x: x / jnp.sqrt(x @ x))(h)[0, 1])(np.diag([1.0, 2.0]))
    assert np.isnan(found).all()


@pytest.mark.slow
def test_a_flat_element_has_the_hessian_of_its_distance_from_the_rotations(rng):
    u, vh = rotation(rng, (2, 4, 3, 3))
    m = (u * np.array([[1.5, 0.8, s] for s in (0, 1e-12, -1e-7, 1e-3)])[:, None]) @ vh
    e = gaussian(rng, m.shape)

    def ours(m):
        return jnp.sum(spectral.map_singular_values(lambda s: s - 1, m, special=True) ** 2, (1, 2))

    ahead, here, behind = (
        np.sum((x - nearest_rotation(x)) ** 2, (1, 2)) for x in (m + 1e-4 * e, m, m - 1e-4 * e)
    )
    assert_close(derivatives(ours, m, e)[1], (ahead - 2 * here + behind) / 1e-8, 1e-5)


@pytest.mark.parametrize(
    ("function", "m"),
    [
        (lambda h: spectral.power(h, 0.5), np.diag([1, 0])),
        *slow((lambda h: spectral.projector(h, 1), np.eye(2))),
        *slow((lambda m: spectral.truncate(m, 1), np.eye(2))),
        *slow((lambda m: spectral.map_singular_values(jnp.cos, m), np.diag([1, 0, 0])[:, :2])),
    ],
)
def test_a_derivative_that_does_not_exist_is_not_finite(function, m):
    assert not np.isfinite(quick_jit(jax.grad(lambda m: function(m).sum()))(np.float32(m))).all()


@pytest.mark.slow
def test_a_singular_matrix_keeps_the_derivatives_of_its_power_that_exist():
    h = np.diag([4.0, 0.0])
    assert_close(jax.grad(lambda p: spectral.power(h, p).trace())(0.5), 2 * np.log(4), 1e-13)
    slope, curvature = derivatives(lambda h: spectral.power(h, 1.5), h, np.eye(2))
    assert_close(slope, np.diag([3, 0]), 1e-13)
    assert not np.isfinite(curvature).all()


@pytest.mark.slow
def test_the_root_of_the_pseudoinverse_has_two_derivatives(rng):
    v = orthogonal(rng, (2, 4, 4))
    h, e = (
        (v * np.array([[0, 0, 2, 2], [-1e-3, 1e-3, 1, 3]])[:, None]) @ v.mT,
        gaussian(rng, v.shape),
    )
    expected = exactly(functools.partial(on_eigenvalues, lambda x: x**-0.5 if x > 0.1 else 0), h, e)
    found = derivatives(lambda h: spectral.power(h, -0.5, rtol=0.01), h, e)
    assert_accurate(found, expected, "float64")


@pytest.mark.slow
@pytest.mark.parametrize("special", [False, True])
def test_a_formula_may_cancel_at_small_singular_values(special, rng):
    m = np.float32([np.diag(s) for s in [(3e-6, 2e-6, 1e-6), (0.9, 3e-4, 1e-4)]])
    e = np.float32(gaussian(rng, m.shape))
    ours = functools.partial(
        spectral.map_singular_values, lambda s: jnp.log(1 + s * s), special=special
    )
    expected = exactly(functools.partial(on_singular_values, lambda s: mpmath.log(1 + s * s)), m, e)
    assert_accurate(derivatives(ours, m, e), expected, "float32")


@pytest.mark.slow
def test_a_zero_singular_value_takes_its_slope_from_the_right():
    loss = jax.grad(lambda m: spectral.map_singular_values(jax.nn.relu, m).sum())
    assert_close(quick_jit(loss)(np.diag(np.float32([1, 0]))), np.ones((2, 2)), 4 * EPS)
