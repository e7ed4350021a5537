import json
import os
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from mcmc_psp import propagate
from tests.helpers import DRAWS
from tests.uq.helpers import EXECUTORS, FULL, SMALL, Counted, never, open_executor, sparse

pytestmark = pytest.mark.filterwarnings("ignore:The runs show a heavy tail")


def labelled(draw):
    times = np.array(["2020", "2021"], "datetime64[ns]")
    curve = xr.DataArray(draw["x"].values[:2], {"time": times})
    return {
        "curve": curve,
        "x": draw["x"].assign_coords(k=list("abcdefgh")),
        "flag": draw["x"][0] > 0,
    }


def test_labelled_outputs_survive_a_checkpoint(tmp_path):
    first = propagate(labelled, FULL, 40, checkpoint=tmp_path / "runs")
    again = propagate(Counted(fail_at=1), FULL, 40, checkpoint=tmp_path / "runs")
    xr.testing.assert_identical(again.mean, first.mean)
    np.testing.assert_allclose(first.mean["x"], FULL["x"].mean(DRAWS), atol=1e-3)
    np.testing.assert_array_equal(first.values["x"], first.draws["x"])


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_a_checkpoint_resumes_and_extends(tmp_path, error):
    run = partial(propagate, data=FULL, checkpoint=tmp_path)
    broken, rest, more = Counted(fail_at=45, error=error), Counted(), Counted()
    with pytest.raises((RuntimeError, KeyboardInterrupt)):
        run(broken, n=70)
    assert run(rest, n=70).table.equals(propagate(sparse, FULL, 70).table)
    assert run(more, n=100).draws.sizes["draw"] == 100
    calls = broken.calls[:-1] + rest.calls + more.calls
    assert len(calls) == len(set(calls)) == 100
    assert run(Counted(fail_at=1), n=50).draws.sizes["draw"] == 50


def test_a_checkpoint_of_something_else_is_refused(tmp_path):
    propagate(sparse, FULL, 20, checkpoint=tmp_path)
    for change, message in (
        ({"data": FULL + 1}, "other draws"),
        ({"random_seed": 1}, "other random_seed"),
        ({"weights": np.arange(800)}, "other weights"),
        ({"checkpoint": tmp_path / "checkpoint.json"}, "not a checkpoint"),
    ):
        with pytest.raises(ValueError, match=message):
            propagate(sparse, **{"data": FULL, "n": 20, "checkpoint": tmp_path} | change)
    next(tmp_path.glob("run-*")).write_bytes(b"PK\x03\x04")
    with pytest.raises(ValueError, match="Delete it to repeat that run"):
        propagate(sparse, FULL, 20, checkpoint=tmp_path)
    (tmp_path / "checkpoint.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(ValueError, match="Upgrade"):
        propagate(sparse, FULL, 20, checkpoint=tmp_path)


@pytest.mark.skipif(os.name != "posix", reason="it limits the size of files")
def test_a_full_disk_loses_no_stored_run(tmp_path):
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)

    def fills_the_disk(draw):
        if len(first.calls) == 10:
            resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
        return sparse(draw)

    first, second = Counted(fills_the_disk), Counted()
    try:
        with pytest.raises(OSError, match="stored are safe") as caught:
            propagate(first, FULL, 30, checkpoint=tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert len(caught.value.values) == 10
    propagate(second, FULL, 30, checkpoint=tmp_path)
    assert len(second.calls) == 21


def logged(folder, draw):
    """Leave a mark of each call. While the file ``hold`` exists, calls after the 40th hang."""
    marks = Path(folder, "calls")
    with marks.open("a") as file:
        file.write(f"{int(draw['chain'])} {int(draw['draw'])}\n")
    if Path(folder, "hold").exists() and len(marks.read_text().splitlines()) > 40:
        time.sleep(600)
    return sparse(draw)


def run_on(kind, folder):
    with open_executor(kind) as executor:
        options = {"executor": executor, "checkpoint": Path(folder, "runs")}
        return propagate(partial(logged, str(folder)), FULL, 70, **options)


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="it kills a process group")
@pytest.mark.parametrize("kind", EXECUTORS)
def test_a_killed_process_repeats_only_the_runs_in_flight(tmp_path, kind):
    (tmp_path / "hold").touch()
    script = (
        f"from tests.uq.runs.test_checkpoint import run_on; run_on({kind!r}, {str(tmp_path)!r})"
    )
    options = {"cwd": Path(__file__).parents[3], "start_new_session": True}
    with subprocess.Popen([sys.executable, "-c", script], **options) as process:
        deadline = time.monotonic() + 180
        while len(list(tmp_path.glob("runs/*.npz"))) < 39 and time.monotonic() < deadline:
            assert process.poll() is None
            time.sleep(0.1)
        time.sleep(1)
        os.killpg(process.pid, signal.SIGKILL)
    (tmp_path / "hold").unlink()
    assert run_on(kind, tmp_path).table.equals(propagate(sparse, FULL, 70).table)
    calls = (tmp_path / "calls").read_text().splitlines()
    assert len(set(calls)) == 70 < len(calls) <= 72


def test_a_checkpoint_of_other_weights_is_refused(tmp_path):
    propagate(sparse, FULL, 20, weights=np.arange(800), checkpoint=tmp_path)
    with pytest.raises(ValueError, match="other weights"):
        propagate(sparse, FULL, 20, weights=np.arange(800)[::-1], checkpoint=tmp_path)


def test_runs_stay_valid_whether_or_not_the_target_is_corrected(tmp_path):
    first = propagate(sparse, FULL, 20, gradients=-FULL, checkpoint=tmp_path)
    again = propagate(lambda draw: 1 / 0, FULL, 20, checkpoint=tmp_path)
    np.testing.assert_array_equal(again.values, first.values)


WITH_EXTRAS = SMALL.assign(load=1.0, material="steel", c=SMALL["a"] ** 2).assign_coords(x=[0.5, 2])


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data.assign(load=10.0),
        lambda data: data.assign(material="brass"),
        lambda data: data.assign(c=data["c"] * 2),
        lambda data: data.assign_coords(x=[0.5, 3]),
        lambda data: data.assign_attrs(mesh="fine"),
        lambda data: data.assign_attrs(mesh_version=2),
        lambda data: data.assign_attrs(material_library="steels"),
        lambda data: data.assign(a=data["a"].assign_attrs(units="mm")),
        lambda data: data.assign_coords(x=data["x"].assign_attrs(units="mm")),
        lambda data: data.drop_vars("c"),
    ],
)
def test_all_that_the_function_is_given_counts(tmp_path, change):
    run = partial(propagate, n=20, var_names=["a", "b"], checkpoint=tmp_path / "runs")
    run(lambda draw: draw["a"], WITH_EXTRAS)
    with pytest.raises(ValueError, match="was made with other values of"):
        run(never, change(WITH_EXTRAS))
    WITH_EXTRAS.assign_attrs(created_at="today", arviz_version="9").to_netcdf(tmp_path / "draws.nc")
    assert run(never, xr.load_dataset(tmp_path / "draws.nc")).table["runs"].item() == 20


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-03-30", periods=2, tz="Europe/Oslo"),
        pd.Index(pd.date_range("2024-03-30", periods=2).date),
        pd.period_range("2024-01", periods=2, freq="M"),
        pd.to_timedelta([1, 90], "min"),
        pd.interval_range(0, 2),
        pd.MultiIndex.from_tuples([("pier", 1), ("deck", 2)], names=["part", "gauge"]),
        pd.CategoricalIndex(["low", "high"], ["low", "high"], ordered=True),
        pd.Index([1, "total"]),
    ],
    ids=lambda index: str(index.dtype),
)
def test_labels_of_any_type_survive_and_extend(tmp_path, index):
    def function(draw):
        return pd.Series([draw["a"].item(), draw["b"].item()], index)

    first = propagate(function, SMALL, 16, checkpoint=tmp_path)
    pd.testing.assert_series_equal(
        propagate(never, SMALL, 16, checkpoint=tmp_path).mean, first.mean, check_freq=False
    )
    assert propagate(function, SMALL, 18, checkpoint=tmp_path).mean.index.equals(index)


def test_a_short_first_run_is_blamed_and_made_again(tmp_path):
    function = Counted(lambda draw: draw["x"].values[: 2 if len(function.calls) == 1 else 3])
    with pytest.raises(RuntimeError) as caught:
        propagate(function, FULL, 20, checkpoint=tmp_path)
    assert "at chain {}, draw {} differ".format(*function.calls[0]) in str(caught.value)
    assert propagate(function, FULL, 20, checkpoint=tmp_path).mean.shape == (3,)
    assert len(function.calls) == 21


def test_stray_files_are_left_alone(tmp_path):
    strays = [tmp_path / name for name in (".DS_Store", "run-notes.npz", "run-3 (copy).txt")]
    for path in strays:
        path.write_text("mine")
    first = propagate(sparse, FULL, 20, checkpoint=tmp_path)
    assert propagate(never, FULL, 20, checkpoint=tmp_path).mean == first.mean
    assert [path.read_text() for path in strays] == ["mine"] * 3


@pytest.mark.filterwarnings("ignore::mcmc_psp.PSPWarning")
@pytest.mark.parametrize("change", [{"var_names": ["a"]}, {"log_density": "logpost"}])
def test_other_variables_may_choose_the_further_runs(tmp_path, change, quick_density):
    a, b = np.random.default_rng(0).normal(size=(2, 600))
    table = pd.DataFrame({"a": a, "b": b, "logpost": -(a**2 + b**2) / 2})
    function = Counted(lambda draw: np.sin(draw["a"].item()))
    run = partial(propagate, function, checkpoint=tmp_path)
    run(table, 20)
    assert len(run(table, 24, **change).values) == len(function.calls) == 24
    with pytest.raises(ValueError, match="other values of 'b'"):
        run(table.assign(b=b[::-1]), 24)
