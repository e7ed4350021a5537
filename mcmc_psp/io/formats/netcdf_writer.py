"""Writing netCDF, in a time that is short even with thousands of variables.

xarray takes about 10 ms for each variable, and longer the more there are. So in a large group it
writes only the first of those that are alike, and h5py stores the others just as that one was.
"""

from __future__ import annotations

import io
from collections.abc import Hashable

import h5py
import numpy as np
import xarray as xr

_MANY_VARIABLES = 100

Likes = dict[str, list[str]]
"""For each variable that xarray writes as a pattern, the others that are stored like it."""


def netcdf_bytes(tree: xr.DataTree) -> bytes:
    """The content of a netCDF-4 file. The tree must have no encodings."""
    groups = {node.path: node.to_dataset(inherit=False) for node in tree.subtree}
    likes = {path: _likes(dataset) for path, dataset in groups.items()}
    patterns = {
        path: dataset.drop_vars([name for names in likes[path].values() for name in names])
        for path, dataset in groups.items()
    }
    # Copy xarray's buffer, as Python can crash at exit if a traceback still holds a view of it.
    content = bytes(xr.DataTree.from_dict(patterns).to_netcdf(engine="h5netcdf"))
    if not any(likes.values()):
        return content
    buffer = io.BytesIO(content)
    with h5py.File(buffer, "r+") as file:
        for path, dataset in groups.items():
            if likes[path]:
                _add_variables(file[path], dataset, likes[path])
    return buffer.getvalue()


def _likes(dataset: xr.Dataset) -> Likes:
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


def _add_variables(group: h5py.Group, dataset: xr.Dataset, likes: Likes) -> None:
    for first, names in likes.items():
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
            added = np.array([(own, axis) for own in references], users.dtype)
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
