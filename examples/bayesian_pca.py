"""Bayesian PCA of Fisher's iris measurements in NumPyro, with a frame as a parameter.

The sampler moves a free matrix, under a prior that makes its polar factor uniform (Jauch, Hoff and
Dunson, 2019). A factor turns that into an angular Gaussian, which mildly favours petal length.
The plot shows how far the posterior's directions spread around those of ordinary PCA.
"""

import _common
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from matplotlib.figure import Figure
from numpyro.infer import MCMC, NUTS
from sklearn.datasets import load_iris

import orthojax as oj

COMPONENTS = 2
PRIOR = np.diag([1.0, 1.0, 2.0, 1.0])


def model(scatter: Array, count: int) -> None:
    """Each row of the data is normal, with covariance X·diag(variances)·Xᵀ + noise·I."""
    n = len(scatter)
    free = numpyro.sample("free", dist.ImproperUniform(dist.constraints.real, (), (n, COMPONENTS)))
    numpyro.factor("uniform", oj.stiefel.polar_log_density(free))
    frame = numpyro.deterministic("frame", oj.nearest_orthogonal(free))
    numpyro.factor("prior", oj.grassmann.angular_gaussian_log_density(frame, PRIOR))
    gaps = numpyro.sample("gaps", dist.LogNormal(0, 2).expand([COMPONENTS]).to_event(1))
    variances, noise = jnp.cumsum(gaps[::-1])[::-1], numpyro.sample("noise", dist.LogNormal(-2, 2))

    # In the frame's basis the covariance is diagonal.
    along = jnp.sum(frame * (scatter @ frame), 0)
    misfit = (jnp.trace(scatter) - along.sum()) / noise + jnp.sum(along / (variances + noise))
    volume = (n - COMPONENTS) * jnp.log(noise) + jnp.log(variances + noise).sum()
    numpyro.factor("data", -(misfit + count * volume) / 2)


def main() -> None:
    """Sample the posterior for few flowers and for all, and compare it with ordinary PCA."""
    options = _common.parser(__file__, __doc__, samples=1000).parse_args()
    jax.config.update("jax_default_matmul_precision", "highest")
    iris = load_iris()
    flowers = np.random.default_rng(0).permutation(iris.data - iris.data.mean(0))
    pca = np.asarray(oj.svd(flowers).vh[:COMPONENTS].T)
    sampler = MCMC(
        NUTS(model, target_accept_prob=0.9),
        num_warmup=options.samples // 2,
        num_samples=options.samples,
        progress_bar=False,
        jit_model_args=True,
    )
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    panels, places = figure.subplots(1, COMPONENTS, sharey=True), np.arange(len(pca))
    print("Degrees between the posterior's plane and that of PCA on all flowers")
    print(f"{'':14}{'of the mean':>12}{'of a draw, median':>19}")
    for shift, count in [(-0.17, 15), (0.17, len(flowers))]:
        sampler.run(jax.random.key(0), flowers[:count].T @ flowers[:count], count)
        frames = np.asarray(sampler.get_samples()["frame"])
        planes = np.concatenate([oj.grassmann.mean(frames)[None], frames])
        mean, *draws = np.degrees(oj.grassmann.distance(planes, pca))
        print(f"{f'{count} flowers':14}{mean:12.1f}{np.median(draws):19.1f}")
        # A direction's sign is arbitrary.
        frames = frames * np.sign((frames * pca).sum(1, keepdims=True))
        for j, axes in enumerate(panels):
            shapes = axes.violinplot(frames[..., j], places + shift, widths=0.3, showextrema=False)
            shapes["bodies"][0].set_label(f"posterior, {count} flowers")

    names = [name.removesuffix(" (cm)").replace(" ", "\n") for name in iris.feature_names]
    for j, axes in enumerate(panels):
        axes.plot(places, pca[:, j], "k_", markersize=40, label="PCA")
        axes.set(title=f"direction {j + 1}", xticks=places, xticklabels=names)
    panels[0].legend(markerscale=0.4)
    _common.save(figure, options.plot)


if __name__ == "__main__":
    main()
