"""Reducing each slice on its own: on threads, piece by piece, or lazily on Dask."""

from __future__ import annotations

import hashlib
import itertools
import numbers
import uuid
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcmc_psp._utils.options import option
from mcmc_psp._utils.parallel import serial, thread_count, thread_map
from mcmc_psp._utils.progress import Advance, portion, silent
from mcmc_psp.adapters.inputs.columns import Columns
from mcmc_psp.adapters.inputs.correction_data import LabelledCorrectionData
from mcmc_psp.adapters.inputs.layout import Layout
from mcmc_psp.adapters.inputs.reading import (
    as_rows,
    bytes_per_slice,
    inner_dims,
    is_dask,
    load_piece,
    piece_shape,
    pieces,
)
from mcmc_psp.adapters.outputs.record import CORRECTED
from mcmc_psp.adapters.outputs.take import COLUMN, KEPT
from mcmc_psp.correction.choice import Refusals
from mcmc_psp.execution.task import Notes, Task, reduce_matrix, toward, upsets_chains
from mcmc_psp.reduction.run import Outcome, Reduction
from mcmc_psp.reduction.subset.quotas import UnevenChainsError
from mcmc_psp.reduction.subset.search import require_room

_CHUNK_BYTES = 2**26
_PREVIOUS = "__previous__"  # The kept draws' dimension, which differs in length from the result's.
_warned: set[tuple[str, str]] = set()  # The calls and the kinds of warning that were given here.


def seed_key(label: str) -> int:
    """A number for a label that is the same in every process."""
    return int.from_bytes(hashlib.blake2b(label.encode(), digest_size=8).digest(), "big")


def _slice_labels(slices: Mapping[Hashable, pd.Index]) -> xr.Variable:
    def text(value: object) -> str:  # A store may turn 3 into 3.0, which must give the same seed.
        whole = isinstance(value, numbers.Real) and float(value).is_integer()
        return str(int(value) if whole else value)  # type: ignore[call-overload]

    names = [[f"{dim}={text(value)}" for value in index] for dim, index in slices.items()]
    labels = np.array([", ".join(sorted(parts)) for parts in itertools.product(*names)])
    return xr.Variable(tuple(slices), labels.reshape([len(index) for index in slices.values()]))


@dataclass(frozen=True)
class _Slicer:
    """Reduces each slice, and says whether it was corrected.

    The arrays are the columns' variables; then any weights, a correction's inputs and any
    kept draws. The last ``ranks[i]`` axes of array i belong to one slice. Its other axes number
    the slices, and broadcast against those of the labels.
    """

    reduction: Reduction
    columns: Columns
    layout: Layout
    ranks: list[int]
    weighted: bool
    keeps: bool
    correction_data: LabelledCorrectionData | None
    may_pool_chains: bool

    def __call__(
        self, labels: np.ndarray, *arrays: np.ndarray, notes: Notes, advance: Advance
    ) -> tuple[np.ndarray, np.ndarray]:
        whole = [
            np.broadcast_to(array, labels.shape + array.shape[array.ndim - rank :])
            for array, rank in zip(arrays, self.ranks, strict=True)
        ]

        def of_slice(index: tuple[int, ...]) -> tuple[Outcome, bool]:
            return self._reduce(
                str(labels[index]), [array[index] for array in whole], notes.refusals
            )

        results, corrected = [], []
        outcomes = thread_map(of_slice, np.ndindex(labels.shape))
        for label, (outcome, is_corrected) in zip(labels.flat, outcomes, strict=True):
            notes.add(outcome, self.columns, str(label))
            results.append(outcome.result)
            corrected.append(is_corrected)
            advance(1 / labels.size)
        shape = labels.shape
        return np.reshape(results, shape + results[0].shape), np.reshape(corrected, shape)

    def _reduce(
        self, label: str, arrays: list[np.ndarray], refusals: Refusals
    ) -> tuple[Outcome, bool]:
        keep = arrays.pop() if self.keeps else None
        arrays = [as_rows(array, self.layout) for array in arrays]
        count = len(self.columns.variables)
        matrix = self.columns.join(arrays[:count])
        weights = arrays[count] if self.weighted else None
        reduction = self.reduction.spawn(seed_key(label))
        try:
            if self.correction_data is not None:
                data = self.correction_data.assemble(arrays[count + self.weighted :])
                reduction = toward(refusals.fit(label, data, matrix, silent), reduction)
            has_quotas = reduction.chain_starts is not None
            if self.may_pool_chains and has_quotas and upsets_chains(reduction, self.layout):
                raise UnevenChainsError(
                    "The log density shows that the chains deserve unequal shares. Pass "
                    f"{option('combined', True)}."
                )
            outcome = reduce_matrix(reduction, self.columns, matrix, silent, weights, keep)
            return outcome, reduction.target is not None
        except Exception as error:
            if len(error.args) == 1 and isinstance(error.args[0], str):
                error.args = (f"In the slice {label}: {error.args[0]}",)
            else:
                error.add_note(f"In the slice {label}.")
            raise

    def on_worker(
        self, labels: np.ndarray, *arrays: np.ndarray, call: str
    ) -> tuple[np.ndarray, np.ndarray]:
        """As one Dask task. Each kind of warning is given once for a call, in each process."""
        notes = Notes()
        with serial():
            result = self(labels, *arrays, notes=notes, advance=silent)
        if notes.uninformed:
            notes.uninformed = [f"some slices, such as {notes.uninformed[0]}"]
        for kind, causes in (vars(notes) | {"refusals": notes.refusals.reasons}).items():
            if causes and (call, kind) in _warned:
                causes.clear()
            elif causes:
                _warned.add((call, kind))
        notes.tell()
        return result


def reduce_slices(reduction: Reduction, task: Task, notes: Notes, advance: Advance) -> xr.DataArray:
    """The rows or points of each slice; lazy if the draws are on Dask.

    With a correction, the coordinate ``CORRECTED`` marks the slices for which it was used.
    """
    columns, layout, by, inputs = task.columns, task.draws.layout, task.draws.by, task.inputs()
    core_dims = [(*layout.dims, *part.dims) for part in columns.variables]
    if task.draws.weights is not None:
        core_dims.append(layout.dims)
    if (correction_data := task.correction_data) is not None:
        added, correction_data = correction_data.inputs(), correction_data.without_values()
        inputs += added
        core_dims += [(*layout.dims, *inner_dims(v, (*layout.dims, *by))) for v in added]
    slice_bytes = sum(bytes_per_slice(variable, by) for variable in inputs)
    require_room(
        layout.count, columns.width, reduction.n, reduction.effort, 2 * thread_count() * slice_bytes
    )
    out_sizes = {KEPT: reduction.n} | ({COLUMN: columns.width} if reduction.gives_points else {})
    if task.keep is not None:
        dims = tuple(_PREVIOUS if dim == KEPT else dim for dim in task.keep.dims)
        inputs.append(xr.Variable(dims, task.keep.values))
        core_dims.append((_PREVIOUS, *list(out_sizes)[1:]))

    ranks = [len(dims) for dims in core_dims]
    weighted, keeps = task.draws.weights is not None, task.keep is not None
    slicer = _Slicer(
        reduction, columns, layout, ranks, weighted, keeps, correction_data, task.may_pool_chains
    )
    apply = partial(
        xr.apply_ufunc, input_core_dims=[(), *core_dims], output_core_dims=[[*out_sizes], []]
    )
    labels = _slice_labels({dim: task.draws.numbers.get_index(dim) for dim in by})
    dtype = np.float64 if reduction.gives_points else np.int64

    if any(map(is_dask, inputs)):
        chunks = _slice_chunks(inputs, labels.sizes, slice_bytes)
        result, corrected = apply(
            partial(slicer.on_worker, call=uuid.uuid4().hex),
            *(v.chunk({dim: chunks.get(dim, -1) for dim in v.dims}) for v in [labels, *inputs]),
            dask="parallelized",
            output_dtypes=[dtype, bool],
            dask_gufunc_kwargs={"output_sizes": out_sizes},
        )
    else:
        sizes = dict(labels.sizes) | out_sizes
        result = xr.Variable(tuple(sizes), np.empty(tuple(sizes.values()), dtype))
        corrected = xr.zeros_like(labels, dtype=bool)
        for piece in pieces(labels.sizes, slice_bytes):
            share = portion(advance, labels[piece].size / labels.size)
            result[piece], corrected[piece] = apply(
                partial(slicer, notes=notes, advance=share),
                *(load_piece(variable, piece) for variable in [labels, *inputs]),
            )
    return xr.DataArray(result, {} if correction_data is None else {CORRECTED: corrected})


def _slice_chunks(
    inputs: list[xr.Variable], sizes: Mapping[Hashable, int], slice_bytes: int
) -> dict[Hashable, Any]:
    """Chunks along the slices: the store's own, unless whole slices would make those too large."""
    chunks: dict[Hashable, Any] = dict(piece_shape(sizes, slice_bytes, _CHUNK_BYTES))
    largest = max(filter(is_dask, inputs), key=lambda variable: variable.size)
    for dim, stored in largest.chunksizes.items():
        if dim in chunks and max(stored) <= 2 * chunks[dim]:
            chunks[dim] = stored
    return chunks
