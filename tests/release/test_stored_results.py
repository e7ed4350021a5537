"""Results that version 1.0.0 stored must open, whole, in every later version."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from mcmc_psp import compare, read_draws, thin_like, thin_psp
from mcmc_psp.cli import main
from tests.helpers import assert_from_source, dataset, sources
from tests.release.write_format_1 import FOLDER, OPTIONS

FILES = {f"{name}.nc": options for name, options in OPTIONS.items()}
FILES |= {"dataset.nc": {}, "table.csv": {}}
REAL_DRAWS = [name for name in FILES if name != "free_points.nc"]

pytestmark = pytest.mark.filterwarnings("ignore:Left out")


@pytest.fixture
def full():
    return read_draws(FOLDER / "full.nc")


@pytest.mark.parametrize("name", OPTIONS)
def test_read_draws_gives_every_group_and_attribute(name):
    stored = xr.load_datatree(FOLDER / f"{name}.nc", engine="h5netcdf")
    assert stored["thinning"].attrs["mcmc_psp_version"] == "1.0.0"
    xr.testing.assert_identical(read_draws(FOLDER / f"{name}.nc"), stored)


def test_a_table_is_read_exactly():
    table = pd.read_csv(FOLDER / "table.csv", dtype=object).map(float)
    tree = read_draws(FOLDER / "table.csv")
    theta = tree["posterior"]["theta"].values.reshape(20, 2)
    np.testing.assert_array_equal(theta, table[["theta[Choate]", "theta[Exeter]"]])
    np.testing.assert_array_equal(tree["sample_stats"]["lp"].values.ravel(), table["lp__"])
    np.testing.assert_array_equal(tree["thinning"]["source_draw"].values.ravel(), table.source_draw)


@pytest.mark.parametrize("name", REAL_DRAWS)
def test_thin_like_takes_the_stored_draws(full, name):
    stored = read_draws(FOLDER / name)
    taken = thin_like(full, stored)
    for variable in "mu", "theta":
        np.testing.assert_array_equal(taken["posterior"][variable], stored["posterior"][variable])


@pytest.mark.parametrize("name", REAL_DRAWS)
def test_keep_extends_the_stored_draws(full, name):
    stored = read_draws(FOLDER / name)
    more = thin_psp(full, 40, keep=stored, random_seed=1, **FILES[name])
    before, after = dataset(stored, "thinning"), dataset(more, "thinning")
    slices = [dim for dim in ("school", "variable") if dim in before.dims]
    for where in [{dim: i} for dim in slices for i in range(2)] or [{}]:
        assert set(sources(before.isel(where))) < set(sources(after.isel(where)))


def test_keep_extends_stored_free_points(full):
    stored = read_draws(FOLDER / "free_points.nc")
    more = thin_psp(full, 30, keep=stored, method="mm")
    for name, points in dataset(stored).items():
        kept = more["posterior"][name].values.ravel()[: points.size]
        np.testing.assert_array_equal(kept, points.values.ravel())


@pytest.mark.parametrize("name", FILES)
def test_compare_accepts_the_stored_draws(full, name):
    result = compare(full, read_draws(FOLDER / name), weights=FILES[name].get("weights"))
    assert result.ok
    assert result.summary.loc["mean", "gain"] > 3


def test_a_bare_dataset_needs_no_read_draws(full):
    stored = xr.load_dataset(FOLDER / "dataset.nc", engine="h5netcdf")
    assert_from_source(stored, dataset(full))
    xr.testing.assert_equal(thin_like(dataset(full), stored), stored)
    assert set(sources(stored)) < set(sources(thin_psp(dataset(full), 40, keep=stored)))
    assert compare(dataset(full), stored).ok


@pytest.mark.parametrize("name", ["plain.nc", "dataset.nc", "table.csv"])
def test_the_command_accepts_the_stored_draws(tmp_path, name):
    full, stored = str(FOLDER / "full.nc"), str(FOLDER / name)
    assert main(["compare", full, "--reduced", stored]) == 0
    assert main(["thin", full, "-n", "40", "--keep", stored, "-o", str(tmp_path / "more.nc")]) == 0


@pytest.mark.parametrize("name", OPTIONS)
def test_todays_results_have_the_stored_layout(full, name):
    stored, today = read_draws(FOLDER / f"{name}.nc"), thin_psp(full, 20, **OPTIONS[name])
    assert set(today.children) == set(stored.children)
    for group in stored.children:
        then, now = dataset(stored, group), dataset(today, group)
        assert {k: v.sizes for k, v in now.items()} == {k: v.sizes for k, v in then.items()}
        xr.testing.assert_equal(now.coords.to_dataset(), then.coords.to_dataset())
    settings = dict(stored["thinning"].attrs)
    del settings["mcmc_psp_version"]
    assert {key: today["thinning"].attrs[key] for key in settings} == settings
