"""Excel workbooks, through openpyxl. A sheet is read as the CSV that it would be saved as."""

from __future__ import annotations

import csv
import io
import warnings
from dataclasses import replace
from typing import Any

from mcmc_psp._utils.checks import listing
from mcmc_psp.io.formats import table
from mcmc_psp.io.formats.extras import import_for
from mcmc_psp.io.limits import check_unpacked
from mcmc_psp.io.source import Contents, Source
from mcmc_psp.io.text.reader import TextFile


def recognises(source: Source) -> bool:
    """Whether a zip archive is a workbook."""
    return "xl/workbook.xml" in source.members


def read(source: Source) -> Contents:
    """The one sheet that holds numbers. A formula gives the value that was saved with it."""
    openpyxl = import_for("openpyxl", "an Excel workbook")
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
    source.text = TextFile.open(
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
