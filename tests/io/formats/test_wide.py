"""The quick ways for wide tables give what the plain ones do."""

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from mcmc_psp import read_draws
from mcmc_psp.io.formats import stores
from mcmc_psp.io.text import reader
from tests.helpers import DRAWS


def test_netcdf_is_what_xarray_writes(tmp_path, rng, monkeypatch):
    monkeypatch.setattr(stores, "_MANY_VARIABLES", 2)
    kinds = [float, np.float32, int, bool, str]
    variables = {
        f"v{j}": (DRAWS, rng.normal(size=(2, 3)).astype(kinds[j % 5]), {"units": "mµ"[j % 2]})
        for j in range(30)
    }
    variables |= {name: ((*DRAWS, "k"), rng.normal(size=(2, 3, 2))) for name in ("b", "a é")}
    posterior = xr.Dataset(variables, {"draw": [4, 5, 6], "time": ("draw", [0.1, 0.2, 0.3])})
    tree = xr.DataTree.from_dict({"posterior": posterior})
    (tmp_path / "ours.nc").write_bytes(stores.netcdf_bytes(tree))
    tree.to_netcdf(tmp_path / "theirs.nc", engine="h5netcdf")
    ours, theirs = (read_draws(tmp_path / name)["posterior"] for name in ("ours.nc", "theirs.nc"))
    xr.testing.assert_identical(ours, theirs)
    assert list(ours.data_vars.dtypes.items()) == list(theirs.data_vars.dtypes.items())
    with h5py.File(tmp_path / "ours.nc") as file:
        assert h5py.h5ds.is_attached(file["posterior/v21"].id, file["posterior/draw"].id, 1)


@pytest.mark.parametrize("odd", ["2.0", "1e3", "nan", "NA", "", "-7", "9007199254740993", "inf"])
def test_a_wide_table_is_parsed_as_pandas_does(tmp_path, monkeypatch, odd):
    (tmp_path / "in.csv").write_text(f"a,b,c\n0.1,1,3\n0.7,{odd},-4\n0.2,5,+2\n")
    plain = read_draws(tmp_path / "in.csv")["posterior"].to_dataset().to_dataframe()
    monkeypatch.setattr(reader, "_WIDE", 0)
    wide = read_draws(tmp_path / "in.csv")["posterior"].to_dataset().to_dataframe()
    pd.testing.assert_frame_equal(wide, plain, check_exact=True)
