"""QUESO's chains: a matrix in MATLAB's text, or rows under a line that gives their size."""

from __future__ import annotations

import io
import re

import numpy as np

from mcmc_psp._utils.checks import listing
from mcmc_psp.io.chains import to_group
from mcmc_psp.io.limits import require_room
from mcmc_psp.io.source import Contents, Source
from mcmc_psp.io.text.encoding import detect_encoding

_MATLAB_START = re.compile(r"(\s*%.*\n)*\s*\w+ *= *(zeros *\(|\[)")
_MATRIX = re.compile(r"^[ \t]*(\w+) *= *\[([^\]]*)(\]?)", re.MULTILINE)
_SIZE_LINE = re.compile(r"\s*([1-9]\d{0,17})[ \t]+([1-9]\d{0,6})[ \t]*\n([^\n]*)")
_NOT_DRAWS = re.compile(r"loglikelihood|logtarget", re.IGNORECASE)


def _start(source: Source) -> str:
    """The first characters, whether the text is ASCII, UTF-8 or UTF-16."""
    text = source.unpacked_start.decode("ascii", "ignore").replace("\0", "")
    return re.sub(r"\r\n?", "\n", text)


def _text(source: Source) -> str:
    require_room(source.size, bytes_each=8)
    encoding = source.encoding or detect_encoding(source.path, source.open)
    with source.open() as stream, io.TextIOWrapper(stream, encoding) as file:
        return file.read().removeprefix("\ufeff")


def is_matlab_text(source: Source) -> bool:
    """Whether the text starts by assigning a matrix."""
    return bool(_MATLAB_START.match(_start(source)))


def read_matlab_text(source: Source) -> Contents:
    """The one matrix of the file, with a row for each draw."""
    text = re.sub(r"%.*", "", _text(source))
    matrices = _MATRIX.findall(text)
    chains = [matrix for matrix in matrices if not _NOT_DRAWS.search(matrix[0])]
    if len(chains) != 1:
        raise ValueError(
            "this is MATLAB text, as QUESO writes, but not of one chain. Its matrices are: "
            f"{listing(name for name, *_ in matrices)}. Pass a file with the draws alone, such as "
            "QUESO's raw chain."
        )
    name, rows, closing = chains[0]
    if not closing:  # The last row of an interrupted run may be cut off within a number.
        rows = rows.rpartition("\n")[0]
    declared = re.search(rf"\b{name} *= *zeros *\( *([\d.e+]+) *,", text)
    count = int(float(declared[1])) if declared else None
    return _contents(rows.replace(";", "\n").replace(",", " "), count, source)


def has_size_line(source: Source) -> bool:
    """Whether two whole numbers stand above rows of fractions, and the second is their width."""
    if not (match := _SIZE_LINE.match(_start(source))) or "." not in match[3]:
        return False
    lines = [line for line in _text(source).splitlines() if line.strip()]
    return len(lines[1].split()) == int(match[2]) and len(lines) - 1 <= int(match[1])


def read_sized_text(source: Source) -> Contents:
    """The rows under the line that gives their size."""
    size, _, rows = _text(source).lstrip().partition("\n")
    count = int(size.split()[0])
    if len(rows.strip().splitlines()) < count:
        rows = rows.rpartition("\n")[0]
    return _contents(rows, count, source)


def _contents(rows: str, declared: int | None, source: Source) -> Contents:
    source.stated.refuse("QUESO's file")
    if not rows.strip():
        raise ValueError("this is QUESO's or MATLAB's text, without a row. Check that it ran.")
    try:
        draws = np.loadtxt(io.StringIO(rows), ndmin=2)
    except ValueError as error:
        cause = str(error).partition(";")[0].rstrip(".")
        raise ValueError(
            f"this is QUESO's or MATLAB's text, but not a matrix of numbers ({cause}). Mend it."
        ) from None
    if declared not in (None, len(draws)):
        source.warning(
            f"it announces {declared} draws and holds {len(draws)}, which were read. The run may "
            "have been interrupted."
        )
    return Contents({"posterior": to_group({"x": draws[None]})}, "QUESO")
