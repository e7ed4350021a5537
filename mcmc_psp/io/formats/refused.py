"""Formats that are not read, each with its name and a way to convert it."""

from __future__ import annotations

import re
from typing import NoReturn

from mcmc_psp.io.source import Source

_SAVE = "Save the draws as CSV, netCDF or .npy"
_UNPACK = "Unpack it, and pass the chains"
# The first bytes of the content, as a pattern; what that is; and what to do.
_KINDS = [
    (rb"\x80[\x02-\x05]|\([dl]p\d", "a pickle, which is not safe to load", _SAVE),
    (
        rb"RD[ABX][23]\n|[ABX]\n\x00\x00\x00[\x02\x03]",
        "an R data file (RDS or RData)",
        "In R, use write.csv(posterior::as_draws_df(draws), 'draws.csv')",
    ),
    (rb"MATLAB \d", "a MATLAB file", "In MATLAB, use writetable or writematrix"),
    (rb"HDF5-based Julia", "a JLD2 file", "In Julia, use CSV.write('draws.csv', chain)"),
    (rb"SIMPLE  = ", "a FITS file", "Use astropy: Table.read(path).write('draws.csv')"),
    (rb"\xd0\xcf\x11\xe0", "an old or locked Excel workbook (.xls)", "Save it as .xlsx or CSV"),
    (rb"SQLite format", "an SQLite database", "Export the table of draws as CSV"),
    (rb"<stata_dta>", "a Stata file", "In Stata, use export delimited"),
    (rb"\$FL[23]@", "an SPSS file", _SAVE),
    (rb"%PDF", "a PDF document", _SAVE),
    (rb"(?i)\s*#nexus", "a NEXUS file of trees or data", "Pass the .p or .log file of parameters"),
    (rb"(?i)\s*<(\?xml|!doctype|html|beast)", "XML or HTML", "Pass the sampler's log or table"),
    (rb"\x28\xb5\x2f\xfd", "packed by Zstandard", _UNPACK),
    (rb"7z\xbc\xaf|Rar!\x1a", "a 7-Zip or RAR archive", _UNPACK),
    (rb"(?s).{257}ustar", "a tar archive", _UNPACK),
    (rb"CDF\x05", "netCDF in its 64-bit data form", "Convert it with nccopy -k nc4"),
    (
        rb"\x89HDF|CDF[\x01\x02]|\x93NUMPY|PAR1\x15|ARROW1|PK\x03\x04|\x1f\x8b",
        "a binary file inside a packed one",
        "Unpack it first",
    ),
]
_ARCHIVES = [
    (r"(.*/)?data\.pkl", "a PyTorch file, whose pickle is not safe to load", _SAVE),
    (r"content\.xml", "an OpenDocument workbook", "Save it as .xlsx or CSV"),
    (r"xl/workbook\.bin", "a binary Excel workbook (.xlsb)", "Save it as .xlsx or CSV"),
    (r"(.*/)?(zarr\.json|\.zgroup)", "a zipped Zarr store", "Unpack it, and pass the folder"),
]


def _identify(source: Source) -> tuple[str, str] | None:
    for pattern, kind, remedy in _ARCHIVES:
        if any(re.fullmatch(pattern, name) for name in source.members):
            return kind, remedy
    start = source.unpacked_start
    return next(((kind, remedy) for mark, kind, remedy in _KINDS if re.match(mark, start)), None)


def recognises(source: Source) -> bool:
    """Whether the file is of a kind that can be named, but not read."""
    return _identify(source) is not None


def refuse(source: Source) -> NoReturn:
    """Say what the file is, and how to convert it."""
    raise ValueError("this is {}. {}.".format(*_identify(source) or ()))
