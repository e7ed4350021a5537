"""Text from a user's files, made safe to print."""

from __future__ import annotations

import re
from typing import TextIO

# Control characters, line separators, and the marks that turn the direction of writing.
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """Text with escapes in place of the characters that would steer a terminal."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def show(text: object, stream: TextIO) -> None:
    """Print text, with escapes for characters that the terminal cannot show, or would obey."""
    encoding = stream.encoding or "utf-8"
    safe = "\n".join(map(printable, str(text).split("\n")))
    print(safe.encode(encoding, "backslashreplace").decode(encoding), file=stream)
