"""Lining another object up with the draws, by its labels."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcmc_psp._utils.checks import listing
from mcmc_psp.adapters.inputs.containers import DrawGroup, describe_group
from mcmc_psp.adapters.inputs.layout import Dims, Layout, find_layout, sample_dims_of


def layout_like(dataset: xr.Dataset, layout: Layout, group: str) -> Layout | None:
    """A group's own layout, by the main group's dimensions if it has them; None without draws."""
    dims = sample_dims_of(dataset)
    if set(layout.dims) <= set(dataset.dims) and layout.dims != ("draw",):
        dims = layout.dims
    if not dims or not dataset.data_vars or not all(dataset.sizes[dim] for dim in dims):
        return None
    return find_layout(dataset, dims, describe_group(group))


def align_slices(array: xr.DataArray, dataset: xr.Dataset, role: str) -> xr.DataArray:
    """The slices of an array that a dataset has, in the dataset's order."""
    where: dict[Hashable, np.ndarray] = {}
    for dim in set(array.dims) & set(dataset.dims):
        known, wanted = array.get_index(dim), dataset.get_index(dim)
        if known.equals(wanted):
            continue
        where[dim] = known.get_indexer(wanted) if known.is_unique else np.full(len(wanted), -1)
        if (missing := where[dim] < 0).any():
            raise ValueError(
                f"{role} has nothing for {dim}={listing(wanted[missing])}. Select the same labels "
                f"along {dim!r} in both."
            )
    return array.isel(where)


def unlabelled_axes(group: DrawGroup) -> Dims:
    """The axes of a bare array that goes with the draws: a dict's own, or else chains first."""
    is_mapping = group.container.is_mapping
    return tuple(group.dataset.attrs["sample_dims"]) if is_mapping else group.layout.dims


def one_for_each_draw(given: Any, group: DrawGroup, by: Dims, role: str) -> xr.Variable:
    """A number for each draw, lined up by any labels that it has. ``role`` is the option's name."""
    dataset, layout, table = group.dataset, group.layout, group.container.table
    if isinstance(given, pd.Series) and table is not None:
        given = _in_table_order(given, table.index, role)
    if isinstance(given, xr.DataArray):
        if not set(layout.dims) <= set(given.dims) <= {*layout.dims, *by}:
            raise ValueError(
                f"{role} has dimensions {given.dims}. Pass one for each draw: {layout.dims}."
            )
        variable = align_slices(given, dataset, role).variable
    else:
        is_series = isinstance(given, pd.Series)
        values = given.to_numpy(na_value=np.nan) if is_series else np.asarray(given)
        dims = unlabelled_axes(group)
        shape = tuple(dataset.sizes[dim] for dim in dims)
        if by and values.shape == (*shape, *(dataset.sizes.get(dim) for dim in by)):
            dims, shape = (*dims, *by), values.shape
        if values.shape not in (shape, (layout.count,)):
            turned = values.shape[::-1] == shape
            raise ValueError(
                f"{role} has shape {values.shape}, but the draws have shape {shape}. "
                + ("Transpose it." if turned else "Pass one number for each draw.")
            )
        variable = xr.Variable(dims, values.reshape(shape)).transpose(*layout.dims, ...)
    if variable.dtype.kind not in "biuf":
        raise TypeError(f"{role} has dtype {variable.dtype}. Pass real numbers.")
    return variable.to_base_variable().copy(deep=False)


def _in_table_order(series: pd.Series, index: pd.Index, role: str) -> pd.Series:
    if series.index.equals(index):
        return series
    if not (series.index.is_unique and index.isin(series.index).all()):
        raise ValueError(
            f"The index of {role} does not match the DataFrame's. Give both the same index, or "
            f"pass {role}.to_numpy() to match them by position."
        )
    return series.reindex(index)
