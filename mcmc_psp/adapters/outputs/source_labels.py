"""``labels="source"``: results that are a plain selection of the input, with its own labels."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr

from mcmc_psp._utils.array_types import Integers
from mcmc_psp._utils.memory import require_memory
from mcmc_psp._utils.options import option
from mcmc_psp.adapters.inputs.containers import record_coords
from mcmc_psp.adapters.inputs.layout import Dims, Layout
from mcmc_psp.adapters.inputs.reading import is_dask
from mcmc_psp.adapters.names import free_name
from mcmc_psp.adapters.outputs.take import evenly_chunked, reshaped_encoding


def check_servable(
    layout: Layout, n: int, method: str, combined: bool | None, by: Dims, per_variable: bool
) -> None:
    """Refuse options whose result would not be a plain selection."""
    chains = len(layout.chains)
    stack = "stack the chains first, as az.extract does"
    new = f"use {option('labels', 'new')}"
    if method != "draws":
        cause = "free points are not draws, and have no labels. "
        cause += f"Use {option('method', 'draws')}, or {new}"
    elif by or per_variable:
        given, each = (option("by"), "slice") if by else (option("per_variable", True), "variable")
        cause = f"with {given} each {each} has its own draws. Leave that out, or {new}"
    elif layout.is_grid and combined:
        cause = f"one chain cannot carry the labels of {chains}. Either {stack}, or {new}"
    elif layout.is_grid and n % chains:
        cause = (
            f"n={n} cannot be shared equally among {chains} chains. Ask for "
            f"{layout.nearest_equal_sizes(n)}, or {stack}, or {new}"
        )
    else:
        return
    raise ValueError(
        f"{option('labels', 'source')} gives a plain selection of the input, but {cause}."
    )


def in_input_order(rows: Integers, layout: Layout) -> Integers:
    """Sorted rows as the input has them: chain by chain, or as they lie along one dimension."""
    if len(layout.dims) == 2:
        return rows.reshape(len(layout.chains), -1)
    return rows if layout.order is None else rows[np.argsort(layout.order[rows])]


def select_rows(dataset: xr.Dataset, layout: Layout, rows: Integers) -> xr.Dataset:
    """A copy of some draws of a dataset, in the order of ``rows``.

    Rows of shape (chains, draws) with the same draw numbers in each chain stay a grid. Any other
    draws of a grid are stacked along a new dimension, ``sample``.
    """
    dataset = dataset.drop_vars(record_coords(dataset).values())
    *chain, draw = layout.positions(rows)
    where: dict[Hashable, np.ndarray]
    if not chain:
        selected = dataset.isel({layout.dims[0]: draw.ravel()})
    elif rows.ndim == 2 and (draw == draw[0]).all() and (chain[0][:, 0] == chain[0].T).all():
        where = {layout.dims[1]: draw[0]}
        if not np.array_equal(chain[0][:, 0], np.arange(len(layout.chains))):
            where[layout.dims[0]] = chain[0][:, 0]
        selected = dataset.isel(where)
    else:
        dim = free_name("sample", [*dataset.variables, *dataset.dims])
        pairs = zip(layout.dims, (chain[0], draw), strict=True)
        labelled = dataset.assign_coords({name: dataset.get_index(name) for name in layout.dims})
        selected = labelled.isel({name: xr.Variable(dim, at.ravel()) for name, at in pairs})
        selected = selected.set_xindex(list(layout.dims))
    return _detached(selected)


def _detached(selected: xr.Dataset) -> xr.Dataset:
    """A selection that shares nothing with its source: read from its file, or still on Dask."""
    eager = [variable for variable in selected.variables.values() if not is_dask(variable)]
    require_memory(
        2 * sum(variable.nbytes for variable in eager),
        "Keeping these draws of every variable",
        "Drop the largest variables, ask for fewer draws, or open the data with Dask.",
    )
    selected = selected.copy()
    for name, variable in selected.variables.items():
        variable.encoding = reshaped_encoding(variable)
        if name not in selected.xindexes:
            variable.data = evenly_chunked(variable).data if is_dask(variable) else variable.values
    selected.encoding = {}
    return selected.copy(deep=True)
