"""Stopping an executor's workers gently: no new run starts, and those under way go on."""

from __future__ import annotations

import os
import signal
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

_PAUSE = 0.2  # Seconds that a worker waits after a failed run, for the stop signal to arrive.


class NotStarted:
    """What a call returns if the study had stopped before its turn came."""


@dataclass(frozen=True)
class StopSignal:
    """A flag that the workers can see: a file in ``folder``, and on Dask an event too.

    Cancelling cannot do this. Dask drops the result of a cancelled run that is under way, and a
    process pool starts some calls after they can no longer be cancelled.
    """

    folder: Path
    owner: int
    on_dask: bool

    def is_set(self) -> bool:
        """On a worker: whether the study has stopped."""
        if (self.folder / "stop").exists():
            return True
        if self.on_dask and not self.folder.exists():  # The worker is on another machine.
            from distributed import Event

            return bool(Event(self.folder.name).is_set())
        return False

    def set(self, client: Any) -> None:
        """Stop the study."""
        with suppress(OSError):  # A worker on another machine has no such folder.
            (self.folder / "stop").touch()
        if client is not None:
            from distributed import Event

            Event(self.folder.name, client).set()

    def shield(self) -> None:
        """Let a worker process outlive the study's first Ctrl-C, which a terminal sends to all."""
        if os.getpid() == self.owner or threading.current_thread() is not threading.main_thread():
            return
        previous = signal.getsignal(signal.SIGINT)
        if isinstance(previous, _Shield):
            if previous.folder == self.folder:
                return
            previous = previous.previous
        if callable(previous) and self.folder.exists():
            signal.signal(signal.SIGINT, _Shield(self.folder, previous))


@dataclass
class _Shield:
    """A handler of Ctrl-C that ignores it once, while the study's folder is there."""

    folder: Path
    previous: Callable[..., Any]
    used: bool = False

    def __call__(self, *arguments: Any) -> None:
        if self.used or not self.folder.exists():
            self.previous(*arguments)
        self.used = True


@contextmanager
def stop_signal(client: Any) -> Iterator[StopSignal]:
    """A signal for one study. ``client`` is Dask's, or None."""
    with tempfile.TemporaryDirectory(prefix="mcmc-psp-") as folder:
        stop = StopSignal(Path(folder), os.getpid(), client is not None)
        if client is not None:
            client.run(stop.shield, on_error="ignore")  # Dask's tasks are not on the main thread.
        yield stop


def call_unless_stopped(
    function: Callable[[Any], Any], stop: StopSignal, skip: bool, draw: Any
) -> Any:
    """What a worker runs. After a failure, it starts no run before the study has heard of it."""
    stop.shield()
    if stop.is_set():
        return NotStarted()
    try:
        return function(draw)
    except BaseException:
        if skip:
            time.sleep(_PAUSE)  # Ctrl-C may have ended the solver, and the study then stops.
        else:
            stop.set(None)
        raise
