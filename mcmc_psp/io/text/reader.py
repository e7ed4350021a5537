"""A text file of draws, read in batches of rows that remember their line numbers."""

from __future__ import annotations

import contextlib
import io
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from mcmc_psp._utils.checks import warn
from mcmc_psp.io.text.dialect import MISSING, SPACES, Dialect, Line, is_blank, is_comment, sniff
from mcmc_psp.io.text.encoding import detect_encoding, open_text

_BATCH_CHARACTERS = 2**23
_HEAD_ROWS = 60
# From pandas 3.1 the default parser is exact, and the option is deprecated.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


@dataclass
class TextFile:
    """An opened text file.

    ``preamble`` has the comments at its start. ``comments`` collects those among the rows as they
    are read, each with the number of rows above it.
    """

    path: Path
    encoding: str
    dialect: Dialect
    preamble: list[str]
    stated_decimal: bool
    comments: list[tuple[int, str]] = field(default_factory=list)

    @classmethod
    def open(cls, path: Path, encoding: str | None, decimal: str | None) -> TextFile:
        """Look at the start of a file."""
        encoding = encoding or detect_encoding(path)
        head: list[Line] = []
        rows = 0
        for number, text in _lines(path, encoding):
            head.append((number, text))
            rows += not is_comment(text)
            if rows == _HEAD_ROWS:
                break
        preamble = [text for _, text in head if is_comment(text)]
        return cls(path, encoding, sniff(head, decimal), preamble, decimal is not None)

    def batches(self, *, distrust_end: bool = False) -> Iterator[list[Line]]:
        """The rows. A last one with no newline is dropped if short, or with ``distrust_end``."""
        dialect = self.dialect
        batch: list[Line] = []
        size = count = 0
        for number, text in _lines(self.path, self.encoding):
            if number < dialect.first_line:
                continue
            if is_comment(text):
                self.comments.append((count, text))
                continue
            if not text.endswith("\n") and (distrust_end or self._fields(text) < dialect.width):
                warn(f"{self.path}: line {number} is cut off, and was left out.")
                break
            batch.append((number, text))
            size, count = size + len(text), count + 1
            if size > _BATCH_CHARACTERS:
                yield batch
                batch, size = [], 0
        if batch:
            yield batch
        if not count:
            raise ValueError("there are no whole rows of draws. Check that the sampler ran.")

    def _fields(self, text: str) -> int:
        """How many fields a line has; a quick count is trusted if it is the expected one."""
        separator = self.dialect.separator
        found = len(text.split()) if separator == SPACES else text.count(separator) + 1
        trusted = found == self.dialect.width and '"' not in text
        return found if trusted else len(self.dialect.split(text))

    def parse(self, batch: list[Line]) -> pd.DataFrame:
        """Rows as a frame indexed by line number. Numbers are read exactly."""
        dialect = self.dialect
        for number, text in batch:  # pandas would fill a short row with NaN
            if (found := self._fields(text)) != dialect.width:
                raise ValueError(
                    f"line {number}: {found} fields, where the rows have {dialect.width}. Mend the "
                    "line, remove it, or start it with #."
                )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # See `as_numbers`.
            frame = pd.read_csv(
                io.StringIO("".join(text for _, text in batch)),
                sep=r"\s+" if dialect.separator == SPACES else dialect.separator,
                decimal=dialect.decimal,
                header=None,
                skipinitialspace=True,
                **_EXACT,
            )
        if len(frame) != len(batch):
            number = next(number for number, text in batch if text.count('"') % 2)
            raise ValueError(f"line {number}: a quotation mark is not closed. Close or remove it.")
        return frame.set_axis([number for number, _ in batch])

    def as_numbers(self, column: pd.Series, name: str, *, required: bool = False) -> pd.Series:
        """A column that pandas left as text: numbers if it holds them, or else tidy text."""
        cells = column.map(lambda cell: str(cell).strip(), na_action="ignore").dropna()
        cells = cells[~cells.str.lower().isin(MISSING)] if len(cells) else cells
        parsed = column.loc[cells.index].map(self._number)
        bad = cells[parsed.isna()]
        if not len(bad):
            self._refuse_doubtful(cells, name)
            return parsed.astype(float).reindex(column.index)
        if cells.str.lower().isin(["true", "false"]).all():
            flags = cells.str.lower() == "true"
            return flags if len(flags) == len(column) else flags.astype(float).reindex(column.index)
        numberlike = cells.str.fullmatch(r"\W{0,3}\d[\d.,' ]*([eE][-+]?\d+)?\W{0,2}")
        if required or 4 * (numberlike | parsed.notna()).sum() >= len(cells):
            raise ValueError(
                f"line {bad.index[0]}: {bad.iloc[0]!r} in column {name!r} is not a number with "
                f"the decimal mark {self.dialect.decimal!r}. Mend it, or write NA."
            )
        return cells.astype(object).reindex(column.index, fill_value="")

    def _refuse_doubtful(self, cells: pd.Series, name: str) -> None:
        """Refuse 1.234 or 1,234 unless other cells of the column show which mark is decimal."""
        if self.stated_decimal or not len(cells):
            return
        mark = "." if self.dialect.decimal == "," else ","
        doubtful = cells[cells.str.fullmatch(rf"\W?\d+[{mark}]\d+")]
        if len(doubtful) and not cells.str.contains(self.dialect.decimal, regex=False).any():
            raise ValueError(
                f"line {doubtful.index[0]}: {doubtful.iloc[0]!r} in column {name!r} could have "
                "decimals or thousands. Say which is the decimal mark, with decimal=."
            )

    def _number(self, cell: object) -> float | None:
        if isinstance(cell, int | float) and not isinstance(cell, bool):
            return float(cell)
        plain = self.dialect.plain_number(str(cell).strip())
        return None if plain is None else float(plain)

    def matrix(self, batch: list[Line]) -> np.ndarray:
        """Rows that must all be numbers. NumPy reads clean ones exactly, with little overhead."""
        if self.dialect.decimal == ".":
            with contextlib.suppress(ValueError):  # the slower way below says what is wrong
                lines = [text for _, text in batch]
                values = np.loadtxt(lines, delimiter=self.dialect.separator, comments=None, ndmin=2)
                if values.shape[1] == self.dialect.width:
                    return values
        frame = self.parse(batch)
        for j, name in enumerate(self.dialect.names or []):
            if frame[j].dtype.kind not in "biuf":
                frame[j] = self.as_numbers(frame[j], name, required=True)
        return frame.to_numpy(float)


def _lines(path: Path, encoding: str) -> Iterator[Line]:
    try:
        with open_text(path, encoding) as file:
            for number, text in enumerate(file, 1):
                text = text.removeprefix("\ufeff")
                if not is_blank(text):
                    yield number, text
    except UnicodeError:
        raise ValueError(f"the text is not {encoding}. Pass the right encoding=.") from None
    except LookupError:
        raise ValueError(f"there is no encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
