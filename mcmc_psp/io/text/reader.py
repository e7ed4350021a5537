"""A text file of draws, read in batches of rows that remember their line numbers."""

from __future__ import annotations

import contextlib
import io
import itertools
import re
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from mcmc_psp._utils.options import option
from mcmc_psp._utils.warning_classes import InputWarning, warn
from mcmc_psp.io.limits import require_room
from mcmc_psp.io.text.dialect import MISSING, SPACES, Line, is_blank, is_comment, sniff
from mcmc_psp.io.text.encoding import Opener, detect_encoding

MOST_LINE_CHARACTERS = 50_000_000  # A longer line is refused before it fills the memory.
_BATCH_CHARACTERS = 2**23  # Rows are parsed in batches, which end at either of these sizes.
_BATCH_ROWS = 2**17
_HEAD_ROWS = 60  # The dialect is found from this many rows,
_MIN_HEAD_ROWS = 6  # or from as few as this if they fill a batch.
_WIDE = 2000  # With more columns than this, NumPy parses the rows, as pandas would be slow.
# From pandas 3.1 the default parser is exact, and the option is deprecated.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


class TextFile:
    """An opened text file.

    Attributes
    ----------
    size
        Its bytes, unpacked.
    head, preamble, plain_head
        Its first lines, from which the dialect was found; the comments among them; and the others.
    comments
        The comments among the rows, each with the number of rows above it, once those are read.
    skipped
        The starts of other lines that are no rows.
    """

    def __init__(
        self, path: Path, opener: Opener, size: int, encoding: str | None, decimal: str | None
    ) -> None:
        self.path, self.opener, self.size = path, opener, size
        self.encoding = encoding or detect_encoding(path, opener)
        self.head: list[Line] = []
        rows = characters = 0
        for number, text in _lines(opener, self.encoding):
            self.head.append((number, text))
            rows, characters = rows + (not is_comment(text)), characters + len(text)
            if rows == _HEAD_ROWS or (rows >= _MIN_HEAD_ROWS and characters > _BATCH_CHARACTERS):
                break
        self.preamble = [text for _, text in self.head if is_comment(text)]
        self.plain_head = [line for line in self.head if not is_comment(line[1])]
        self.dialect = sniff(self.head, decimal)
        self.stated_decimal = decimal is not None
        self.comments: list[tuple[int, str]] = []
        self.skipped: tuple[str, ...] = ()

    def table(self) -> pd.DataFrame:
        """All the rows, with numbered columns, and indexed by line number."""
        self._require_room(bytes_each=24)
        return pd.concat([self.parse(batch) for batch in self.batches()])

    def numbers(self, names: list[str], *, distrust_end: bool = False) -> np.ndarray:
        """All the rows, where every column with a name must hold numbers."""
        self._require_room(bytes_each=10)
        parts = [self._matrix(batch, names) for batch in self.batches(distrust_end=distrust_end)]
        values = np.empty((sum(map(len, parts)), parts[0].shape[1]))
        stop = len(values)
        while parts:  # Each part is freed once it is copied.
            values[stop - len(parts[-1]) : stop] = parts[-1]
            stop -= len(parts.pop())
        return values

    def _require_room(self, bytes_each: int) -> None:
        """Judge by the length of the first rows whether all the numbers will fit."""
        lengths = [len(text.encode(self.encoding, "replace")) for _, text in self.plain_head[-20:]]
        require_room(int(self.size / np.median(lengths)) * self.dialect.width, bytes_each)

    def batches(self, *, distrust_end: bool = False) -> Iterator[list[Line]]:
        """The rows. A last one with no newline is dropped if short, or with ``distrust_end``."""
        dialect = self.dialect
        batch: list[Line] = []
        size = count = 0
        self.comments.clear()
        for number, text in _lines(self.opener, self.encoding):
            if number < dialect.first_line or text.startswith(self.skipped):
                continue
            if is_comment(text):
                self.comments.append((count, text))
                continue
            if not text.endswith("\n") and (distrust_end or self._fields(text) < dialect.width):
                warn(InputWarning, f"{self.path}: line {number} is cut off, and was left out.")
                break
            batch.append((number, text))
            size, count = size + len(text), count + 1
            if size > _BATCH_CHARACTERS or len(batch) == _BATCH_ROWS:
                yield batch
                batch, size = [], 0
        if batch:
            yield batch
        if not count:
            raise ValueError("there are no whole rows of draws. Check that the sampler ran.")

    def _fields(self, text: str) -> int:
        """How many fields a line has; a quick count is trusted if it is the expected one."""
        separator = self.dialect.separator
        count = len(text.split()) if separator == SPACES else text.count(separator) + 1
        trusted = count == self.dialect.width and '"' not in text
        return count if trusted else len(self.dialect.split(text))

    def parse(self, batch: list[Line]) -> pd.DataFrame:
        """Rows as a frame indexed by line number. Numbers are read exactly."""
        dialect = self.dialect
        for number, text in batch:  # pandas would fill a short row with NaN
            if (count := self._fields(text)) != dialect.width:
                raise ValueError(
                    f"line {number}: {count} fields, where the rows have {dialect.width}. Mend the "
                    "line, remove it, or start it with #."
                )
        frame = self._parse_wide(batch) if dialect.width > _WIDE else None
        if frame is not None:
            return frame
        with warnings.catch_warnings(), contextlib.suppress(pd.errors.ParserError):
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # See `as_numbers`.
            frame = pd.read_csv(
                io.StringIO("".join(text for _, text in batch)),
                sep=r"\s+" if dialect.separator == SPACES else dialect.separator,
                decimal=dialect.decimal,
                header=None,
                skipinitialspace=True,
                **_EXACT,
            )
        if frame is None or len(frame) != len(batch):
            number = next((number for number, text in batch if text.count('"') % 2), batch[0][0])
            raise ValueError(f"line {number}: a quotation mark is not closed. Close or remove it.")
        return frame.set_axis([number for number, _ in batch])

    def _parse_wide(self, batch: list[Line]) -> pd.DataFrame | None:
        """Rows of plain numbers, by NumPy, since pandas is slow for each column; or else None."""
        if self.dialect.decimal != "." or self.dialect.separator == SPACES:
            return None
        lines, separator = [text for _, text in batch], self.dialect.separator
        try:
            values = np.loadtxt(lines, delimiter=separator, comments=None, ndmin=2)
        except ValueError:
            return None
        # As in pandas, a column holds integers if each of its cells is written as one.
        whole = np.flatnonzero((values == np.rint(values)).all(axis=0))
        if len(whole) and not (np.abs(values[:, whole]) < 2**53).all():
            return None
        for line in lines:
            cells = line.split(separator) if len(whole) else []
            whole = whole[np.array([cells[j].strip(" +-\n").isdigit() for j in whole], bool)]
        frame = pd.DataFrame(values, [number for number, _ in batch])
        if len(whole):
            integers = frame[whole].astype(np.int64)
            frame = pd.concat([frame.drop(columns=whole), integers], axis=1).sort_index(axis=1)
        return frame

    def as_numbers(
        self, column: pd.Series, name: str, *, required: bool = False, may_be_text: bool = False
    ) -> pd.Series:
        """A column that pandas left as text: numbers if it holds them, or else tidy text."""
        cells = column.map(lambda cell: str(cell).strip(), na_action="ignore").dropna()
        cells = cells[~cells.str.lower().isin(MISSING)] if len(cells) else cells
        parsed = column.loc[cells.index].map(self._number)
        bad = cells[parsed.isna()]
        if not len(bad):
            self._refuse_ambiguous(cells, name)
            return parsed.astype(float).reindex(column.index)
        if cells.str.lower().isin(["true", "false"]).all():
            flags = cells.str.lower() == "true"
            return flags if len(flags) == len(column) else flags.astype(float).reindex(column.index)
        numberlike = cells.str.fullmatch(r"\W{0,3}\d[\d.,' ]*([eE][-+]?\d+)?\W{0,2}")
        mostly_numbers = 4 * (numberlike | parsed.notna()).sum() >= len(cells)
        if required or (mostly_numbers and not may_be_text):
            raise ValueError(
                f"line {bad.index[0]}: {bad.iloc[0]!r} in column {name!r} is not a number with "
                f"the decimal mark {self.dialect.decimal!r}. Mend it, or write NA."
            )
        if not may_be_text and 2 * cells.str.match(r"\W?\d+[.,]\d").sum() > len(cells):
            warn(
                InputWarning,
                f"{self.path}: column {name!r} has numbers with text attached, such as "
                f"{bad.iloc[0]!r}, and was read as text. If they are draws, remove the text.",
            )
        return cells.astype(object).reindex(column.index, fill_value="")

    def _refuse_ambiguous(self, cells: pd.Series, name: str) -> None:
        """Refuse 1.234 or 1,234 unless other cells of the column show which mark is decimal."""
        if self.stated_decimal or not len(cells):
            return
        mark = "." if self.dialect.decimal == "," else ","
        ambiguous = cells[cells.str.fullmatch(rf"\W?\d+[{mark}]\d+")]
        if len(ambiguous) and not cells.str.contains(self.dialect.decimal, regex=False).any():
            raise ValueError(
                f"line {ambiguous.index[0]}: {ambiguous.iloc[0]!r} in column {name!r} could have "
                f"decimals or thousands. Say which is the decimal mark, with {option('decimal')}."
            )

    def _number(self, cell: object) -> float | None:
        if isinstance(cell, int | float) and not isinstance(cell, bool):
            return float(cell)
        plain = self.dialect.plain_number(str(cell).strip())
        return None if plain is None else float(plain)

    def _matrix(self, batch: list[Line], names: list[str]) -> np.ndarray:
        """Rows that must all be numbers. NumPy reads clean ones exactly, with little overhead."""
        if self.dialect.decimal == ".":
            with contextlib.suppress(ValueError):  # the slower way below says what is wrong
                lines = [text for _, text in batch]
                delimiter = None if self.dialect.separator == SPACES else self.dialect.separator
                values = np.loadtxt(lines, delimiter=delimiter, comments=None, ndmin=2)
                if values.shape[1] == self.dialect.width == len(names):
                    return values
        frame = self.parse(batch)
        for j, name in enumerate(names):
            if not name:
                frame[j] = np.nan
            elif frame[j].dtype.kind not in "biuf":
                frame[j] = self.as_numbers(frame[j], name, required=True)
        if frame.iloc[:, len(names) :].notna().any(axis=None):
            raise ValueError(
                f"there are {len(names)} names for {frame.shape[1]} columns. Name each."
            )
        return frame.iloc[:, : len(names)].to_numpy(float)


def _lines(opener: Opener, encoding: str) -> Iterator[Line]:
    """The lines that are not blank, with any of the three line endings."""
    try:
        with opener() as stream, io.TextIOWrapper(stream, encoding) as file:
            lines = iter(partial(file.readline, MOST_LINE_CHARACTERS + 1), "")
            unmarked = (text.removeprefix("\ufeff") for text in lines)
            for number, text in _joined_lines(enumerate(unmarked, 1)):
                if len(text) > MOST_LINE_CHARACTERS:
                    raise ValueError(
                        f"line {number}: it has more than {MOST_LINE_CHARACTERS:,} characters, "
                        "which is the limit. Save fewer variables, or use netCDF."
                    )
                if not is_blank(text):
                    yield number, text
    except UnicodeError:
        raise ValueError(
            f"the text is not {encoding}. Pass the right {option('encoding')}."
        ) from None
    except LookupError:
        raise ValueError(f"there is no encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None


# A quotation mark opens a cell only at its start, so that 5" is five inches.
_OPENING = r'(?<![^,;\t| ])"'
_CLOSED = re.compile(_OPENING + r'(?:[^"]|"")*+"(?=[,;\t| \n]|\Z)')
_LEFT_OPEN = re.compile(_OPENING + r'(?:[^"]|"")*+\Z')
_MOST_LINES = 200


def _joined_lines(lines: Iterator[Line]) -> Iterator[Line]:
    """The lines, where those that one quoted cell runs across are one.

    If the cell is never closed, they stay as they are, and the reader says which line is at fault.
    """
    waiting: list[Line] = []
    while first := waiting.pop(0) if waiting else next(lines, None):
        number, text = first
        if '"' in text and text.count('"') % 2 and not is_comment(text) and _is_open(text):
            waiting += itertools.islice(lines, _MOST_LINES - len(waiting))
            for count, (_, more) in enumerate(waiting, 1):
                text += more
                if more.count('"') % 2 and not _is_open(text):
                    if not re.search(_OPENING, _CLOSED.sub("", text)):
                        first, waiting = (number, text), waiting[count:]
                    break
        yield first


def _is_open(text: str) -> bool:
    return bool(_LEFT_OPEN.search(_CLOSED.sub("", text)))
