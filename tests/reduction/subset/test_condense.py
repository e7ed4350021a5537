import numpy as np
import pytest

from mcmc_psp import SpInKernel
from mcmc_psp.kernels.features import Features
from mcmc_psp.preprocess.valid_draws import find_valid_draws
from mcmc_psp.reduction.subset.condense import condense_target


@pytest.mark.parametrize("weighted", [False, True])
def test_the_condensed_target_keeps_moments_tails_and_the_candidates(rng, weighted):
    draws = np.column_stack([rng.standard_t(3, (80_000, 3)), rng.random(80_000) < 0.1])
    valid = find_valid_draws(draws, np.exp(rng.normal(size=80_000)) if weighted else None)
    features = Features(valid, np.ones(4), SpInKernel(), 100, rng)
    before = -100 * valid.sample.weights
    before[:100] += 1
    error = before.copy()
    condense_target(valid.sample, features, error, np.arange(50, 1000), 100, rng)
    assert np.count_nonzero(error) < 11_100
    np.testing.assert_array_equal(error[:1000], before[:1000])

    def shift(values):
        """The change in each mean, in standard errors of a plain subsample of that size."""
        return np.abs((error - before) @ values) / 100 / values.std(0) * np.sqrt(10_000)

    assert shift(np.hstack([draws, draws * draws[:, [0]]])).max() < 0.02
    assert shift(np.tanh(draws)).max() < 0.2
