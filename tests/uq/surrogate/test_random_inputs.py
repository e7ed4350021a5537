import numpy as np
import pytest
from scipy import stats

from mcmc_psp.uq.surrogate.random_inputs import RandomInputs

SCORES = np.random.default_rng(0).uniform(-6, 6, 200)
CONTINUOUS = {
    "Gumbel": stats.gumbel_r(100, 12),
    "Weibull": stats.weibull_min(0.8),
    "bounded": stats.beta(2, 3),
    "heavy": stats.t(3),
    "histogram": stats.rv_histogram(([1, 3, 2], [0, 1, 2, 4]), density=False),
}
DISCRETE = {
    "Poisson": stats.poisson(3),
    "a large count": stats.poisson(1e8),
    "rare": stats.bernoulli(1e-4),
    "listed": stats.rv_discrete(values=([0.5, 2.25, 7], [0.9, 0.09, 0.01])),
}


def values_of(distribution):
    return RandomInputs.of({"x": distribution}, []).values(SCORES[:, None])[:, 0]


def quantiles(distribution):
    tail = stats.norm.sf(np.abs(SCORES))
    return np.where(SCORES < 0, distribution.ppf(tail), distribution.isf(tail))


@pytest.mark.parametrize("name", CONTINUOUS)
def test_a_score_gives_scipys_quantile(name):
    np.testing.assert_allclose(values_of(CONTINUOUS[name]), quantiles(CONTINUOUS[name]), 5e-3, 1e-3)


@pytest.mark.parametrize("name", DISCRETE)
def test_a_discrete_input_has_only_its_own_values(name):
    found, expected = values_of(DISCRETE[name]), quantiles(DISCRETE[name])
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    assert (DISCRETE[name].pmf(found) > 0).all()


def test_scipys_newer_variables_serve_too():
    np.testing.assert_allclose(values_of(stats.Normal(mu=3, sigma=2)), 3 + 2 * SCORES, atol=1e-6)
    np.testing.assert_allclose(values_of(stats.exp(stats.Normal())), np.exp(SCORES), rtol=1e-3)


def test_array_parameters_give_independent_elements():
    inputs = RandomInputs.of({"z": stats.poisson([2, 50]), "y": stats.norm([[1], [2]], [1, 3])}, [])
    assert inputs.labels == ["y[0, 0]", "y[0, 1]", "y[1, 0]", "y[1, 1]", "z[0]", "z[1]"]
    np.testing.assert_allclose(inputs.values(np.ones((1, 6))), [[2, 4, 3, 5, 3, 57]])
    scores = np.full((1, 6), 0.7)
    np.testing.assert_allclose(
        inputs.values(inputs.scores(inputs.values(scores))), inputs.values(scores)
    )
