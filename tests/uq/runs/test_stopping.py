"""After an exception or a real Ctrl-C, every run that finished is stored, and none is repeated."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import pytest

from mcmc_psp import propagate
from tests.uq.helpers import EXECUTORS, SMALL, open_executor

pytestmark = pytest.mark.skipif(os.name != "posix", reason="it signals a process group")


def marks(folder, name):
    path = Path(folder, name)
    return path.read_text().splitlines() if path.exists() else []


def mark(folder, name, draw):
    with Path(folder, name).open("a") as file:
        file.write(f"{400 * int(draw['chain']) + int(draw['draw'])}\n")


def wait_until(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def held(folder, fail, draw):
    """From the fifth on, runs wait for the file ``go``. With ``fail``, one raises meanwhile."""
    mark(folder, "started", draw)
    place = marks(folder, "started").index(str(400 * int(draw["chain"]) + int(draw["draw"])))
    if fail and place == 5:
        Path(folder, "go").touch()
        raise ZeroDivisionError
    if place >= 4:
        try:
            wait_until(Path(folder, "go").exists)
        except KeyboardInterrupt:
            time.sleep(0.3)  # A solver takes a moment to end.
            raise
        time.sleep(0.5)
    mark(folder, "finished", draw)
    return draw["a"].item()


def study(kind, folder, fail=False):
    with open_executor(kind) as executor:
        options = {"executor": executor, "checkpoint": Path(folder, "runs")}
        try:
            propagate(partial(held, str(folder), fail), SMALL, 30, **options)
        finally:
            Path(folder, "left").touch()


@contextmanager
def study_in_a_terminal(kind, folder):
    """Yields what presses Ctrl-C, once two runs are under way."""
    script = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
        f"from tests.uq.runs.test_stopping import study; study({kind!r}, {str(folder)!r})"
    )
    options = {"cwd": Path(__file__).parents[3], "start_new_session": True}
    log = Path(folder, "log")
    with log.open("w") as file:
        process = subprocess.Popen([sys.executable, "-c", script], stderr=file, **options)
    try:
        wait_until(lambda: len(marks(folder, "started")) == 6)
        os.killpg(process.pid, signal.SIGINT)
        wait_until(lambda: "Waiting for the runs under way" in log.read_text())
        yield partial(os.killpg, process.pid, signal.SIGINT)
        wait_until(Path(folder, "left").exists)
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def assert_nothing_lost(folder, least):
    finished = marks(folder, "finished")
    assert least <= len(finished) < 12
    assert {path.stem[4:] for path in folder.glob("runs/run-*")} == set(finished)

    def resumed(draw):
        mark(folder, "finished", draw)
        return draw["a"].item()

    propagate(resumed, SMALL, 30, checkpoint=folder / "runs")
    assert len(marks(folder, "finished")) == len(set(marks(folder, "finished"))) == 30


@pytest.mark.parametrize("kind", EXECUTORS)
def test_after_an_exception(tmp_path, kind):
    with pytest.raises(RuntimeError, match="ZeroDivisionError"):
        study(kind, tmp_path, fail=True)
    assert_nothing_lost(tmp_path, 5)


@pytest.mark.parametrize("kind", EXECUTORS)
def test_after_ctrl_c(tmp_path, kind):
    with study_in_a_terminal(kind, tmp_path):
        (tmp_path / "go").touch()
    assert_nothing_lost(tmp_path, 6)


def test_a_second_ctrl_c_leaves_at_once_and_late_runs_are_stored(tmp_path):
    with study_in_a_terminal("threads", tmp_path) as press:
        press()
        wait_until((tmp_path / "left").exists)
        assert len(marks(tmp_path, "finished")) == 4
        (tmp_path / "go").touch()
        wait_until(lambda: len(list(tmp_path.glob("runs/run-*.npz"))) == 6)
    assert_nothing_lost(tmp_path, 6)


@pytest.mark.slow
def test_a_process_pool_starts_no_queued_run_after_a_second_ctrl_c(tmp_path):
    with study_in_a_terminal("processes", tmp_path) as press:
        press()
        wait_until((tmp_path / "left").exists)
        (tmp_path / "go").touch()
        time.sleep(1.5)
        assert len(marks(tmp_path, "started")) == 6
