"""The table of formats: how each is recognised, and what reads it or says how to convert it."""

from __future__ import annotations

import re
from collections.abc import Callable

from mcmc_psp.io.formats import (
    coda,
    command_csv,
    cosmology,
    extras,
    npy,
    python_samplers,
    queso,
    stan,
    stores,
    table,
)
from mcmc_psp.io.source import Contents, Source

# ---- Formats that are not read ----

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


def _refuse_unreadable(source: Source) -> None:
    """If the file is of a kind that can be named but not read, say how to convert it."""
    for pattern, kind, remedy in _ARCHIVES:
        if any(re.fullmatch(pattern, name) for name in source.members):
            raise ValueError(f"this is {kind}. {remedy}.")
    for mark, kind, remedy in _KINDS:
        if re.match(mark, source.unpacked_start):
            raise ValueError(f"this is {kind}. {remedy}.")


# ---- Formats that are read ----

Format = tuple[Callable[[Source], bool], Callable[[Source], Contents]]
"""A function that recognises a file, and one that reads it. The first that recognises it wins."""


def _starts_with(*marks: bytes) -> Callable[[Source], bool]:
    return lambda source: source.start.startswith(marks)


BINARY_FORMATS: list[Format] = [
    (_starts_with(stores.HDF5), python_samplers.read_hdf5),
    (_starts_with(b"CDF\x01", b"CDF\x02"), stores.read_netcdf),
    (_starts_with(b"\x93NUMPY"), npy.read_npy),
    (npy.is_npz, npy.read_npz),
    (_starts_with(extras.PARQUET, *extras.FEATHER), extras.read_arrow),
    (extras.is_workbook, extras.read_workbook),
]
TEXT_FORMATS: list[Format] = [
    (python_samplers.is_json, python_samplers.read_json),
    (command_csv.is_quoted, command_csv.read_quoted),
    (queso.is_matlab_text, queso.read_matlab_text),
    (queso.has_size_line, queso.read_sized_text),
    (python_samplers.is_pymcmcstat_side_file, python_samplers.read_pymcmcstat_side_file),
    (stan.recognises, stan.read),
    (coda.recognises, coda.read),
    (cosmology.is_cosmosis, cosmology.read_cosmosis),
    (cosmology.is_anesthetic, cosmology.read_anesthetic),
    (table.is_log, table.read_log),
    (cosmology.is_getdist, cosmology.read_getdist),
]


def read_file(source: Source) -> Contents:
    """Read a file as the format that it has. Any other text is a plain table."""
    if source.path.is_dir():
        return stores.read_zarr(source)
    if not source.path.is_file():
        raise ValueError("a pipe or a device cannot be read twice. Save it to a file first.")
    if not source.start:
        raise ValueError("the file is empty. Check that the sampler ran.")
    for recognises, read in BINARY_FORMATS:
        if recognises(source):
            return read(source)
    _refuse_unreadable(source)  # The recognisers of text would try to decode it.
    for recognises, read in TEXT_FORMATS:
        if recognises(source):
            return read(source)
    return table.read(source)
