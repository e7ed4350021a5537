"""The CSV that the command writes, and its reader for when it holds text.

All text is then quoted, and is read as it stands. The reader of plain tables tidies what people
type: it trims spaces, and takes ``NA`` or ``1`` for what they look like. That would change a label.
"""

from __future__ import annotations

import io
import itertools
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
from mcmc_psp.io.columns import Element, read_frame
from mcmc_psp.io.formats import table
from mcmc_psp.io.limits import check_columns, require_room
from mcmc_psp.io.source import Contents, Source
from mcmc_psp.io.text.dialect import escape, unescape

# A name that any reader of tables takes as it stands, such as sigma or theta[Choate, 2].
_WORDS = r"[\w.:%()+=@-]+(?: [\w.:%()+=@-]+)*+"
_PLAIN_NAME = re.compile(rf"{_WORDS}(\[{_WORDS}(, {_WORDS})*+\])?(\.real|\.imag)?")


def write_table(tree: xr.DataTree, group: str, path: Path) -> None:
    """One group with its sources and scalar sampler statistics, as CSV that reads back exactly.

    If there is text, or an unusual name, all text is quoted. `read_quoted` reads that form.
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
            columns = Columns.of(dataset, [name], dims)
            values = variable.transpose(*dims, ...).values
            rows = values.reshape(-1, *values.shape[len(dims) :])
            yield columns.labels(dataset), columns.join([rows])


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


_HEADER = re.compile(rb'("chain",)?"draw","source_chain","source_draw",')
_CELL = re.compile(r'("(?:[^"]|"")*+"|[^,"\r\n]*+)(,|\r?\n)')


def is_quoted(source: Source) -> bool:
    """Whether the file starts with the command's labels, in quotes."""
    return bool(_HEADER.match(source.unpacked_start))


def read_quoted(source: Source) -> Contents:
    """The draws. A file that another program has rewritten is read as any table is."""
    require_room(source.size, bytes_each=16)
    try:
        with source.open() as stream, io.TextIOWrapper(stream, "utf-8", newline="") as file:
            header, *rows = _rows(file.read())
        names = list(map(_unquote, header))
        columns = dict(zip(names, map(_column, zip(*rows, strict=True)), strict=True))
    except ValueError:
        return table.read(source)
    if len(columns) < len(names) or all(cell.startswith('"') for cell in rows[0]):
        return table.read(source)
    check_columns(len(names))
    frame = pd.DataFrame(columns, index=np.arange(len(rows)) + 2)
    return read_frame(frame, source, elements=_elements(names))


def _rows(text: str) -> list[list[str]]:
    rows: list[list[str]] = [[]]
    position = 0
    while position < len(text):
        if not (match := _CELL.match(text, position)):
            raise ValueError("This is not how the command writes a cell.")
        rows[-1].append(match[1])
        if match[2] != ",":
            rows.append([])
        position = match.end()
    return rows[:-1]


def _unquote(cell: str) -> str:
    return unescape(cell[1:-1].replace('""', '"')) if cell.startswith('"') else cell


def _column(cells: tuple[str, ...]) -> np.ndarray:
    quoted = {cell.startswith('"') for cell in cells if cell != "NaN"}
    if len(quoted) > 1:
        raise ValueError("The command does not mix text and numbers in a column.")
    if any(quoted):
        return np.array([np.nan if cell == "NaN" else _unquote(cell) for cell in cells], object)
    if set(cells) <= {"True", "False"}:
        return np.array(cells) == "True"
    if all(re.fullmatch(r"-?\d+", cell) for cell in cells):
        return np.array(list(map(int, cells)))
    return np.array(cells, float)


def _elements(names: list[str]) -> dict[str, Element]:
    """Each name's variable and indices. Commas part the indices only if those then fill a grid."""
    # The two parts of a complex number are joined before its indices are read.
    names = [*names, *(name.removesuffix(".real") for name in names if name.endswith("].real"))]
    families: dict[str, dict[str, str]] = {}
    for name in names:
        if match := re.fullmatch(r"([^\[]+)\[(.*)\]", name, re.DOTALL):
            families.setdefault(match[1], {})[name] = match[2]
    elements: dict[str, Element] = {name: (name, ()) for name in names}
    for base, members in families.items():
        parts = [tuple(label.split(", ")) for label in members.values()]
        axes = [dict.fromkeys(axis) for axis in zip(*parts, strict=False)]
        grid = itertools.islice(itertools.product(*axes), len(parts) + 1)
        if parts != list(grid):
            parts = [(label,) for label in members.values()]
        elements |= {name: (base, indices) for name, indices in zip(members, parts, strict=True)}
    return elements
