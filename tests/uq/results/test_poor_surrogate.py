"""Where the parameters explain nothing, the answers must be those of a plain sample."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from mcmc_psp import PrecisionWarning, estimate, thin_psp

DRAWS, RUNS = 2000, 200


@pytest.fixture(scope="module")
def noise():
    """Evenly spaced quantiles of an exponential with a mean of 1, in a random order."""
    rng = np.random.default_rng(0)
    full = xr.Dataset({"x": (("draw", "k"), rng.normal(size=(DRAWS, 40)))})
    values = rng.permutation(stats.expon.ppf((np.arange(RUNS) + 0.5) / RUNS))
    with pytest.warns(PrecisionWarning, match="heavy tail"):
        return estimate(full, thin_psp(full, RUNS), values)


def test_quantiles_follow_the_runs_and_not_a_normal(noise):
    levels = [0.1, 0.5, 0.75]
    np.testing.assert_allclose(noise.quantile(levels), stats.expon.ppf(levels), atol=0.06)


def test_chances_follow_the_runs_and_not_a_normal(noise):
    chance = noise.probability(above=1)
    assert chance.mean == pytest.approx(np.exp(-1), abs=0.025)
    assert chance.sd == pytest.approx(np.sqrt(np.exp(-1) * (1 - np.exp(-1))), abs=0.01)


def test_the_sd_includes_what_the_surrogate_misses(noise):
    assert noise.sd == pytest.approx(1, abs=0.05)


def test_the_two_errors_are_those_of_a_sample_and_of_the_chain(noise):
    row = noise.table.iloc[0]
    assert row["thinning_se"] == pytest.approx(np.sqrt(1 / RUNS - 1 / DRAWS), rel=0.1)
    assert row["chain_se"] == pytest.approx(np.sqrt(1 / DRAWS), rel=0.15)


def test_running_every_draw_leaves_no_error_of_thinning(rng):
    full = xr.Dataset({"x": ("draw", rng.normal(size=60))})
    values = rng.normal(size=60)
    result = estimate(full, thin_psp(full, 60), values)
    assert result.table["thinning_se"].item() == 0
    assert result.mean == pytest.approx(values.mean())
