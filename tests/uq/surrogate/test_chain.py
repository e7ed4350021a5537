import numpy as np
import pytest
from scipy.signal import lfilter

from mcmc_psp._utils.batch_means import batch_variance
from mcmc_psp.uq.surrogate.chain import Chain


@pytest.mark.parametrize("rho", [0, 0.98])
def test_the_error_of_a_mean_is_that_of_an_autoregression(rng, rho):
    # At 0.98 a batch is no longer than the chain's memory, so batches are correlated too.
    series = lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=(3000, 400)), axis=0)[1000:]
    chain = Chain(series[:, :1], None, None)
    found = batch_variance(chain.average(series)[1:]).mean()
    assert found == pytest.approx((1 + rho) / (1 - rho) / 2000, rel=0.25)


def nested_sample(rng, live=100, rows=1400):
    """Of a normal likelihood in 4 dimensions, in a ball of radius 10, with the usual weights."""
    radius = 10 * np.exp(-rng.exponential(1 / live, rows).cumsum() / 4)
    directions = rng.normal(size=(rows, 4))
    points = radius[:, None] * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    return points, np.exp(-(radius**2) / 2 - np.arange(rows) / live)


def test_the_error_of_a_nested_samplers_weights_is_allowed_for(rng):
    averages = []
    for _ in range(100):
        points, weights = nested_sample(rng)
        series = np.column_stack([points[:, 0], np.sum(points**2, axis=1)])
        averages.append(Chain(points, weights, None).average(series))
    expected = np.mean([batch_variance(parts[1:]) for parts in averages], axis=0)
    actual = np.mean([(parts[0] - [0, 4]) ** 2 for parts in averages], axis=0)
    np.testing.assert_allclose(np.sqrt(expected / actual), 1, rtol=0.3)
