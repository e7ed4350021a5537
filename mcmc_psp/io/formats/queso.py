"""QUESO's chains: a matrix in MATLAB's text, or rows under a line that gives their size."""

from __future__ import annotations

import io
import re

import numpy as np

from mcmc_psp._utils.checks import listing
from mcmc_psp.io.chains import to_group
from mcmc_psp.io.limits import require_room
from mcmc_psp.io.source import Contents, Source, unpacked_name
from mcmc_psp.io.text.encoding import detect_encoding

_MATLAB_START = re.compile(r"(\s*%.*\n)*\s*\w+ *= *(zeros *\(|\[)")
_MATRIX = re.compile(r"^[ \t]*(\w+) *= *\[([^\]]*)(\]?)", re.MULTILINE)
_SIZE_LINE = re.compile(r"\s*([1-9]\d{0,17})[ \t]+([1-9]\d{0,6})[ \t]*\n([^\n]*)")
# QUESO puts the user's prefix, which may be any word, ahead of logLike, logTarget or rawChain.
_NOT_DRAWS = re.compile(r"(loglike|logtarget)(?!.*chain)", re.IGNORECASE)
# It adds these endings to the name of the chain's file, and then a subenvironment's number.
_DENSITY_FILE = re.compile(r"(.*)_(loglikelihood|logtarget)((_sub\d+)?\.\w+)", re.IGNORECASE)


def refuse_log_densities(shape: tuple[int, ...], source: Source) -> None:
    """Refuse a single column, if the file is named as QUESO names those beside its chain."""
    if shape[1:] in ((), (1,)) and (match := _DENSITY_FILE.fullmatch(unpacked_name(source.path))):
        held = "likelihood" if match[2].lower() == "loglikelihood" else "target"
        raise ValueError(
            f"QUESO gives this name to its values of the log {held}, which are no draws. Pass the "
            f"chain alone, {match[1]}{match[3]}; or if these are draws, rename the file."
        )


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
    if matrices and not chains:
        raise ValueError(
            f"{listing(name for name, *_ in matrices)} holds QUESO's values of the log likelihood "
            "or the log target, which are no draws. Pass the file of its raw chain alone."
        )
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
    draws = _parse_rows(rows.replace(";", "\n").replace(",", " "))
    if "chain" not in name.lower():
        refuse_log_densities(draws.shape, source)
    return _contents(draws, count, source)


def has_size_line(source: Source) -> bool:
    """Whether two whole numbers stand above rows of fractions, and the second is their width."""
    if not (match := _SIZE_LINE.match(_start(source))):
        return False
    # Above a single column, two numbers can be nothing else, so it need not start with a fraction.
    if "." not in match[3] and match[2] != "1":
        return False
    lines = [line for line in _text(source).splitlines() if line.strip()]
    return 0 < len(lines) - 1 <= int(match[1]) and len(lines[1].split()) == int(match[2])


def read_sized_text(source: Source) -> Contents:
    """The rows under the line that gives their size."""
    size, _, rows = _text(source).lstrip().partition("\n")
    count, width = map(int, size.split())
    refuse_log_densities((count, width), source)
    if len(rows.strip().splitlines()) < count:
        rows = rows.rpartition("\n")[0]
    return _contents(_parse_rows(rows), count, source)


def _parse_rows(rows: str) -> np.ndarray:
    if not rows.strip():
        raise ValueError("this is QUESO's or MATLAB's text, without a row. Check that it ran.")
    try:
        return np.loadtxt(io.StringIO(rows), ndmin=2)
    except ValueError as error:
        cause = str(error).partition(";")[0].rstrip(".")
        raise ValueError(
            f"this is QUESO's or MATLAB's text, but not a matrix of numbers ({cause}). Mend it."
        ) from None


def _contents(draws: np.ndarray, declared: int | None, source: Source) -> Contents:
    source.stated.refuse("QUESO's file")
    if declared not in (None, len(draws)):
        source.warning(
            f"it announces {declared} draws and holds {len(draws)}, which were read. The run may "
            "have been interrupted."
        )
    return Contents({"posterior": to_group({"x": draws[None]})}, "QUESO")
