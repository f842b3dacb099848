"""The derivatives of the iteration, against differences of SciPy's dense routines."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.experimental.sparse import BCOO
from jax.sharding import AxisType, NamedSharding

import orthojax as oj
from tests.support.compare import H, assert_close, wide
from tests.support.matrices import gaussian, orthogonal, with_spectrum
from tests.support.programs import mesh_of, quick_jit, temporaries

pytestmark = pytest.mark.slow

# Functions of this size take the iteration.
N, K = 48, 4
TAIL = np.linspace(0.4, -0.4, N)
APART, INSIDE, ACROSS = (
    np.r_[top, TAIL[len(top) :]]
    for top in ([1, 0.9, 0.7, 0.6], [1, 0.8, 0.8, 0.6], [1, 0.8, 0.6, 0.6, 0.6])
)


def signs(vectors):
    largest = np.take_along_axis(vectors, abs(vectors).argmax(0)[None], 0)
    return largest.conj() / abs(largest)


def two_derivatives(function):
    """The slope in both modes and the curvature in three, of a real function of one number."""

    def forward(f):
        return lambda t: jax.jvp(f, (t,), (1.0,))[1]

    both = jax.value_and_grad(jax.grad(function))
    return np.array(
        quick_jit(lambda t: (forward(function)(t), *both(t), forward(jax.grad(function))(t)))(0.0)
    )


def differences(function, step=5e-4):
    a, b, c, d, e = (function(i * step) for i in range(-2, 3))
    slope, curvature = (
        (a - 8 * b + 8 * d - e) / (12 * step),
        (16 * (b + d) - 30 * c - a - e) / (12 * step**2),
    )
    return np.array([slope, slope, curvature, curvature])


def line(rng, values, dtype):
    """A Hermitian pencil with these eigenvalues at t = 0, as two functions of t."""
    root = np.eye(N) + 0.3 * gaussian(rng, (N, N), dtype) / np.sqrt(N)
    q = root @ orthogonal(rng, (N, N), dtype)
    da, db = (x + H(x) for x in gaussian(rng, (2, N, N), dtype) / N)
    a, b = q * values @ H(q), root @ H(root)
    return (lambda t: a + t.astype(dtype) * da), (lambda t: b + t.astype(dtype) * db)


@pytest.mark.every_case
@pytest.mark.parametrize(
    ("values", "used", "invariant", "dtype"),
    [
        (APART, "vectors", False, "complex128"),
        (INSIDE, "span", True, "float64"),
        (ACROSS, "untied", False, "float64"),
    ],
    ids=["apart", "inside", "across"],
)
def test_eigenpairs_in_what_functions_close_over(values, used, invariant, dtype, rng, x64):
    (a, b), w = line(rng, values, dtype), gaussian(rng, (N, N), dtype)

    def loss(values, v):
        if used == "span":
            return (w * (v @ H(v))).real.sum() + values[0]
        count = K if used == "vectors" else 2
        return (w[:, :count] * v[:, :count]).real.sum() + (values[:count] ** 2).sum()

    def ours(t):
        options = {"b": lambda x: b(t) @ x, "invariant": invariant}
        return loss(*oj.partial_eigh(lambda x: a(t) @ x, np.zeros((N, K), dtype), **options)[:2])

    def exact(t):
        values, v = (
            x[..., : -K - 1 : -1] for x in scipy.linalg.eigh(a(np.array(t)), b(np.array(t)))
        )
        return loss(values, v * signs(v))

    assert_close(two_derivatives(ours), differences(exact), 1e-6)


@pytest.mark.parametrize(
    ("values", "shape", "dtype"),
    [(APART, (N, 55), "complex128"), (INSIDE, (55, N), "float64")],
    ids=["apart", "inside"],
)
def test_triplets_in_the_entries_of_a_sparse_matrix(values, shape, dtype, rng, x64):
    m, (dm, w) = with_spectrum(rng, *shape, abs(values), dtype), gaussian(rng, (2, *shape), dtype)
    invariant, places = values is INSIDE, np.argwhere(m)

    def loss(u, s, vh):
        if invariant:
            return (w * (u @ vh)).real.sum()
        return (w[:, :K] * u).real.sum() + (w[:K] * vh).real.sum() + (s**2).sum()

    def ours(t):
        sparse = BCOO(((m + t.astype(dtype) * dm / N).ravel(), places), shape=shape)
        return loss(*oj.partial_svd(sparse, K, invariant=invariant)[:3])

    def exact(t):
        u, s, vh = scipy.linalg.svd(m + t * dm / N)
        return loss(u[:, :K] * signs(u[:, :K]), s[:K], vh[:K] * H(signs(u[:, :K])))

    assert_close(two_derivatives(ours), differences(exact), 1e-6)


@pytest.mark.parametrize("invariant", [False, True])
def test_only_what_has_no_derivative_gets_nan(invariant, rng):
    @jax.jit
    def slopes(a, max_steps):
        def sums(t):
            options = {"max_steps": max_steps, "invariant": invariant}
            values, v, *_ = oj.partial_eigh(
                lambda x: (a + t * da) @ x, np.zeros((N, K), "f"), **options
            )
            return values, v.sum(0)

        forward = jax.jvp(sums, (0.0,), (1.0,))[1]
        return jnp.array([forward, [jax.jacrev(lambda t, i=i: sums(t)[i])(0.0) for i in (0, 1)]])

    q, da = orthogonal(rng, (N, N)), np.float32(np.diag(gaussian(rng, (N,))))
    inside = [0, 0, 0, 0] if invariant else [0, 1, 1, 0]
    for values, steps, expected in [
        (APART, 99, [[0] * 4, [0] * 4]),
        (INSIDE, 99, [[0] * 4, inside]),
        (ACROSS, 99, [[0] * 4, [0, 0, 1, 1]]),
        (0 * APART, 99, [[0] * 4, [1] * 4]),
        (APART, 1, [[1] * 4, [1] * 4]),
    ]:
        for found in slopes(np.float32(q * values @ q.T), steps):
            assert np.isnan(found).tolist() == expected


@pytest.mark.parametrize("function", [oj.partial_eigh, oj.partial_svd])
def test_a_gradient_takes_memory_in_proportion_to_the_block(function):
    n = 20_000

    def loss(weights):
        guess = jnp.zeros((n, K) if function is oj.partial_eigh else (K, n))
        return sum(x.sum() for x in function(lambda x: weights * x, guess)[:2])

    assert temporaries(jax.grad(loss), (n, 1)) < 100 * 4 * n * K


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize("function", [oj.partial_eigh, oj.partial_svd])
def test_rows_that_are_split_over_devices_stay_there(function, kind):
    n, rows = 4000, NamedSharding(mesh_of(kind), jax.P("batch"))
    weights, guess = jax.device_put([np.float32(1 / np.c_[1 : n + 1]), np.zeros((n, K), "f")], rows)

    def both(weights, guess):
        def solve(weights):
            if function is oj.partial_eigh:
                return function(lambda x: weights * x, guess)[:2]
            u, s, vh, *_ = function(lambda x: jnp.repeat(weights * x, 4, 0, **split) / 2, guess.T)
            return s, u, vh

        results, pull = jax.vjp(solve, weights)
        return results, pull(results)[0]

    split = {"out_sharding": rows} if kind is AxisType.Explicit else {}
    with jax.set_mesh(rows.mesh):
        compiled = quick_jit(both).lower(weights, guess).compile()
        (values, *_), gradient = compiled(weights, guess)
    assert_close(values, wide(weights)[:K, 0], 1e-6)
    assert_close(gradient, np.where(np.c_[:n] < K, weights, 0), 1e-4)
    pattern = r"= (.*) (?:all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)\S*\("
    for result in re.findall(pattern, compiled.as_text()):
        sides = re.findall(r"\d+", " ".join(re.findall(r"\[(.*?)\]", result)))
        assert all(int(side) < n // 8 for side in sides), result
