"""An estimate as a Dataset that netCDF can hold."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcmc_psp._utils.array_types import Floats
from mcmc_psp.adapters.names import free_name
from mcmc_psp.uq.runs.label_matching import label_values
from mcmc_psp.uq.runs.output_labels import Outputs


def to_dataset(
    outputs: Outputs,
    figures: Mapping[str, Floats],
    stacks: Mapping[str, tuple[str, np.ndarray, Floats]],
    about_runs: Mapping[str, np.ndarray],
    attrs: Mapping[str, Any],
) -> xr.Dataset:
    """A variable ``<output>_<figure>`` for each pair.

    Each of the ``figures`` is one row of outputs. Each of the ``stacks`` has a dimension's name,
    its labels, and a row for each of those.
    """
    taken = [*outputs.template.variables, *outputs.template.dims]
    run = free_name("run", taken)
    parts = {name: outputs.as_dataset(row) for name, row in figures.items()}
    for name, (dim, along, rows) in stacks.items():
        layout = outputs.without_attributes() if name == "sensitivity" else outputs
        parts[name] = layout.as_dataset(rows, {free_name(dim, taken): along})
    variables = {
        f"{name}_{figure}": part[name]
        for name in outputs.template
        for figure, part in parts.items()
    }
    labels = {free_name(name, taken): (run, values) for name, values in about_runs.items()}
    dataset = xr.Dataset(variables, attrs={**outputs.template.attrs, **attrs}).assign_coords(labels)
    return _storable(dataset)


def _storable(dataset: xr.Dataset) -> xr.Dataset:
    """With labels and attributes that netCDF has no type for as text, and zoned times in UTC."""
    stacked = [dim for dim in dataset.dims if isinstance(dataset.indexes.get(dim), pd.MultiIndex)]
    dataset = dataset.reset_index(stacked)
    variables = {}
    for name, variable in dataset.variables.items():
        values, attrs = label_values(variable), _plain_attributes(variable.attrs)
        if values.dtype == object:
            labels = pd.Index(values.ravel().tolist(), tupleize_cols=False)
            if isinstance(labels, pd.DatetimeIndex) and labels.tz is not None:
                labels, attrs = labels.tz_convert(None), attrs | {"time_zone": str(labels.tz)}
            if labels.dtype.kind not in "biufmM":
                labels = np.array([str(label) for label in labels])
            values = np.asarray(labels).reshape(values.shape)
        dims = [_plain_name(dim) for dim in variable.dims]
        variables[_plain_name(name)] = xr.Variable(dims, values, attrs)
    coords = {name: variables.pop(name) for name in map(_plain_name, dataset.coords)}
    return xr.Dataset(variables, coords, _plain_attributes(dataset.attrs))


def _plain_name(name: Any) -> str:
    return str(name).replace("/", "_per_")


def _plain_attributes(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        numbers = (
            isinstance(value, np.ndarray | np.generic)
            and value.dtype.kind in "iuf"
            and value.ndim < 2
        )
        return value if numbers or type(value) in (str, int, float) else str(value)

    return {str(key): plain(value) for key, value in attrs.items()}
