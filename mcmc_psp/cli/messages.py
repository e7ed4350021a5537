"""What the command prints."""

from __future__ import annotations

import sys
from typing import TextIO

from mcmc_psp._utils.terminal import printable


def show(text: object, stream: TextIO) -> None:
    """Print text, with escapes for characters that the terminal cannot show, or would obey."""
    encoding = stream.encoding or "utf-8"
    safe = "\n".join(map(printable, str(text).split("\n")))
    print(safe.encode(encoding, "backslashreplace").decode(encoding), file=stream)


def say(kind: str, message: object) -> None:
    """Print an error or a warning to standard error, as one line."""
    line = " ".join(part.strip() for part in str(message).split("\n"))
    show(f"mcmc-psp: {kind}: {line}", sys.stderr)
