import numpy as np
import pytest
from scipy import stats

from mcmc_psp.preprocess.normal_scores import NormalScores
from mcmc_psp.preprocess.valid_draws import find_valid_draws
from mcmc_psp.preprocess.whiten import whitening_matrix


def test_standardizing_at_any_magnitude(rng):
    base, weights = rng.gamma(3, size=(500, 4)), rng.random(500)
    draws = base * [1e-150, 1, 1e150, 1] + [0, 0, 0, 1e9]
    fitted = find_valid_draws(draws, weights).standardizer()
    centred = base - np.average(base, 0, weights)
    expected = centred / np.sqrt(np.average(centred**2, 0, weights))
    np.testing.assert_allclose(fitted(draws), expected, atol=1e-6)
    np.testing.assert_allclose(fitted.kurtosis, np.average(expected**4, 0, weights), 1e-5)


def test_range_finds_what_is_not_finite(rng):
    draws = rng.normal(size=(50, 4))
    draws[0, 0], draws[20, 1], draws[49, 2] = np.nan, np.nan, -np.inf
    found = find_valid_draws(draws)
    assert found.nonfinite.tolist() == [True, True, True, False]
    assert (found.low[3], found.high[3]) == (draws[:, 3].min(), draws[:, 3].max())


def test_scores(rng):
    draws = np.column_stack([rng.lognormal(size=4000), rng.poisson(1, 4000)])
    table = NormalScores.fit(draws)
    scores = table(draws)
    tabulated = [
        np.interp(*parts) for parts in zip(draws.T, table.knots, table.scores, strict=True)
    ]
    np.testing.assert_allclose(scores.T, tabulated, atol=1e-12)
    exact = stats.norm.ppf((stats.rankdata(draws, axis=0) - 0.5) / 4000)
    assert np.abs(scores - exact).mean(0).max() < 0.01


@pytest.mark.parametrize(("width", "directions"), [(6, 5), (800, 96)])
def test_whitening_drops_null_and_minor_directions(rng, width, directions):
    draws = rng.dirichlet(np.ones(width), 500)
    found = find_valid_draws(draws)
    standardize = found.standardizer()
    white = standardize(draws) @ whitening_matrix(found.sample, standardize, np.ones(width), rng)
    np.testing.assert_allclose(white.T @ white / 500, np.eye(directions), atol=1e-8)


def test_whitening_follows_the_weights(rng):
    draws = rng.normal(size=(500, 3))
    weights = np.exp(draws[:, 0] * draws[:, 1] / 2)
    valid = find_valid_draws(draws, weights)
    standardize = valid.standardizer()
    white = standardize(draws) @ whitening_matrix(valid.sample, standardize, np.ones(3), rng)
    np.testing.assert_allclose(np.cov(white.T, aweights=weights, ddof=0), np.eye(3), atol=1e-8)
