import multiprocessing
import os
import re
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import xarray as xr

from mcmc_psp import propagate
from tests.uq.helpers import EXECUTORS, FULL, SMALL, Counted, open_executor, sparse

pytestmark = pytest.mark.filterwarnings("ignore:The runs show a heavy tail")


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


def test_a_function_that_overwrites_its_draw_leaves_the_chain_alone():
    def in_place(draw):
        x = draw["x"].values
        x *= 2
        return x[0]

    full = FULL.copy(deep=True)
    result = propagate(in_place, full, 20)
    xr.testing.assert_identical(full, FULL)
    np.testing.assert_array_equal(result.values, 2 * result.draws["x"][0, :, 0])


def test_no_run_starts_after_one_has_failed():
    function = Counted(fail_at=2)
    with ThreadPoolExecutor(1) as pool, pytest.raises(RuntimeError):
        propagate(function, FULL, 20, executor=pool)
    assert len(function.calls) == 2


class SolverError(Exception):
    def __init__(self, step, residual):  # Pickle cannot rebuild this.
        super().__init__(f"step {step} left {residual}")


def failing(how, draw):
    a = draw["a"].item()
    if a > 3.2:
        if how == "exit":
            sys.exit("diverged")
        if how == "raise":
            raise SolverError(3, 0.5)
        os._exit(139)
    if how == "crash":
        time.sleep(0.02)  # So that another run is under way when a worker dies.
    return a


def unsendable(draw):
    return threading.Lock()


def failed_and_fatal(result):
    failed = result.to_dataset()["error"].values != ""
    return failed.tolist(), (result.draws["a"].values.ravel() > 3.2).tolist()


@pytest.mark.filterwarnings("ignore::mcmc_psp.PrecisionWarning")
@pytest.mark.parametrize("kind", EXECUTORS)
def test_any_exception_is_one_failed_run_and_a_fault_of_the_executor_is_none(tmp_path, kind):
    run = partial(propagate, data=SMALL, n=20, on_error="skip")
    with open_executor(kind) as executor:
        for how in "exit", "raise":
            failed, fatal = failed_and_fatal(run(partial(failing, how), executor=executor))
            assert failed == fatal
            assert any(failed)
        if kind != "threads":
            lock = multiprocessing.Lock()  # It cannot be sent to another process.
            with pytest.raises(RuntimeError, match="executor could not make the runs"):
                run(lambda draw: lock and 1.0, executor=executor, checkpoint=tmp_path)
            with pytest.raises(RuntimeError, match="executor could not make the runs"):
                run(unsendable, executor=executor, checkpoint=tmp_path)
        if kind == "cluster":
            failed, fatal = failed_and_fatal(run(partial(failing, "crash"), executor=executor))
            assert failed == fatal
    with pytest.raises(RuntimeError):
        run(partial(failing, "raise"), executor=executor, checkpoint=tmp_path)
    assert not [*tmp_path.glob("failed-*"), *tmp_path.glob("run-*")]


def test_a_queue_whose_jobs_are_no_futures_gets_no_job():
    class Queue:
        def submit(self, *arguments):
            raise AssertionError("a job was submitted")

    with pytest.raises(TypeError, match="use Study"):
        propagate(sparse, FULL, 20, executor=Queue())


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="many new pools are quick only by fork")
@pytest.mark.filterwarnings("ignore::mcmc_psp.PrecisionWarning", "ignore:.*fork")
def test_repeating_the_call_gets_past_runs_that_kill_their_workers(tmp_path):
    function, result = partial(failing, "crash"), None
    for _ in range(12):
        with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
            try:
                result = propagate(
                    function, SMALL, 24, executor=pool, on_error="skip", checkpoint=tmp_path
                )
                break
            except RuntimeError as error:
                named = re.findall(r"chain (\d+), draw (\d+)", str(error))
        assert 1 <= len(named) <= 2
        assert any(SMALL["a"][int(chain), int(draw)] > 3.2 for chain, draw in named)
    failed, fatal = failed_and_fatal(result)
    assert failed == fatal
    assert any(failed)
