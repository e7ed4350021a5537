"""A leading apostrophe, which keeps a spreadsheet from running text as a formula."""

from __future__ import annotations

import re

# A spreadsheet may skip spaces and tabs ahead of a formula.
_FORMULA = re.compile(r"'*\s*[-=+@]")


def escape(text: object) -> object:
    """Text that a spreadsheet will not run as a formula."""
    return f"'{text}" if isinstance(text, str) and _FORMULA.match(text) else text


def unescape(text: str) -> str:
    """The text that `escape` was given."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text
