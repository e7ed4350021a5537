"""Writing results so that nothing is lost: whole or not at all, and never over an input."""

from __future__ import annotations

import tempfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import xarray as xr

from mcmc_psp._utils.checks import listing
from mcmc_psp.io.formats.command_csv import write_table
from mcmc_psp.io.formats.stores import is_zarr, require_zarr, write_netcdf, write_zarr

DRAW_SUFFIXES = ".nc", ".zarr", ".csv"


def check_output(
    path: Path, inputs: Iterable[Path], force: bool, suffixes: Collection[str] | None = None
) -> None:
    """Refuse, before any work, an output that cannot or must not be written."""
    if suffixes is not None and path.suffix.lower() not in suffixes:
        raise ValueError(f"{path}: the suffix picks the format. Use one of {listing(suffixes)}.")
    if path.suffix.lower() == ".zarr":
        require_zarr()
    target = path.resolve()
    for source in map(Path.resolve, inputs):
        nested = target.is_relative_to(source) or source.is_relative_to(target)
        if nested or (target.exists() and target.samefile(source)):
            raise ValueError(f"{path}: an input is never overwritten. Choose another name.")
    if not target.parent.is_dir():
        raise ValueError(f"{path}: there is no folder {path.parent}. Create it first.")
    if target.is_dir() and not (is_zarr(target) and path.suffix.lower() == ".zarr"):
        raise ValueError(f"{path}: this is a folder of other things. Choose another name.")
    if target.exists() and not force:
        raise ValueError(f"{path}: it exists already. Pass --force to replace it.")


@contextmanager
def replacing(path: Path, force: bool) -> Iterator[Path]:
    """A temporary name beside ``path``, which is renamed to it if the block succeeds."""
    try:
        with tempfile.TemporaryDirectory(prefix=".mcmc-psp-", dir=path.parent) as folder:
            new, old = Path(folder, f"new{path.suffix}"), Path(folder, "old")
            yield new
            check_output(path, [], force)  # something may have appeared during the work
            try:
                # A rename cannot replace a folder, so the old output is first moved aside.
                if path.exists() and (path.is_dir() or new.is_dir()):
                    path.rename(old)
                new.replace(path)
            except BaseException:
                if old.exists() and not path.exists():
                    old.rename(path)
                raise
    except OSError as error:
        raise OSError(f"{path}: nothing was written ({error.strerror or error}).") from None


def write_draws(tree: xr.DataTree, group: str, path: Path, force: bool) -> None:
    """Write a result in the format of the suffix. CSV holds only ``group`` and its statistics."""
    suffix = path.suffix.lower()
    with replacing(path, force) as temporary:
        if suffix == ".csv":
            write_table(tree, group, temporary)
        else:
            (write_zarr if suffix == ".zarr" else write_netcdf)(tree, temporary)
