"""``read_draws``: from the paths that a user gives to the chains that those files hold."""

from __future__ import annotations

import csv
import glob
import lzma
import os
import zipfile
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from mcmc_psp._utils.checks import check_option
from mcmc_psp._utils.memory import TooLargeError
from mcmc_psp.adapters.names import natural_order
from mcmc_psp.adapters.tables.roles import Stated
from mcmc_psp.io.chains import join_files
from mcmc_psp.io.formats import coda, cosmology
from mcmc_psp.io.formats.registry import read_file
from mcmc_psp.io.formats.stores import is_zarr
from mcmc_psp.io.source import Contents, Source

PathLike = str | os.PathLike[str]
_DAMAGE = EOFError, OSError, NotImplementedError, zlib.error, lzma.LZMAError, zipfile.BadZipFile


def read_draws(
    paths: PathLike | Iterable[PathLike],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    chain: str | bool | None = None,
    draw: str | bool | None = None,
    statistics: str | Sequence[str] | bool | None = None,
    group: str | None = None,
) -> xr.DataTree:
    """Read the draws of ArviZ, Stan, JAGS, BEAST, emcee and many others, or a plain table.

    Parameters
    ----------
    paths : path or list of paths
        Several files are several chains, and shorter chains are padded with NaN. A path may be a
        pattern, such as ``"output_*.csv"``.
    encoding : str, optional
        The encoding of text files, where detection gets it wrong.
    decimal : {".", ","}, optional
        The decimal mark of tables, where they do not settle it.
    chain, draw : str or False, optional
        The column of a table that labels the chains, or the draws; False if there is none. By
        default the format, the names and the values decide.
    statistics : list of str or False, optional
        All the columns that describe the sampler, and so belong in ``sample_stats``.
    group : str, optional
        The run to read as the posterior, where emcee's HDF5 file holds several.

    Returns
    -------
    DataTree
        With ArviZ's groups. A single netCDF file or Zarr store above 256 MB is opened lazily.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "a.csv")
    ...     _ = path.write_text("b[1];b[2]\\n0,5;1,5\\n0,7;1,25\\n")
    ...     read_draws(path)["posterior"]["b"].values.tolist()
    [[[0.5, 1.5], [0.7, 1.25]]]
    """
    check_option("decimal", decimal, [None, ".", ","])
    files = find_chains(expand(paths))
    contents = read_files(files, encoding, decimal, Stated(chain, draw, statistics), group=group)
    if group is not None and contents.run is None:
        raise ValueError(
            f"group={group!r} chooses a run of emcee's file, but {files.chains[0]} was read as "
            f"{contents.format}. Leave it out to get every group, and pass it to thin_psp."
        )
    return xr.DataTree.from_dict(contents.groups)


def read_files(
    chain_files: ChainFiles,
    encoding: str | None,
    decimal: str | None,
    stated: Stated,
    axes: Sequence[str] | None = None,
    group: str | None = None,
) -> Contents:
    """The files as one set of chains, with an account of how the first was understood."""
    chains, companions = chain_files
    indexes: dict[Path, coda.Index | None] = {}
    sources = (
        Source(path, encoding, decimal, stated, companions, indexes, axes, group) for path in chains
    )
    files = [_read_or_explain(source) for source in sources]
    if len(files) == 1:
        return files[0]
    if files[0].format == "RevBayes" and len({"chain" in file.taken for file in files}) > 1:
        raise ValueError(
            f"{chains[0]}: RevBayes's combined log repeats the draws of its runs' logs, and both "
            "were passed. Pass one or the other."
        )
    named = [(str(path), file.groups) for path, file in zip(chains, files, strict=True)]
    return replace(files[0], groups=join_files(named))


def _read_or_explain(source: Source) -> Contents:
    """Whatever goes wrong with a file's content is a ValueError that names the file."""
    path = source.path
    try:
        return read_file(source)
    except MemoryError as error:
        cause = error if isinstance(error, TooLargeError) else "it does not fit in memory."
        raise TooLargeError(f"{path}: {cause}") from None
    except (ValueError, csv.Error) as error:
        message = str(error).strip()
        raise ValueError(f"{path}{',' if message.startswith('line') else ':'} {message}") from None
    except PermissionError:
        raise
    except _DAMAGE as error:
        raise ValueError(f"{path}: it is damaged, cut off or in use ({error}).") from None


def expand(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    """The files that paths and patterns name, each of which exists and is named once."""
    given = [paths] if isinstance(paths, str | os.PathLike) else paths
    if not isinstance(given, Iterable):
        raise TypeError(f"paths={paths!r} is not a path. Pass one, or a list of them.")
    by_target: dict[Path, Path] = {}
    for entry in given:
        path = Path(entry).expanduser()
        matches = [str(path)] if path.exists() else glob.glob(str(path))  # noqa: PTH207
        if not matches:
            raise FileNotFoundError(f"{path}: there is no such file. Check the path.")
        for match in map(Path, sorted(matches, key=natural_order)):
            if match.resolve() in by_target:
                raise ValueError(f"{match}: it is named twice. Pass each chain once.")
            by_target[match.resolve()] = match
    if not by_target:
        raise ValueError("paths is empty. Pass at least one file.")
    return list(by_target.values())


class ChainFiles(NamedTuple):
    """The files of draws, and their companions: CODA's index, or GetDist's names."""

    chains: list[Path]
    companions: list[Path]


def find_chains(paths: list[Path]) -> ChainFiles:
    """A companion that comes without its chains stands for them, and so does its folder."""
    given = [path for entry in paths for path in _in_folder(entry)]
    companions = [path for path in given if _is_companion(path)]
    chains = [path for path in given if path not in companions]
    for companion in companions if not chains else ():
        belongs = cosmology.names_beside if cosmology.is_names(companion) else coda.index_beside
        its_chains = [path for path in companion.parent.iterdir() if belongs(path) == companion]
        if not its_chains:
            raise ValueError(
                f"{companion}: it names the parameters, and holds no draws. Pass the chains too."
            )
        chains += sorted(its_chains, key=lambda path: natural_order(path.name))
    return ChainFiles([path for path in chains if not coda.is_pooled(path)] or chains, companions)


def _is_companion(path: Path) -> bool:
    return path.is_file() and (cosmology.is_names(path) or coda.read_index(path) is not None)


def _in_folder(path: Path) -> list[Path]:
    if not path.is_dir() or is_zarr(path):
        return [path]
    companions = [p for p in sorted(path.iterdir()) if _is_companion(p) and not coda.is_pooled(p)]
    if len(companions) != 1:
        raise ValueError(
            f"{path}: this folder is not a Zarr store, nor one run of CODA or MontePython. Name "
            "the files in it."
        )
    return companions
