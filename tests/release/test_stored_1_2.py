"""What version 1.2.0 stored, and 1.0.0 could not, must open in every later version."""

import shutil

import numpy as np
import pytest
import xarray as xr

from mcmc_psp import compare, estimate, propagate, read_draws, thin_like, thin_psp
from tests.helpers import dataset, sources
from tests.release.write_1_2 import FOLDER, KINDS, RUNS, load, options
from tests.uq.helpers import Counted, never


@pytest.fixture
def full():
    return read_draws(FOLDER / "full.nc")


@pytest.fixture
def checkpoint(tmp_path):
    return shutil.copytree(FOLDER / "checkpoint", tmp_path / "checkpoint")


@pytest.mark.parametrize("name", [*KINDS, "focused"])
def test_the_stored_draws_are_read_whole_and_taken_again(full, name):
    stored = read_draws(FOLDER / f"{name}.nc")
    assert stored["thinning"].attrs["mcmc_psp_version"] == "1.2.0"
    xr.testing.assert_identical(stored, xr.load_datatree(FOLDER / f"{name}.nc", engine="h5netcdf"))
    xr.testing.assert_equal(dataset(thin_like(full, stored)), dataset(stored))


@pytest.mark.usefixtures("quick_density")
@pytest.mark.parametrize("kind", KINDS)
def test_keep_extends_the_stored_draws_with_the_stored_settings(full, kind):
    stored = read_draws(FOLDER / f"{kind}.nc")
    more = thin_psp(full, 40, keep=stored, **options(kind, full))
    assert set(sources(stored["thinning"])) < set(sources(more["thinning"]))
    settings = stored["thinning"].attrs | {"n": 40}
    del settings["mcmc_psp_version"]
    assert more["thinning"].attrs.items() >= settings.items()


@pytest.mark.parametrize(
    ("kind", "words"), [("gradients", "corrected by gradients"), ("log_density", "on purpose")]
)
def test_compare_knows_that_the_stored_draws_were_corrected(full, kind, words):
    result = compare(full, read_draws(FOLDER / f"{kind}.nc"))
    assert result.ok
    assert words in str(result)


def test_estimate_takes_draws_that_were_aimed_at_a_tail(full):
    stored = read_draws(FOLDER / "focused.nc")
    assert stored["thinning"].attrs["focused"] == 1
    values, every = (dataset(d)["a"] + dataset(d)["b"] / 2 for d in (stored, full))
    assert values.mean() > every.mean() + 0.05
    assert estimate(full, stored, values).mean == pytest.approx(float(every.mean()), abs=0.01)


def test_a_checkpoint_with_rounds_for_a_tail_opens_and_extends(full, checkpoint):
    result = propagate(never, full, RUNS, tail="upper", checkpoint=checkpoint)
    stored = read_draws(FOLDER / "focused.nc")
    assert sources(result.draws["thinning"]) == sources(stored["thinning"])
    assert result.draws["thinning"].attrs["focused"] == 1
    function = Counted(load)
    more = propagate(function, full, RUNS + 5, tail="upper", checkpoint=checkpoint)
    new = set(sources(more.draws["thinning"])) - set(sources(stored["thinning"]))
    assert len(more.values.values.ravel()) == RUNS + 5
    assert sorted(function.calls) == sorted(new) != []


def test_todays_answer_has_the_stored_layout(full, checkpoint):
    stored = xr.load_dataset(FOLDER / "answer.nc", engine="h5netcdf")
    today = propagate(never, full, RUNS, tail="upper", checkpoint=checkpoint).to_dataset()
    assert set(today.attrs) >= set(stored.attrs)
    for name, then in stored.variables.items():
        assert today[name].sizes == then.sizes
        assert today[name].attrs.items() >= then.attrs.items()
    for name in *stored.coords, "load_values":
        np.testing.assert_array_equal(today[name], stored[name])
    assert today["load_mean"].item() == pytest.approx(stored["load_mean"].item(), abs=0.01)
