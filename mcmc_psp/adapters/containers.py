"""InferenceData, DataTree, Dataset, DataArray and DataFrame, seen as named datasets."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr

from mcmc_psp._utils.checks import listing
from mcmc_psp.adapters.tables import dataset_to_frame, frame_to_dataset

Groups = dict[str, xr.Dataset]

RECORD_GROUP = "thinning"
BARE = "/"
_UNNAMED = "x"


@dataclass(frozen=True)
class Container:
    """A user's object as groups. ``rebuild(groups, record)`` makes one of the same type.

    An object without groups has the single group ``BARE``.
    """

    groups: Groups
    rebuild: Callable[[Groups, xr.Dataset], Any]
    table: pd.DataFrame | None = None

    @property
    def is_bare(self) -> bool:
        """Whether the object has no groups of its own."""
        return list(self.groups) == [BARE]

    def resolve(self, group: str) -> str:
        """The key of the group that a user named."""
        if self.is_bare:
            return BARE
        if (key := str(group).strip("/")) not in self.groups:
            known = listing([name for name in self.groups if name != BARE], most=20)
            raise ValueError(f"There is no group {group!r}. Pass group= one of: {known}.")
        return key


def describe_group(key: str) -> str:
    """A group's name for a message."""
    return "the data" if key == BARE else repr(key)


def open_container(data: Any, name: str = "data") -> Container:
    """Look inside any supported object, without copying or changing it."""
    if isinstance(data, xr.DataTree):
        return _open_tree(data)
    if isinstance(data, xr.Dataset):
        return Container({BARE: data}, _with_record)
    if isinstance(data, xr.DataArray):
        return _open_array(data)
    if isinstance(data, pd.DataFrame):
        return Container(
            {BARE: frame_to_dataset(data)},
            lambda groups, record: dataset_to_frame(groups[BARE], data, record.attrs),
            table=data,
        )
    # ArviZ 1 warns at any mention of InferenceData, so that type is recognised by its methods.
    if callable(getattr(type(data), "groups", None)) and hasattr(data, "attrs"):
        return Container(
            {group: data[group] for group in data.groups()},
            lambda groups, record: type(data)(
                attrs=copy.deepcopy(data.attrs), **(groups | {RECORD_GROUP: record})
            ),
        )
    raise TypeError(
        f"{name} is of type {type(data).__name__}, not an InferenceData, DataTree, Dataset, "
        "DataArray or DataFrame. Convert it (a Series with .to_frame()); for a plain array use "
        "select_draws, and for files read_draws."
    )


def _with_record(groups: Groups, record: xr.Dataset) -> xr.Dataset:
    """A dataset with the record as coordinates, each of which carries the settings."""
    coords = {name: array.assign_attrs(record.attrs) for name, array in record.items()}
    dataset = groups[BARE].assign_coords(coords)
    if not record.attrs["joint"]:
        dataset.attrs["joint"] = 0
    return dataset


def _open_array(array: xr.DataArray) -> Container:
    key = _UNNAMED if array.name is None else array.name

    def rebuild(groups: Groups, record: xr.Dataset) -> xr.DataArray:
        if "variable" in record.dims:
            record = record.sel(variable=str(key), drop=True)
        return _with_record(groups, record)[key].rename(array.name)

    return Container({BARE: array.to_dataset(name=key)}, rebuild)


def _open_tree(tree: xr.DataTree) -> Container:
    if tree.is_leaf and tree.data_vars:  # one group, such as idata.posterior in ArviZ 1
        return Container(
            {BARE: tree.to_dataset()},
            lambda groups, record: xr.DataTree(_with_record(groups, record), name=tree.name),
        )

    def rebuild(groups: Groups, record: xr.Dataset) -> xr.DataTree:
        return xr.DataTree.from_dict(groups | {RECORD_GROUP: record}, name=tree.name)

    groups = {}
    for node in tree.subtree:
        dataset = node.to_dataset()
        # A group keeps only the inherited labels that it uses, and as its own. Left at the root,
        # draw labels would force the prior to have as many draws as the thinned posterior.
        used = {dim for variable in dataset.values() for dim in variable.dims}
        own = node.to_dataset(inherit=False).coords if dataset.data_vars else ()
        unused = [name for name in dataset.indexes if name not in used and name not in own]
        groups[BARE if node is tree else node.relative_to(tree)] = dataset.drop_vars(unused)
    return Container(groups, rebuild)
