"""Normal approximations change nothing but the balance, so that is what is measured."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions.shape_utils import change_dist_size

from mcmc_psp import sample_predictive

COUNT, COPIES = 200, 100

# m is a positive location, s a scale and p a probability.
MODELS = {
    "Weibull": lambda m, s, p: pm.Weibull.dist(3 * s, m),
    "DiscreteWeibull": lambda m, s, p: pm.DiscreteWeibull.dist(1 - p / 4, 1.2 * s),
    "Kumaraswamy": lambda m, s, p: pm.Kumaraswamy.dist(m, 3 * s),
    "AsymmetricLaplace": lambda m, s, p: pm.AsymmetricLaplace.dist(mu=m, b=s, kappa=1.5),
    "Exponential": lambda m, s, p: pm.Exponential.dist(m),
    "Poisson": lambda m, s, p: pm.Poisson.dist(m),
    "Binomial": lambda m, s, p: pm.Binomial.dist(12, p),
    "Geometric": lambda m, s, p: pm.Geometric.dist(p),
    "TruncatedNormal": lambda m, s, p: pm.TruncatedNormal.dist(m, s, lower=3.5),
    "NormalMixture": lambda m, s, p: pm.NormalMixture.dist(
        pt.stack([p, 1 - p]), pt.stack([m, m + 3]), s
    ),
}


@pytest.fixture(scope="module")
def predictions():
    with pm.Model() as model:
        a, b = pm.Normal("a"), pm.Normal("b")
        given = 2 * pt.exp(0.2 * a), pt.exp(0.1 * b), pm.math.sigmoid(0.4 * a - 0.5)
        for name, make in MODELS.items():
            model.register_rv(change_dist_size(make(*given), COPIES), name)
        a, b = np.random.default_rng(0).normal(size=(2, COUNT))
        result = sample_predictive({"a": a, "b": b}, var_names=list(MODELS), random_seed=0)
    return result["posterior_predictive"]


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_the_quartiles_have_far_less_error_than_with_independent_noise(predictions, name):
    values = predictions[name].values.reshape(COUNT, COPIES)
    below = values[..., None] <= np.quantile(values, [0.25, 0.5, 0.75])
    independent = below.var(axis=(0, 1)).sum() / COUNT
    assert independent / below.mean(axis=0).var(axis=0).sum() > 27


def test_noise_that_is_tiny_beside_the_locations_is_still_balanced(rng):
    mu = rng.normal(size=COUNT)
    with pm.Model():
        pm.Normal("y", pm.Normal("mu"), [1e-3, 1.0] * 10)
        y = sample_predictive({"mu": mu}, var_names="y", random_seed=0)["posterior_predictive"]["y"]
    noise = (y.values.reshape(COUNT, -1) - mu[:, None]) / ([1e-3, 1.0] * 10)
    np.testing.assert_allclose(noise.std(axis=0), 1, atol=0.04)
