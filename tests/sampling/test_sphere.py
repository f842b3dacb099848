"""The von Mises-Fisher density against mpmath, and the samples' derivative against the mean's."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import orthojax as oj
from tests.support.compare import assert_close, eps, wide
from tests.support.marks import slow
from tests.support.matrices import orthogonal

KAPPAS = np.array([0, 1e-4, 0.3, 1, 2, 7, 30, 100, 1e3, 1e4, 1e6])


def exact(n, kappa):
    """The log of the normalizer, the mean cosine A(κ), A/κ and dA/dκ."""
    if not kappa:
        return 0, 0, 1 / n, 1 / n
    with mpmath.workdps(50):
        order, kappa = mpmath.mpf(n) / 2 - 1, mpmath.mpf(float(kappa))
        own, following = (mpmath.besseli(order + j, kappa, maxterms=10**6) for j in (0, 1))
        mean = following / own
        log = mpmath.log(own) + mpmath.loggamma(order + 1) - order * mpmath.log(kappa / 2)
        return [*map(float, (log, mean, mean / kappa, 1 - mean**2 - (n - 1) * mean / kappa))]


@pytest.mark.parametrize(
    ("n", "dtype"),
    [
        (3, "float32"),
        *slow(*((n, x) for n in (1, 2, 61, 64, 4096) for x in ("float32", "float64"))),
    ],
)
def test_the_density_and_its_gradient(n, dtype, rng):
    mode, x = orthogonal(rng, (2, n, 1)).astype(dtype)
    f = (KAPPAS[:, None, None] * mode).astype(dtype)
    log, mean, *_ = np.array([exact(n, np.linalg.norm(y)) for y in wide(f)]).T
    with jax.enable_x64(dtype == "float64"):
        both = jax.value_and_grad(oj.stiefel.von_mises_fisher_log_density, 1)
        found, gradient = jax.jit(jax.vmap(both, (None, 0)))(x, f)
        assert_close(
            oj.stiefel.von_mises_fisher_log_density(x.T, f.mT), found, 4 * eps(dtype) * (1 + KAPPAS)
        )
    assert_close(found, (wide(f) * x).sum((1, 2)) - log, 4 * eps(dtype) * (1 + KAPPAS))
    assert_close(gradient, x - mean[:, None, None] * mode, 16 * eps(dtype))


@pytest.mark.parametrize("n", [3, *slow(2, 4, 10, 100, 4096)])
def test_the_derivative_of_the_samples_is_unbiased(n):
    count = min(20_000, 2**22 // n)

    @jax.jit
    def slopes(kappa):
        """The derivatives of x₀, x₁ and x₀x₁, in the entries of f that they respond to."""

        def along(i):
            def moments(f):
                x = oj.stiefel.von_mises_fisher(jax.random.key(0), f[:, None], (count,))[..., 0]
                return jnp.stack([x[:, 0], x[:, 1], x[:, 0] * x[:, 1]])

            return jax.jvp(moments, (kappa * jnp.eye(1, n)[0],), (i,))[1]

        found = jax.vmap(along)(jnp.eye(2, n))
        return jnp.stack([found[0, 0], found[1, 1], found[1, 2]])

    for kappa in KAPPAS:
        _, mean, across, along = exact(n, kappa)
        # E[xxᵀ] is A/κ·I + (1 − n·A/κ)·μμᵀ.
        expected = np.array([along, across, (1 - n * across) / kappa if kappa > 0.01 else 0])
        found = wide(slopes(np.float32(kappa)))
        noise = 4.5 * found.std(1) / np.sqrt(count)
        assert_close(found.mean(1), expected, noise + 1e-4 * np.array([along, across, across]))
        assert (noise[:2] < 0.1 * expected[:2]).all()


def test_what_has_no_derivative_or_density_is_refused():
    def total(f):
        return oj.stiefel.von_mises_fisher(jax.random.key(0), f).sum()

    with pytest.raises(NotImplementedError, match="only a first derivative"):
        jax.eval_shape(jax.hessian(total), np.ones((1, 3), "f"))
    with pytest.raises(TypeError, match="no derivative in `f`"):
        jax.eval_shape(jax.grad(total), np.ones((1, 1), "f"))
    with pytest.raises(ValueError, match="one column or one row"):
        oj.stiefel.von_mises_fisher_log_density(np.eye(3, 2), np.eye(3, 2))
