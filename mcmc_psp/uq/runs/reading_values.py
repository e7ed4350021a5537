"""One output of a function, of any type, as a labelled array in which NaN means missing."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr


def as_numbers(value: Any) -> np.ndarray:
    """A plain array. Cells that are masked, or are pandas' NA, become NaN."""
    if isinstance(value, pd.DataFrame | pd.Series):
        dtypes = value.dtypes if isinstance(value, pd.DataFrame) else [value.dtype]
        if all(dtype.kind in "biuf" for dtype in dtypes):
            plain = value.to_numpy()
            return plain if plain.dtype.kind in "biuf" else value.to_numpy(float, na_value=np.nan)
        converted = value.convert_dtypes()
        return value.to_numpy() if converted.equals(value) else as_numbers(converted)
    if value is pd.NA:
        return np.array(np.nan)
    if isinstance(value, list | tuple) and not all(type(item) in (float, int) for item in value):
        return np.array([as_numbers(item) for item in value])
    array = np.asanyarray(getattr(value, "magnitude", value))
    if np.ma.is_masked(array) and array.dtype.kind in "biuf":
        return np.ma.filled(array.astype(np.result_type(array.dtype, np.float32)), np.nan)
    return np.asarray(array)


def as_labelled(value: Any, name: Hashable, taken: Mapping[Hashable, pd.Index]) -> xr.DataArray:
    """``taken`` has the labels of the dimensions that the function's other outputs use."""
    if isinstance(value, xr.DataArray):
        # A scalar label, such as the draw's own, does not describe the answer.
        return decoded(value.drop_vars([k for k, c in value.coords.items() if not c.ndim]))
    if isinstance(value, pd.DataFrame | pd.Series):
        return _from_pandas(value, name, taken)
    array = as_numbers(value)
    units = getattr(value, "units", getattr(value, "unit", None))  # As pint and astropy have it.
    attrs = {} if units is None else {"units": str(units)}
    return xr.DataArray(array, dims=[f"{name}_dim_{k}" for k in range(array.ndim)], attrs=attrs)


def decoded(array: xr.DataArray) -> xr.DataArray:
    """Unpacked, and NaN where it is missing, as its attributes say by netCDF's conventions."""
    keys = {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"}
    if keys.isdisjoint(array.attrs) or array.dtype.kind not in "iuf":
        return array
    packing = {key: value for key, value in array.attrs.items() if key in keys}
    packed = xr.Dataset({"values": (array.dims, array.values, packing)})
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
        plain = array.copy(data=xr.decode_cf(packed)["values"].values)
    plain.attrs = {key: value for key, value in array.attrs.items() if key not in keys}
    return plain


def _from_pandas(
    table: pd.DataFrame | pd.Series, name: Hashable, taken: Mapping[Hashable, pd.Index]
) -> xr.DataArray:
    dims: list[Hashable] = []
    coords = xr.Coordinates()
    for index, default in zip(table.axes, ["row", "column"][-table.ndim :], strict=True):
        dim = index.name
        if dim is None or dim in dims or dim == name:
            dim = default
            # Two outputs whose axes have no name share a dimension only if they share its labels.
            if dim in (*dims, name) or (dim in taken and set(taken[dim]) != set(index)):
                dim = f"{name}_{default}"
        dims.append(dim)
        coords.update(index_coordinates(dim, index))
    return xr.DataArray(as_numbers(table), coords, dims, attrs=table.attrs)


def index_coordinates(dim: Hashable, index: pd.Index) -> xr.Coordinates:
    """Any pandas index as the labels of a dimension."""
    if isinstance(index, pd.MultiIndex):
        names = [
            f"{dim}_level_{k}" if level in (None, dim) else level
            for k, level in enumerate(index.names)
        ]
        return xr.Coordinates.from_pandas_multiindex(index.set_names(names), dim)
    return xr.Coordinates({dim: index.rename(dim)})


def label_values(variable: xr.Variable) -> np.ndarray:
    """A variable's values. Times keep their zone, which ``.values`` would drop."""
    if isinstance(variable.dtype, pd.DatetimeTZDtype):
        return variable.to_index().to_numpy(object)
    return variable.values
