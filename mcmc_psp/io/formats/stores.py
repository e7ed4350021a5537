"""ArviZ's netCDF files and Zarr stores."""

from __future__ import annotations

import importlib.util
import json
import re
import warnings
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.warning_classes import InputWarning, warn
from mcmc_psp.adapters.inputs.containers import BARE, RECORD_GROUP, Groups, open_container
from mcmc_psp.adapters.inputs.reading import PIECE_BYTES
from mcmc_psp.adapters.inputs.stored_record import stored_record
from mcmc_psp.io.formats.netcdf_writer import netcdf_bytes
from mcmc_psp.io.source import Contents, Source

HDF5 = b"\x89HDF"


def is_zarr(path: Path) -> bool:
    """Whether a folder is a Zarr store, of either version."""
    return any((path / marker).is_file() for marker in ("zarr.json", ".zgroup"))


def require_zarr() -> None:
    """Say how to get Zarr, where it is missing."""
    if importlib.util.find_spec("zarr") is None:
        raise ValueError("Zarr is not installed. Run: pip install zarr")


def read_zarr(source: Source) -> Contents:
    """A folder that `is_zarr`."""
    require_zarr()
    source.stated.refuse("a Zarr store")
    return Contents(_read_store(source.path, "zarr"), "Zarr")


def is_netcdf(source: Source) -> bool:
    """Whether the file is classic netCDF, or HDF5, on which netCDF-4 is built."""
    return source.start.startswith((HDF5, b"CDF\x01", b"CDF\x02"))


def read_netcdf(source: Source) -> Contents:
    """ArviZ's groups. In HDF5 that names no dimensions, they get names by their lengths."""
    source.stated.refuse("netCDF")
    if not source.start.startswith(HDF5):
        return Contents(_read_store(source.path, "scipy"), "netCDF")
    with h5py.File(source.path, "r") as file:
        if any("pandas_type" in getattr(member, "attrs", ()) for member in file.values()):
            raise ValueError(
                "this is HDF5 from pandas, which can hold pickles. If you trust it, convert it: "
                "pd.read_hdf(path).to_csv('draws.csv')."
            )
    groups = _read_store(source.path, "h5netcdf")
    for dataset in groups.values():
        _warn_of_blocks(source.path, dataset)
    return Contents(groups, "netCDF")


def _warn_of_blocks(path: Path, dataset: xr.Dataset) -> None:
    """Matrices that differ only by a number in their names may be pieces of one chain."""
    if not all(str(dim).startswith("phony_dim") for dim in dataset.dims):
        return
    stems: dict[str, list[str]] = {}
    for name in dataset.data_vars:
        if dataset.variables[name].ndim > 1:
            stems.setdefault(re.sub(r"\d+", "0", str(name)), []).append(str(name))
    if len(alike := max(stems.values(), key=len, default=[])) > 1:
        warn(
            InputWarning,
            f"{path}: each of {listing(alike, most=4)} is taken for a variable of its own. If they "
            "are pieces of one chain, or several chains, join them and save the array as .npy.",
        )


def _read_store(path: Path, engine: str) -> Groups:
    """Every group, lazily if they are large. A file without groups is taken for a posterior."""
    options: dict[str, Any] = (
        {"consolidated": False} if engine == "zarr" else {"phony_dims": "access"}
    )
    try:
        if engine == "scipy":
            tree = xr.DataTree(xr.load_dataset(path, engine=engine))
        else:
            tree = xr.open_datatree(path, engine=engine, chunks=None, **options)
        # Close a small file: while open it cannot be replaced on Windows, and elsewhere later reads
        # would not see its replacement.
        if tree.nbytes <= PIECE_BYTES:
            tree.load().close()
    except (OSError, KeyError, ValueError) as error:
        raise ValueError(f"it is damaged, or ArviZ did not write it ({error}).") from None
    container = open_container(tree)
    if not container.is_bare:
        return container.groups
    if (record := stored_record(container)) is None:
        return {"posterior": container.groups[BARE]}
    return {"posterior": container.groups[BARE].drop_vars(list(record)), RECORD_GROUP: record}


def _plain(value: Any) -> Any:
    """An attribute as both formats take it."""
    if isinstance(value, bool | np.bool_):
        return int(value)
    if isinstance(value, list | tuple) and len({type(item) for item in value}) == 1:
        is_flat = isinstance(value[0], str | int | float) and not isinstance(value[0], bool)
        return value if is_flat else json.dumps(value, default=str)
    if isinstance(value, str | int | float | np.generic | np.ndarray):
        return value
    return json.dumps(value, default=str)


def _portable(tree: xr.DataTree) -> xr.DataTree:
    """A copy without the chunking and compression of whichever format it came from."""
    groups = {}
    for node in tree.subtree:
        dataset = node.to_dataset(inherit=False).drop_encoding()
        holders: list[Any] = [dataset, *dataset.variables.values()]
        for holder in holders:
            holder.attrs = {key: _plain(value) for key, value in holder.attrs.items()}
        groups[node.path] = dataset
    return xr.DataTree.from_dict(groups)


def write_netcdf(tree: xr.DataTree, path: Path) -> None:
    """Build the file in memory: HDF5 does not recover from a disk that fills under it."""
    path.write_bytes(netcdf_bytes(_portable(tree)))


def write_zarr(tree: xr.DataTree, path: Path) -> None:
    """Write a new store."""
    with warnings.catch_warnings():  # Zarr warns that text and consolidated metadata are not final.
        warnings.filterwarnings("ignore", ".*(specification|Zarr V3)")
        _portable(tree).to_zarr(path, mode="w")
