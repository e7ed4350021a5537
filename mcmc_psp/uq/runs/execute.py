"""Calling the user's function, here or on an executor, and losing no run that has finished."""

from __future__ import annotations

import sys
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from mcmc_psp._utils.array_types import Integers
from mcmc_psp.adapters.inputs.layout import Layout
from mcmc_psp.uq.runs.checkpoint import Checkpoint
from mcmc_psp.uq.runs.output_labels import Outputs
from mcmc_psp.uq.runs.run_table import OWN_LABELS_REMEDY, RunTable
from mcmc_psp.uq.runs.stopping import NotStarted, call_unless_stopped, stop_signal

_KEPT = "Any finished runs are in this error's .draws and .values."
_MAX_UNREADABLE = 3  # If this many first runs return no numbers, even ``skip`` raises.


class Runs:
    """Makes the runs of one call, and holds them in ``table``.

    With ``skip``, a run that fails is recorded and the rest go on. With ``retry``, such runs of the
    checkpoint are made again.
    """

    def __init__(
        self,
        function: Callable[[xr.Dataset], Any],
        dataset: xr.Dataset,
        layout: Layout,
        executor: Any,
        checkpoint: Checkpoint,
        *,
        skip: bool,
        retry: bool,
    ) -> None:
        self._client = executor if hasattr(executor, "get_executor") else None
        if self._client is not None:  # Dask must not share calls that look equal.
            executor = self._client.get_executor(pure=False)
        elif type(executor).__module__.startswith("distributed."):
            self._client = executor._client
        self._function, self._executor, self._checkpoint = function, executor, checkpoint
        self._dataset, self._layout, self._skip, self._retry = dataset, layout, skip, retry
        self.table = RunTable()
        self._made_now: set[int] = set()
        self._returned = 0

    def load(self, rows: list[int]) -> None:
        """Take the checkpoint's runs of these rows, less those that are to be made again."""
        for row in dict.fromkeys(rows):
            if (stored := self._checkpoint.load(row)) is not None:
                self.table.add(row, stored)
        if self._retry:
            differing = self.table.has_no_common_layout()
            for row in list(self.table.runs) if differing else self.table.incomplete_rows():
                self.table.forget(row)
        self._check_layouts()

    def run(self, rows: Integers, report: Callable[[], None]) -> None:
        """Finish these rows, each once. ``report`` is called after each."""
        wanted = [row for row in dict.fromkeys(rows.tolist()) if row not in self.table]
        self._make(wanted, report)
        if not self._skip:
            # An odd run of an earlier call has failed as if it had raised, and so is made again.
            self._make([row for row in self.table.odd_rows() if row not in self._made_now], report)
        self._check_layouts(settle=True)

    def failures(self) -> dict[int, str]:
        """Why each run that raised, or was laid out unlike the rest, is left out."""
        odd = self.table.odd_rows(settle=True)
        return self.table.errors | {row: f"It gave {self.table.difference(row)}" for row in odd}

    def _make(self, rows: list[int], report: Callable[[], None]) -> None:
        if self._executor is not None and rows:
            return self._make_on_executor(rows, report)
        for row in rows:
            self._finish(row, partial(self._function, self._draw(row)), self._skip)
            report()
            self._check_layouts()

    def _make_on_executor(self, rows: list[int], report: Callable[[], None]) -> None:
        waiting: dict[Future[Any], int] = {}
        with stop_signal(self._client) as stop:
            try:
                call = partial(call_unless_stopped, self._function, stop, self._skip)
                for row in rows:
                    waiting[self._executor.submit(call, self._draw(row))] = row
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
                raise
            finally:
                for future, row in waiting.items():
                    if not future.cancel():
                        future.add_done_callback(partial(self._store_late, row))

    def _store_late(self, row: int, future: Future[Any]) -> None:
        """A second Ctrl-C cannot end a thread. Its run is stored if this process is still there."""
        with suppress(Exception):
            self._checkpoint.save(
                row, self._checkpoint.as_earlier_runs(Outputs.of(_result_of(future)))
            )

    def _collect(self, waiting: dict[Future[Any], int], skip: bool) -> None:
        """Store the next run that ends. It stays in ``waiting`` if Ctrl-C comes in between."""
        future = next((future for future in waiting if future.done()), None)
        if future is None:
            wait(waiting, timeout=0.5, return_when=FIRST_COMPLETED)
            return
        try:
            self._finish(waiting[future], partial(_result_of, future), skip)
        except Exception:
            del waiting[future]
            raise
        del waiting[future]

    def _collect_the_rest(self, waiting: dict[Future[Any], int], skip: bool) -> None:
        """Keep the runs under way. One that Ctrl-C made fail is not recorded as a failure."""
        if self._client is None:
            for future in [future for future in waiting if future.cancel()]:
                del waiting[future]
        while waiting:
            try:
                self._collect(waiting, skip)
            except (RuntimeError, OSError):
                continue  # The first error is the one that is raised.

    def _draw(self, row: int) -> xr.Dataset:
        positions = (int(at[0]) for at in self._layout.positions(np.array([row])))
        draw = self._dataset.isel(dict(zip(self._layout.dims, positions, strict=True)))
        return draw.compute().copy(deep=True)

    def _finish(self, row: int, call: Callable[[], Any], skip: bool) -> None:
        try:
            value = call()
            if isinstance(value, NotStarted):
                return
            # Until a run has given numbers, any other value is likelier a slip than a failed run.
            self._returned += 1
            skip = skip and (bool(self.table.runs) or self._returned < _MAX_UNREADABLE)
            run: Outputs | str = Outputs.of(value)
        except (Exception, SystemExit) as error:
            run = f"{type(error).__name__}: {error}"
            # A broken executor fails every run, through no fault of their draws.
            if not skip or isinstance(error, BrokenExecutor | CancelledError):
                raise RuntimeError(
                    f"The function failed at {self._name(row)} ({run}). {_KEPT}"
                ) from error
        try:
            self._keep(row, run)
        except KeyboardInterrupt:
            self._keep(row, run)
            raise

    def _keep(self, row: int, run: Outputs | str) -> None:
        if isinstance(run, Outputs):
            run = self._checkpoint.as_earlier_runs(run)
        self._made_now.add(row)
        self.table.add(row, run)
        self._checkpoint.save(row, run)

    def _check_layouts(self, *, settle: bool = False) -> None:
        if self.table.has_no_common_layout():
            row = self.table.odd_rows(settle=True)[0]
            raise RuntimeError(
                f"The runs differ in shape or labels: that of {self._name(row)} has "
                f"{self.table.difference(row)}. {OWN_LABELS_REMEDY}. {_KEPT} A checkpoint has them "
                "too, and retry=True replaces them."
            )
        odd = [row for row in self.table.odd_rows(settle=settle) if settle or row in self._made_now]
        if odd and not self._skip:
            raise RuntimeError(
                f"The values at {self._name(odd[0])} differ in shape or labels from the other "
                f"runs': they have {self.table.difference(odd[0])}. If that run was cut short, "
                f"repeat the call, or pass on_error='skip'. {OWN_LABELS_REMEDY}. {_KEPT}"
            )

    def _name(self, row: int) -> str:
        at = np.array([row])
        return f"chain {self._layout.chain_labels(at)[0]}, draw {self._layout.draw_labels(at)[0]}"


def _result_of(future: Future[Any]) -> Any:
    """A worker's own Ctrl-C ends its run, and must not pass for the user's second one."""
    if isinstance(future.exception(), KeyboardInterrupt):
        raise CancelledError("it was interrupted")
    return future.result()
