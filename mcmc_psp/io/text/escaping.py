"""An apostrophe, which keeps a spreadsheet from running text as a formula."""

from __future__ import annotations

import re

# A cell can start wherever some dialect splits a line, even within another dialect's quotes. A
# spreadsheet may then skip spaces and quotation marks ahead of a formula.
_CELL_START = r"(?<![^,;|\t\r\n\v\f\x1c-\x1e\x85\u2028\u2029])"
_FORMULA = r"""(?=['"\s]*[-=+@])"""
_UNGUARDED = re.compile(_CELL_START + _FORMULA)
_GUARD = re.compile(_CELL_START + "'" + _FORMULA)


def escape(text: str) -> str:
    """Text of which a spreadsheet will run no part as a formula."""
    return _UNGUARDED.sub("'", text)


def unescape(text: str) -> str:
    """The text that `escape` was given."""
    return _GUARD.sub("", text) if "'" in text else text
