"""Whether an earlier result was made from these data, and what of it is to be kept."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from mcmc_psp._utils.checks import listing
from mcmc_psp.adapters.columns import Columns, numeric_names
from mcmc_psp.adapters.layout import Dims, Layout
from mcmc_psp.adapters.reading import inner_dims, read_all, read_rows
from mcmc_psp.adapters.record import VARIABLE, Earlier, align_slices
from mcmc_psp.adapters.take import KEPT

_VARIABLES_CHECKED = 4


def check_values(earlier: Earlier, rows: xr.DataArray, dataset: xr.Dataset, layout: Layout) -> None:
    """Refuse a result whose labels fit these data, but whose values came from others.

    Every fit has a chain 0 and a draw 0. So a few numbers of each draw are compared, and one
    variable that agrees, or is a monotone transform, is enough.
    """
    if earlier.dataset is None:
        return
    theirs = set(numeric_names(earlier.dataset, earlier.layout))
    shared = [name for name in numeric_names(dataset, layout) if name in theirs]
    verdicts = []
    for name in sorted(shared, key=lambda name: dataset.variables[name].size):
        pair = _first_numbers(name, earlier, rows, dataset, layout)
        if pair is not None and (verdict := _related(*pair)) is not None:
            verdicts.append((name, verdict))
        if len(verdicts) == _VARIABLES_CHECKED or (verdicts and verdicts[-1][1]):
            break
    if verdicts and not verdicts[-1][1]:
        raise ValueError(
            f"{earlier.role} does not belong to these data: its draws of "
            f"{listing(repr(name) for name, _ in verdicts)} are not those with the same chain and "
            "draw here. Pass a result thinned from these draws, or rename variables that changed."
        )


def check_index_survived(rows: xr.DataArray, layout: Layout) -> None:
    """Refuse a table that names just the first rows, as one does whose index was reset."""
    if 5 <= rows.size < layout.count and np.array_equal(rows, np.arange(rows.size)):
        raise ValueError(
            "thinned has lost the index that names its rows. Pass it as thin_psp returned it, or "
            "read it with index_col=0."
        )


def _first_numbers(
    name: Hashable, earlier: Earlier, rows: xr.DataArray, dataset: xr.Dataset, layout: Layout
) -> tuple[np.ndarray, np.ndarray] | None:
    """One element of a variable at each kept draw, here and in the earlier result."""
    assert earlier.dataset is not None
    if VARIABLE in rows.dims:
        if str(name) not in rows[VARIABLE]:
            return None
        rows = rows.sel({VARIABLE: str(name)})
    here, there = dataset[name], earlier.dataset[name]
    for dim in dict.fromkeys([*rows.dims[:-1], *inner_dims(here.variable, layout.dims)]):
        label = (rows if dim in rows.dims else here).get_index(dim)[0]
        arrays = [_at_label(array, dim, label) for array in (here, there, rows)]
        if any(array is None for array in arrays):
            return None
        here, there, rows = arrays  # type: ignore[assignment]
    if set(there.dims) != set(earlier.layout.dims):
        return None
    ours = np.asarray(read_rows(here.variable, layout, rows.values))
    return ours.real.astype(float), read_all(there.variable, earlier.layout).real.astype(float)


def _at_label(array: xr.DataArray, dim: Hashable, label: object) -> xr.DataArray | None:
    if dim not in array.dims:
        return array
    found = np.flatnonzero(array.get_index(dim) == label)
    return array.isel({dim: found[0]}) if len(found) else None


def _related(ours: np.ndarray, theirs: np.ndarray) -> bool | None:
    """None where the values cannot tell, as those of a constant cannot."""
    if np.array_equal(ours, theirs, equal_nan=True):
        return True if len(np.unique(ours)) > 1 or len(ours) == 1 else None
    ranks = pd.DataFrame({"ours": ours, "theirs": theirs}).corr("spearman").to_numpy()
    return bool(len(ours) >= 10 and abs(ranks[0, 1]) > 0.999)


def kept_rows(earlier: Earlier, dataset: xr.Dataset, layout: Layout, where: str) -> xr.DataArray:
    """The rows of a dataset that an earlier result holds, checked to be the same draws."""
    rows = align_slices(earlier.rows_in(layout, where), dataset, earlier.role)
    check_values(earlier, rows, dataset, layout)
    return rows


def kept_points(
    earlier: Earlier, dataset: xr.Dataset, columns: Columns, by: Dims, column_dim: str
) -> xr.Variable:
    """An earlier result's values as points: the slices, then ``KEPT``, then the columns."""
    arrays = []
    shape = [dataset.sizes[dim] for dim in by]
    for field in columns.fields:
        expected = (*earlier.layout.dims, *by, *field.dims)
        found = None if earlier.dataset is None else earlier.dataset.get(field.name)
        if found is None or set(found.dims) != set(expected):
            raise ValueError(
                f"keep does not belong to these data: it has no {field.name!r} with dimensions "
                f"{expected}. Pass a result that was made from them, with the same options."
            )
        inner = dataset.drop_dims(set(dataset.dims) - {*by, *field.dims})
        found = align_slices(found, inner, "keep").transpose(*expected)
        arrays.append(read_all(found.variable, earlier.layout).reshape(-1, *field.shape))
    points = columns.join(arrays).astype(float).reshape(earlier.layout.count, *shape, -1)
    if not np.isfinite(points).all():
        raise ValueError("keep holds NaN or infinity. Pass a result made from these data.")
    return xr.Variable((KEPT, *by, column_dim), points).transpose(*by, KEPT, column_dim)
