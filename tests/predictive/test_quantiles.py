import numpy as np
import pytest
from scipy import stats

from mcmc_psp.predictive.families import FAMILIES

SIZE = 20_000


def spread(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high), SIZE))


PARAMETERS = {
    "gamma": lambda rng: (spread(rng, 0.02, 1e7), spread(rng, 1e-3, 1e3)),
    "poisson": lambda rng: (np.append(0, spread(rng, 1e-3, 1e6)[1:]),),
    "binomial": lambda rng: (spread(rng, 1, 1e6).round(), rng.beta(0.3, 0.3, SIZE).round(6)),
    "negative_binomial": lambda rng: (spread(rng, 0.05, 1e4), spread(rng, 1e-4, 1)),
    "lognormal": lambda rng: (rng.normal(size=SIZE), spread(rng, 0.1, 3)),
    "exponential": lambda rng: (spread(rng, 0.1, 3),),
    "uniform": lambda rng: (-spread(rng, 0.1, 3), spread(rng, 0.1, 3)),
    "bernoulli": lambda rng: (rng.random(SIZE),),
}


@pytest.mark.parametrize("name", PARAMETERS)
def test_fast_quantiles_are_scipys(rng, name):
    family, parameters = FAMILIES[name], PARAMETERS[name](rng)
    u = stats.norm.cdf(rng.uniform(-5, 5, SIZE))
    with np.errstate(all="ignore"):
        found = family.quantile(u, *parameters)
    np.testing.assert_allclose(found, family.frozen(*parameters).ppf(u), rtol=1e-7)


def test_truncation_far_in_a_tail():
    u, ones = np.linspace(0.01, 0.99, 9), np.ones(9)
    found = FAMILIES["exponential"].truncated_quantile(u, 100 * ones, np.inf * ones, ones)
    np.testing.assert_allclose(found, 100 + stats.expon.ppf(u))
