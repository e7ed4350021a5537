"""Reading and writing ArviZ's netCDF files and Zarr stores."""

from __future__ import annotations

import importlib.util
import io
import json
import re
import warnings
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from mcmc_psp._utils.checks import listing
from mcmc_psp.adapters.inputs.containers import BARE, RECORD_GROUP, Groups, open_container
from mcmc_psp.adapters.inputs.reading import PIECE_BYTES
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
        _warn_of_blocks(source, dataset)
    return Contents(groups, "netCDF")


def _warn_of_blocks(source: Source, dataset: xr.Dataset) -> None:
    """Matrices that differ only by a number in their names may be pieces of one chain."""
    if not all(str(dim).startswith("phony_dim") for dim in dataset.dims):
        return
    stems: dict[str, list[str]] = {}
    for name in dataset.data_vars:
        if dataset.variables[name].ndim > 1:
            stems.setdefault(re.sub(r"\d+", "0", str(name)), []).append(str(name))
    if len(alike := max(stems.values(), key=len, default=[])) > 1:
        source.warning(
            f"each of {listing(alike, most=4)} is taken for a variable of its own. If they are "
            "pieces of one chain, or several chains, join them and save the array as .npy."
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
    if (record := container.record) is None:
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


_MANY_VARIABLES = 100  # A group with fewer is written by xarray alone.

_Patterns = dict[str, list[str]]
"""For each variable that xarray writes as a pattern, the others that are stored like it."""


def netcdf_bytes(tree: xr.DataTree) -> bytes:
    """The content of a netCDF-4 file. The tree must have no encodings.

    xarray takes about 10 ms for each variable, and longer the more there are. So in a large group
    it writes only the first of those that are alike, and h5py stores the others in the same way.
    """
    groups = {node.path: node.to_dataset(inherit=False) for node in tree.subtree}
    patterns = {path: _group_by_pattern(dataset) for path, dataset in groups.items()}
    for_xarray = {
        path: dataset.drop_vars([name for names in patterns[path].values() for name in names])
        for path, dataset in groups.items()
    }
    # Copy xarray's buffer, as Python can crash at exit if a traceback still holds a view of it.
    content = bytes(xr.DataTree.from_dict(for_xarray).to_netcdf(engine="h5netcdf"))
    if not any(patterns.values()):
        return content
    buffer = io.BytesIO(content)
    with h5py.File(buffer, "r+") as file:
        for path, dataset in groups.items():
            if patterns[path]:
                _add_variables(file[path], dataset, patterns[path])
    return buffer.getvalue()


def _group_by_pattern(dataset: xr.Dataset) -> _Patterns:
    if len(dataset.data_vars) < _MANY_VARIABLES:
        return {}
    kinds: dict[Hashable, list[str]] = {}
    for name in dataset.data_vars:
        variable = dataset.variables[name]
        is_plain = isinstance(name, str) and name.isprintable() and name not in dataset.dims
        has_text_attrs = all(isinstance(value, str) for value in variable.attrs.values())
        if is_plain and has_text_attrs and variable.ndim and variable.dtype.kind in "biuf":
            kind = variable.dims, variable.dtype, tuple(variable.attrs.items())
            kinds.setdefault(kind, []).append(str(name))
    return {first: others for first, *others in kinds.values() if others}


def _add_variables(group: h5py.Group, dataset: xr.Dataset, patterns: _Patterns) -> None:
    for first, names in patterns.items():
        pattern = group[first]
        attrs = [
            (key, value, pattern.attrs.get_id(key).dtype) for key, value in pattern.attrs.items()
        ]
        options = {"dtype": pattern.dtype, "fillvalue": pattern.fillvalue, "track_order": True}
        references = []
        for name in names:
            stored = group.create_dataset(name, data=dataset.variables[name].values, **options)
            for key, value, dtype in attrs:
                stored.attrs.create(key, value, dtype=dtype)
            references.append(stored.ref)
        # Each dimension lists the variables that use it. Attaching them one by one would rewrite
        # that list every time.
        for axis, (reference,) in enumerate(pattern.attrs["DIMENSION_LIST"]):
            scale = group.file[reference]
            users = scale.attrs["REFERENCE_LIST"]
            added = np.array([(variable, axis) for variable in references], users.dtype)
            scale.attrs["REFERENCE_LIST"] = np.array([*users, *added], users.dtype)
    _restore_order(group, [str(name) for name in dataset.data_vars])


def _restore_order(group: h5py.Group, names: list[str]) -> None:
    """A file lists its variables in the order in which they were linked."""
    stored = set(group)
    names = [name for name in names if name in stored]
    wanted = set(names)
    if [name for name in group if name in wanted] != names:
        for name in names:
            group.move(name, "\x01")
            group.move("\x01", name)
