"""Each slice gets its own correction, and one that fails its test is thinned plainly."""

import warnings

import numpy as np
import pymc as pm
import pytest
import xarray as xr

from mcmc_psp import CorrectionWarning, compare, estimate, read_draws, thin_like, thin_psp
from tests.helpers import DRAWS, dataset, make_idata

TIMES = [10, 20, 30, 40]
CENTRES = xr.DataArray([0.0, 3, -2, 5], {"time": TIMES})
NOISE = np.random.default_rng(0).normal(size=(2, 500, 4, 2))
X = xr.DataArray(NOISE, {"time": TIMES}, (*DRAWS, "time", "k")) + CENTRES
FULL = xr.Dataset({"x": X})
GRADIENTS = xr.Dataset({"x": -(X - CENTRES)})
LOG_DENSITY = -0.5 * ((X - CENTRES) ** 2).sum("k")
# The gradients of another mean, in two slices.
PARTLY_WRONG = GRADIENTS + xr.DataArray([0, 1, 0, 1], {"time": TIMES})


def squared_error(draws):
    """Of the means against the truth, for each slice. The chain's own is about 1e-3."""
    return ((draws["x"].mean(DRAWS) - CENTRES) ** 2).mean("k")


def test_each_slice_is_corrected_by_its_own_gradients():
    thinned = thin_psp(FULL, 300, by="time", gradients=GRADIENTS)
    assert squared_error(thinned).mean() < 0.1 * squared_error(FULL).mean()
    assert thinned["corrected"].values.tolist() == [1, 1, 1, 1]
    assert thinned["source_draw"].attrs["correction"] == "gradients"


def test_gradients_are_lined_up_by_their_labels():
    expected = thin_psp(FULL, 40, by="time", gradients=GRADIENTS)
    shuffled = GRADIENTS.isel(time=[2, 0, 3, 1]).transpose("k", "time", ...)
    for given in shuffled, GRADIENTS["x"].values:
        xr.testing.assert_equal(thin_psp(FULL, 40, by="time", gradients=given), expected)


@pytest.mark.usefixtures("quick_density")
def test_each_slice_is_corrected_by_its_own_log_density():
    thinned = thin_psp(FULL, 300, by="time", log_density=LOG_DENSITY)
    assert squared_error(thinned).mean() < 0.2 * squared_error(FULL).mean()
    assert thinned["corrected"].all()
    with pytest.raises(ValueError, match="lacks the dimension 'time'"):
        thin_psp(FULL, 300, by="time", log_density=LOG_DENSITY.sum("time"))


def test_slices_that_fail_are_thinned_plainly_with_one_warning(tmp_path):
    with pytest.warns(CorrectionWarning, match="time=20, time=40") as caught:
        thinned = thin_psp(make_idata(posterior=FULL), 40, by="time", gradients=PARTLY_WRONG)
    assert len(caught) == 1
    plain = thin_psp(FULL, 40, by="time")["x"]
    same = (dataset(thinned)["x"] == plain).all([*DRAWS, "k"])
    assert same.values.tolist() == [False, True, False, True]
    thinned.to_netcdf(tmp_path / "thinned.nc")
    for result in (
        thinned,
        read_draws(tmp_path / "thinned.nc"),
        thin_like(make_idata(posterior=FULL), thinned),
    ):
        assert dataset(result, "thinning")["corrected"].values.tolist() == [1, 0, 1, 0]


def test_a_result_with_no_corrected_slice_says_so():
    with pytest.warns(CorrectionWarning):
        thinned = thin_psp(FULL, 40, by="time", gradients=GRADIENTS + 1)
    assert thinned["source_draw"].attrs["corrected"] == 0
    assert "corrected" not in thin_psp(thinned, 20, by="time").coords


def test_dask_stays_lazy_and_chooses_the_same_draws():
    with pytest.warns(CorrectionWarning):
        expected = thin_psp(FULL, 40, by="time", gradients=PARTLY_WRONG)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        lazy = thin_psp(FULL.chunk(time=1), 40, by="time", gradients=PARTLY_WRONG.chunk(time=2))
    assert lazy["corrected"].chunks is not None
    with pytest.warns(CorrectionWarning) as caught:
        xr.testing.assert_equal(lazy.compute(scheduler="synchronous"), expected)
    assert len(caught) == 1


def test_compare_and_estimate_follow():
    with pytest.warns(CorrectionWarning):
        thinned = thin_psp(FULL, 300, by="time", gradients=PARTLY_WRONG)
    with pytest.warns(CorrectionWarning, match="time=20, time=40") as caught:
        result = compare(FULL, thinned.isel(time=[3, 2, 1, 0]), gradients=PARTLY_WRONG)
    assert len(caught) == 1
    assert result.ok
    means = result.table.query("statistic == 'mean' and time == 30")
    np.testing.assert_allclose(means["full"], -2, atol=1e-3)

    few = thin_psp(FULL, 30, by="time")
    with pytest.warns(CorrectionWarning, match="time=20, time=40") as caught:
        answer = estimate(FULL, few, few["x"].sum("k"), gradients=PARTLY_WRONG)
    assert len(caught) == 1
    expected = FULL["x"].sum("k").mean(DRAWS).where(FULL["time"] % 20 == 0, 2 * CENTRES)
    np.testing.assert_allclose(answer.mean, expected, atol=2e-3)


def test_each_variable_aims_at_the_corrected_target():
    full = xr.Dataset({"a": X[:, :, 0, 0], "b": X[:, :, 0, 1]}).drop_vars("time")
    thinned = thin_psp(full, 200, per_variable=True, gradients=-full)
    assert abs(thinned.mean().to_dataarray()).max() < 0.25 * abs(full.mean().to_dataarray()).max()
    assert compare(full, thinned, gradients=-full).ok
    both = thin_psp(
        FULL.assign(y=X), 40, by="time", per_variable=True, var_names="x", gradients=GRADIENTS
    )
    assert both["corrected"].all()


@pytest.mark.slow
def test_a_model_with_shared_and_transformed_parameters(rng):
    # The draws have their labels in another order than the model.
    shapes = xr.DataArray([3.0, 5, 8], {"time": [30, 10, 20]})
    with pm.Model(coords={"time": [10, 20, 30], "part": list("abc")}) as model:
        pm.Gamma("size", shapes.sortby("time").values, 1, dims="time")
        pm.Dirichlet("shares", np.full((3, 3), 4.0), dims=("time", "part"))
        pm.Normal("shared")
    full = xr.Dataset(
        {
            "size": ((*DRAWS, "time"), rng.gamma(shapes, size=(2, 600, 3))),
            "shares": ((*DRAWS, "time", "part"), rng.dirichlet([4] * 3, (2, 600, 3))),
            "shared": (DRAWS, rng.normal(size=(2, 600))),
        },
        {"time": shapes["time"], "part": list("abc")},
    )

    def error(draws):
        truth = xr.Dataset({"size": shapes, "shares": 1 / 3, "shared": 0})
        return float(
            (((draws.mean(DRAWS) - truth) / full.std(DRAWS)) ** 2).mean().to_dataarray().mean()
        )

    thinned = thin_psp(full, 400, by="time", model=model)
    assert thinned["corrected"].all()
    assert error(thinned) < 0.1 * error(full)
