import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from mcmc_psp import estimate, propagate
from tests.uq.helpers import SMALL


@pytest.fixture(scope="module")
def result():
    def function(draw):
        a, b = draw["a"].item(), draw["b"].item()
        days = pd.date_range("2024-03-01", periods=9, tz="Europe/Oslo", name="day")
        plate = {"y": [1.0, 2], "x": ("x", [0.1, 0.2, 0.4], {"units": "m"})}
        return {
            "peak": xr.DataArray(a + b, attrs={"units": "kN", "fitted": True}),
            "flow/area": pd.Series(b * np.arange(1, 10), days),
            "heat": xr.DataArray(a + np.arange(6).reshape(2, 3), plate, attrs={"units": "K"}),
        }

    return propagate(function, SMALL, 30)


def test_it_pickles_without_its_function(result):
    again = pickle.loads(pickle.dumps(result))
    assert str(again) == str(result)
    xr.testing.assert_identical(again.quantile(0.9), result.quantile(0.9))
    chance = result.probability(above=result.quantile(0.5))
    assert pickle.loads(pickle.dumps(chance)).table.equals(chance.table)


def test_it_goes_to_netcdf_and_back(result, tmp_path):
    result.to_dataset().to_netcdf(tmp_path / "answer.nc")
    stored = xr.load_dataset(tmp_path / "answer.nc")
    xr.testing.assert_equal(stored["heat_mean"], result.mean["heat"])
    assert stored["peak_quantile"].sel(quantile=0.95) == result.quantile(0.95)["peak"]
    assert (stored["peak_se"].units, stored["day"].time_zone) == ("kN", "Europe/Oslo")
    draws = SMALL.sel(chain=stored["source_chain"], draw=stored["source_draw"])
    np.testing.assert_array_equal(stored["peak_values"], draws["a"] + draws["b"])


def test_each_output_has_its_own_panel_with_its_units(result):
    figure = result.plot()
    figure.canvas.draw()
    panels = {axes.get_title(): axes for axes in figure.axes if axes.get_title()}
    plt.close(figure)
    assert list(panels) == [
        "peak",
        "flow/area",
        "heat: mean",
        "heat: sd",
        "Each run, left out",
        "What matters",
    ]
    assert (panels["peak"].get_xlabel(), panels["heat: sd"].get_xlabel()) == ("peak [kN]", "x [m]")
    np.testing.assert_array_equal(
        panels["heat: mean"].collections[0].get_array(), result.mean["heat"]
    )


@pytest.mark.parametrize("names", [("wall", "wall_thinning"), ("m/s", "m_per_s"), (1, "1")])
def test_names_that_would_overwrite_one_another_are_refused(names):
    result = propagate(lambda d: dict(zip(names, (d["a"], d["b"]), strict=True)), SMALL, 20)
    with pytest.raises(ValueError, match="would both be saved as.*makes no new run"):
        result.to_dataset()
    renamed = estimate(SMALL, result.draws, result.values.rename({names[1]: "other"}))
    assert renamed.to_dataset()["other_mean"] == pytest.approx(float(result.mean[names[1]]))
