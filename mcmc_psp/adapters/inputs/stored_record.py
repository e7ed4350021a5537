"""Whether an input is itself a result of thinning, and with which settings it was made."""

from __future__ import annotations

import json
from typing import Any

import xarray as xr

from mcmc_psp.adapters.inputs.containers import BARE, RECORD_GROUP, Container, record_coords
from mcmc_psp.adapters.inputs.layout import Dims
from mcmc_psp.adapters.tables.frames import SOURCE_SETTINGS, TABLE_SETTINGS


def stored_record(container: Container) -> xr.Dataset | None:
    """The record that a result carries, as a group or as coordinates; None if it has none."""
    if not container.is_bare:
        return container.groups.get(RECORD_GROUP)
    dataset = container.groups[BARE]
    if not (names := list(record_coords(dataset).values())):
        has_sources = {"source_chain", "source_draw"} <= {str(k).rstrip("_") for k in dataset}
        return dataset if "format_version" in dataset.attrs and has_sources else None
    record = dataset.reset_coords(names)[names]
    record.attrs = dict(dataset[names[0]].attrs)
    return record


def stored_settings(container: Container) -> dict[str, Any]:
    """The settings in a result's record, or in a DataFrame's attrs; empty if there are none."""
    if (table := container.table) is not None:
        keys = *TABLE_SETTINGS, *SOURCE_SETTINGS, "corrected"
        return {key: table.attrs[key] for key in keys if key in table.attrs}
    record = stored_record(container)
    return {} if record is None else dict(record.attrs)


def stored_slices(container: Container) -> Dims:
    """The dimensions along which a result still has separate draws."""
    dims = {dim for dataset in container.groups.values() for dim in dataset.dims}
    return tuple(d for d in json.loads(stored_settings(container).get("by", "[]")) if d in dims)
