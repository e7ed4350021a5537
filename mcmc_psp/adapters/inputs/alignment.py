"""Lining another object up with the draws, by its labels."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr

from mcmc_psp._utils.checks import listing
from mcmc_psp.adapters.inputs.containers import describe_group
from mcmc_psp.adapters.inputs.layout import Layout, find_layout, sample_dims_of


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
