"""Calling the user's function, here or on an executor, and losing no run that has finished."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import suppress
from functools import partial
from typing import Any

import xarray as xr

from mcmc_psp._utils.checks import listing
from mcmc_psp.uq.runs.checkpoint import Checkpoint
from mcmc_psp.uq.runs.design import Design
from mcmc_psp.uq.runs.output_labels import Outputs
from mcmc_psp.uq.runs.run_table import OWN_LABELS_REMEDY
from mcmc_psp.uq.runs.stopping import NotStarted, Raised, Restarted, StopSignal, call_unless_stopped

_KEPT = "Any finished runs are in this error's .draws and .values."
_MAX_UNREADABLE = 3  # If this many first runs return no numbers, even ``skip`` raises.
_RESTART_SECONDS = 60  # How long Dask may be without any worker, after one has died.
_OTHER_EXECUTOR = (
    "executor must be a concurrent.futures executor or a Dask client. For any other queue, use "
    "Study: it gives the runs that are due, and takes their values."
)


def check_executor(executor: Any) -> None:
    """Refuse a queue whose jobs are no futures, while none has been submitted."""
    if executor is None or hasattr(executor, "get_executor"):
        return
    if not (hasattr(executor, "submit") and hasattr(executor, "shutdown")):
        raise TypeError(_OTHER_EXECUTOR)


class _WorkerDied(Exception):
    """A run's future failed because some worker's process ended."""


class Runner:
    """Makes the runs of one call, and stores each. With ``skip``, a failed run is stored too."""

    def __init__(
        self,
        function: Callable[[xr.Dataset], Any],
        design: Design,
        stored: Checkpoint,
        executor: Any,
        *,
        skip: bool,
    ) -> None:
        self._client = executor if hasattr(executor, "get_executor") else None
        if self._client is not None:  # Dask must not share calls that look equal.
            executor = self._client.get_executor(pure=False)
        elif type(executor).__module__.startswith("distributed."):
            self._client = executor._client
        self._function, self._executor, self._skip = function, executor, skip
        self._design, self._stored, self._table = design, stored, stored.table
        self._made_now: set[int] = set()
        self._returned, self._last_worker_seen = 0, time.monotonic()

    def run(self, rows: list[int], report: Callable[[], None]) -> None:
        """Make these runs. ``report`` is called after each."""
        self._check_layouts()
        self._make(rows, report)
        if not self._skip:
            # An odd run of an earlier call has failed as if it had raised, and so is made again.
            self._make([row for row in self._table.odd_rows() if row not in self._made_now], report)
        self._check_layouts(settle=True)

    def _make(self, rows: list[int], report: Callable[[], None]) -> None:
        while rows := [row for row in rows if row not in self._made_now]:
            if self._executor is None:
                self._finish(rows[0], self._call(rows[0]), self._skip)
                report()
                self._check_layouts()
            else:
                # A run that may have killed a worker is made alone, which shows whether it did.
                suspects = [row for row in rows if row in self._stored.suspects]
                self._make_on_executor(suspects[:1] or rows, report)

    def _call(self, row: int) -> Any:
        draw = self._design.draw(row)
        try:
            return self._function(draw)
        except (Exception, SystemExit) as error:
            return Raised.of(error)

    def _make_on_executor(self, rows: list[int], report: Callable[[], None]) -> None:
        waiting: dict[Future[Any], int] = {}
        stop = StopSignal.create(self._client)
        try:
            for row in rows:
                waiting[self._submit(stop, row)] = row
            while waiting:
                self._collect(waiting, self._skip)
                report()
                self._check_layouts()
        except BaseException as error:
            stop.set(self._client)
            if isinstance(error, KeyboardInterrupt):
                print(
                    "\nWaiting for the runs under way. Ctrl-C again leaves at once.",
                    file=sys.stderr,
                )
            self._collect_the_rest(waiting, self._skip and isinstance(error, Exception))
            if not isinstance(error, _WorkerDied):
                raise
            self._after_death(error, [row for row in rows if row not in self._made_now], stop)
        else:
            if any(row not in self._made_now for row in rows):
                raise RuntimeError(f"A worker got Ctrl-C, so no further run was started. {_KEPT}")
        finally:
            for future, row in waiting.items():
                if not future.cancel():
                    future.add_done_callback(partial(self._store_late, row))
            stop.remove_after(waiting)

    def _submit(self, stop: StopSignal, row: int) -> Future[Any]:
        call = partial(call_unless_stopped, self._function, stop, self._skip, row)
        draw = self._design.draw(row)
        try:
            future = self._executor.submit(call, draw)
        except BrokenExecutor as error:
            raise _WorkerDied(row) from error
        except Exception as error:
            raise _executor_fault(error) from error
        if not isinstance(future, Future):
            raise TypeError(_OTHER_EXECUTOR)
        return future

    def _after_death(self, death: _WorkerDied, unfinished: list[int], stop: StopSignal) -> None:
        """Note which runs may have killed a worker. Raise, unless the executor can go on."""
        cause = death.__cause__
        is_broken = isinstance(cause, BrokenExecutor)
        # A broken pool fails all its futures. On Dask only the runs of the dead worker fail.
        suspects = [row for row in unfinished if stop.mark(row).exists()]
        if not is_broken:
            suspects = list(dict.fromkeys([death.args[0], *suspects]))
        if not suspects:
            raise _executor_fault(cause) from cause
        is_certain = len(suspects) == 1 and (is_broken or suspects[0] in self._stored.suspects)
        if is_certain:
            seen = f"A worker died in the run at {self._design.name(suspects[0])}"
            if self._skip:
                self._keep(suspects[0], f"{type(cause).__name__}: the worker died")
        else:
            names = listing((f"({self._design.name(row)})" for row in suspects), most=20)
            seen = f"A worker died. Of the runs under way, all but one may be harmless: {names}"
            self._stored.add_suspects(suspects)
        if is_broken or (is_certain and not self._skip):
            raise RuntimeError(
                f"{seen}. The likely cause is a crash or a lack of memory. With on_error='skip' "
                "and a checkpoint, repeat the call on a new executor until it ends: each repeat "
                "singles out such a run, and skips it. If many runs crash, start the solver with "
                f"subprocess.run, where a crash is an ordinary exception. {_KEPT}"
            ) from cause

    def _store_late(self, row: int, future: Future[Any]) -> None:
        """A second Ctrl-C cannot end a thread. Its run is stored if this process is still there."""
        with suppress(Exception):
            if not isinstance(value := future.result(), NotStarted | Raised | Restarted):
                self._stored.add_run(row, Outputs.of(value))

    def _collect(self, waiting: dict[Future[Any], int], skip: bool) -> None:
        """Store the next run that ends. It stays in ``waiting`` if Ctrl-C comes in between."""
        future = next((future for future in waiting if future.done()), None)
        if future is None:
            wait(waiting, timeout=0.5, return_when=FIRST_COMPLETED)
            self._check_workers(waiting)
            return
        try:
            self._finish(waiting[future], _result_of(future, waiting[future]), skip)
        except Exception:
            del waiting[future]
            raise
        del waiting[future]

    def _check_workers(self, waiting: dict[Future[Any], int]) -> None:
        """A Dask cluster may give up workers that have died, and would leave the runs waiting."""
        if self._client is None or not self._stored.suspects or self._client.nthreads():
            self._last_worker_seen = time.monotonic()
        elif time.monotonic() > self._last_worker_seen + _RESTART_SECONDS:
            for future in waiting:
                future.cancel()
            raise _executor_fault(RuntimeError("its workers have died; start a new cluster"))

    def _collect_the_rest(self, waiting: dict[Future[Any], int], skip: bool) -> None:
        """Keep the runs under way. One that Ctrl-C made fail is not recorded as a failure."""
        if self._client is None:
            for future in [future for future in waiting if future.cancel()]:
                del waiting[future]
        while waiting:
            try:
                self._collect(waiting, skip)
            except (RuntimeError, OSError, _WorkerDied):
                continue  # The first error is the one that is raised.

    def _finish(self, row: int, value: Any, skip: bool) -> None:
        if isinstance(value, NotStarted):
            return
        if not isinstance(value, Raised):
            # Until a run has given numbers, any other value is likelier a slip than a failed run.
            self._returned += 1
            skip = skip and (bool(self._table.runs) or self._returned < _MAX_UNREADABLE)
            try:
                value = Outputs.of(value)
            except Exception as error:
                value = Raised.of(error)
        if isinstance(value, Raised):
            if not skip or value.was_interrupted:
                raise RuntimeError(
                    f"The function failed at {self._design.name(row)} ({value.text}). {_KEPT}"
                ) from value.cause
            value = value.text
        try:
            self._keep(row, value)
        except KeyboardInterrupt:
            self._keep(row, value)
            raise

    def _keep(self, row: int, run: Outputs | str) -> None:
        self._made_now.add(row)
        self._stored.add_run(row, run)

    def _check_layouts(self, *, settle: bool = False) -> None:
        table, name = self._table, self._design.name
        if table.has_no_common_layout():
            row = table.odd_rows(settle=True)[0]
            raise RuntimeError(
                f"The runs differ in shape or labels: that of {name(row)} has "
                f"{table.difference(row)}. {OWN_LABELS_REMEDY}. {_KEPT} A checkpoint has them "
                "too, and retry=True replaces them."
            )
        odd = [row for row in table.odd_rows(settle=settle) if settle or row in self._made_now]
        if odd and not self._skip:
            raise RuntimeError(
                f"The values at {name(odd[0])} differ in shape or labels from the other "
                f"runs': they have {table.difference(odd[0])}. If that run was cut short, "
                f"repeat the call, or pass on_error='skip'. {OWN_LABELS_REMEDY}. {_KEPT}"
            )


def _result_of(future: Future[Any], row: int) -> Any:
    if future.cancelled():
        raise _executor_fault(RuntimeError("the run was cancelled"))
    if (error := future.exception()) is None:
        if isinstance(future.result(), Restarted):
            raise _WorkerDied(row) from RuntimeError("its worker died")
        return future.result()
    if isinstance(error, BrokenExecutor) or _is_killed_dask_worker(error):
        raise _WorkerDied(row) from error
    raise _executor_fault(error) from error


def _is_killed_dask_worker(error: BaseException) -> bool:
    distributed = sys.modules.get("distributed")  # It need not be installed.
    return distributed is not None and isinstance(error, distributed.KilledWorker)


def _executor_fault(error: BaseException | None) -> RuntimeError:
    return RuntimeError(
        f"The executor could not make the runs ({type(error).__name__}: {error}), and no draw was "
        "marked as failed. Check that it is still open. For a process pool, the function must be "
        f"defined at the top of a module, and return what can be pickled. {_KEPT}"
    )
