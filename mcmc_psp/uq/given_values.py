"""The values that ``estimate`` was given, as a row for each draw, lined up by any labels."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.warning_classes import InputWarning, warn
from mcmc_psp.adapters.inputs.layout import Dims, Layout, find_layout
from mcmc_psp.adapters.inputs.reading import read_all
from mcmc_psp.adapters.outputs.record import PreviousResult
from mcmc_psp.uq.runs.output_labels import UNNAMED, DrawLayout, Outputs, as_numbers, decoded
from mcmc_psp.uq.runs.run_table import OWN_LABELS_REMEDY, RunTable

_LABELLED = Mapping, xr.DataArray, pd.Series, pd.DataFrame


def read_values(
    values: Any, subset: PreviousResult, thinned: Any, by: Dims
) -> tuple[Floats, DrawLayout]:
    """(draws, outputs) in the order of ``thinned``, and the way back to the user's layout."""
    layout = subset.layout
    if isinstance(values, xr.DataTree) and values.is_leaf:
        values = values.to_dataset()
    if isinstance(values, list | tuple) and any(isinstance(run, _LABELLED) for run in values):
        outputs, matrix = _from_runs(values, layout)
    elif isinstance(values, Mapping) and not isinstance(values, xr.Dataset):
        parts = {
            name: _one_output(item, name, subset, thinned, by) for name, item in values.items()
        }
        firsts = {name: first for name, (first, _) in parts.items()}
        outputs = Outputs.of(firsts)
        # Outputs that share a dimension may have its labels in different orders.
        stacks = [
            _stack(first, rows).reindex_like(outputs.template[name])
            for name, (first, rows) in parts.items()
        ]
        matrix = outputs.columns.join([stack.values for stack in stacks])
    elif isinstance(values, xr.Dataset):
        outputs, matrix = _from_xarray(values, layout)
    else:
        first, rows = _one_output(values, UNNAMED, subset, thinned, by)
        outputs, matrix = Outputs.of(first), rows.reshape(len(rows), -1)
        if (
            isinstance(values, pd.DataFrame)
            and first.ndim == 1
            and not isinstance(first, xr.DataArray)
        ):
            return matrix.astype(float), DrawLayout(outputs, {"draw": np.arange(layout.count)})
        if not isinstance(values, xr.DataArray) and not first.coords:
            outputs = replace(outputs, kind="array")

    labels: dict[Hashable, Any] = {"draw": np.arange(layout.count)}
    if outputs.kind != "array" and subset.dataset is not None:
        labels = {dim: subset.dataset.get_index(dim).to_flat_index() for dim in layout.dims}
    return matrix.astype(float), DrawLayout(outputs, labels)


def _stack(first: Any, rows: np.ndarray) -> xr.DataArray:
    (labelled,) = Outputs.of(first).template.values()
    return xr.DataArray(rows, labelled.coords, ("__draw__", *labelled.dims))


def _one_output(
    values: Any, name: Hashable, subset: PreviousResult, thinned: Any, by: Dims
) -> tuple[Any, np.ndarray]:
    """The first draw's values with their labels, and (draws, ...) for all."""
    layout = subset.layout
    if isinstance(values, pd.DataFrame | pd.Series):
        values = _in_order(values, subset, thinned)
    if isinstance(values, xr.DataArray):
        outputs, matrix = _from_xarray(values, layout)
        (first,) = outputs.template.values()
        return first, matrix.reshape(len(matrix), *first.shape)
    rows = _by_draw(as_numbers(values), layout)
    if isinstance(values, pd.DataFrame):
        first = pd.Series(rows[0], values.columns)
        first.attrs = values.attrs
        return first, rows
    # After by=, the first axes of an array are those of the slices.
    dims = [by[k] if k < len(by) else f"{name}_dim_{k}" for k in range(rows.ndim - 1)]
    return xr.DataArray(rows[0], dims=dims, attrs=getattr(values, "attrs", {})), rows


def _from_runs(runs: list[Any] | tuple[Any, ...], layout: Layout) -> tuple[Outputs, Floats]:
    """From a list with what the function returned for each draw."""
    if len(runs) != layout.count:
        raise ValueError(
            f"values has {len(runs)} runs, but thinned has {layout.count} draws. Pass one for each."
        )
    table = RunTable()
    for row, run in enumerate(runs):
        table.add(row, Outputs.of(run))
        if table.has_no_common_layout():
            break
    if odd := table.odd_rows(settle=True):
        raise ValueError(
            f"The runs differ in shape or labels: values[{odd[0]}] has {table.difference(odd[0])}. "
            f"{OWN_LABELS_REMEDY}."
        )
    return table.outputs(), table.matrix(range(len(runs)))


def _from_xarray(values: xr.DataArray | xr.Dataset, thinned: Layout) -> tuple[Outputs, Floats]:
    dataset = values if isinstance(values, xr.Dataset) else values.to_dataset(name="__only__")
    dims = thinned.dims if set(thinned.dims) <= set(dataset.dims) else None
    own = find_layout(dataset, dims, "values", "Lay them out like thinned, or pass an array.")
    if lacking := [name for name in dataset if not set(own.dims) <= set(dataset[name].dims)]:
        raise ValueError(f"values has {lacking[0]!r}, which is not given for each draw. Drop it.")
    first = dict.fromkeys(own.dims, 0)
    for name, coord in dataset.coords.items():
        moves = set(coord.dims) & set(own.dims) and set(coord.dims) - set(own.dims)
        if (
            moves
            and "format_version" not in coord.attrs
            and (coord != coord.isel(first, missing_dims="ignore").variable).any()
        ):
            raise ValueError(
                f"The coordinate {name!r} of values differs between the draws. {OWN_LABELS_REMEDY}."
            )
    outputs, order = Outputs.of(values.isel(first)), _order_in(own, thinned)
    arrays = [read_all(decoded(array).variable, own)[order] for array in dataset.values()]
    return outputs, outputs.columns.join(arrays)


def _order_in(own: Layout, thinned: Layout) -> Integers:
    """For each draw of the thinned result, in its own order, its row among the values."""
    rows = _own_order(thinned)
    if own.matches(thinned):
        return rows
    found = own.find(thinned.chain_labels(rows), thinned.draw_labels(rows))
    if own.count != thinned.count or (found < 0).any():
        raise ValueError(
            f"values ({own.describe()}) does not have the chain and draw labels of thinned "
            f"({thinned.describe()}). Compute them from thinned, or take them with thin_like."
        )
    return found


def _own_order(layout: Layout) -> Integers:
    return np.arange(layout.count) if layout.order is None else np.argsort(layout.order)


def _in_order(values: Any, subset: PreviousResult, thinned: Any) -> Any:
    """A table's rows in the order of ``thinned``. A table in long form becomes a DataArray."""
    layout, rows = subset.layout, _own_order(subset.layout)
    is_table = isinstance(thinned, pd.DataFrame | pd.Series)
    if is_table and values.index.equals(thinned.index):
        return values
    *chain, draw = layout.out_dims
    known = {
        (*chain, draw): [layout.chain_labels(rows), layout.draw_labels(rows)][
            -len(layout.out_dims) :
        ]
    }
    if len(layout.chains) == 1:
        known[draw,] = [layout.draw_labels(rows)]
    if subset.sources and not is_table:
        sources = [read_all(array.variable, layout)[rows] for array in subset.sources.values()]
        known = (
            {("source_chain", "source_draw"): sources} | known if sources[0].ndim == 1 else known
        )
    for names, labels in known.items():
        if isinstance(values, pd.DataFrame) and set(names) <= set(values.columns):
            values = values.set_index(list(names))
        if set(names) == set(values.index.names):
            wanted = pd.MultiIndex.from_arrays(labels) if len(names) > 1 else pd.Index(labels[0])
            return _rows_at(
                values.reorder_levels(list(names)) if len(names) > 1 else values, wanted
            )
    if set(layout.dims) < set(values.index.names):
        array = values.to_xarray()
        return array.to_dataarray("column") if isinstance(array, xr.Dataset) else array
    if is_table:
        return _rows_at(values, thinned.index)
    if values.index.nlevels == 1 and set(values.index) == set(range(layout.count)):
        return _rows_at(values, pd.RangeIndex(layout.count))
    if not values.index.is_monotonic_increasing:
        warn(
            InputWarning,
            "The index of values does not name the draws, so its rows were taken in their order. "
            "Index them by chain and draw, or pass values.to_numpy() to confirm that order.",
        )
    return values


def _rows_at(values: Any, index: pd.Index) -> Any:
    missing = index[~index.isin(values.index)]
    if len(missing) or not values.index.is_unique:
        fault = f"it lacks {listing(missing.tolist())}" if len(missing) else "its labels repeat"
        raise ValueError(
            f"values does not have the index of thinned: {fault}. Give it one row for each of "
            "those draws, with NaN for a run that failed. Only if its rows are in the very order "
            "of thinned, pass values.to_numpy()."
        )
    return values.loc[index]


def _by_draw(array: np.ndarray, layout: Layout) -> np.ndarray:
    if array.shape[: len(layout.shape)] == layout.shape and array.shape[0] != layout.count:
        return array.reshape(layout.count, *array.shape[len(layout.shape) :])
    if array.shape[:1] != (layout.count,):
        raise ValueError(
            f"values has shape {array.shape}, but thinned has {layout.count} draws. Pass one "
            "value or array for each, along the first axis."
        )
    return array
