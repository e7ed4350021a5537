import numpy as np
import pandas as pd
import pytest
import xarray as xr

from mcmc_psp import compare, read_draws, select_draws, suggest_n, thin_like, thin_psp
from tests.helpers import DRAWS, dataset, make_idata

OUR_NAMES = ["point", "variable", "source_draw", "source_chain", "x", "error", "family", "series"]
OPTIONS = [{}, {"labels": "source"}, {"per_variable": True}, {"by": True}]


@pytest.mark.parametrize("name", OUR_NAMES)
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_dimension_may_have_any_name(posterior, name, options):
    full = posterior.rename(school=name).isel(draw=slice(60))
    options = {"by": name} if "by" in options else options
    for data in full, full["theta"].rename(None), make_idata(posterior=full):
        thinned = thin_psp(data, 40, effort="fast", **options)
        taken = thin_like(data, thinned)
        if not isinstance(data, xr.Dataset | xr.DataArray):
            taken, thinned = dataset(taken), dataset(thinned)
        xr.testing.assert_equal(taken, thinned)
        xr.testing.assert_equal(thinned[name], full[name])
    result = compare(full, thin_psp(full, 40, **options), functionals={name: lambda d: d["theta"]})
    assert result.ok
    assert result.table["error"].abs().max() < 2


@pytest.mark.parametrize("name", OUR_NAMES[:4])
@pytest.mark.parametrize("options", [*OPTIONS[:3], {"method": "mm_seq"}], ids=str)
def test_a_variable_may_have_any_name(posterior, tmp_path, name, options):
    full = posterior.rename(tau=name)
    thinned = thin_psp(full, 20, **options)
    assert name in thinned.data_vars
    assert abs(thinned[name].mean() - full[name].mean()) < 0.3
    thinned.to_netcdf(tmp_path / "thinned.nc")
    more = thin_psp(full, 40, keep=read_draws(tmp_path / "thinned.nc"), **options)
    assert thinned[name].isin(more[name]).all()


def test_a_coordinate_named_like_ours_follows_its_draws(posterior):
    thinned = thin_psp(posterior.assign_coords(point=posterior["mu"]), 40)
    np.testing.assert_array_equal(thinned["point"], thinned["mu"])


def test_a_users_own_thinning_group_is_not_replaced(posterior):
    with pytest.raises(ValueError, match="Rename that group"):
        thin_psp(xr.DataTree.from_dict({"posterior": posterior, "thinning": posterior}), 40)


@pytest.mark.parametrize("sample_dims", [None, "draw", DRAWS])
def test_a_dict_of_arrays(posterior, sample_dims):
    grouped = sample_dims == DRAWS
    data = {k: v.values if grouped else np.concatenate(v.values) for k, v in posterior.items()}
    thinned = thin_psp(data, 40, sample_dims=sample_dims)
    expected = thin_psp(posterior, 40, combined=not grouped)
    assert type(thinned) is dict
    assert list(thinned) == list(data)
    for name, values in thinned.items():
        np.testing.assert_array_equal(values, expected[name] if grouped else expected[name][0])
    assert compare(data, thinned, sample_dims=sample_dims).summary.loc["mean", "gain"] > 10
    assert suggest_n(data, 0.5, sample_dims=sample_dims) < 800


def test_thin_like_takes_from_a_dict(posterior):
    thinned = thin_psp(posterior, 40)
    taken = thin_like({"twice": 2 * posterior["mu"].values}, thinned)
    np.testing.assert_array_equal(taken["twice"], 2 * thinned["mu"])
    with pytest.raises(ValueError, match="thinned is a dict.*Thin all the arrays together"):
        thin_like(posterior, taken)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"a": np.ones((4, 100)), "b": np.ones((4, 100, 2))}, "could be 4 chains.*sample_dims"),
        ({"a": np.ones(100), "b": np.ones(99)}, r"'b' \(99,\)"),
        ({"a": np.ones(100), "b": 3}, "Drop those that are not draws"),
        ({}, "empty dict"),
    ],
)
def test_bad_dicts(data, message):
    with pytest.raises(ValueError, match=message):
        thin_psp(data, 2)


@pytest.mark.parametrize("name", [None, "mu", "lp", "draw", 0])
def test_a_series(rng, name):
    series = pd.Series(rng.normal(size=300), 7 + np.arange(300), name=name)
    thinned = thin_psp(series, 30)
    pd.testing.assert_series_equal(thinned, series.iloc[select_draws(series.to_numpy(), 30)])
    pd.testing.assert_series_equal(thin_like(series**2, thinned), thinned**2)
    assert compare(series, thinned).ok


@pytest.mark.parametrize("dims", [DRAWS, ("chain", "stage")])
def test_statistics_of_each_stage_pass_through_quietly(posterior, dims):
    stages = {name: (dims, np.ones((4, 3))) for name in ("beta", "log_marginal_likelihood")}
    stats = xr.Dataset(stages, attrs={"sample_dims": ["chain"]})
    thinned = thin_psp(make_idata(posterior=posterior, sample_stats=stats), 40)
    xr.testing.assert_identical(dataset(thinned, "sample_stats"), stats)
