import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from mcmc_psp.diagnostics.convergence import RankRHat, effective_sizes


@pytest.mark.parametrize("shape", [(4, 2001), (2, 9), (3, 30), (1, 500)])
def test_sizes_and_r_hats_are_arvizs(rng, shape):
    series = [lfilter([1], [1, -lag], rng.normal(size=shape)) for lag in (-0.7, 0, 0.6, 0.995) * 4]
    series += [series[2] > 0, series[2].round(), series[1] + np.arange(shape[0])[:, None]]
    series = np.array(series, float)
    dataset = xr.Dataset({"x": (("series", "chain", "draw"), series)})
    flat, grid = series.reshape(len(series), -1), np.arange(series[0].size).reshape(shape)
    np.testing.assert_allclose(effective_sizes(flat, grid), az.ess(dataset, method="mean")["x"])
    if shape[0] > 1:
        r_hat = RankRHat(grid, grid.size)
        found = [r_hat(np.sort(row), np.argsort(row)) for row in flat]
        np.testing.assert_allclose(found, az.rhat(dataset, method="rank")["x"])


def test_a_constant_series_has_its_own_size():
    assert effective_sizes(np.full((1, 40), 0.1), np.arange(40).reshape(2, 20)).tolist() == [40]
