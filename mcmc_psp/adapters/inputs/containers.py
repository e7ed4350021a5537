"""Every type of object that holds draws, seen as named datasets."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr

from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.options import option
from mcmc_psp.adapters.inputs.ensembles import ensemble_to_tree, is_ensemble
from mcmc_psp.adapters.inputs.layout import SampleDims
from mcmc_psp.adapters.inputs.mappings import mapping_to_dataset
from mcmc_psp.adapters.names import free_name
from mcmc_psp.adapters.tables.frames import (
    dataset_to_frame,
    frame_roles,
    frame_to_dataset,
    variable_names,
)
from mcmc_psp.adapters.tables.roles import Role, Roles, Stated

Groups = dict[str, xr.Dataset]

RECORD_GROUP = "thinning"
RECORD_NAMES = "source_chain", "source_draw", "point"
BARE = "/"
UNNAMED = "x"


@dataclass(frozen=True)
class Container:
    """A user's object as groups. An object without groups has the single group ``BARE``.

    Attributes
    ----------
    groups
        The datasets, by name.
    rebuild
        Makes an object of the same type from new groups and the record of their thinning.
    table
        The object, if it is a DataFrame; or a Series as one.
    roles
        What that table's columns are.
    is_lone_array
        Whether it is a DataArray or a Series. Arithmetic keeps the name of those, so that the name
        says little about the values.
    is_mapping
        Whether it is a dict, which has no labels and cannot carry a record.
    """

    groups: Groups
    rebuild: Callable[[Groups, xr.Dataset], Any]
    table: pd.DataFrame | None = None
    roles: Roles | None = None
    is_lone_array: bool = False
    is_mapping: bool = False

    @property
    def is_bare(self) -> bool:
        """Whether the object has no groups of its own."""
        return list(self.groups) == [BARE]

    @property
    def statistics(self) -> set[Hashable]:
        """The variables that hold a table's sampler statistics."""
        if self.table is None or self.roles is None:
            return set()
        names = variable_names(self.table, self.roles)
        return {names[name] for name in self.roles.having(Role.STATISTIC) if name in names}

    def resolve(self, group: str) -> str:
        """The key of the group that a user named."""
        if self.is_bare:
            return BARE
        if (key := str(group).strip("/")) not in self.groups:
            known = listing([name for name in self.groups if name != BARE], most=20)
            raise ValueError(
                f"There is no group {group!r}. Pass {option('group')} one of: {known}."
            )
        return key


def describe_group(key: str) -> str:
    """A group's name for a message."""
    return "the data" if key == BARE else repr(key)


def open_container(
    data: Any, name: str = "data", sample_dims: SampleDims = None, stated: Stated | None = None
) -> Container:
    """Look inside any supported object, without copying or changing it.

    ``name`` is the argument's name, for messages. Only a dict needs ``sample_dims``, and only a
    DataFrame can have ``stated`` roles.
    """
    stated = stated or Stated()
    if isinstance(data, pd.DataFrame):
        roles = frame_roles(data, stated)
        return Container(
            {BARE: frame_to_dataset(data, roles)},
            lambda groups, record: dataset_to_frame(groups[BARE], data, roles, record.attrs),
            table=data,
            roles=roles,
        )
    stated.refuse(f"{name}, of type {type(data).__name__},")
    if not isinstance(data, Mapping) and is_ensemble(data):
        data = ensemble_to_tree(data)
    if isinstance(data, xr.DataTree):
        return _open_tree(data)
    if isinstance(data, xr.Dataset):
        return Container({BARE: data}, _with_record)
    if isinstance(data, xr.DataArray):
        return _open_array(data)
    if isinstance(data, pd.Series):
        return _open_series(data)
    # ArviZ 1 warns at any mention of InferenceData, so that type is recognised by its methods.
    if callable(getattr(type(data), "groups", None)) and hasattr(data, "attrs"):
        return Container(
            {group: data[group] for group in data.groups()},
            lambda groups, record: type(data)(
                attrs=copy.deepcopy(data.attrs), **(groups | {RECORD_GROUP: record})
            ),
        )
    if isinstance(data, Mapping):
        return Container(
            {BARE: mapping_to_dataset(data, sample_dims, name)},
            lambda groups, _: {key: groups[BARE].variables[key].values for key in groups[BARE]},
            is_mapping=True,
        )
    raise TypeError(
        f"{name} is of type {type(data).__name__}, not an InferenceData, DataTree, Dataset, "
        "DataArray, DataFrame, Series, dict of arrays or emcee sampler. Put a plain array in "
        "a dict, such as {'x': array}, or thin it with select_draws. Open files with read_draws."
    )


def record_coords(dataset: xr.Dataset) -> dict[str, Hashable]:
    """The coordinates that hold a bare result's record, by their usual names.

    They are known by their attributes, because the user may have names like ours. In that case
    ours end in underscores.
    """
    return {
        usual: name
        for name, coord in dataset.coords.items()
        if (usual := str(name).rstrip("_")) in RECORD_NAMES and "format_version" in coord.attrs
    }


def _with_record(groups: Groups, record: xr.Dataset) -> xr.Dataset:
    """A dataset with the record as coordinates, each of which carries the settings."""
    dataset = groups[BARE]
    taken = [*dataset.variables, *dataset.dims]
    dataset = dataset.assign_coords(
        {free_name(str(k), taken): array.assign_attrs(record.attrs) for k, array in record.items()}
    )
    if not record.attrs["joint"]:
        dataset.attrs["joint"] = 0
    return dataset


def _open_array(array: xr.DataArray) -> Container:
    key, taken = UNNAMED if array.name is None else array.name, [*array.coords, *array.dims]
    if key in taken:
        key = free_name(str(key), taken)

    def rebuild(groups: Groups, record: xr.Dataset) -> xr.DataArray:
        dim = record.attrs.get("variable_dim", "variable")
        if not record.attrs["joint"] and dim in record.dims:
            record = record.sel({dim: str(key)}, drop=True)
        return _with_record(groups, record)[key].rename(array.name)

    return Container({BARE: array.to_dataset(name=key)}, rebuild, is_lone_array=True)


def _open_series(series: pd.Series) -> Container:
    # The only column is the parameter, even if it is named like a label or a statistic.
    named = isinstance(series.name, str) and series.name not in (
        "chain",
        "draw",
        *series.index.names,
    )
    frame = series.to_frame(key := series.name if named else UNNAMED)
    roles = frame_roles(frame, Stated(remembered={str(key): Role.PARAMETER}))

    def rebuild(groups: Groups, record: xr.Dataset) -> pd.Series:
        result = dataset_to_frame(groups[BARE], frame, roles, record.attrs)
        return result[key].rename(series.name)

    groups = {BARE: frame_to_dataset(frame, roles)}
    return Container(groups, rebuild, table=frame, roles=roles, is_lone_array=True)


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
        used = {dim for name in dataset.data_vars for dim in dataset.variables[name].dims}
        own = node.to_dataset(inherit=False).coords if dataset.data_vars else ()
        unused = [name for name in dataset.indexes if name not in used and name not in own]
        groups[BARE if node is tree else node.relative_to(tree)] = dataset.drop_vars(unused)
    return Container(groups, rebuild)
