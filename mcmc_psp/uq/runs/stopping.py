"""What an executor's worker does: it runs the function, unless the study has stopped.

A worker returns the function's exception, and does not raise it. So whatever a future raises is a
fault of the executor, and not of a draw.
"""

from __future__ import annotations

import os
import pickle
import shutil
import signal
import tempfile
import threading
import time
import traceback
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

_PAUSE = 0.2  # Seconds that a worker waits after a failed run, for the stop signal to arrive.


class NotStarted:
    """What a call returns if the study had stopped before its turn came."""


class Restarted:
    """What a call returns if it was begun before, by a worker that died."""


@dataclass
class Raised:
    """What a call returns if the function raised. ``cause`` is the exception, or stands for it."""

    text: str
    cause: BaseException
    was_interrupted: bool = False

    @classmethod
    def of(cls, error: BaseException) -> Raised:
        """From the exception."""
        return cls(f"{type(error).__name__}: {error}", error, isinstance(error, KeyboardInterrupt))

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickling loses the traceback, and fails for an exception that has its own arguments.
        lines = "".join(traceback.format_exception(self.cause))
        try:
            cause = pickle.loads(pickle.dumps(self.cause))
            cause.add_note(f"On the worker:\n{lines}")
        except Exception:
            cause = RuntimeError(f"On the worker:\n{lines}")
        return Raised, (self.text, cause, self.was_interrupted)


@dataclass(frozen=True)
class StopSignal:
    """A flag that the workers can see: a file in ``folder``, and on Dask an event too.

    Cancelling cannot do this. Dask drops the result of a cancelled run that is under way, and a
    process pool starts some calls after they can no longer be cancelled. The folder also has a
    file for each run that is under way.
    """

    folder: Path
    owner: int
    on_dask: bool

    @classmethod
    def create(cls, client: Any) -> StopSignal:
        """A signal for one round. ``client`` is Dask's, or None."""
        stop = cls(Path(tempfile.mkdtemp(prefix="mcmc-psp-")), os.getpid(), client is not None)
        if client is not None:
            client.run(stop.shield, on_error="ignore")  # Dask's tasks are not on the main thread.
        return stop

    def remove_after(self, futures: Iterable[Future[Any]]) -> None:
        """Delete the folder once these are done. Until then it holds back those that are queued."""
        left = list(futures)

        def remove_if_all_done(_: object = None) -> None:
            if all(future.done() for future in left):
                shutil.rmtree(self.folder, ignore_errors=True)

        remove_if_all_done()
        for future in left:
            future.add_done_callback(remove_if_all_done)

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
        if client is not None and client.status == "running":
            from distributed import Event

            Event(self.folder.name, client).set()

    def mark(self, row: int) -> Path:
        """The file that exists while this run is under way on this machine."""
        return self.folder / f"running-{row}"

    def shield(self) -> None:
        """Let a worker process outlive the study's first Ctrl-C, which a terminal sends to all."""
        if os.getpid() == self.owner or threading.current_thread() is not threading.main_thread():
            return
        previous = signal.getsignal(signal.SIGINT)
        if isinstance(previous, _Shield):
            if previous.stop == self:
                return
            previous = previous.previous
        if callable(previous) and self.folder.exists():
            signal.signal(signal.SIGINT, _Shield(self, previous))


@dataclass
class _Shield:
    """A handler of Ctrl-C that only stops the study the first time, while its folder is there."""

    stop: StopSignal
    previous: Callable[..., Any]
    used: bool = False

    def __call__(self, *arguments: Any) -> None:
        self.stop.set(None)
        if self.used or not self.stop.folder.exists():
            self.previous(*arguments)
        self.used = True


def call_unless_stopped(
    function: Callable[[Any], Any], stop: StopSignal, skip: bool, row: int, draw: Any
) -> Any:
    """What a worker runs. After a failure, it starts no run before the study has heard of it."""
    stop.shield()
    if stop.mark(row).exists():
        return Restarted()
    if stop.is_set():
        return NotStarted()
    with suppress(OSError):
        stop.mark(row).touch()
    try:
        value = function(draw)
    except BaseException as error:  # Dask's worker would take sys.exit for its own end.
        if skip and not isinstance(error, KeyboardInterrupt):
            time.sleep(_PAUSE)  # Ctrl-C may have ended the solver, and the study then stops.
        else:
            stop.set(None)
        return Raised.of(error)
    finally:
        stop.mark(row).unlink(missing_ok=True)
    if stop.on_dask:  # Dask's executor would wait for ever for a value that cannot be sent.
        import cloudpickle

        cloudpickle.dumps(value)
    return value
