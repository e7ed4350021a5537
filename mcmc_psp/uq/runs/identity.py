"""Digests of all that a function is given, by which a checkpoint knows its own study."""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from mcmc_psp.adapters.inputs.layout import Layout
from mcmc_psp.adapters.inputs.reading import read_all

# These attributes say when and by what a chain was made. They change if it is sampled again.
_HISTORY = re.compile(r"created_at|sampling_time|history|sample_dims|.*_(version|library|language)")


def digest(array: np.ndarray, dtype: str) -> str:
    """Of an array's values as this type."""
    return hashlib.sha256(np.ascontiguousarray(array, dtype).data).hexdigest()


def given_digests(dataset: xr.Dataset, layout: Layout) -> dict[str, str]:
    """One for each variable and coordinate, and one for the attributes.

    Writing the draws to a file and reading them again changes none.
    """
    digests = {"the attributes": _of_attributes(dataset.attrs)}
    for name, variable in dataset.variables.items():
        if name in dataset.dims and np.array_equal(variable.values, np.arange(variable.size)):
            continue  # Labels that only count are as good as none.
        per_draw = set(layout.dims) <= set(variable.dims)
        values = read_all(variable, layout) if per_draw else variable.values
        if values.dtype.kind in "biufc":
            content = digest(values, "<c16" if values.dtype.kind == "c" else "<f8")
        else:
            dated = values.dtype.kind in "mM"
            items = values.astype(f"{values.dtype.kind}8[ns]") if dated else values
            content = _of_text([str(item) for item in items.ravel()])
        digests[repr(name)] = _of_text([content, values.shape, _of_attributes(variable.attrs)])
    return digests


def _of_attributes(attrs: Mapping[Any, Any]) -> str:
    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        # The text of some objects holds their address, which differs in every process.
        return re.sub(r" at 0x\w+", "", str(list(value) if isinstance(value, tuple) else value))

    return _of_text(
        sorted((str(k), plain(v)) for k, v in attrs.items() if not _HISTORY.fullmatch(str(k)))
    )


def _of_text(content: Any) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()
