"""From the paths that a user gives to the files that hold chains."""

from __future__ import annotations

import glob
import os
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from mcmc_psp.adapters.names import natural_order
from mcmc_psp.io.formats import coda, getdist
from mcmc_psp.io.formats.stores import is_zarr

PathLike = str | os.PathLike[str]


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
        belongs = getdist.names_beside if getdist.is_names(companion) else coda.index_beside
        own = [path for path in companion.parent.iterdir() if belongs(path) == companion]
        if not own:
            raise ValueError(
                f"{companion}: it names the parameters, and holds no draws. Pass the chains too."
            )
        chains += sorted(own, key=lambda path: natural_order(path.name))
    return ChainFiles([path for path in chains if not coda.is_pooled(path)] or chains, companions)


def _is_companion(path: Path) -> bool:
    return path.is_file() and (getdist.is_names(path) or coda.read_index(path) is not None)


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
