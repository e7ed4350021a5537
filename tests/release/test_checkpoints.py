"""The checkpoints of every release open, and can be extended."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from mcmc_psp import PrecisionWarning, Study, propagate
from tests.uq.helpers import Counted, never

FULL = xr.Dataset({"a": ("draw", np.arange(50.0) % 7)}, {"chain": 0})
pytestmark = pytest.mark.filterwarnings("ignore:There are too few")


def copy_of(name, tmp_path):
    return shutil.copytree(Path(__file__).with_name(name), tmp_path / name)


def test_format_1(tmp_path):
    folder = copy_of("checkpoint_1", tmp_path)
    full = FULL.drop_vars("chain")
    stored = {path: path.read_bytes() for path in folder.glob("run-*")}
    result = propagate(never, full, 3, checkpoint=folder)
    np.testing.assert_array_equal(result.values["twice"].sel(unit="m"), 2 * result.draws["a"])
    calls = []

    def twice(draw):
        calls.append(draw)
        return {"twice": xr.DataArray([2 * draw["a"].item()], {"unit": ["m"]})}

    more = propagate(twice, full, 8, checkpoint=folder)
    assert len(calls) == 5
    np.testing.assert_array_equal(more.values["twice"].sel(unit="m"), 2 * more.draws["a"])
    assert {path: path.read_bytes() for path in stored} == stored
    assert json.loads((folder / "checkpoint.json").read_text())["format_version"] == 3


def monthly(draw):
    """With ``fail_at=2``, ``n=4`` and ``on_error="skip"``, this made ``checkpoint_2``."""
    months = pd.period_range("2024-01", periods=2, freq="M", name="month")
    flow = pd.Series(draw["a"].item() * np.array([1, 2]), months, name="flow")
    flow.attrs["units"] = "m3"
    return flow


def test_format_2(tmp_path):
    folder, full = copy_of("checkpoint_2", tmp_path), FULL.assign_coords(draw=range(50))
    with pytest.warns(PrecisionWarning, match="1 of 4 runs.*ZeroDivisionError: no"):
        result = propagate(never, full, 4, checkpoint=folder, on_error="skip")
    assert (result.mean.attrs, str(result.mean.index[1])) == ({"units": "m3"}, "2024-02")
    function = Counted(monthly)
    more = propagate(function, full, 6, checkpoint=folder, retry=True)
    assert len(function.calls) == 3
    assert more.table["runs"].tolist() == [6, 6]


@pytest.mark.filterwarnings("ignore::mcmc_psp.PrecisionWarning")
def test_a_study_extends_both_formats(tmp_path):
    def twice(a):
        return {"twice": xr.DataArray([2 * a], {"unit": ["m"]})}

    for name, full, function in (
        ("checkpoint_1", FULL.drop_vars("chain"), twice),
        ("checkpoint_2", FULL.assign_coords(draw=range(50)), lambda a: monthly({"a": np.array(a)})),
    ):
        folder, asked = copy_of(name, tmp_path), 0
        while len(due := Study(full, 8, checkpoint=folder).ask()):
            Study(full, 8, checkpoint=folder).tell({k: function(a) for k, a in due["a"].items()})
            asked += len(due)
        assert asked == (5 if name == "checkpoint_1" else 4)
        assert propagate(never, full, 8, checkpoint=folder).table["runs"].min() == 3 + asked


def test_format_2_did_not_know_the_versions_in_the_attributes(tmp_path):
    folder, full = copy_of("checkpoint_2", tmp_path), FULL.assign_coords(draw=range(50))
    Study(full.assign_attrs(mesh_version=1), 6, checkpoint=folder).ask()
    with pytest.raises(ValueError, match="other values of the attributes"):
        Study(full.assign_attrs(mesh_version=2), 6, checkpoint=folder)
