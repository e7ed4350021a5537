"""Calling the user's function, here or on an executor, and losing no run that has finished."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Future, as_completed
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp.adapters.inputs.containers import record_coords
from mcmc_psp.adapters.inputs.layout import Layout
from mcmc_psp.uq.runs.checkpoint import Checkpoint
from mcmc_psp.uq.runs.output_labels import Outputs


class Runs:
    """The function's values at the rows that have been run."""

    def __init__(
        self,
        function: Callable[[xr.Dataset], Any],
        dataset: xr.Dataset,
        layout: Layout,
        executor: Any,
        checkpoint: Checkpoint,
    ) -> None:
        if not callable(function):
            raise TypeError(f"function is of type {type(function).__name__}. Pass it first.")
        if hasattr(executor, "get_executor"):  # A Dask client, which must not share equal calls.
            executor = executor.get_executor(pure=False)
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError("executor must be a concurrent.futures executor or a Dask client.")
        self._function, self._executor, self._checkpoint = function, executor, checkpoint
        self._dataset, self._layout = dataset.drop_vars(record_coords(dataset).values()), layout
        self.outputs: Outputs | None = None
        self.finished: dict[int, Floats] = {}

    def matrix(self, rows: Integers) -> Floats:
        """(rows, outputs)."""
        return np.array([self.finished[row] for row in rows.tolist()])

    def run(self, rows: Integers, report: Callable[[], None]) -> None:
        """Finish these rows, each once. ``report`` is called after each."""
        todo = []
        for row in [row for row in dict.fromkeys(rows.tolist()) if row not in self.finished]:
            if (stored := self._checkpoint.load(row)) is None:
                todo.append(row)
            else:
                self._record(row, stored)
                report()
        if self._executor is not None:
            return self._run_on_executor(todo, report)
        for row in todo:
            self._finish(row, partial(self._function, self._draw(row)))
            report()

    def _run_on_executor(self, rows: list[int], report: Callable[[], None]) -> None:
        futures: dict[Future[Any], int] = {}
        failure = None
        try:
            for row in rows:
                futures[self._executor.submit(self._function, self._draw(row))] = row
            waiting = set(futures)
            while waiting:
                future = next(as_completed(waiting))
                waiting.remove(future)
                try:
                    self._finish(futures[future], future.result)
                    report()
                except (RuntimeError, OSError) as error:
                    # Start no more, but wait for the runs that are under way, and keep them.
                    failure = failure or error
                    waiting = {other for other in waiting if not other.cancel()}
        finally:
            for future in futures:
                future.cancel()
        if failure is not None:
            raise failure

    def _draw(self, row: int) -> xr.Dataset:
        positions = (int(at[0]) for at in self._layout.positions(np.array([row])))
        draw = self._dataset.isel(dict(zip(self._layout.dims, positions, strict=True)))
        return draw.compute().copy(deep=True)

    def _finish(self, row: int, call: Callable[[], Any]) -> None:
        try:
            run = Outputs.of(call())
            self._record(row, run)
        except Exception as error:
            at = np.array([row])
            chain, draw = self._layout.chain_labels(at)[0], self._layout.draw_labels(at)[0]
            raise RuntimeError(
                f"The function failed at chain {chain}, draw {draw} ({type(error).__name__}: "
                f"{error}). The finished runs are in this error's .draws and .values."
            ) from error
        self._checkpoint.save(row, run)

    def _record(self, row: int, run: Outputs) -> None:
        # A lone NaN marks a failed run of any shape, so the first other value sets the shape.
        values = [array.values for array in run.template.values()]
        failed = run.kind == "array" and values[0].ndim == 0 and np.isnan(values[0])
        if self.outputs is None or (not failed and np.isnan([*self.finished.values()]).all()):
            self.outputs, width = run, run.columns.width
            self.finished = {known: np.full(width, np.nan) for known in self.finished}
        blank = np.full(self.outputs.columns.width, np.nan)
        self.finished[row] = blank if failed else self.outputs.flatten(run)
