import numpy as np
import pandas as pd
import pytest
import xarray as xr

from mcmc_psp import compare, thin_like, thin_psp
from tests.helpers import DRAWS, assert_from_source, dataset, group_names, make_idata, sources


def make_sliced(steps=5, draws=150):
    rng = np.random.default_rng(0)
    return xr.Dataset(
        {
            "x": ((*DRAWS, "time", "k"), rng.gamma(3, size=(2, draws, steps, 2))),
            "shared": (DRAWS, rng.normal(size=(2, draws))),
        },
        {"chain": [0, 1], "draw": range(draws), "time": 10 * np.arange(steps)},
    )


@pytest.fixture
def sliced():
    return make_sliced()


def assert_slices_from_source(thinned, full):
    for time in thinned["time"].values:
        assert_from_source(thinned.sel(time=time, drop=True), full.sel(time=time, drop=True))


def test_each_slice_is_a_joint_draw_of_its_own(sliced):
    thinned = thin_psp(sliced, 30, by="time")
    assert thinned["x"].dims == sliced["x"].dims
    assert thinned["shared"].dims == thinned["source_draw"].dims == (*DRAWS, "time")
    assert_slices_from_source(thinned, sliced)
    assert len({tuple(sources(thinned.isel(time=t))) for t in range(5)}) == 5
    errors = (thinned.mean(DRAWS) - sliced.mean(DRAWS)) / sliced.std(DRAWS)
    assert (errors**2).mean().to_dataarray().max() < 1 / 30 / 20


@pytest.mark.parametrize(
    "labels", [list("abcde"), pd.date_range("2020", periods=5), np.arange(5) / 2]
)
def test_a_subset_of_slices_gets_the_same_draws(sliced, labels):
    sliced = sliced.assign_coords(time=labels)
    thinned, some = thin_psp(sliced, 30, by="time"), {"time": [3, 1]}
    xr.testing.assert_equal(thin_psp(sliced.isel(some), 30, by="time"), thinned.isel(some))
    xr.testing.assert_equal(thin_like(sliced.isel(some), thinned), thinned.isel(some))


def test_several_dimensions(sliced):
    thinned = thin_psp(sliced, 30, by=["time", "k"])
    assert thinned["shared"].shape == (2, 15, 5, 2)
    assert_slices_from_source(thinned.isel(k=1), sliced.isel(k=1))
    xr.testing.assert_equal(
        thin_psp(sliced, 30, by=["k", "time"])["x"].variable, thinned["x"].variable
    )
    assert compare(sliced, thinned).slices.index.names == ["time", "k"]


def test_other_groups_follow_or_are_left_out(sliced):
    large = xr.Dataset({"y": sliced["x"].isel(time=0, drop=True)})
    idata = make_idata(
        posterior=sliced,
        predictions=sliced[["x"]],
        sample_stats=sliced[["shared"]],
        log_likelihood=large,
    )
    with pytest.warns(UserWarning, match="Left out.*log_likelihood/y"):
        thinned = thin_psp(idata, 30, by="time")
    assert "log_likelihood" not in group_names(thinned)
    xr.testing.assert_equal(thinned["predictions"]["x"], thinned["posterior"]["x"])
    xr.testing.assert_equal(thinned["sample_stats"]["shared"], thinned["posterior"]["shared"])
    assert_from_source(thin_like(large, thinned.sel(time=20)), large)


def test_one_warning_covers_the_slices_with_nothing_to_steer_by(sliced):
    sliced["x"][:, :, 0], sliced["x"][:, :, 1] = 0, 5
    with pytest.warns(UserWarning, match="time=0, time=10: .*evenly spaced") as caught:
        thinned = thin_psp(sliced[["x"]], 6, by="time")
    assert len(caught) == 1
    assert thinned["source_draw"].sel(time=0).values.tolist() == [[0, 50, 100]] * 2


def test_a_failure_names_its_slice(sliced):
    sliced["x"][:, 5:, 3] = np.nan
    with pytest.raises(ValueError, match="slice time=30: n=30 is more than the 10 draws"):
        thin_psp(sliced[["x"]], 30, by="time")


def test_weights_for_each_slice(sliced):
    weights = sliced["x"].isel(k=0, drop=True).rename("w")
    thinned = thin_psp(sliced, 60, by="time", weights=weights)
    assert abs(thinned["x"].mean(DRAWS) - sliced["x"].weighted(weights).mean(DRAWS)).max() < 0.1
    assert compare(sliced, thinned, weights=weights).ok


OPTIONS = [{"by": "time"}, {"per_variable": True}, {"by": "time", "per_variable": True}]


@pytest.mark.parametrize("options", OPTIONS)
def test_keep_and_thin_like(sliced, options):
    first = thin_psp(sliced, 10, **options)
    xr.testing.assert_equal(thin_like(sliced, first), first)
    second = thin_psp(sliced, 30, keep=first, random_seed=1, **options)
    for name in sliced:
        assert first[name].isin(second[name]).all()
    with pytest.raises(ValueError, match="Pass the same by="):
        thin_psp(sliced, 30, keep=first)
    joint = thin_psp(sliced, 10)
    assert joint["x"].isin(thin_psp(sliced, 30, keep=joint, **options)["x"]).all()


@pytest.mark.parametrize("options", OPTIONS)
def test_free_points(sliced, options):
    first = thin_psp(sliced, 11, method="mm_seq", **options)
    second = thin_psp(sliced, 21, method="mm", keep=first, **options)
    np.testing.assert_array_equal(second["x"][:, :11], first["x"])
    assert abs(second["x"].mean(DRAWS) - sliced["x"].mean(DRAWS)).max() < 0.2
    assert compare(sliced, second).summary.loc["mean", "gain"] > 10


def test_per_variable(posterior, tmp_path):
    posterior["note"] = posterior["mu"].astype(str)
    with pytest.warns(UserWarning, match="joint draws.*'log_likelihood'"):
        thinned = thin_psp(
            make_idata(posterior=posterior, log_likelihood=posterior), 40, per_variable=True
        )
    assert thinned["thinning"].attrs["joint"] == 0
    for name in posterior:
        record = dataset(thinned, "thinning").sel(variable=name, drop=True)
        assert_from_source(dataset(thinned)[[name]], posterior, record)
    thinned.to_netcdf(tmp_path / "thinned.nc")
    table = compare(posterior, thinned).table
    pairs = table.loc[table["statistic"] == "correlation", "quantity"]
    assert pairs.str.count("theta").tolist() == [2, 2, 2]


def test_compare_by_slice(sliced):
    thinned = thin_psp(sliced, 60, by="time")
    result = compare(sliced, thinned, functionals={"product": lambda d: d["x"] * d["shared"]})
    assert result.ok
    assert result.slices.index.tolist() == [0, 10, 20, 30, 40]
    np.testing.assert_allclose(np.sqrt((result.slices**2).mean()), result.summary["error"])
    row = result.table.query("quantity == 'shared' and statistic == 'mean' and time == 20")
    assert row["reduced"].item() == pytest.approx(thinned["shared"].sel(time=20).mean().item())
    assert result.plot().axes[0].get_xlabel() == "time"
    thinned["x"][:, :, 2] += 3
    assert "at time=20, x[20" in str(compare(sliced, thinned))


def test_equal_slices_get_independent_choices(posterior):
    thinned = thin_psp(posterior.expand_dims(time=2), 40, by="time")
    assert sources(thinned.isel(time=0)) != sources(thinned.isel(time=1))
