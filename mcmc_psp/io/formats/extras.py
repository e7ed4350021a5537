"""Tables that need the extra ``files``: Parquet and Feather (pyarrow), and Excel (openpyxl).

Each library is imported only when a file needs it.
"""

from __future__ import annotations

import csv
import importlib
import io
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mcmc_psp._utils.checks import listing
from mcmc_psp.io.columns import numbers_from_text, read_frame
from mcmc_psp.io.formats import table
from mcmc_psp.io.limits import check_columns, check_unpacked, require_room
from mcmc_psp.io.source import Contents, Source
from mcmc_psp.io.text.reader import TextFile

PARQUET, FEATHER = b"PAR1\x15", (b"ARROW1\0\0", b"FEA1\0")


def read_arrow(source: Source) -> Contents:
    """The table, whose columns then get their roles as any table's do."""
    kind = "Parquet" if source.start.startswith(PARQUET) else "Feather"
    library = _import_for(f"pyarrow.{kind.lower()}", f"a {kind} file")
    if kind == "Parquet":
        metadata = library.read_metadata(source.path)
        check_columns(metadata.num_columns)
        require_room(metadata.num_rows * metadata.num_columns, 24)
    frame = library.read_table(source.path).to_pandas()
    frame = frame.reset_index([name for name in frame.index.names if name is not None])
    frame = numbers_from_text(_spread_vectors(frame.reset_index(drop=True)))
    return read_frame(frame, source, format=kind)


def _spread_vectors(frame: pd.DataFrame) -> pd.DataFrame:
    """A column whose cells are vectors becomes a column for each element."""
    parts = []
    for name, column in frame.items():
        if len(column) and isinstance(column.iloc[0], np.ndarray):
            if len({np.shape(cell) for cell in column}) > 1 or column.iloc[0].dtype == object:
                raise ValueError(
                    f"the cells of {name!r} are not vectors of one length. Give each number a "
                    "column, or leave that one out."
                )
            column = pd.DataFrame(np.stack(column)).add_prefix(f"{name}[").add_suffix("]")
        parts.append(column)
    return pd.concat(parts, axis=1) if parts else frame


def is_workbook(source: Source) -> bool:
    """Whether a zip archive is a workbook."""
    return "xl/workbook.xml" in source.members


def read_workbook(source: Source) -> Contents:
    """The one sheet that holds numbers, read as the CSV that it would be saved as.

    A formula gives the value that was saved with it.
    """
    openpyxl = _import_for("openpyxl", "an Excel workbook")
    with source.path.open("rb") as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They are about styles, which are not read.
        try:
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            sheets = {sheet.title: _as_csv(sheet, source) for sheet in book.worksheets}
        except (KeyError, TypeError, SyntaxError) as error:
            raise ValueError(f"the workbook is damaged ({error}). Save it again.") from None
    sheets = {title: text for title, text in sheets.items() if text}
    if len(sheets) != 1:
        raise ValueError(
            f"{len(sheets)} sheets of the workbook hold numbers: {listing(sheets)}. Save each "
            "sheet of draws as a file of its own."
        )
    (content,) = sheets.values()
    source.text = TextFile(
        source.path, lambda: io.BytesIO(content), len(content), "utf-8", source.decimal
    )
    return replace(table.read(source), format="Excel")


def _as_csv(sheet: Any, source: Source) -> bytes:
    """The sheet's cells, a line for each row; nothing if none is a number."""
    sheet.reset_dimensions()  # Some programs state a wrong size.
    rows, cells = [], 0
    for row in sheet.iter_rows(values_only=True):
        rows.append([" ".join(cell.split()) if isinstance(cell, str) else cell for cell in row])
        check_unpacked(source.path.stat().st_size, 8 * (cells := cells + len(row) + 1))
    if not any(isinstance(cell, int | float) for row in rows for cell in row):
        return b""
    width = max(map(len, rows))
    check_unpacked(source.path.stat().st_size, width * len(rows))
    text = io.StringIO()
    csv.writer(text).writerows(row + [None] * (width - len(row)) for row in rows)
    return text.getvalue().encode()


def _import_for(module: str, kind: str) -> Any:
    """The module, or else an error that says how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        library = module.partition(".")[0]
        raise ValueError(
            f"this is {kind}, which needs {library}. Run: pip install {library}"
        ) from None
