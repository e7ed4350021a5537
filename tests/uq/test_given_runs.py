"""``estimate`` takes runs at any subset of the chain."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from mcmc_psp import PrecisionWarning, estimate, propagate, thin_psp
from tests.helpers import DRAWS, sources
from tests.uq.helpers import SMALL


def stress(draws):
    return np.sin(draws["a"]) * draws["b"]


def test_draws_that_went_through_a_csv_file():
    thinned = thin_psp(SMALL, 40)
    text = thinned.to_dataframe()[["b", "a"]].to_csv(index=False, float_format="%.6g")
    table = pd.read_csv(io.StringIO(text)).sample(frac=1, random_state=0)
    expected = estimate(SMALL, thinned, stress(thinned))
    for draws in table, table[["a", "b"]].to_numpy():
        result = estimate(SMALL, draws, stress(table).to_numpy())
        assert result.mean == pytest.approx(float(expected.mean), abs=1e-3)
    with pytest.raises(ValueError, match="of them are not in the chain"):
        estimate(SMALL, table + 7, stress(table))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mcmc_psp.PrecisionWarning")
def test_the_bar_of_a_stride_covers(rng):
    covered = 0
    for _ in range(40):
        full = xr.Dataset({"x": ((*DRAWS, "k"), rng.normal(size=(2, 1000, 6)))})
        stride = full.isel(draw=slice(None, None, 50))
        result = estimate(full, stride, np.abs(stride["x"]).sum("k"))
        covered += abs(result.mean - 6 * np.sqrt(2 / np.pi)) < 1.96 * result.se
    assert covered >= 35


def test_runs_from_one_corner_are_said_to_be_so():
    table = SMALL.to_dataframe().reset_index()
    corner = table[table["a"] > 1.5].iloc[:40]
    with pytest.warns(PrecisionWarning, match="do not cover the chain evenly"):
        estimate(table, corner, stress(corner))


def test_the_columns_of_a_table_can_be_named():
    table = SMALL.to_dataframe().rename_axis(["walker", "step"]).reset_index()
    roles = {"chain": "walker", "draw": "step"}
    made = propagate(lambda draw: stress(draw).item(), table, 30, **roles)
    stride = table.iloc[::20]
    for runs in stride, stride.drop(columns="step").reset_index(drop=True):
        given = estimate(table, runs, stress(runs), **roles)
        assert list(given.sensitivity.index) == list(made.sensitivity.index) == ["a", "b"]
        assert given.mean == pytest.approx(made.mean, abs=0.05)


def test_missing_results_are_named():
    table = SMALL.to_dataframe().reset_index(drop=True)
    thinned = thin_psp(table, 20)
    with pytest.raises(ValueError, match=f"it lacks {thinned.index[-1]}.*NaN"):
        estimate(table, thinned, stress(thinned).iloc[:-1])


@pytest.mark.parametrize("repeats", [1, 8])
def test_keep_takes_draws_that_went_through_a_csv_file(repeats):
    full = SMALL.isel(draw=np.arange(400) // repeats).assign_coords(draw=range(400))
    first = thin_psp(full, 60)
    table = pd.read_csv(io.StringIO(first.to_dataframe().to_csv(float_format="%.6g")))
    for kept in table, table[["b", "a"]], table[["a", "b"]].to_numpy():
        more = thin_psp(full, 80, keep=kept)
        assert len(set(sources(more))) == 80
        assert np.isin(first["a"], more["a"]).all()
    assert set(sources(first)) < set(sources(thin_psp(full, 80, keep=table.round(3))))
    with pytest.raises(ValueError, match="not in the chain"):
        thin_psp(full, 80, keep=table + 0.3)
