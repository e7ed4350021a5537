import numpy as np
import pytest
from scipy import stats

from mcmc_psp.predictive import quantiles
from mcmc_psp.predictive.families import FAMILIES

SIZE = 20_000


def spread(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high), SIZE))


PARAMETERS = {
    "gamma": lambda rng: (spread(rng, 0.02, 1e6), spread(rng, 1e-3, 1e3)),
    "poisson": lambda rng: (np.append(0, spread(rng, 1e-3, 1e6)[1:]),),
    "binomial": lambda rng: (spread(rng, 1, 1e9).round(), rng.beta(0.3, 0.3, SIZE).round(6)),
    "negative_binomial": lambda rng: (spread(rng, 0.05, 1e4), spread(rng, 1e-4, 1)),
    "geometric": lambda rng: (spread(rng, 1e-6, 1),),
    "halfnormal": lambda rng: (np.zeros(SIZE), spread(rng, 0.1, 3)),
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


def test_a_walk_gives_up_when_it_cannot_arrive():
    """Above 2**53, a step of 1 leaves a count where it was."""
    mean, counts = np.full(2, 2e16), np.full(2, 2e16)
    quantiles.walk(np.array([0.1, 0.9]), 0 * mean, mean, np.full(2, 0.5), np.full(2, 3e-9), counts)
    assert np.isnan(counts).all()


def test_bisection_takes_over_from_a_long_walk():
    u, r, p = np.array([1e-9, 0.5, 1 - 1e-9]), np.full(3, 2.0), np.full(3, 0.0025)
    np.testing.assert_array_equal(
        quantiles.negative_binomial_quantile(u, r, p), stats.nbinom.ppf(u, r, p)
    )


def test_the_smallest_count_is_found_at_both_ends_and_between():
    wanted = np.array([0, 1, 77, 2.0**53 - 1, 2.0**53])
    found = quantiles.smallest_count(lambda k: k >= wanted, np.zeros(5), np.full(5, 2.0**53))
    np.testing.assert_array_equal(found, wanted)


def test_the_normal_quantile_is_scipys(rng):
    u = np.append(rng.random(99_993), [0, 1, 1e-300, 1 - 1e-16, np.nan, -1, 2]).reshape(100, -1).T
    np.testing.assert_allclose(quantiles.normal_quantile(u), stats.norm.ppf(u), rtol=0, atol=1e-10)
