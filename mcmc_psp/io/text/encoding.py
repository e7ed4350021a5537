"""Opening text whose encoding nobody recorded."""

from __future__ import annotations

import codecs
import gzip
import io
from pathlib import Path
from typing import IO, cast

from mcmc_psp._utils.checks import warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1257, 932, 949, 950)] + [
    "gbk"
]


def open_bytes(path: Path) -> IO[bytes]:
    """The file's bytes, unpacked if it is gzipped."""
    with path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    return cast(IO[bytes], gzip.open(path)) if packed else path.open("rb")


def open_text(path: Path, encoding: str) -> IO[str]:
    """The file's lines, with any of the three line endings."""
    return io.TextIOWrapper(open_bytes(path), encoding)


def detect_encoding(path: Path) -> str:
    """What a byte-order mark declares; else UTF-16 or UTF-8 if it is that; else a code page."""
    with open_bytes(path) as file:
        head = file.read(4096)
        for mark, encoding in _MARKS.items():
            if head.startswith(mark):
                return encoding
        if b"\0" in head:
            even, odd = head[::2].count(0), head[1::2].count(0)
            if max(even, odd) < len(head) / 3 or min(even, odd) > len(head) / 20:
                raise ValueError(
                    "this is not text, netCDF, Zarr or .npy. Save the draws in one of those forms."
                )
            return "utf-16-be" if even > odd else "utf-16-le"
        file.seek(0)
        while chunk := file.read(2**22) + file.readline():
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

    sample = b"\n".join([line for line in chunk.splitlines() if not line.isascii()][:200])
    matches = from_bytes(sample, cp_isolation=_CODE_PAGES, threshold=1.0)
    # A few accented names fit many pages equally well; the commonest is then the best guess.
    least = min((match.chaos for match in matches), default=0)
    fitting = {page for m in matches if m.chaos <= least + 0.1 for page in m.could_be_from_charset}
    best = matches.best()
    encoding = "cp1252" if "cp1252" in fitting else best.encoding if best else "latin-1"
    warn(
        f"{path}: the text is not UTF-8, and does not say which code page it is in. It was read "
        f"as {encoding}; if names look wrong, pass encoding=."
    )
    return encoding
