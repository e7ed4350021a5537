import json
import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from mcmc_psp import propagate
from tests.helpers import DRAWS
from tests.uq.helpers import FULL, Counted, sparse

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
        ({"checkpoint": tmp_path.parent}, "not a checkpoint"),
    ):
        with pytest.raises(ValueError, match=message):
            propagate(sparse, **{"data": FULL, "n": 20, "checkpoint": tmp_path} | change)
    next(tmp_path.glob("run-*")).write_bytes(b"PK\x03\x04")
    with pytest.raises(ValueError, match="Delete it to repeat that run"):
        propagate(sparse, FULL, 20, checkpoint=tmp_path)
    (tmp_path / "checkpoint.json").write_text(json.dumps({"format_version": 2}))
    with pytest.raises(ValueError, match="Upgrade"):
        propagate(sparse, FULL, 20, checkpoint=tmp_path)


def test_a_checkpoint_of_format_1_opens(tmp_path):
    stored = Path(__file__).parents[2] / "release" / "checkpoint_1"
    for path in stored.iterdir():
        (tmp_path / path.name).write_bytes(path.read_bytes())
    full = xr.Dataset({"a": ("draw", np.arange(50.0) % 7)})
    with pytest.warns(UserWarning, match="too few"):
        result = propagate(Counted(fail_at=1), full, 3, checkpoint=tmp_path)
    np.testing.assert_array_equal(result.values["twice"].sel(unit="m"), 2 * result.draws["a"])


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
    with ExitStack() as stack:
        if kind == "cluster":
            from distributed import Client, LocalCluster

            options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
            executor = Client(stack.enter_context(LocalCluster(n_workers=2, **options)))
        elif kind == "processes":
            executor = ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))
        else:
            executor = ThreadPoolExecutor(2)
        options = {"executor": stack.enter_context(executor), "checkpoint": Path(folder, "runs")}
        return propagate(partial(logged, str(folder)), FULL, 70, **options)


@pytest.mark.skipif(os.name != "posix", reason="it kills a process group")
@pytest.mark.parametrize("kind", ["threads", "processes", "cluster"])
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
