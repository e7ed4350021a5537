"""Reading chosen draws of a variable, whether it is in memory, in a file or on Dask."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from mcmc_psp._utils.array_types import Integers
from mcmc_psp._utils.parallel import spans
from mcmc_psp.adapters.inputs.layout import Dims, Layout

PIECE_BYTES = 2**28


def is_dask(variable: xr.Variable | xr.DataArray) -> bool:
    """Whether Dask holds the values."""
    return variable.chunks is not None


def inner_dims(variable: xr.Variable, outer_dims: Dims) -> Dims:
    """A variable's other dimensions, in its own order."""
    return tuple(dim for dim in variable.dims if dim not in outer_dims)


def read_rows(variable: xr.Variable, layout: Layout, rows: Integers) -> Any:
    """A (rows, ...) array that is lazy if the variable is on Dask. No other draw is held."""
    *chain, draw = layout.positions(rows)
    breaks = (np.flatnonzero(np.diff(chain[0])) + 1).tolist() if chain else []
    edges = [0, *breaks, len(rows)]
    order = (layout.dims[-1], *inner_dims(variable, layout.dims))
    pieces = []
    for start, stop in itertools.pairwise(edges):
        run = draw[start:stop]
        is_range = bool((np.diff(run) == 1).all())
        where: dict[Hashable, Any] = {order[0]: slice(run[0], run[-1] + 1) if is_range else run}
        if chain:
            where[layout.dims[0]] = chain[0][start]
        piece = variable.isel(where)
        # Transposing ahead of the read would make a file backend fetch single values.
        values = piece.data if is_dask(piece) else piece.values
        pieces.append(values.transpose(piece.get_axis_num(order)))
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


def read_all(variable: xr.Variable, layout: Layout) -> np.ndarray:
    """Every row in memory, as a view where the variable's own order allows."""
    order = (*layout.dims, *inner_dims(variable, layout.dims))
    values = variable.to_base_variable().copy(deep=False).values
    return as_rows(values.transpose(variable.get_axis_num(order)), layout)


def as_rows(values: np.ndarray, layout: Layout) -> np.ndarray:
    """Turn leading axes that are the layout's dimensions into one axis of rows."""
    rows = values.reshape(layout.count, *values.shape[len(layout.dims) :])
    return rows if layout.order is None else rows[layout.order]


def from_rows(rows: np.ndarray, layout: Layout, inner: Dims) -> xr.Variable:
    """The inverse of `read_all`, for an array whose further axes are the dimensions ``inner``."""
    rows = rows if layout.order is None else rows[np.argsort(layout.order)]
    return xr.Variable((*layout.dims, *inner), rows.reshape(*layout.shape, *rows.shape[1:]))


def piece_shape(
    sizes: Mapping[Hashable, int], slice_bytes: int, budget: int
) -> dict[Hashable, int]:
    """How many slices along each dimension make a piece of at most ``budget`` bytes."""
    room = budget // max(1, slice_bytes)
    shape = {}
    for dim in reversed(list(sizes)):
        shape[dim] = max(1, min(sizes[dim], room))
        room //= sizes[dim]
    return {dim: shape[dim] for dim in sizes}


def pieces(sizes: Mapping[Hashable, int], slice_bytes: int) -> Iterator[dict[Hashable, slice]]:
    """Indexers that cover the slices with pieces small enough to load."""
    shape = piece_shape(sizes, slice_bytes, PIECE_BYTES)
    for piece in itertools.product(*(spans(sizes[dim], shape[dim]) for dim in sizes)):
        yield dict(zip(sizes, piece, strict=True))


def bytes_per_slice(variable: xr.Variable, by: Dims) -> int:
    """The size of one slice of a variable."""
    inner = math.prod(size for dim, size in variable.sizes.items() if dim not in by)
    return inner * int(variable.dtype.itemsize)


def load_piece(variable: xr.Variable, piece: Mapping[Hashable, slice]) -> xr.Variable:
    """One piece of a variable in memory, leaving the variable as lazy as it was."""
    part = variable.isel(piece, missing_dims="ignore")
    return xr.Variable(part.dims, part.values)
