import numpy as np
import pytest

from mcmc_psp import PrecisionWarning, estimate
from mcmc_psp.uq.surrogate.imputation import impute

PLACES = np.linspace(0, 1, 120)


def field(x):
    return np.sin(x[:, :1] * PLACES) + np.exp(x[:, 1:2] * PLACES / 2) + x[:, 2:3] * PLACES**2


@pytest.mark.parametrize(("runs", "noise"), [(50, 0), (300, 0), (50, 1)])
def test_gaps_are_filled_as_well_as_is_said(rng, runs, noise):
    x = rng.normal(size=(runs, 3))
    whole = field(x) + noise * rng.normal(size=(runs, len(PLACES)))
    is_gap = rng.random(whole.shape) < 0.1
    filled, errors = impute(np.where(is_gap, np.nan, whole), x)
    np.testing.assert_array_equal(filled[~is_gap], whole[~is_gap])
    actual = np.sqrt(np.mean((filled - whole)[is_gap] ** 2))
    assert actual < 0.01 + 1.25 * noise
    assert actual < 2.5 * np.sqrt(np.mean(errors**2)) < 0.02 + 3 * noise


def test_a_field_with_scattered_gaps_has_one_fit_and_the_right_answer(rng):
    x = rng.normal(size=(2000, 3))
    runs, every = x[::40], field(x)
    is_dry = runs @ rng.normal(size=(3, len(PLACES))) > 2.6
    values = {"depth": np.where(is_dry, np.nan, field(runs)), "flow": runs[:, 0]}
    with pytest.warns(PrecisionWarning, match="runs gave NaN"):
        result = estimate({"x": x}, {"x": runs}, values)
    assert [len(part.columns) for part in result._record.groups.parts] == [1, len(PLACES)]
    np.testing.assert_array_equal(result.table["runs"][:-1], np.sum(~is_dry, axis=0))
    errors = np.abs(result.mean["depth"].values - every.mean(0))
    assert errors.max() < 0.003
    assert np.mean(errors <= 3 * result.table["thinning_se"][:-1] + 1e-4) > 0.9
