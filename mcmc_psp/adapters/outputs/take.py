"""The one function that applies chosen rows to a variable, and its use on a whole dataset."""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from mcmc_psp._utils.array_types import Integers
from mcmc_psp._utils.memory import require_memory
from mcmc_psp.adapters.inputs.containers import record_coords
from mcmc_psp.adapters.inputs.layout import Dims, Layout
from mcmc_psp.adapters.inputs.reading import (
    bytes_per_slice,
    inner_dims,
    is_dask,
    load_piece,
    pieces,
    read_rows,
)

KEPT = "__kept__"
"""The last dimension of a Variable of rows. Any others are the dimensions of slices."""

COLUMN = "__column__"
"""The last dimension of a Variable of free points."""

Grid = Mapping[Hashable, np.ndarray]
"""The labels along the result's chain and draw dimensions."""

_SHAPE_ENCODINGS = {
    *("chunks", "chunksizes", "preferred_chunks", "shards"),
    *("contiguous", "original_shape", "source", "coordinates"),
}


def make_grid(layout: Layout, n: int, chains: int) -> Grid:
    """Labels for n draws in equal chains: the source's chains, or the single chain 0."""
    *chain_dim, draw_dim = layout.out_dims
    labels = np.asarray(layout.chains) if chains == len(layout.chains) else np.arange(chains)
    return dict.fromkeys(chain_dim, labels) | {draw_dim: np.arange(n // chains)}


def onto_grid(flat: xr.Variable, grid: Grid, like: xr.Variable | None = None) -> xr.Variable:
    """Fold ``KEPT`` into chains and draws, with the dimension order and metadata of ``like``."""
    flat = flat.transpose(KEPT, ...)
    shape = (*map(len, grid.values()), *flat.shape[1:])
    folded = xr.Variable((*grid, *flat.dims[1:]), flat.data.reshape(shape))
    if is_dask(folded):
        folded = evenly_chunked(folded)
    if like is None:
        return folded
    if set(grid) <= set(like.dims):
        folded = folded.transpose(*like.dims, ...)
    values = folded.data if is_dask(folded) else np.array(folded.data, order="C")
    return xr.Variable(folded.dims, values, copy.deepcopy(like.attrs), reshaped_encoding(like))


def reshaped_encoding(variable: xr.Variable) -> dict[Any, Any]:
    """How a variable was stored, without what no longer holds once its shape has changed."""
    return {key: value for key, value in variable.encoding.items() if key not in _SHAPE_ENCODINGS}


def evenly_chunked(variable: xr.Variable) -> xr.Variable:
    """A Dask variable with chunks of one size along each dimension, as Zarr needs."""
    return variable.chunk({dim: max(*sizes, 1) for dim, sizes in variable.chunksizes.items()})


def taken_bytes(variable: xr.Variable, layout: Layout, rows: xr.Variable) -> int:
    """The size of a variable once the rows are taken."""
    inner = inner_dims(variable, (*layout.dims, *rows.dims))
    return int(rows.size * math.prod(variable.sizes[d] for d in inner) * variable.dtype.itemsize)


def take(variable: xr.Variable, layout: Layout, rows: xr.Variable, grid: Grid) -> xr.Variable:
    """The chosen draws of a variable; each slice takes its own."""
    source = variable.to_base_variable()
    if not set(layout.dims) <= set(source.dims):  # It has a value for each chain or draw number.
        source = source.set_dims(dict(zip(layout.dims, layout.shape, strict=True)) | source.sizes)
    if is_dask(rows) or (is_dask(source) and rows.ndim > 1):
        return onto_grid(_take_lazily(source, layout, rows), grid, variable)
    if not is_dask(source):
        require_memory(
            2 * taken_bytes(variable, layout, rows),
            f"Keeping {rows.size} draws of a variable with dimensions {variable.dims}",
            "Drop that variable, ask for fewer draws, or open the data with Dask.",
        )
    if rows.ndim > 1:
        return onto_grid(_take_by_piece(source, layout, rows), grid, variable)
    dims = (KEPT, *inner_dims(source, layout.dims))
    return onto_grid(xr.Variable(dims, read_rows(source, layout, rows.values)), grid, variable)


def _gather(values: np.ndarray, rows: Integers, layout: Layout) -> np.ndarray:
    outer = values.shape[: -len(layout.dims)]
    everywhere = np.ix_(*map(np.arange, outer), [0])[:-1]
    return values[(*everywhere, *layout.positions(rows))]


def _apply_gather(variable: xr.Variable, layout: Layout, rows: xr.Variable) -> xr.Variable:
    taken: xr.Variable = xr.apply_ufunc(
        partial(_gather, layout=layout),
        variable,
        rows,
        input_core_dims=[layout.dims, [KEPT]],
        output_core_dims=[[KEPT]],
        dask="parallelized",
        output_dtypes=[variable.dtype],
    )
    return taken


def _take_lazily(variable: xr.Variable, layout: Layout, rows: xr.Variable) -> xr.Variable:
    by = [dim for dim in rows.dims[:-1] if dim in variable.dims]
    chunks: dict[Any, Any] = dict.fromkeys(variable.dims, "auto") | dict.fromkeys(layout.dims, -1)
    if is_dask(rows):
        chunks |= {dim: rows.chunksizes[dim] for dim in by}
    variable = variable.chunk(chunks)
    return _apply_gather(variable, layout, rows.chunk({d: variable.chunksizes[d] for d in by}))


def _take_by_piece(variable: xr.Variable, layout: Layout, rows: xr.Variable) -> xr.Variable:
    sizes = {dim: variable.sizes[dim] for dim in inner_dims(variable, layout.dims)}
    whole = sizes | rows.sizes
    taken = xr.Variable(tuple(whole), np.empty(tuple(whole.values()), variable.dtype))
    for piece in pieces(sizes, bytes_per_slice(variable, tuple(sizes))):
        part = load_piece(variable, piece)
        taken[piece] = _apply_gather(part, layout, rows.isel(piece, missing_dims="ignore"))
    return taken


def has_draws(variable: xr.Variable, layout: Layout) -> bool:
    """Whether a variable runs along any of the sample dimensions."""
    return not set(layout.dims).isdisjoint(variable.dims)


def per_draw_names(dataset: xr.Dataset, layout: Layout) -> list[Hashable]:
    """The variables and coordinates that must follow the draws."""
    labels: Dims = (*layout.dims, *layout.out_dims, *record_coords(dataset).values())
    return [
        name
        for name, variable in dataset.variables.items()
        if has_draws(variable, layout)
        and (name in dataset.data_vars or not (name in labels or name in dataset.xindexes))
    ]


def rebuild_dataset(
    dataset: xr.Dataset, layout: Layout, grid: Grid, reduced: Mapping[Hashable, xr.Variable]
) -> xr.Dataset:
    """A copy of a dataset in which ``reduced`` stands for all that ran along the draws."""
    stale = [name for name, var in dataset.variables.items() if has_draws(var, layout)]
    fixed = dataset.drop_vars({*stale, *record_coords(dataset).values()}).copy(deep=True)
    result = fixed.assign_coords({dim: labels.copy() for dim, labels in grid.items()})
    result = result.assign(reduced).set_coords([name for name in reduced if name in dataset.coords])
    order = [name for name in dataset.data_vars if name in result]
    result = result[[*order, *result.coords]]
    result.attrs, result.encoding = copy.deepcopy(dataset.attrs), {}
    if "sample_dims" in result.attrs:
        result.attrs["sample_dims"] = list(grid)
    return result
