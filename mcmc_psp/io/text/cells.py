"""Cells of text: quotes, which may hold line breaks, and the apostrophe that marks no formula."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator

from mcmc_psp.io.text.dialect import Line, is_comment

# A quotation mark opens a cell only at its start, so that 5" is five inches.
_OPENING = r'(?<![^,;\t| ])"'
_CLOSED = re.compile(_OPENING + r'(?:[^"]|"")*+"(?=[,;\t| \n]|\Z)')
_LEFT_OPEN = re.compile(_OPENING + r'(?:[^"]|"")*+\Z')
_MOST_LINES = 200


def joined_lines(lines: Iterator[Line]) -> Iterator[Line]:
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
