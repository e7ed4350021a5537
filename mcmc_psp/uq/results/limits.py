"""The limits of an event, lined up with the outputs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcmc_psp._utils.array_types import Floats
from mcmc_psp._utils.checks import listing
from mcmc_psp.uq.runs.output_labels import Outputs


def limits(outputs: Outputs, above: Any, below: Any) -> tuple[Floats, Floats]:
    """Each output's two limits, which are infinite where none was given."""
    above, below = (_by_variable(outputs, limit) for limit in (above, below))
    if missing := [name for name in outputs.template if name not in above and name not in below]:
        raise ValueError(
            f"There is no limit for {listing(map(repr, missing))}. Give each output one, which "
            "may be infinite."
        )
    low, high = _row(outputs, above, -np.inf), _row(outputs, below, np.inf)
    if np.isnan([low, high]).any():
        raise ValueError("A limit is NaN, or lacks a label. Each must cover every label.")
    if ((low >= high) & np.isfinite(low) & np.isfinite(high)).any():
        raise ValueError("above must be less than below.")
    return low, high


def _by_variable(outputs: Outputs, limit: Any) -> Mapping[Any, Any]:
    if limit is None:
        return {}
    if isinstance(limit, dict) and outputs.kind == "Series" and set(limit) != set(outputs.template):
        limit = pd.Series(limit)
    return limit if isinstance(limit, Mapping) else dict.fromkeys(outputs.template, limit)


def _row(outputs: Outputs, given: Mapping[Any, Any], default: float) -> Floats:
    row = []
    for name, array in outputs.template.items():
        try:
            row.append(_lined_up(given.get(name, default), array).ravel())
        except (IndexError, TypeError, ValueError):
            raise ValueError(
                f"A limit must be a number, or fit the values, and that for {name!r} does not fit "
                f"their shape {array.shape}. For several limits, ask once for each."
            ) from None
    return np.hstack(row)


def _lined_up(limit: Any, array: xr.DataArray) -> Floats:
    if isinstance(limit, pd.Series):
        limit = limit.reindex(array.get_index(array.dims[-1])).to_numpy()
    if isinstance(limit, pd.DataFrame):
        rows, columns = map(array.get_index, array.dims)
        limit = limit.reindex(index=rows, columns=columns).to_numpy()
    if isinstance(limit, xr.DataArray):
        limit = limit.reindex_like(array).variable.set_dims(array.sizes).values
    return np.broadcast_to(np.asarray(limit, float), array.shape)
