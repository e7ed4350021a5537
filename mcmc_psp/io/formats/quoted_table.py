"""The command's own CSV where it holds text. All of that is quoted, and is read as it stands.

The reader of plain tables tidies what people type: it trims spaces, and takes ``NA`` or ``1`` for
what they look like. That would change a label.
"""

from __future__ import annotations

import io
import itertools
import re

import numpy as np
import pandas as pd

from mcmc_psp.io.columns import read_frame
from mcmc_psp.io.elements import Element
from mcmc_psp.io.formats import table
from mcmc_psp.io.limits import check_columns, require_room
from mcmc_psp.io.source import Contents, Source
from mcmc_psp.io.text.escaping import unescape

_HEADER = re.compile(rb'("chain",)?"draw","source_chain","source_draw",')
_CELL = re.compile(r'("(?:[^"]|"")*+"|[^,"\r\n]*+)(,|\r?\n)')
_BYTES_PER_CHARACTER = 16


def recognises(source: Source) -> bool:
    """Whether the file starts with the command's labels, in quotes."""
    return bool(_HEADER.match(source.unpacked_start))


def read(source: Source) -> Contents:
    """The draws. A file that another program has rewritten is read as any table is."""
    require_room(source.size, _BYTES_PER_CHARACTER)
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
