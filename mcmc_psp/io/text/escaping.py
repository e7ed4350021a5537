"""A leading apostrophe, which keeps a spreadsheet from running text as a formula."""

from __future__ import annotations

_FORMULA_STARTS = "=", "+", "-", "@"


def escape(text: object) -> object:
    """Text that a spreadsheet will not run as a formula."""
    risky = isinstance(text, str) and text.lstrip("'").startswith(_FORMULA_STARTS)
    return f"'{text}" if risky else text


def unescape(text: str) -> str:
    """The text that `escape` was given."""
    return (
        text[1:] if text.startswith("'") and text.lstrip("'").startswith(_FORMULA_STARTS) else text
    )
