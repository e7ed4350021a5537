"""DataFrames as datasets with a variable for each column, and back."""

from __future__ import annotations

import copy

import numpy as np
import pandas as pd
import xarray as xr

from mcmc_psp._utils.checks import listing, warn
from mcmc_psp.adapters.names import chain_column, draw_column, is_bookkeeping

TABLE_SETTINGS = "method", "joint"
ROW = "__row__"
_POSITION = "__position__"


def column_values(column: pd.Series) -> np.ndarray:
    """A column as a NumPy array; nullable numbers become floats, and categories objects."""
    if column.dtype == object:
        column = column.infer_objects()
    if isinstance(column.dtype, np.dtype):
        return column.to_numpy()
    if pd.api.types.is_numeric_dtype(column.dtype):
        return column.to_numpy(float, na_value=np.nan) if column.hasnans else column.to_numpy()
    return column.to_numpy(object)


def check_labels(frame: pd.DataFrame, chain: np.ndarray | None, draw: np.ndarray | None) -> None:
    """Refuse parameters that are named like labels, and warn of a table in long form."""
    for name, labels in ("chain", chain), ("draw", draw):
        if labels is not None and labels.dtype.kind == "f" and (labels % 1 > 0).any():
            raise ValueError(
                f"the column that is named like the {name} labels holds fractions. If it is a "
                "parameter, rename it."
            )
    if draw is None:
        return
    repeated = pd.DataFrame({"chain": 0 if chain is None else chain, "draw": draw}).duplicated()
    if repeated.sum() > (frame.duplicated().sum() if repeated.any() else 0):
        warn(
            "Different rows have the same chain and draw, and each is taken for a draw. If the "
            "table is in long form, pivot it to one row for each draw; if it joins several runs, "
            "give each its own chain label."
        )


def frame_to_dataset(frame: pd.DataFrame) -> xr.Dataset:
    """The columns along one dimension, with chain and draw labels from columns or the index."""
    if not frame.columns.is_unique:
        repeated = listing(frame.columns[frame.columns.duplicated()].unique())
        raise ValueError(f"The DataFrame repeats column names: {repeated}. Rename them.")
    labels = {name: frame.index.get_level_values(name) for name in frame.index.names if name}
    labels |= {name: pd.Index(frame[name]) for name in frame.columns if is_bookkeeping(name)}
    chain, draw = chain_column(labels), draw_column(labels)
    check_labels(frame, *(None if key is None else labels[key].to_numpy() for key in (chain, draw)))
    coords = {
        "chain": np.zeros(len(frame), int) if chain is None else labels[chain].to_numpy(),
        "draw": (frame.index if draw is None else labels[draw]).to_numpy(),
        _POSITION: np.arange(len(frame)),
    }
    variables = {
        name: (ROW, column_values(column))
        for name, column in frame.items()
        if not is_bookkeeping(name)
    }
    return xr.Dataset(variables, {name: (ROW, values) for name, values in coords.items()})


def dataset_to_frame(reduced: xr.Dataset, source: pd.DataFrame, settings: dict) -> pd.DataFrame:
    """The source's own rows where whole rows were kept, or else a table of the new values."""
    if _POSITION in reduced.coords:
        rows = np.sort(reduced[_POSITION].values.ravel())
        return source.loc[:, [is_bookkeeping(c) or c in reduced for c in source]].iloc[rows].copy()
    chain, draw = (grid.values.ravel() for grid in xr.broadcast(reduced["chain"], reduced["draw"]))
    columns = {name: variable.values.ravel() for name, variable in reduced.items()}
    columns |= {chain_column(source.columns): chain, draw_column(source.columns): draw}
    frame = pd.DataFrame({name: columns[name] for name in source.columns if name in columns})
    frame.attrs = copy.deepcopy(source.attrs) | {key: settings[key] for key in TABLE_SETTINGS}
    return frame
