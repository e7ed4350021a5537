"""Whether a previous result was made from these data, and what of it is to be kept."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from mcmc_psp._utils.checks import listing
from mcmc_psp.adapters.columns import Columns, numeric_names
from mcmc_psp.adapters.layout import Dims, Layout
from mcmc_psp.adapters.reading import inner_dims, read_all, read_rows
from mcmc_psp.adapters.record import VARIABLE, PreviousResult, align_slices
from mcmc_psp.adapters.take import KEPT

_VARIABLES_CHECKED = 4


def check_values(
    previous: PreviousResult, rows: xr.DataArray, dataset: xr.Dataset, layout: Layout
) -> None:
    """Refuse a result whose labels fit these data, but whose values came from others.

    Every fit has a chain 0 and a draw 0. So a few numbers of each draw are compared, and one
    variable that agrees, or is a monotone transform, is enough.
    """
    if previous.dataset is None:
        return
    in_result = set(numeric_names(previous.dataset, previous.layout))
    shared = [name for name in numeric_names(dataset, layout) if name in in_result]
    verdicts = []
    for name in sorted(shared, key=lambda name: dataset.variables[name].size):
        pair = _first_numbers(name, previous, rows, dataset, layout)
        if pair is not None and (verdict := _related(*pair)) is not None:
            verdicts.append((name, verdict))
        if len(verdicts) == _VARIABLES_CHECKED or (verdicts and verdicts[-1][1]):
            break
    if verdicts and not verdicts[-1][1]:
        raise ValueError(
            f"{previous.role} does not belong to these data: its draws of "
            f"{listing(repr(name) for name, _ in verdicts)} are not those with the same chain and "
            "draw here. Pass a result thinned from these draws, or rename variables that changed."
        )


def check_index_survived(rows: xr.DataArray, layout: Layout) -> None:
    """Refuse a table whose index is 0, 1, 2, ..., because that index was probably reset."""
    if 5 <= rows.size < layout.count and np.array_equal(rows, np.arange(rows.size)):
        raise ValueError(
            "thinned has lost the index that names its rows. Pass it as thin_psp returned it, or "
            "read it with index_col=0."
        )


def _first_numbers(
    name: Hashable,
    previous: PreviousResult,
    rows: xr.DataArray,
    dataset: xr.Dataset,
    layout: Layout,
) -> tuple[np.ndarray, np.ndarray] | None:
    """One element of a variable at each kept draw, in the full chain and in the previous result."""
    assert previous.dataset is not None
    if VARIABLE in rows.dims:
        if str(name) not in rows[VARIABLE]:
            return None
        rows = rows.sel({VARIABLE: str(name)})
    full, reduced = dataset[name], previous.dataset[name]
    for dim in dict.fromkeys([*rows.dims[:-1], *inner_dims(full.variable, layout.dims)]):
        label = (rows if dim in rows.dims else full).get_index(dim)[0]
        arrays = [_at_label(array, dim, label) for array in (full, reduced, rows)]
        if any(array is None for array in arrays):
            return None
        full, reduced, rows = arrays  # type: ignore[assignment]
    if set(reduced.dims) != set(previous.layout.dims):
        return None
    full_values = np.asarray(read_rows(full.variable, layout, rows.values))
    return full_values.real.astype(float), read_all(reduced.variable, previous.layout).real.astype(
        float
    )


def _at_label(array: xr.DataArray, dim: Hashable, label: object) -> xr.DataArray | None:
    if dim not in array.dims:
        return array
    found = np.flatnonzero(array.get_index(dim) == label)
    return array.isel({dim: found[0]}) if len(found) else None


def _related(full_values: np.ndarray, reduced_values: np.ndarray) -> bool | None:
    """Whether the values are equal, or one is a monotone function of the other.

    None if both are the same constant, which proves nothing.
    """
    if np.array_equal(full_values, reduced_values, equal_nan=True):
        return True if len(np.unique(full_values)) > 1 or len(full_values) == 1 else None
    ranks = (
        pd.DataFrame({"full": full_values, "reduced": reduced_values}).corr("spearman").to_numpy()
    )
    return bool(len(full_values) >= 10 and abs(ranks[0, 1]) > 0.999)


def kept_rows(
    previous: PreviousResult, dataset: xr.Dataset, layout: Layout, where: str
) -> xr.DataArray:
    """The rows of a dataset that a previous result holds, checked to be the same draws."""
    rows = align_slices(previous.rows_in(layout, where), dataset, previous.role)
    check_values(previous, rows, dataset, layout)
    return rows


def kept_points(
    previous: PreviousResult, dataset: xr.Dataset, columns: Columns, by: Dims, column_dim: str
) -> xr.Variable:
    """A previous result's values as points: the slices, then ``KEPT``, then the columns."""
    arrays = []
    shape = [dataset.sizes[dim] for dim in by]
    for part in columns.variables:
        expected = (*previous.layout.dims, *by, *part.dims)
        found = None if previous.dataset is None else previous.dataset.get(part.name)
        if found is None or set(found.dims) != set(expected):
            raise ValueError(
                f"keep does not belong to these data: it has no {part.name!r} with dimensions "
                f"{expected}. Pass a result that was made from them, with the same options."
            )
        inner = dataset.drop_dims(set(dataset.dims) - {*by, *part.dims})
        found = align_slices(found, inner, "keep").transpose(*expected)
        arrays.append(read_all(found.variable, previous.layout).reshape(-1, *part.shape))
    points = columns.join(arrays).astype(float).reshape(previous.layout.count, *shape, -1)
    if not np.isfinite(points).all():
        raise ValueError("keep holds NaN or infinity. Pass a result made from these data.")
    return xr.Variable((KEPT, *by, column_dim), points).transpose(*by, KEPT, column_dim)
