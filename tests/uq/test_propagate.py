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

from mcmc_psp import estimate, propagate, thin_psp

DRAWS = "chain", "draw"
FULL = xr.Dataset({"x": ((*DRAWS, "k"), np.random.default_rng(0).normal(size=(2, 400, 8)))})
FULL = FULL.assign_coords(chain=[0, 1], draw=range(400))

pytestmark = pytest.mark.filterwarnings("ignore:The runs show a heavy tail")


def sparse(draw):
    x = draw["x"].values
    return np.sin(2 * x[..., 1]) + x[..., 4] * x[..., 6]


class Counted:
    def __init__(self, function=sparse, fail_at=None, error=ZeroDivisionError):
        self.function, self.fail_at, self.error, self.calls = function, fail_at, error, []

    def __call__(self, draw):
        self.calls.append((int(draw["chain"]), int(draw["draw"])))
        if len(self.calls) == self.fail_at:
            raise self.error("no")
        return self.function(draw)


def test_it_learns_which_parameters_matter(rng):
    full = xr.Dataset(
        {"x": ((*DRAWS, "k"), rng.normal(size=(2, 1000, 60)))},
        {"chain": [0, 1], "draw": range(1000)},
    )
    found, errors, bars = 0, [], []
    # Screening misses a parameter in about one study of twelve, and a bar misses in one of twenty.
    for seed in range(15):
        function = Counted()
        result = propagate(function, full, 120, random_seed=seed)
        assert len(function.calls) == len(set(function.calls)) == 120
        np.testing.assert_array_equal(result.values, sparse(result.draws).ravel())
        found += set(result.importance.index[:3]) == {"x[1]", "x[4]", "x[6]"}
        errors.append(abs(result.mean - sparse(full).mean()))
        bars.append(2 * result.table["thinning_se"].item())
    assert found >= 10
    assert np.less(errors, bars).sum() >= 11
    assert np.median(bars) < 0.05


def test_later_draws_are_chosen_for_the_parameters_that_matter(rng):
    full = xr.Dataset({"x": ((*DRAWS, "k"), rng.normal(size=(2, 1000, 60)))})

    def products(draws):
        return draws["x"].values[..., [1, 4, 4]] * draws["x"].values[..., [6, 6, 1]]

    def error(draws):
        return np.mean((products(draws).mean((0, 1)) - products(full).mean((0, 1))) ** 2)

    adapted = propagate(lambda draw: products(draw).sum(), full, 120).draws
    plain = [error(thin_psp(full, 120, combined=True, random_seed=seed)) for seed in range(6)]
    assert 10 * error(adapted) < np.mean(plain)


def test_where_all_parameters_matter_it_is_estimate():
    def dense(draw):
        return np.tanh(draw["x"].values.sum(axis=-1) / 3)

    thinned = thin_psp(FULL, 80, combined=True)
    result, expected = propagate(dense, FULL, 80), estimate(FULL, thinned, dense(thinned)[0])
    xr.testing.assert_equal(result.draws, thinned)
    assert (result.mean, result.se) == pytest.approx((expected.mean, expected.se))


def test_tolerance():
    function = Counted()
    with pytest.warns(UserWarning, match="chain's own error.*has become the limit"):
        result = propagate(function, FULL, 300, tolerance=0.02)
    assert result.table["thinning_se"].item() < 0.02 * result.values.std()
    assert 32 < len(function.calls) < 200
    with pytest.warns(UserWarning, match="After 40 runs.*Raise n"):
        propagate(sparse, FULL, 40, tolerance=1e-4)


def test_a_draw_that_its_weight_repeats_is_run_once():
    function, weights = Counted(), np.exp(2 * FULL["x"][..., 0])
    result = propagate(function, FULL, 100, weights=weights)
    assert len(function.calls) == len(set(function.calls)) < result.draws.sizes["draw"] == 100
    assert abs(result.mean - np.average(sparse(FULL), weights=weights)) < 0.05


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


def test_a_lone_nan_marks_a_failed_run():
    function = Counted(lambda draw: np.nan if len(function.calls) % 10 == 1 else draw["x"])
    with pytest.warns(UserWarning, match="4 of 40 runs gave NaN"):
        assert propagate(function, FULL, 40).mean.shape == (8,)


@pytest.mark.parametrize("threads", [0, 3])
def test_a_failure_names_its_draw_and_keeps_the_runs(threads):
    function = Counted(fail_at=37)
    with ThreadPoolExecutor(3) as pool, pytest.raises(RuntimeError) as caught:
        propagate(function, FULL, 60, executor=pool if threads else None)
    assert "chain {}, draw {} (ZeroDivisionError".format(*function.calls[36]) in str(caught.value)
    assert len(caught.value.values) == len(function.calls) - 1
    np.testing.assert_array_equal(caught.value.values, sparse(caught.value.draws).ravel())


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
    stored = Path(__file__).parents[1] / "release" / "checkpoint_1"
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
    script = f"from tests.uq.test_propagate import run_on; run_on({kind!r}, {str(tmp_path)!r})"
    options = {"cwd": Path(__file__).parents[2], "start_new_session": True}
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


def test_progress_shows_the_runs_and_the_error(capsys):
    propagate(sparse, FULL, 60, progressbar=True)
    assert "60 of 60, error 0." in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n": None}, "Say when to stop"),
        ({"tolerance": 5}, "between 0 and 1"),
        ({"function": 3}, "Pass it first"),
        ({"executor": 3}, "concurrent.futures"),
        ({"function": lambda draw: None}, "real numbers"),
        ({"function": lambda draw: np.ones(1 + int(draw["chain"]))}, "differ in shape"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        propagate(**{"function": sparse, "data": FULL, "n": 20} | arguments)
