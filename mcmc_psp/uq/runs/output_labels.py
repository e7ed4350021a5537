"""A function's values, of any type, as rows of a matrix; and back."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcmc_psp._utils.array_types import Floats, Mask
from mcmc_psp.adapters.inputs.columns import Columns

UNNAMED = "output"


@dataclass(frozen=True)
class Outputs:
    """The shape and the labels of one draw's values.

    ``template`` has a variable for each output. ``kind`` is the user's type for one draw:
    ``"array"``, ``"DataArray"``, ``"Dataset"`` or ``"Series"``.
    """

    template: xr.Dataset
    kind: str

    @classmethod
    def of(cls, value: Any) -> Outputs:
        """From one draw's values, which the template then holds."""
        if isinstance(value, xr.Dataset):
            template, kind = value, "Dataset"
        elif isinstance(value, Mapping):
            arrays = {name: _labelled(item, name) for name, item in value.items()}
            template, kind = xr.Dataset(arrays), "Dataset"
        else:
            name = getattr(value, "name", None) if isinstance(value, xr.DataArray) else None
            name = UNNAMED if name is None or name in value.coords else name
            template = xr.Dataset({name: _labelled(value, name)})
            kinds = {xr.DataArray: "DataArray", pd.Series: "Series"}
            kind = kinds.get(type(value), "array")
        bad = [name for name, array in template.items() if array.dtype.kind not in "biuf"]
        if bad or not sum(array.size for array in template.values()):
            found = f"{bad[0]!r} has dtype {template[bad[0]].dtype}" if bad else "there are none"
            raise TypeError(
                f"The values must be real numbers, and {found}. Give a number, an array, a "
                "DataArray, or a dict or Dataset of these."
            )
        # A scalar label, such as the draw's own, does not describe the answer.
        return cls(template.drop_vars([k for k, c in template.coords.items() if not c.ndim]), kind)

    @property
    def columns(self) -> Columns:
        """The variables, side by side."""
        return Columns.of(self.template, self.template.data_vars, ())

    def labels(self) -> list[str]:
        """A name for each column."""
        return self.columns.labels(self.template)

    def events(self, values: Floats) -> Mask:
        """The columns of (runs, outputs) that belong to a variable with no values but 0 and 1."""
        binary = (np.isin(values, (0, 1)) | np.isnan(values)).all(axis=0)
        return np.hstack(
            [np.full_like(binary[at], binary[at].all()) for at in self.columns.spans()]
        )

    def flatten(self, other: Outputs) -> Floats:
        """Another draw's values as one row, if they are laid out like these."""
        own, new = self.template, other.template
        same = set(own) == set(new) and all(dict(own[k].sizes) == dict(new[k].sizes) for k in own)
        if not same or not all(
            index.equals(new.indexes.get(k)) for k, index in own.indexes.items()
        ):
            raise ValueError(
                f"its values ({dict(new.sizes)} of {list(new)}) differ in shape or labels from "
                f"another run's ({dict(own.sizes)} of {list(own)})"
            )
        return np.hstack([new[k].transpose(*own[k].dims).values.ravel() for k in own], dtype=float)

    def broadcast(self, limit: Any) -> Floats:
        """A number, or anything that lines up with the values, as one row."""
        row = []
        for name, array in self.template.items():
            own = limit[name] if isinstance(limit, Mapping) else limit
            if isinstance(own, pd.Series):
                own = own.to_xarray().rename({own.index.name or "index": array.dims[0]})
            if isinstance(own, xr.DataArray):
                own = own.reindex_like(array).variable.set_dims(array.sizes).values
            row.append(np.broadcast_to(np.asarray(own, float), array.shape).ravel())
        return np.hstack(row)

    def shaped(self, rows: Floats, leading: Mapping[Hashable, Any] | None = None) -> Any:
        """One row in the user's type; or many, along the ``leading`` dimensions and labels."""
        leading, arrays = dict(leading or {}), self.columns.split(rows, cast=False)
        if self.kind == "array":
            return arrays[UNNAMED][()]
        variables = {k: ((*leading, *self.template[k].dims), array) for k, array in arrays.items()}
        dataset = xr.Dataset(variables, self.template.coords).assign_coords(leading)
        if self.kind == "Dataset":
            return dataset
        (only,) = dataset.values()
        return only.to_pandas() if self.kind == "Series" and only.ndim < 3 else only


def _labelled(value: Any, name: Hashable) -> xr.DataArray:
    if isinstance(value, xr.DataArray):
        return value.drop_vars([key for key, coord in value.coords.items() if not coord.ndim])
    if isinstance(value, pd.Series):
        return xr.DataArray(value.to_numpy(), [(value.index.name or "column", value.index)])
    array = np.asarray(value)
    return xr.DataArray(array, dims=[f"{name}_dim_{k}" for k in range(array.ndim)])
