"""What the command prints."""

from __future__ import annotations

import sys
from typing import TextIO


def show(text: object, stream: TextIO) -> None:
    """Print text, with escapes for any characters that the terminal cannot show."""
    encoding = stream.encoding or "utf-8"
    print(str(text).encode(encoding, "backslashreplace").decode(encoding), file=stream)


def say(kind: str, message: object) -> None:
    """Print an error or a warning to standard error, as one line."""
    line = " ".join(part.strip() for part in str(message).splitlines())
    show(f"mcmc-psp: {kind}: {line}", sys.stderr)
