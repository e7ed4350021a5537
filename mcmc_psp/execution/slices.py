"""Reducing each slice on its own: on threads, piece by piece, or lazily on Dask."""

from __future__ import annotations

import hashlib
import itertools
import numbers
import uuid
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcmc_psp._utils.parallel import serial, thread_count, thread_map
from mcmc_psp._utils.progress import Advance, portion, silent
from mcmc_psp.adapters.layout import Layout
from mcmc_psp.adapters.reading import (
    as_rows,
    bytes_per_slice,
    is_dask,
    load_piece,
    piece_shape,
    pieces,
)
from mcmc_psp.adapters.take import KEPT
from mcmc_psp.execution.plan import COLUMN, Notes, Plan, Reducer
from mcmc_psp.reduction.run import Outcome
from mcmc_psp.reduction.subset.search import require_room

_CHUNK_BYTES = 2**26
_EARLIER = "__earlier__"
_told: set[tuple[str, str]] = set()


def seed_key(label: str) -> int:
    """A number for a label that is the same in every process."""
    return int.from_bytes(hashlib.blake2b(label.encode(), digest_size=8).digest(), "big")


def _slice_labels(slices: Mapping[Hashable, pd.Index]) -> xr.Variable:
    def text(value: object) -> str:  # a store may turn 3 into 3.0
        whole = isinstance(value, numbers.Real) and float(value).is_integer()
        return str(int(value) if whole else value)  # type: ignore[call-overload]

    names = [[f"{dim}={text(value)}" for value in index] for dim, index in slices.items()]
    labels = np.array([", ".join(sorted(parts)) for parts in itertools.product(*names)])
    return xr.Variable(tuple(slices), labels.reshape([len(index) for index in slices.values()]))


@dataclass(frozen=True)
class _Slicer:
    """Reduces every slice of some arrays, whose leading axes broadcast against the labels'."""

    reducer: Reducer
    layout: Layout
    ranks: list[int]
    weighted: bool
    keeps: bool

    def __call__(
        self, labels: np.ndarray, *arrays: np.ndarray, notes: Notes, advance: Advance
    ) -> np.ndarray:
        whole = [
            np.broadcast_to(array, labels.shape + array.shape[array.ndim - rank :])
            for array, rank in zip(arrays, self.ranks, strict=True)
        ]

        def of_slice(index: tuple[int, ...]) -> Outcome:
            return self._reduce(str(labels[index]), [array[index] for array in whole])

        results = []
        outcomes = thread_map(of_slice, np.ndindex(labels.shape))
        for label, outcome in zip(labels.flat, outcomes, strict=True):
            notes.add(outcome, self.reducer.columns, str(label))
            results.append(outcome.result)
            advance(1 / labels.size)
        return np.reshape(results, labels.shape + results[0].shape)

    def _reduce(self, label: str, arrays: list[np.ndarray]) -> Outcome:
        keep = arrays.pop() if self.keeps else None
        weights = as_rows(arrays.pop(), self.layout) if self.weighted else None
        matrix = self.reducer.columns.join([as_rows(array, self.layout) for array in arrays])
        job = self.reducer.job
        job = replace(job, settings=job.settings.spawn(seed_key(label)))
        try:
            return replace(self.reducer, job=job)(matrix, silent, weights, keep)
        except Exception as error:
            if len(error.args) == 1 and isinstance(error.args[0], str):
                error.args = (f"In the slice {label}: {error.args[0]}",)
            else:
                error.add_note(f"In the slice {label}.")
            raise

    def on_worker(self, labels: np.ndarray, *arrays: np.ndarray, call: str) -> np.ndarray:
        """As one Dask task. Each kind of warning is given once for a call, in each process."""
        notes = Notes()
        with serial():
            result = self(labels, *arrays, notes=notes, advance=silent)
        if notes.unsteered:
            notes.unsteered = [f"some slices, such as {notes.unsteered[0]}"]
        for kind, found in vars(notes).items():
            if found and (call, kind) in _told:
                found.clear()
            elif found:
                _told.add((call, kind))
        notes.tell()
        return result


def reduce_slices(plan: Plan, notes: Notes, advance: Advance) -> xr.Variable:
    """The rows or points of each slice; lazy if the draws are on Dask."""
    job, columns, layout = plan.reducer.job, plan.reducer.columns, plan.layout
    by = tuple(plan.slices)
    inputs = plan.inputs
    core_dims = [(*layout.dims, *field.dims) for field in columns.fields]
    core_dims += [layout.dims] * (plan.weights is not None)
    slice_bytes = sum(bytes_per_slice(variable, by) for variable in inputs)
    require_room(
        layout.count, columns.width, job.n, job.settings.effort, 2 * thread_count() * slice_bytes
    )
    out_sizes = {KEPT: job.n} | ({} if job.method == "draws" else {COLUMN: columns.width})
    if plan.keep is not None:
        dims = tuple(_EARLIER if dim == KEPT else dim for dim in plan.keep.dims)
        inputs.append(xr.Variable(dims, plan.keep.values))
        core_dims.append((_EARLIER, *list(out_sizes)[1:]))

    ranks = [len(dims) for dims in core_dims]
    slicer = _Slicer(plan.reducer, layout, ranks, plan.weights is not None, plan.keep is not None)
    apply = partial(
        xr.apply_ufunc, input_core_dims=[(), *core_dims], output_core_dims=[[*out_sizes]]
    )
    labels = _slice_labels(plan.slices)
    dtype = np.int64 if job.method == "draws" else np.float64

    if any(map(is_dask, inputs)):
        chunks = _slice_chunks(inputs, labels.sizes, slice_bytes)
        lazy: xr.Variable = apply(
            partial(slicer.on_worker, call=uuid.uuid4().hex),
            *(v.chunk({dim: chunks.get(dim, -1) for dim in v.dims}) for v in [labels, *inputs]),
            dask="parallelized",
            output_dtypes=[dtype],
            dask_gufunc_kwargs={"output_sizes": out_sizes},
        )
        return lazy

    sizes = dict(labels.sizes) | out_sizes
    result = xr.Variable(tuple(sizes), np.empty(tuple(sizes.values()), dtype))
    for piece in pieces(labels.sizes, slice_bytes):
        share = portion(advance, labels[piece].size / labels.size)
        result[piece] = apply(
            partial(slicer, notes=notes, advance=share),
            *(load_piece(variable, piece) for variable in [labels, *inputs]),
        )
    return result


def _slice_chunks(
    inputs: list[xr.Variable], sizes: Mapping[Hashable, int], slice_bytes: int
) -> dict[Hashable, Any]:
    """Chunks along the slices: the store's own, unless whole slices would make those too large."""
    chunks: dict[Hashable, Any] = dict(piece_shape(sizes, slice_bytes, _CHUNK_BYTES))
    largest = max(filter(is_dask, inputs), key=lambda variable: variable.size)
    for dim, own in largest.chunksizes.items():
        if dim in chunks and max(own) <= 2 * chunks[dim]:
            chunks[dim] = own
    return chunks
