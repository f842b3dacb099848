"""Functions of the values, against the same functions written without a factorization."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import orthojax as oj
from tests.support.compare import H, assert_close, eps, wide
from tests.support.marks import slow
from tests.support.matrices import gaussian, orthogonal, rotation, with_spectrum

GAPS = np.r_[0, np.geomspace(1e-14, 0.3, 30)]


def on_values(x, weight=1.0):
    """Its values are coupled, and its terms cancel near zero."""
    return jnp.log(jnp.exp(weight * x).sum()) + (jnp.exp(x) - x - 1).sum() + (x**2).sum() ** 2


def on_matrix(h, weight=1.0):
    def trace_of_exponential(h):
        series = identity = jnp.eye(len(h), dtype=h.dtype)
        for j in range(25, 0, -1):
            series = identity + h @ series / j
        return jnp.trace(series).real

    h = (h + H(h)) / 2
    own = trace_of_exponential(h) - jnp.trace(h).real - len(h)
    return jnp.log(trace_of_exponential(weight * h)) + own + jnp.trace(h @ h).real ** 2


def expansion(function):
    """The value, the gradient and a product with the Hessian, for each matrix."""

    def one(m, dm):
        (value, gradient), (_, product) = jax.jvp(jax.value_and_grad(function), (m,), (dm,))
        return value, gradient, product

    return jax.jit(jax.vmap(one))


def assert_same_expansion(function, reference, m, dtype, rng):
    m, dm = m.astype(dtype), gaussian(rng, m.shape, dtype).astype(dtype)
    with jax.enable_x64(eps(dtype) < 1e-10):
        found = expansion(function)(m, dm)
    with jax.enable_x64():
        exact = [*map(wide, expansion(reference)(wide(m), wide(dm)))]
    size = abs(exact[2]).max((1, 2))
    for order, (x, y) in enumerate(zip(found, exact, strict=True)):
        allowed = (1e-9 if eps(dtype) < 1e-10 else 1e-4) if order == 2 else 64 * eps(dtype)
        assert_close(x, y, allowed * size)


@pytest.mark.both_paths
@pytest.mark.parametrize(("n", "dtype"), [(3, "float32"), *slow((3, "float64"), (6, "complex64"))])
def test_eigenvalues_at_every_gap(n, dtype, rng):
    steps = np.arange(n)
    spectra = [
        [0.7 + gap * steps / n, gap * steps / n, np.r_[-1, 0.5 + gap * steps[1:] / n]]
        for gap in GAPS
    ]
    values = np.reshape(spectra, (-1, 1, n))
    q = orthogonal(rng, (len(values), n, n), dtype)
    q[:3] = np.eye(n)
    function = lambda h: oj.spectral.of_eigenvalues(on_values, h)  # noqa: E731
    assert_same_expansion(function, on_matrix, q * values @ H(q), dtype, rng)


@pytest.mark.slow
@pytest.mark.both_paths
@pytest.mark.parametrize(
    ("shape", "dtype"), [((3, 3), "float32"), ((3, 5), "complex128"), ((5, 3), "float32")]
)
def test_singular_values_at_every_gap_and_near_zero(shape, dtype, rng):
    values = [
        x for gap in GAPS for x in ([1, 1 - gap, 0.5], [1, gap, gap / 2], [1, 1, gap], [gap] * 3)
    ]
    m = with_spectrum(rng, *shape, np.array(values), dtype)

    def function(m):
        return oj.spectral.of_singular_values(lambda s: on_values(s * s), m)

    assert_same_expansion(
        function, lambda m: on_matrix(m @ H(m) if len(m) == 3 else H(m) @ m), m, dtype, rng
    )


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_an_elastic_energy_at_rest_and_for_inverted_and_flat_elements(dtype, rng):
    kinds = [([1, 1 - x, 1 - 2 * x], [2, 1, x - 1], [1, 1, -x], [1, x, -x / 2]) for x in GAPS]
    values = np.reshape(kinds, (-1, 1, 3))
    m = rotation(rng, (len(values), 3, 3)) * values @ rotation(rng, (len(values), 3, 3))
    m[:4] = np.eye(3) * values[:4]

    def energy(squares, volume):
        return squares / 2 + (volume - 2) ** 2 + jnp.log1p(squares)

    def function(m):
        g = lambda s: energy((s * s).sum(), s[0] * s[1] * s[2])  # noqa: E731
        return oj.spectral.of_singular_values(g, m, special=True)

    def reference(m):
        return energy((m * m).sum(), m[0] @ jnp.cross(m[1], m[2]))

    assert_same_expansion(function, reference, m, dtype, rng)


@pytest.mark.slow
@pytest.mark.parametrize("in_a_loop", [False, True])
def test_values_far_from_zero_on_the_scale_of_the_function(in_a_loop):
    def g(x):
        if in_a_loop:
            return jax.lax.scan(lambda total, y: (total + jnp.exp(y - 1), None), 0.0, x)[0]
        return jax.nn.logsumexp(x)

    x = np.float32((1 if in_a_loop else 100) + np.geomspace(1e-5, 1, 40)[:, None] * [1, -0.6])
    found = jax.jit(jax.vmap(jax.hessian(lambda h: oj.spectral.of_eigenvalues(g, h))))(
        x[:, None] * np.eye(2, dtype="f")
    )
    slopes = np.exp(wide(x) - 1) / (1 if in_a_loop else np.exp(wide(x) - 1).sum(1, keepdims=True))
    assert_close(found[:, 0, 1, 0, 1], (np.diff(slopes) / np.diff(wide(x)))[:, 0] / 2, 2.5e-5)


@pytest.mark.slow
def test_a_saturated_softmax_has_the_curvature_of_the_largest_value():
    def smooth_square(h):
        return oj.spectral.of_eigenvalues(lambda x: jax.nn.logsumexp(x * x), h)

    x = np.float32([[30, 0], [1500, 1], [1e4, -5e3]])
    found = jax.jit(jax.vmap(jax.hessian(smooth_square)))(x[:, None] * np.eye(2, dtype="f"))
    assert_close(found[:, 0, 1, 0, 1], x[:, 0] / (wide(x[:, 0]) - x[:, 1]), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("g", "start", "slope"),
    [
        (lambda x: jax.nn.logsumexp(x * x), 1e4, lambda x: 2 * x * [1, 0]),
        (lambda x: jnp.sum(x * x / 2 + jnp.cos(x)), 4e-3, lambda x: x - np.sin(x)),
    ],
    ids=["saturated", "cancelled"],
)
def test_slopes_with_a_coarse_error_bound_give_the_curvature_or_nan(g, start, slope):
    x = np.float32(start * (1 - np.geomspace(1e-4, 0.9, 30)[:, None] * [0, 1]))
    hessian = jax.hessian(lambda h: oj.spectral.of_eigenvalues(g, h))
    found = np.asarray(jax.jit(jax.vmap(hessian))(x[:, None] * np.eye(2, dtype="f")))[:, 0, 1, 0, 1]
    exact = (np.diff(slope(wide(x))) / np.diff(wide(x)))[:, 0] / 2
    # The Hessian of the second g is itself a difference of numbers of order 1.
    allowed = 1e-3 * exact + 16 * eps("float32")
    assert np.isfinite(found[-5:]).all() and not (abs(found - exact) > allowed).any()


@pytest.mark.slow
def test_derivatives_in_what_the_function_closes_over(x64):
    def ours(t):
        return oj.spectral.of_eigenvalues(lambda x: on_values(x, t[0]), jnp.eye(2) + t[1] * swap)

    swap, t = np.array([[0.0, 1], [1, 0]]), np.array([0.7, 0])
    exact = jax.jit(jax.hessian(lambda t: on_matrix(jnp.eye(2) + t[1] * swap, t[0])))(t)
    assert_close(jax.jit(jax.jacrev(jax.grad(ours)))(t), exact, 1e-10)


@pytest.mark.parametrize("order", [(1, 1, 1), (0, 1, 1), (1, 1, 0), (1, 0, 1)])
def test_a_third_derivative_is_refused(order):
    def function(weight, t):
        return oj.spectral.of_eigenvalues(lambda x: weight * (x**3).sum(), t * jnp.ones((2, 2)))

    for argument in order:
        function = jax.grad(function, argument)
    with pytest.raises(NotImplementedError, match="third"):
        jax.eval_shape(function, 1.0, 1.0)


@pytest.mark.slow
def test_a_kink_has_a_subgradient_and_no_curvature():
    def largest(h):
        return oj.spectral.of_eigenvalues(jnp.max, h)

    def nuclear(m):
        return oj.spectral.of_singular_values(jnp.sum, m)

    ties = [[1, 1, 0], [0, 0, 0], [0, 0, -1]]
    for function, values in [*((largest, x) for x in ties), (nuclear, [1, 0, 0])]:
        m = np.float32([np.diag(values), np.diag([3, 2, 1])])
        _, gradient, product = expansion(function)(m, np.ones_like(m))
        assert_close((gradient * m).sum((1, 2)), function(m), 1e-5)
        assert np.isnan(product[0]).any() and np.isfinite(product[1]).all()


def test_the_function_must_return_one_real_number():
    with pytest.raises(ValueError, match=r"one number.*\(2,\)"):
        oj.spectral.of_eigenvalues(jnp.exp, np.eye(2))
    with pytest.raises(TypeError, match="`g` to be a function"):
        oj.spectral.of_singular_values(np.eye(2), jnp.sum)
