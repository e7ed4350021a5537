"""``read_draws``: any supported file, known by its content."""

from __future__ import annotations

import csv
import glob
import os
import zlib
from collections.abc import Iterable
from pathlib import Path

import xarray as xr

from mcmc_psp._utils.checks import check_option
from mcmc_psp.adapters.containers import Groups
from mcmc_psp.adapters.names import natural_order
from mcmc_psp.io.chains import join_files
from mcmc_psp.io.formats.emcee import read_emcee
from mcmc_psp.io.formats.npy import read_npy
from mcmc_psp.io.formats.stan import is_stan, read_stan
from mcmc_psp.io.formats.stores import is_zarr, read_store, require_zarr
from mcmc_psp.io.formats.table import read_table
from mcmc_psp.io.text.reader import TextFile

PathLike = str | os.PathLike[str]

_REFUSED = {
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "a pickle, which is not safe to load",
    (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"): "a workbook or an archive",
}


def read_draws(
    paths: PathLike | Iterable[PathLike], *, encoding: str | None = None, decimal: str | None = None
) -> xr.DataTree:
    """Read draws from ArviZ netCDF or Zarr, CmdStan CSV, emcee HDF5, .npy or a plain table.

    Parameters
    ----------
    paths : path or list of paths
        Several files are several chains, and shorter chains are padded with NaN. A path may be a
        pattern, such as ``"output_*.csv"``.
    encoding : str, optional
        The encoding of text files, where detection gets it wrong.
    decimal : {".", ","}, optional
        The decimal mark of tables, where they do not settle it.

    Returns
    -------
    DataTree
        With ArviZ's groups. A single netCDF file or Zarr store above 256 MB is opened lazily.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = Path(folder, "a.csv").write_text("b[1];b[2]\\n0,5;1,5\\n0,7;1,25\\n")
    ...     read_draws(Path(folder, "a.csv"))["posterior"]["b"].values.tolist()
    [[[0.5, 1.5], [0.7, 1.25]]]
    """
    check_option("decimal", decimal, [None, ".", ","])
    files = []
    for path in expand(paths):
        try:
            files.append((str(path), _read_one(path, encoding, decimal)))
        except (ValueError, EOFError, csv.Error, zlib.error) as error:
            message = str(error).strip()
            raise ValueError(
                f"{path}{',' if message.startswith('line') else ':'} {message}"
            ) from None
    return xr.DataTree.from_dict(files[0][1] if len(files) == 1 else join_files(files))


def expand(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    """The files that paths and patterns name, each of which exists and is named once."""
    given = [paths] if isinstance(paths, str | os.PathLike) else paths
    if not isinstance(given, Iterable):
        raise TypeError(f"paths={paths!r} is not a path. Pass one, or a list of them.")
    found: dict[Path, Path] = {}
    for entry in given:
        path = Path(entry).expanduser()
        matches = [str(path)] if path.exists() else glob.glob(str(path))  # noqa: PTH207
        if not matches:
            raise FileNotFoundError(f"{path}: there is no such file. Check the path.")
        for match in map(Path, sorted(matches, key=natural_order)):
            if match.resolve() in found:
                raise ValueError(f"{match}: it is named twice. Pass each chain once.")
            found[match.resolve()] = match
    if not found:
        raise ValueError("paths is empty. Pass at least one file.")
    return list(found.values())


def _read_one(path: Path, encoding: str | None, decimal: str | None) -> Groups:
    if path.is_dir():
        if not is_zarr(path):
            raise ValueError("this folder is not a Zarr store. Name the files in it.")
        require_zarr()
        return read_store(path, "zarr")
    if not path.is_file():
        raise ValueError("a pipe or a device cannot be read twice. Save it to a file first.")
    with path.open("rb") as stream:
        start = stream.read(8)
    if not start:
        raise ValueError("the file is empty. Check that the sampler ran.")
    if start.startswith(b"\x89HDF"):
        try:
            walkers = read_emcee(path)
        except OSError as error:
            raise ValueError(f"it is damaged, cut off or in use ({error}).") from None
        return walkers or read_store(path, "h5netcdf")
    if start.startswith((b"CDF\x01", b"CDF\x02")):
        return read_store(path, "scipy")
    if start.startswith(b"\x93NUMPY"):
        return read_npy(path)
    for marks, kind in _REFUSED.items():
        if start.startswith(marks):
            raise ValueError(f"this is {kind}. Save the draws as CSV, netCDF or .npy.")
    file = TextFile.open(path, encoding, decimal)
    return read_stan(file) if is_stan(file) else read_table(file)
