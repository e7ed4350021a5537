"""Writing draws as a CSV table."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from mcmc_psp.adapters.inputs.columns import Columns
from mcmc_psp.adapters.inputs.containers import RECORD_GROUP
from mcmc_psp.adapters.names import free_name
from mcmc_psp.io.text.escaping import escape


def write_table(tree: xr.DataTree, group: str, path: Path) -> None:
    """One group with its sources and scalar sampler statistics, as CSV that reads back exactly."""
    main = tree[group].to_dataset()
    dims = tuple(tree[RECORD_GROUP].to_dataset().sizes)
    grids = xr.broadcast(*(main[dim] for dim in dims))
    columns: dict[str, object] = {
        name: _cells(grid.values.ravel())
        for name, grid in zip(("chain", "draw")[-len(dims) :], grids, strict=True)
    }
    parts = [(tree[RECORD_GROUP].to_dataset().drop_vars("point", errors="ignore"), ""), (main, "")]
    if group == "posterior" and "sample_stats" in tree.children:
        stats = tree["sample_stats"].to_dataset()
        if all(stats.sizes.get(dim) == main.sizes[dim] for dim in dims):
            parts.append(
                (stats[[name for name in stats if set(stats[name].dims) == set(dims)]], "__")
            )
    for dataset, suffix in parts:
        for name in [name for name in dataset if set(dims) <= set(dataset[name].dims)]:
            own = Columns.of(dataset, [name], dims)
            values = dataset[name].transpose(*dims, ...).values
            values = own.join([values.reshape(grids[0].size, -1)])
            values = values.astype(float) if values.dtype.kind == "f" else values
            for label, column in zip(own.labels(dataset), values.T, strict=True):
                columns[free_name(str(escape(label + suffix)), columns)] = _cells(column)
    pd.DataFrame(columns).to_csv(path, index=False, na_rep="NaN")


def _cells(column: np.ndarray) -> object:
    if column.dtype.kind in "OUST":
        return [escape(cell.decode() if isinstance(cell, bytes) else cell) for cell in column]
    return column
