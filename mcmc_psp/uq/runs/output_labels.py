"""A function's values, of any type, as rows of a matrix in which NaN means missing; and back."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcmc_psp._utils.array_types import Floats, Mask
from mcmc_psp.adapters.inputs.columns import Columns
from mcmc_psp.uq.runs.label_matching import aligned, index_coordinates

UNNAMED = "output"


@dataclass(frozen=True)
class Outputs:
    """The shape, the labels and the attributes of one draw's values.

    Attributes
    ----------
    template
        A variable for each output.
    kind
        The user's type for one draw: ``"array"``, ``"DataArray"``, ``"Dataset"``, ``"Series"`` or
        ``"DataFrame"``.
    axis_names
        For the last two, the names of each axis's levels, which may be None.
    """

    template: xr.Dataset
    kind: str
    axis_names: list[list[Hashable]] | None = None

    @classmethod
    def of(cls, value: Any) -> Outputs:
        """From one draw's values, of which the template then holds a copy."""
        if isinstance(value, xr.DataTree) and value.is_leaf:
            value = value.to_dataset()
        kind, axis_names = "array", None
        attrs: dict[Hashable, Any] = {}
        if isinstance(value, Mapping):
            kind, named, attrs = "Dataset", value, getattr(value, "attrs", {})
        else:
            name = None
            if isinstance(value, xr.DataArray):
                kind, name = "DataArray", None if value.name in value.coords else value.name
            elif isinstance(value, pd.DataFrame | pd.Series):
                kind = "Series" if value.ndim == 1 else "DataFrame"
                axis_names = [list(axis.names) for axis in value.axes]
                if (
                    value.ndim == 1
                    and isinstance(value.name, str)
                    and value.name not in value.index.names
                ):
                    name = value.name
            named = {UNNAMED if name is None else name: value}
        arrays: dict[Hashable, xr.DataArray] = {}
        taken: dict[Hashable, pd.Index] = {}
        for name, item in named.items():
            arrays[name] = as_labelled(item, name, taken)
            taken = {**arrays[name].indexes, **taken}
        bad = [name for name, array in arrays.items() if array.dtype.kind not in "biuf"]
        if bad or not sum(array.size for array in arrays.values()):
            fault = "there are none"
            if bad := [name for name in bad if arrays[name].size]:
                fault = f"{bad[0]!r} holds {_first_non_number(arrays[bad[0]].values)}"
            raise TypeError(
                f"The values must be real numbers, and {fault}. Return only numbers: an array, a "
                "DataArray, a Series or a DataFrame of them, or a dict or Dataset of these."
            )
        # A function may return the same buffer each time, or read it lazily from the same file.
        return cls(xr.Dataset(arrays, attrs=attrs).compute().copy(deep=True), kind, axis_names)

    @property
    def is_lone_nan(self) -> bool:
        """Whether this is the mark of a failed run, which stands for values of any shape."""
        first = next(iter(self.template.values()))
        return (
            self.kind in ("array", "DataArray") and not first.ndim and bool(np.isnan(first.values))
        )

    def without_attributes(self) -> Outputs:
        """The same layout for another quantity, such as a chance, which has no units."""
        template = self.template.copy()
        for name in template:
            template[name].attrs = {}
        return replace(self, template=template)

    @property
    def columns(self) -> Columns:
        """The variables, side by side."""
        return Columns.of(self.template, self.template.data_vars, ())

    def labels(self) -> list[str]:
        """A name for each column."""
        return self.columns.labels(self.template)

    def whole_variables(self, marked: Mask) -> Mask:
        """The columns of the variables whose columns are all marked."""
        return np.hstack(
            [np.full_like(marked[at], marked[at].all()) for at in self.columns.spans()]
        )

    def flatten(self, other: Outputs) -> Floats:
        """Another draw's values as one row, lined up by their labels; or `OtherLayoutError`."""
        reference, new = self.template, other.template
        if len(reference) == len(new) == 1 and "Dataset" not in (self.kind, other.kind):
            new = new.rename_vars(
                dict(zip(new, reference, strict=True))
            )  # A lone name may be the run's.
        new = aligned(new, reference)
        parts = [
            new.variables[k].transpose(*reference.variables[k].dims).values.ravel()
            for k in reference
        ]
        return np.hstack(parts, dtype=float)

    def like(self, other: Outputs) -> Outputs:
        """These values in another's layout, if one of the two has merely been through a table.

        A table's row is a Series, whose labels are the names of the numbers. A plain array has no
        names, and format 1 of the checkpoint stored a DataFrame as one, so there order decides.
        """
        kinds = {self.kind, other.kind}
        if len(kinds) == 1 or not kinds & {"Series", "DataFrame"} or self.is_lone_nan:
            return self
        row, names, wanted = self.flatten(self), self._flat_names(), other._flat_names()
        if len(row) != len(wanted):
            return self
        if set(names) == set(wanted) and len(set(names)) == len(names):
            row = row[pd.Index(names).get_indexer(wanted)]
        elif "array" not in kinds and len(row) > 1:
            return self
        return replace(other, template=other.as_dataset(row))

    def _flat_names(self) -> list[str]:
        """What a table would call each number: its label in a lone curve, or else its full name."""
        first, *others = self.template.values()
        if first.ndim == 1 and not others:
            return [str(label) for label in first.get_index(first.dims[0])]
        return self.labels()

    def as_dataset(self, rows: Floats, leading: Mapping[Hashable, Any] | None = None) -> xr.Dataset:
        """One row with its labels; or many, along the ``leading`` dimensions and labels."""
        leading, template = dict(leading or {}), self.template
        variables = {
            name: ((*leading, *template[name].dims), array, template[name].attrs)
            for name, array in self.columns.split(rows, cast=False).items()
        }
        return xr.Dataset(variables, template.coords, template.attrs).assign_coords(leading)

    def shaped(self, rows: Floats, leading: Mapping[Hashable, Any] | None = None) -> Any:
        """The same in the user's type, as far as that has enough dimensions."""
        if self.kind == "array":
            return self.columns.split(rows, cast=False)[UNNAMED][()]
        dataset = self.as_dataset(rows, leading)
        if self.kind == "Dataset":
            return dataset
        (only,) = dataset.values()
        if self.kind == "DataArray" or only.ndim > 2:
            return only
        table = only.to_pandas()
        table.attrs = dict(only.attrs)
        for axis, names in zip(range(-1, -3, -1), reversed(self.axis_names or []), strict=False):
            table = table.set_axis(table.axes[axis].set_names(names), axis=table.ndim + axis)
        return table


def _first_non_number(values: np.ndarray) -> str:
    """For a message. One cell of stars makes text of a whole column, and is the one to show."""
    cells = pd.Series(values.ravel(), dtype=object)
    unread = pd.to_numeric(cells.map(str), errors="coerce").isna()
    return repr(cells[unread.idxmax()])[:60]


@dataclass(frozen=True)
class DrawLayout:
    """Lays (draws, outputs) out as the user's draws are: along ``labels``, one for each dim."""

    outputs: Outputs
    labels: Mapping[Hashable, Any]

    def __call__(self, matrix: Floats) -> Any:
        shape = [len(labels) for labels in self.labels.values()]
        return self.outputs.shaped(matrix.reshape(*shape, matrix.shape[1]), self.labels)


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
