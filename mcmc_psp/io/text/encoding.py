"""Opening text whose encoding nobody recorded."""

from __future__ import annotations

import codecs
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO

from mcmc_psp._utils.options import option
from mcmc_psp._utils.warning_classes import InputWarning, warn

Opener = Callable[[], IO[bytes]]

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [*(f"cp{n}" for n in (1252, 1250, 1251, 1253, 1254, 1257, 932, 949, 950)), "gbk"]


def read_side_file(path: Path) -> Iterator[str]:
    """The lines of a small file that goes with a chain, less blank lines and comments."""
    with path.open("rb") as file:
        start = file.read(4)
    encoding = next((name for mark, name in _MARKS.items() if start.startswith(mark)), "utf-8")
    with path.open(encoding=encoding, errors="replace") as file, suppress(UnicodeError):
        yield from (text for line in file if (text := line.strip()) and not text.startswith("#"))


def detect_encoding(path: Path, opener: Opener) -> str:
    """What a byte-order mark declares; else UTF-16 or UTF-8 if it is that; else a code page."""
    with opener() as file:
        head = file.read(4096)
        for mark, encoding in _MARKS.items():
            if head.startswith(mark):
                return encoding
        if b"\0" in head:
            even, odd = head[::2].count(0), head[1::2].count(0)
            if max(even, odd) < len(head) / 3 or min(even, odd) > len(head) / 20:
                raise ValueError(
                    "this is not text, nor a binary format that can be named. Save the draws as "
                    "CSV, netCDF or .npy."
                )
            return "utf-16-be" if even > odd else "utf-16-le"
        file.seek(0)
        while chunk := file.read(2**22) + file.readline(2**26):
            try:
                if not chunk.isascii():
                    chunk.decode()
            except UnicodeDecodeError:
                return _guess_code_page(path, chunk)
            if head.startswith(b"# stan_version"):  # past its header it holds only numbers
                break
    return "utf-8"


def _guess_code_page(path: Path, chunk: bytes) -> str:
    from charset_normalizer import from_bytes

    sample = b"\n".join([line for line in chunk.splitlines() if not line.isascii()][:200])[: 2**16]
    matches = from_bytes(sample, cp_isolation=_CODE_PAGES, threshold=1.0)
    # A few accented names fit many pages equally well; the commonest is then the best guess.
    lowest = min((match.chaos for match in matches), default=0)
    fitting = {page for m in matches if m.chaos <= lowest + 0.1 for page in m.could_be_from_charset}
    best = matches.best()
    encoding = "cp1252" if "cp1252" in fitting else best.encoding if best else "latin-1"
    warn(
        InputWarning,
        f"{path}: the text is not UTF-8, and does not say which code page it is in. It was read "
        f"as {encoding}; if names look wrong, pass {option('encoding')}.",
    )
    return encoding
