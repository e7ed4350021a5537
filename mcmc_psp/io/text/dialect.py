"""How a table is written: its separator, its decimal mark, its header, and escapes in cells."""

from __future__ import annotations

import csv
import re
from collections import Counter
from dataclasses import dataclass, replace

from mcmc_psp._utils.options import option
from mcmc_psp.adapters.tables.roles import is_label_name
from mcmc_psp.io.limits import check_columns

SPACES = " "
MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "+nan", "null", "none"}
_NUMBER = re.compile(
    r"[-+\u2212]?(inf(inity)?|(\d+\.?\d*|\.\d+)([ed][-+\u2212]?\d+)?)", re.IGNORECASE
)
_LONGEST_NUMBER = 400
# Fortran leaves the E out of an exponent with three digits, as in MultiNest's smallest weights.
_FORTRAN = re.compile(r"(-?\d\.\d{4,})([-+]\d{3})")
_GROUPED = r"[-+\u2212]?[1-9]\d{{0,2}}([{marks}]\d{{3}})+({decimal}\d*)?"
_DECLARATION = re.compile(r'"?sep=(.)"?', re.IGNORECASE)

Line = tuple[int, str]
"""A line's number, counted from 1, and its text."""


@dataclass(frozen=True)
class Dialect:
    """``names`` is None without a header. Rows start at line ``first_line``."""

    separator: str
    decimal: str
    names: list[str] | None = None
    width: int = 0
    first_line: int = 0

    def split(self, text: str) -> list[str]:
        """One line's fields."""
        if self.separator == SPACES:
            if '"' not in text:
                return text.split()
            text = re.sub(r"\s", " ", text.strip())
        if '"' not in text:
            text = text.rstrip("\n")
            fields = text.split(self.separator)
            is_padded = " " in text or not text.replace(self.separator, "").isprintable()
            return list(map(str.strip, fields)) if is_padded else fields
        try:
            fields = next(csv.reader([text], delimiter=self.separator, skipinitialspace=True), [])
        except csv.Error:  # With the wrong separator, a long line is one field that is too long.
            fields = [text]
        return [field.strip() for field in fields]

    def plain_number(self, field: str) -> str | None:
        """A number as Python writes one; None if the field is not a number in this dialect."""
        if len(field) > _LONGEST_NUMBER:
            return None
        if fortran := _FORTRAN.fullmatch(field):
            field = f"{fortran[1]}e{fortran[2]}"
        marks = ("." if self.decimal == "," else ",") + " '\u00a0\u202f\u2019"
        if re.fullmatch(_GROUPED.format(marks=marks, decimal=re.escape(self.decimal)), field):
            field = re.sub(f"[{marks}]", "", field)
        if self.decimal == ",":
            field = field.translate(str.maketrans(",.", ".,"))
        if not _NUMBER.fullmatch(field):
            return None
        return field.lower().replace("\u2212", "-").replace("d", "e")


def is_comment(text: str) -> bool:
    """Whether a line is a comment, and not a row that starts with a spreadsheet's error value."""
    start = text[:64].lstrip(' \t"')
    return start.startswith("#") and not start.startswith(("#N/A", "#DIV/0", "#NUM!", "#VALUE!"))


def is_blank(text: str) -> bool:
    """Whether a line holds nothing but separators, or the fence of a pasted block of Markdown."""
    if text.startswith("```"):
        return True
    return not text[:8].strip(' \t\n,;|"') and not text.strip(' \t\n,;|"\x1a')


def sniff(lines: list[Line], decimal: str | None) -> Dialect:
    """The dialect under which the first lines of a file read best as numbers under a header."""
    separators = [";", "\t", "|", ",", SPACES]
    if lines and (declared := _DECLARATION.fullmatch(lines[0][1].strip("\n"))):
        separators, lines = [declared[1]], lines[1:]
    rows = [text for _, text in lines if not is_comment(text)][-20:]
    for row in rows:  # A space beside another separator is padding.
        check_columns(1 + (max(map(row.count, ";\t|,")) or len(row.split()) - 1))
    trials = [t for mark in separators if (t := _score(Dialect(mark, decimal or "."), lines, rows))]
    if not trials:
        raise ValueError("there are no rows of numbers. Pass a table with a row for each draw.")
    dialect = max(trials, key=lambda trial: trial[0])[1]
    _refuse_second_header(dialect, lines)
    return dialect if decimal else _settle_decimal(dialect, lines)


def _count_numbers(dialect: Dialect, fields: list[str]) -> int:
    """How many of the first fields are numbers, with either decimal mark."""
    dialects = [replace(dialect, decimal=mark) for mark in ".,"]
    return sum(any(d.plain_number(field) for d in dialects) for field in fields[:64])


def _score(
    dialect: Dialect, lines: list[Line], rows: list[str]
) -> tuple[tuple[float, ...], Dialect] | None:
    """How well a dialect fits, and where it puts the header."""
    split = [fields for fields in map(dialect.split, rows) if _count_numbers(dialect, fields)]
    if not split:
        return None
    counts = Counter(map(len, split))
    width = max(counts, key=lambda size: (counts[size], size))
    usual = [fields for fields in split if len(fields) == width]
    numeric = [
        j for j in range(min(width, 64)) if _count_numbers(dialect, [row[j] for row in usual])
    ]

    def is_row(fields: list[str]) -> bool:
        cells = [fields[j] for j in numeric if j < len(fields)]
        numbers = _count_numbers(dialect, cells)
        missing = sum(cell.lower() in MISSING for cell in cells)
        return numbers > 0 and 2 * (numbers + missing) > len(cells)

    def lacks_numbers(fields: list[str]) -> bool:
        return all(fields[j].lower() in MISSING for j in numeric)

    def fields_of(text: str) -> list[str]:
        return dialect.split(text.lstrip(" \t#") if is_comment(text) else text)

    starts = [
        index
        for index, (_, text) in enumerate(lines)
        if not is_comment(text) and len(fields := dialect.split(text)) == width and is_row(fields)
    ]
    start = starts[0] if starts else len(lines) - 1
    # A first row whose numbers are all missing is no header, if there is another above it.
    while start > 1 and not any(is_comment(text) for _, text in lines[start - 2 : start]):
        higher, nearer = (dialect.split(text) for _, text in lines[start - 2 : start])
        if not len(higher) == len(nearer) == width or not lacks_numbers(nearer):
            break
        start -= 1
    # The nearest plain line of the right width is the header; failing that, the nearest comment.
    above = sorted(lines[:start], key=lambda line: (is_comment(line[1]), -line[0]))
    names, header_line = None, 0
    for number, text in above:
        fields = fields_of(text)
        while len(fields) > width and not fields[-1]:
            fields.pop()
        fits = len(fields) == width or (len(fields) == width - 1 and not is_comment(text))
        if fits and 2 * sum(map(bool, fields)) >= width - 1 and not _is_data(dialect, fields):
            names, header_line = fields, number
            break
    first = fields_of(lines[start][1])
    # pandas' default names are 0, 1, ..., which follow an empty one if it saved its index.
    defaults = [str(j) for j in range(width)]
    if names is None and width > 1 and first in (defaults, ["", *defaults[:-1]]):
        names, header_line = first, lines[start][0]
    if names is None and (plain := [n for n, text in lines[:start] if not is_comment(text)]):
        header_line = plain[-1] - 1  # a header of the wrong width is reported as a bad line

    share = sum(_count_numbers(dialect, row) for row in usual) / (len(usual) * min(width, 64))
    fit = (names is not None and len(names) == width > 1, round(share * len(usual) / len(split), 2))
    score = (*fit, names is not None and len(names) == width, width)
    return score, replace(dialect, names=names, width=width, first_line=header_line + 1)


def second_header(dialect: Dialect, lines: list[Line]) -> list[str]:
    """The fields of the line just above the header, if it has one for each column too."""
    header = dialect.first_line - 1
    texts = [text for number, text in lines if number in (header - 1, header)]
    if len(texts) < 2 or any(map(is_comment, texts)):
        return []
    fields = dialect.split(texts[0])
    return fields if len(fields) == dialect.width and all(fields) else []


def _refuse_second_header(dialect: Dialect, lines: list[Line]) -> None:
    """Refuse a second header unless it may well be a title: names cannot be told from units."""
    fields = second_header(dialect, lines)
    is_sentence = dialect.separator == SPACES and not any(map(is_label_name, fields))
    if len(fields) > 2 and not is_sentence:
        raise ValueError(
            f"line {dialect.first_line - 2}: this line and the next could each be the header. "
            "Remove the other, or start it with #."
        )


def _is_data(dialect: Dialect, fields: list[str]) -> bool:
    return all(f.lower() in MISSING or _count_numbers(dialect, [f]) for f in fields[:64])


def _settle_decimal(dialect: Dialect, lines: list[Line]) -> Dialect:
    """Find the decimal mark. Raise if the comma in 1,234 could mark decimals or thousands."""
    other = replace(dialect, decimal="," if dialect.decimal == "." else ".")
    ambiguous = None
    for number, text in lines:
        if number < dialect.first_line or is_comment(text):
            continue
        for field in dialect.split(text)[:64]:
            ours, theirs = dialect.plain_number(field), other.plain_number(field)
            if (ours is None) != (theirs is None):
                return other if ours is None else dialect
            if ours != theirs and "," in field:
                ambiguous = ambiguous or (number, field)
    if ambiguous and dialect.separator != ";":
        raise ValueError(
            f"line {ambiguous[0]}: the comma in {ambiguous[1]!r} could mark decimals or thousands. "
            f"Say which is the decimal mark: {option('decimal', ',')} or {option('decimal', '.')}."
        )
    return replace(dialect, decimal=",") if ambiguous else dialect


# A cell can start wherever some dialect splits a line, even within another dialect's quotes. A
# spreadsheet may then skip spaces and quotation marks ahead of a formula.
_CELL_START = r"(?<![^,;|\t\r\n\v\f\x1c-\x1e\x85\u2028\u2029])"
_FORMULA = r"""(?=['"\s]*[-=+@])"""
_UNGUARDED = re.compile(_CELL_START + _FORMULA)
_GUARD = re.compile(_CELL_START + "'" + _FORMULA)


def escape(text: str) -> str:
    """Text with an apostrophe wherever a spreadsheet would otherwise run it as a formula."""
    return _UNGUARDED.sub("'", text)


def unescape(text: str) -> str:
    """The text that `escape` was given."""
    return _GUARD.sub("", text) if "'" in text else text
