"""Every type of object that holds draws, seen as named datasets."""

from __future__ import annotations

import copy
import json
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import pandas as pd
import xarray as xr

from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.options import option
from mcmc_psp.adapters.inputs.layout import Dims, Layout, SampleDims, find_layout, sample_dims_of
from mcmc_psp.adapters.inputs.unlabelled import (
    array_to_chains,
    chains_to_array,
    ensemble_to_tree,
    is_array,
    is_ensemble,
    mapping_to_dataset,
)
from mcmc_psp.adapters.names import free_name
from mcmc_psp.adapters.tables.frames import (
    SOURCE_SETTINGS,
    TABLE_SETTINGS,
    dataset_to_frame,
    frame_roles,
    frame_to_dataset,
    variable_names,
)
from mcmc_psp.adapters.tables.roles import Role, Roles, Stated

Groups = dict[str, xr.Dataset]

RECORD_GROUP = "thinning"
RECORD_NAMES = "source_chain", "source_draw", "point", "corrected"
SLICED_BY = "thinned_by"  # The attribute in which a group of a tree repeats its record's ``by``.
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
        Whether it is a DataArray, a Series or a plain array. Arithmetic keeps the name of those, so
        that the name says little about the values.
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

    @property
    def record(self) -> xr.Dataset | None:
        """The record of an earlier thinning, from a group or from coordinates; None if none."""
        if not self.is_bare:
            return self.groups.get(RECORD_GROUP)
        dataset = self.groups[BARE]
        if not (names := list(record_coords(dataset).values())):
            has_sources = {"source_chain", "source_draw"} <= {str(k).rstrip("_") for k in dataset}
            return dataset if "format_version" in dataset.attrs and has_sources else None
        record = dataset.reset_coords(names)[names]
        record.attrs = dict(dataset[names[0]].attrs)
        return record

    @property
    def settings(self) -> dict[str, Any]:
        """The settings of an earlier thinning, from the record or from a DataFrame's attrs."""
        if self.table is not None:
            keys = *TABLE_SETTINGS, *SOURCE_SETTINGS, "corrected"
            return {key: self.table.attrs[key] for key in keys if key in self.table.attrs}
        record = self.record
        return {} if record is None else dict(record.attrs)

    @property
    def slice_dims(self) -> Dims:
        """The dimensions along which a result of ``by=`` still has separate draws."""
        dims = {dim for dataset in self.groups.values() for dim in dataset.dims}
        return tuple(dim for dim in json.loads(self.settings.get("by", "[]")) if dim in dims)

    @property
    def corrected_slices(self) -> xr.DataArray | None:
        """1 for each slice that was corrected, and else 0; None if the record does not say."""
        record = self.record
        arrays = [] if record is None else record.values()
        return next((a for a in arrays if str(a.name).rstrip("_") == "corrected"), None)

    @property
    def is_joint(self) -> bool:
        """False after ``by=`` or ``per_variable=True``, where a row is no longer one draw."""
        return bool(self.settings.get("joint", 1)) and not self.slice_dims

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


@dataclass(frozen=True)
class DrawGroup:
    """The group of a container that holds the draws, and how those are numbered."""

    container: Container
    name: str
    layout: Layout

    @property
    def dataset(self) -> xr.Dataset:
        """The group's variables."""
        return self.container.groups[self.name]

    @property
    def where(self) -> str:
        """The group's name for a message."""
        return describe_group(self.name)

    @property
    def sample_stats(self) -> xr.Dataset:
        """The sampler's statistics beside a posterior; empty if there are none."""
        name = self.name.removesuffix("posterior") + "sample_stats"
        return self.container.groups.get(name, xr.Dataset())

    def with_dataset(self, dataset: xr.Dataset) -> Self:
        """The same, with other variables in the group."""
        groups = self.container.groups | {self.name: dataset}
        return replace(self, container=replace(self.container, groups=groups))


def open_group(
    data: Any, role: str, group: str, sample_dims: SampleDims, stated: Stated | None = None
) -> DrawGroup:
    """The draws in the named group of any supported object. See `open_container`."""
    container = open_container(data, role, sample_dims, stated)
    name = container.resolve(group)
    dims = None if is_array(data) else sample_dims  # An array's axes have been renamed.
    dataset = container.groups[name]
    layout = find_layout(dataset, dims, describe_group(name), _axes_remedy(dataset))
    return DrawGroup(container, name, layout)


def _axes_remedy(dataset: xr.Dataset) -> str:
    """Advice on ``sample_dims`` in the dataset's own names; empty if those give no clue."""
    if usual := sample_dims_of(dataset):
        return f"Leave out {option('sample_dims')}, and the draws are those along {usual}."
    # These are the names that the axes get in HDF5 that has none of its own.
    if not dataset.dims or not all(str(dim).startswith("phony_dim") for dim in dataset.dims):
        return ""
    largest = max(dataset.data_vars.values(), key=lambda array: array.size)
    axes = sorted(largest.dims[: 2 if largest.ndim > 2 else 1], key=dataset.sizes.__getitem__)
    return (
        f"{largest.name!r} has the axes {dict(largest.sizes)}. Name the one or two that hold the "
        f"draws, chains first, as in {option('sample_dims', tuple(axes))}."
    )


def describe_group(key: str) -> str:
    """A group's name for a message."""
    return "the data" if key == BARE else repr(key)


def open_container(
    data: Any, role: str = "data", sample_dims: SampleDims = None, stated: Stated | None = None
) -> Container:
    """Look inside any supported object, without copying or changing it.

    ``role`` is the argument's name, for messages. Only a dict or a plain array needs
    ``sample_dims``, and only a DataFrame can have ``stated`` roles.
    """
    stated = stated or Stated()
    if isinstance(data, pd.DataFrame):
        return _open_table(data, stated)
    stated.refuse(f"{role}, of type {type(data).__name__},")
    if not isinstance(data, Mapping) and is_ensemble(data):
        data = ensemble_to_tree(data)
    if isinstance(data, xr.DataTree):
        return _open_tree(data)
    if isinstance(data, xr.Dataset):
        return Container({BARE: data}, _with_record)
    if isinstance(data, xr.DataArray):
        return _open_data_array(data)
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
            {BARE: mapping_to_dataset(data, sample_dims, role)},
            lambda groups, _: {key: groups[BARE].variables[key].values for key in groups[BARE]},
            is_mapping=True,
        )
    if is_array(data):
        chains = array_to_chains(data, sample_dims, role)
        return Container(
            {BARE: xr.Dataset({UNNAMED: (("chain", "draw", f"{UNNAMED}_dim_0"), chains)})},
            lambda groups, _: chains_to_array(groups[BARE][UNNAMED].values, data, sample_dims),
            is_lone_array=True,
        )
    raise TypeError(
        f"{role} is of type {type(data).__name__}, not an InferenceData, DataTree, Dataset, "
        "DataArray, DataFrame, Series, array, dict of arrays or emcee sampler. Open files with "
        "read_draws."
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


def _open_data_array(array: xr.DataArray) -> Container:
    key, taken = UNNAMED if array.name is None else array.name, [*array.coords, *array.dims]
    if key in taken:
        key = free_name(str(key), taken)

    def rebuild(groups: Groups, record: xr.Dataset) -> xr.DataArray:
        dim = record.attrs.get("variable_dim", "variable")
        if not record.attrs["joint"] and dim in record.dims:
            record = record.sel({dim: str(key)}, drop=True)
        return _with_record(groups, record)[key].rename(array.name)

    return Container({BARE: array.to_dataset(name=key)}, rebuild, is_lone_array=True)


def _open_table(frame: pd.DataFrame, stated: Stated) -> Container:
    roles = frame_roles(frame, stated)

    def rebuild(groups: Groups, record: xr.Dataset) -> pd.DataFrame:
        return dataset_to_frame(groups[BARE], frame, roles, record.attrs)

    return Container({BARE: frame_to_dataset(frame, roles)}, rebuild, table=frame, roles=roles)


def _open_series(series: pd.Series) -> Container:
    # The only column is the parameter, even if it is named like a label or a statistic.
    labels = "chain", "draw", *series.index.names
    key = series.name if isinstance(series.name, str) and series.name not in labels else UNNAMED
    table = _open_table(series.to_frame(key), Stated(remembered={key: Role.PARAMETER}))

    def rebuild(groups: Groups, record: xr.Dataset) -> Any:
        return table.rebuild(groups, record)[key].rename(series.name)

    return replace(table, rebuild=rebuild, is_lone_array=True)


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
