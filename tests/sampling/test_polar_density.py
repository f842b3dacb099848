"""The density of a free matrix: its law, and how NUTS fares with it."""

import jax
import numpy as np
import pytest
import scipy.stats

import orthojax as oj
from tests.support.compare import assert_close, wide
from tests.support.matrices import gaussian


@pytest.mark.parametrize(("n", "k", "special"), [(3, 2, False), (2, 2, True)])
def test_it_is_a_gaussian_whose_gram_matrix_has_more_degrees_of_freedom(n, k, special, rng):
    z, freedom = np.float32(gaussian(rng, (20, n, k))), n + k + 10
    gram = np.moveaxis(wide(z).mT @ wide(z), 0, -1)
    # Given its Gram matrix, a Gaussian matrix is uniform.
    exact = scipy.stats.norm.logpdf(wide(z)).sum((1, 2)) - scipy.stats.wishart.logpdf(
        gram, n, np.eye(k)
    )
    exact += scipy.stats.wishart.logpdf(gram, freedom, np.eye(k) / freedom)
    if special:
        exact = np.where(np.linalg.det(z) > 0, exact + np.log(2), -np.inf)
    for x in (z, z.mT):
        np.testing.assert_allclose(
            oj.stiefel.polar_log_density(x, special=special), exact, 1e-5, 1e-4
        )


@pytest.mark.slow
@pytest.mark.every_case
@pytest.mark.parametrize(("k", "special"), [(2, False), (3, True)])
def test_nuts_agrees_with_the_exact_samplers_and_does_not_diverge(k, special, default_promotion):
    from numpyro.infer import MCMC, NUTS

    def potential(concentration):
        def energy(z):
            frame = oj.nearest_orthogonal(z)
            return -oj.stiefel.polar_log_density(z, special=special) - concentration * frame.trace()

        return energy

    count, key = 2000, jax.random.key(0)
    sampler = MCMC(
        NUTS(potential_fn=potential(100)), num_warmup=500, num_samples=count, progress_bar=False
    )
    sampler.run(key, init_params=jax.numpy.eye(3, k), extra_fields=["diverging", "num_steps"])
    assert not sampler.get_extra_fields()["diverging"].any()
    assert sampler.get_extra_fields()["num_steps"].mean() < 32
    draw = oj.so3.fisher if special else oj.stiefel.von_mises_fisher
    exact = wide(draw(key, 100 * np.eye(3, k, dtype="f"), (20 * count,)))
    found = wide(oj.nearest_orthogonal(sampler.get_samples()))
    # The chain is worth at least a fifth as many independent draws.
    assert_close(found.mean(0), exact.mean(0), 4 * exact.std(0) / np.sqrt(count / 5))
