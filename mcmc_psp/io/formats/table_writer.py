"""Writing draws as a CSV table."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from mcmc_psp.adapters.inputs.columns import Columns
from mcmc_psp.adapters.inputs.containers import RECORD_GROUP
from mcmc_psp.adapters.inputs.layout import Dims
from mcmc_psp.adapters.names import free_name
from mcmc_psp.io.text.escaping import escape

# A name that any reader of tables takes as it stands, such as sigma or theta[Choate, 2].
_WORDS = r"[\w.:%()+=@-]+(?: [\w.:%()+=@-]+)*+"
_PLAIN_NAME = re.compile(rf"{_WORDS}(\[{_WORDS}(, {_WORDS})*+\])?(\.real|\.imag)?")


def write_table(tree: xr.DataTree, group: str, path: Path) -> None:
    """One group with its sources and scalar sampler statistics, as CSV that reads back exactly.

    If there is text, or an unusual name, all text is quoted. `quoted_table` reads that form.
    """
    names: dict[str, None] = {}
    blocks = []
    for labels, values in _blocks(tree, group):
        for label in labels:
            names[free_name(label, names)] = None
        blocks.append(values)
    has_text = any(block.dtype.kind in "OUST" for block in blocks)
    quotes_all = has_text or not all(map(_PLAIN_NAME.fullmatch, names))
    header = [_quoted(name) if quotes_all or "," in name else escape(name) for name in names]
    cells = [_cells(block, quotes_all) for block in blocks]
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(header) + "\n")
        file.writelines(",".join(row) + "\n" for row in zip(*cells, strict=True))


def _blocks(tree: xr.DataTree, group: str) -> Iterator[tuple[list[str], np.ndarray]]:
    """The names and the (rows, columns) values of each variable, in the table's order."""
    main, record = tree[group].to_dataset(), tree[RECORD_GROUP].to_dataset()
    dims = tuple(record.sizes)
    grids = np.meshgrid(*(main[dim].values for dim in dims), indexing="ij")
    for name, grid in zip(("chain", "draw")[-len(dims) :], grids, strict=True):
        yield [name], grid.reshape(-1, 1)
    yield from _variables(record.drop_vars("point", errors="ignore"), dims)
    yield from _variables(main, dims)
    if group == "posterior" and "sample_stats" in tree.children:
        stats = tree["sample_stats"].to_dataset()
        if all(stats.sizes.get(dim) == main.sizes[dim] for dim in dims):
            scalars = stats[[name for name in stats if set(stats[name].dims) == set(dims)]]
            for labels, values in _variables(scalars, dims):
                yield [f"{label}__" for label in labels], values


def _variables(dataset: xr.Dataset, dims: Dims) -> Iterator[tuple[list[str], np.ndarray]]:
    for name in dataset.data_vars:
        variable = dataset.variables[name]
        if set(dims) <= set(variable.dims) and variable.size:
            own = Columns.of(dataset, [name], dims)
            values = variable.transpose(*dims, ...).values
            rows = values.reshape(-1, *values.shape[len(dims) :])
            yield own.labels(dataset), own.join([rows])


def _quoted(text: str) -> str:
    return '"' + escape(text).replace('"', '""') + '"'


def _cells(values: np.ndarray, quotes_all: bool) -> list[str]:
    """The text of each row of one variable."""
    if values.dtype.kind in "mM":
        dates = pd.Series(values.ravel()).astype(str).to_numpy(object).reshape(values.shape)
        return [",".join(_quoted(str(x)) if quotes_all else str(x) for x in row) for row in dates]
    values = values.astype(float) if values.dtype.kind == "f" else values
    return [",".join(map(_cell, row)) for row in values.tolist()]


def _cell(value: object) -> str:
    if value is None or value is pd.NA or (isinstance(value, float) and value != value):
        return "NaN"
    if isinstance(value, int | float | np.number | np.bool_):
        return str(value)
    return _quoted(value.decode() if isinstance(value, bytes) else str(value))
