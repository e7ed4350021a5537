"""Finding draws in a chain by their values, when a trip through a file has lost their record."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from mcmc_psp._utils.array_types import Floats
from mcmc_psp._utils.checks import listing
from mcmc_psp.adapters.inputs.alignment import layout_like
from mcmc_psp.adapters.inputs.columns import Columns, numeric_names
from mcmc_psp.adapters.inputs.containers import open_container
from mcmc_psp.adapters.inputs.draws import Draws, ReadOptions
from mcmc_psp.adapters.inputs.layout import Layout, find_layout
from mcmc_psp.adapters.inputs.reading import read_all
from mcmc_psp.adapters.inputs.unlabelled import array_to_chains, is_array
from mcmc_psp.adapters.outputs.record import PreviousResult
from mcmc_psp.adapters.outputs.take import KEPT

_SOURCES = "source_chain", "source_draw"
_ROUNDING = 0.01  # In posterior sds: how far a draw may move by going through a text file.


def find_by_values(
    draws: Draws, thinned: Any, options: ReadOptions, role: str, failure: Exception
) -> tuple[PreviousResult, xr.DataArray]:
    """The draws of ``thinned`` and their rows, after its record gave this ``failure``."""
    found = _search(draws, thinned, options, role)
    if isinstance(found, str):
        message = f"{failure} Its draws were also sought by their values, but {found}."
        raise type(failure)(message) from None
    return found


def _search(
    draws: Draws, thinned: Any, options: ReadOptions, role: str
) -> tuple[PreviousResult, xr.DataArray] | str:
    """The draws and their rows, or why they were not found."""
    from scipy.spatial import KDTree

    layout, dims = draws.layout, options.sample_dims
    labels, chain = _matrix(draws.numbers, layout, draws.names)
    if is_array(thinned):
        array = array_to_chains(thinned, dims if draws.container.is_lone_array else None, role)
        if array.shape[-1] != len(labels):
            return f"an array needs a column for each of {listing(labels)}"
        array, dims = (array[0], "draw") if len(array) == 1 else (array, ("chain", "draw"))
        thinned = dict(zip(labels, np.moveaxis(array, -1, 0), strict=True))
    elif not draws.container.is_mapping:
        dims = dims or "draw"
    own = open_container(thinned, role, dims, options.stated.as_memory())
    dataset = own.groups[own.resolve(options.group)]
    own_layout = layout_like(dataset, layout, role) or find_layout(
        dataset, None, role, "Name them as the full draws do."
    )
    own_labels, points = _matrix(dataset, own_layout, numeric_names(dataset, own_layout))
    if missing := [label for label in labels if label not in own_labels]:
        return f"it lacks {listing(map(repr, missing))}, which var_names can leave out"
    points = points[:, [own_labels.index(label) for label in labels]]

    rows = np.flatnonzero(~np.isnan(chain).all(axis=1))
    usable = np.isfinite(chain[rows]).all(axis=0)
    chain, points = chain[rows][:, usable], points[:, usable]
    if not usable.any() or not np.isfinite(points).all():
        return f"some of those are NaN or infinite. If they are padding, drop them from {role}"
    scale = np.maximum(chain.std(0), 1e-6 * np.abs(chain).max(0)).clip(1e-300)
    distances, nearest = KDTree(chain / scale).query(points / scale, p=np.inf)
    if lost := np.count_nonzero(distances > _ROUNDING):
        return f"{lost} of them are not in the chain, or were rounded too much"
    subset = PreviousResult(role, {}, dataset, own_layout, {})
    # Rounding can bring a draw nearer to its neighbour. Its source's labels then know better.
    if own.table is not None and set(_SOURCES) <= set(own.table):
        sources = (xr.Variable(own_layout.dims, own.table[name].to_numpy()) for name in _SOURCES)
        labelled = layout.find(*(read_all(source, own_layout) for source in sources))
        at = np.searchsorted(rows, labelled).clip(max=len(rows) - 1)
        agrees = (rows[at] == labelled) & (np.abs(chain[at] - points) <= _ROUNDING * scale).all(1)
        if agrees.all():
            return subset, xr.DataArray(labelled, dims=KEPT)
    # A sticky chain repeats its draws. Equal ones get rows of their own, as far as there are any.
    for first in np.flatnonzero(np.bincount(nearest) > 1):
        equal = np.flatnonzero((chain == chain[first]).all(axis=1))
        nearest[nearest == first] = np.resize(equal, np.count_nonzero(nearest == first))
    return subset, xr.DataArray(rows[nearest], dims=KEPT)


def _matrix(dataset: xr.Dataset, layout: Layout, names: list[Any]) -> tuple[list[str], Floats]:
    """Each column's name, without the spaces that tables differ in; and the values."""
    if not names:
        return [], np.empty((layout.count, 0))
    columns = Columns.of(dataset, names, layout.dims)
    values = columns.join([read_all(dataset.variables[name], layout) for name in names])
    return [label.replace(" ", "") for label in columns.labels(dataset)], values.astype(float)
