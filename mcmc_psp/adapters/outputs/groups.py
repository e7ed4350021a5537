"""Applying one choice of draws to every group that holds the same draws.

The *main* group is the one that the draws were chosen from, and its *followers* are the others.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import xarray as xr

from mcmc_psp._utils.array_types import Integers
from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.options import option
from mcmc_psp._utils.warning_classes import InputWarning, warn
from mcmc_psp.adapters.inputs.alignment import align_slices, layout_like
from mcmc_psp.adapters.inputs.containers import (
    BARE,
    RECORD_GROUP,
    SLICED_BY,
    Container,
    DrawGroup,
    Groups,
    describe_group,
)
from mcmc_psp.adapters.inputs.layout import Layout
from mcmc_psp.adapters.inputs.reading import inner_dims
from mcmc_psp.adapters.names import free_name
from mcmc_psp.adapters.outputs.record import (
    VARIABLE,
    PreviousResult,
    write_record,
    write_selection_record,
)
from mcmc_psp.adapters.outputs.source_labels import select_rows
from mcmc_psp.adapters.outputs.take import (
    Grid,
    onto_grid,
    per_draw_names,
    rebuild_dataset,
    take,
    taken_bytes,
)

_LARGE_BYTES = 2**26


def family(group: str) -> tuple[str, str]:
    """A group's parent, and the run that made it. Only groups of one run can share their draws.

    The prior and the warm-up may well have the posterior's labels, but they are other draws.
    """
    parent, _, name = group.rpartition("/")
    if name.startswith("warmup_"):
        return parent, "warmup"
    if name.startswith("prior") or (name.endswith("_prior") and name != "log_prior"):
        return parent, "prior"
    if name == RECORD_GROUP or name.endswith(("observed_data", "constant_data")):
        return parent, "data"
    return parent, "posterior"


def _is_relative(group: str, main: str) -> bool:
    """Whether a group, or one that it lies under, is of the main group's family."""
    if group == BARE:
        return family(main)[0] == ""
    while group and family(group) != family(main):
        group = family(group)[0]
    return bool(group)


def _is_per_stage(dataset: xr.Dataset) -> bool:
    """Whether these are the statistics of PyMC's SMC, whose ``draw`` counts stages of tempering."""
    return {"beta", "log_marginal_likelihood"} <= set(dataset.data_vars)


def _sort_groups(main: DrawGroup) -> tuple[dict[str, Layout], Groups]:
    """The other groups that hold the main group's draws, and copies of those that pass through."""
    followers, passing, strays = {}, {}, []
    for name, dataset in main.container.groups.items():
        if name == RECORD_GROUP and "format_version" not in dataset.attrs:
            raise ValueError(
                f"The group {name!r} is not a record of thin_psp, whose own would replace it. "
                "Rename that group."
            )
        if name in (main.name, RECORD_GROUP):
            continue
        per_draw = _is_relative(name, main.name) and not _is_per_stage(dataset)
        own = layout_like(dataset, main.layout, name) if per_draw else None
        if own is not None and own.matches(main.layout):
            followers[name] = own
            continue
        passing[name] = dataset.copy(deep=True)
        if own is not None:
            strays.append(repr(name))
    if strays:
        warn(
            InputWarning,
            f"Not thinned, because the chain and draw labels differ from those of {main.name!r}: "
            f"{listing(strays)}. Compute such a group from the result if the draws must match.",
        )
    return followers, passing


def _take_main(dataset: xr.Dataset, layout: Layout, rows: xr.DataArray, grid: Grid) -> xr.Dataset:
    """The chosen draws of the main group. A variable is repeated for slices it lacks."""
    each_its_own = VARIABLE in rows.dims
    reduced = {}
    for name in per_draw_names(dataset, layout):
        if each_its_own and name in dataset.coords:
            continue
        if each_its_own and str(name) not in rows[VARIABLE]:
            raise ValueError(
                f"{name!r} has no draws of its own in a result of "
                f"{option('per_variable', True)}, which holds "
                f"{listing(rows[VARIABLE].values)}. Drop it, or thin the variables jointly."
            )
        own_rows = (rows.sel({VARIABLE: str(name)}) if each_its_own else rows).variable
        variable = dataset.variables[name]
        reduced[name] = take(variable, layout, own_rows, grid)
        if (size := taken_bytes(variable, layout, own_rows)) > max(_LARGE_BYTES, variable.nbytes):
            warn(
                InputWarning,
                f"{name!r} is repeated for each slice, and grows to {size / 1e9:.2f} GB.",
            )
    return _with_slice_labels(rebuild_dataset(dataset, layout, grid, reduced), rows)


def _take_followers(
    container: Container, followers: Mapping[str, Layout], rows: xr.DataArray, grid: Grid
) -> Groups:
    """The same draws of other groups.

    With ``by=``, one number for each draw, such as ``lp``, is repeated for each slice. An array
    that lacks the slices' dimensions would grow too large that way, and is left out.
    """
    by = set(rows.dims[:-1])
    groups, left_out = {}, []
    for group, layout in followers.items():
        dataset = container.groups[group]
        own_rows = align_slices(rows, dataset, f"The choice of draws for {group!r}")
        reduced: dict[Hashable, xr.Variable] = {}
        for name in per_draw_names(dataset, layout):
            variable = dataset.variables[name]
            inner = set(inner_dims(variable, layout.dims))
            if by <= inner or inner <= by:
                reduced[name] = take(variable, layout, own_rows.variable, grid)
            else:
                left_out.append(f"{group}/{name}")
        result = rebuild_dataset(dataset, layout, grid, reduced)
        if result.data_vars:
            groups[group] = _with_slice_labels(result, own_rows)
    if left_out:
        warn(
            InputWarning,
            f"Left out, because each slice has its own draws and these lack {listing(by)}: "
            f"{listing(left_out)}. Take them for one slice with thin_like(data, result.sel(...)).",
        )
    return groups


def _with_slice_labels(dataset: xr.Dataset, rows: xr.DataArray) -> xr.Dataset:
    unlabelled = [dim for dim in rows.indexes if dim in dataset.dims and dim not in dataset.coords]
    return dataset.assign_coords({dim: rows[dim].variable for dim in unlabelled})


def _leave_out(names: Iterable[Hashable], reason: str) -> None:
    if names := list(names):
        warn(InputWarning, f"Left out, because {reason}: {listing(map(repr, names))}.")


def _rebuild(main: DrawGroup, groups: Groups, record: xr.Dataset) -> Any:
    """The user's type of object. A group that is not joint says so, as it may leave its record."""
    container = main.container
    if not container.is_bare:
        marks = {"joint": 0} if not record.attrs["joint"] else {}
        if record.attrs.get("by", "[]") != "[]":
            marks[SLICED_BY] = record.attrs["by"]
        groups[main.name].attrs |= marks
    return container.rebuild({g: groups[g] for g in container.groups if g in groups}, record)


def take_everywhere(
    main: DrawGroup, rows: xr.DataArray, grid: Grid, settings: Mapping[str, Any]
) -> Any:
    """The user's type of object, holding the chosen draws of every group that can follow them."""
    followers, groups = _sort_groups(main)
    groups[main.name] = taken = _take_main(main.dataset, main.layout, rows, grid)
    if VARIABLE in rows.dims:
        _leave_out(followers, "they need joint draws, and each variable has its own")
        dim = free_name("variable", [*taken.dims, *taken.variables])
        if dim != settings.get("variable_dim", "variable"):
            settings = {**settings, "variable_dim": dim}
    else:
        groups |= _take_followers(main.container, followers, rows, grid)
    return _rebuild(main, groups, write_record(main.layout, rows, grid, settings))


def select_everywhere(main: DrawGroup, rows: Integers, settings: Mapping[str, Any]) -> Any:
    """`take_everywhere` for ``labels="source"``: every group keeps its own labels."""
    followers, groups = _sort_groups(main)
    for name, layout in (followers | {main.name: main.layout}).items():
        groups[name] = select_rows(main.container.groups[name], layout, rows)
    record = write_selection_record(groups[main.name], main.layout, rows, settings)
    return _rebuild(main, groups, record)


def replace_with_points(
    main: DrawGroup, points: Mapping[Hashable, xr.Variable], grid: Grid, settings: Mapping[str, Any]
) -> Any:
    """The user's type of object, holding free points in place of the main group's draws."""
    followers, groups = _sort_groups(main)
    dataset = main.dataset
    reduced = {name: onto_grid(points[name], grid, dataset.variables[name]) for name in points}
    groups[main.name] = rebuild_dataset(dataset, main.layout, grid, reduced)
    lost = [name for name in dataset.data_vars if name not in groups[main.name]]
    _leave_out([*lost, *followers], "free points are not draws, and have no values there")
    return _rebuild(main, groups, write_record(main.layout, None, grid, settings))


def find_drawn_group(container: Container, previous: PreviousResult) -> DrawGroup:
    """The group from which to take a previous result's draws: its own, or else a relative."""
    own = BARE if container.is_bare else previous.settings.get("group", "posterior")
    relatives = [name for name in container.groups if _is_relative(name, own)]
    for name in [own] if own in container.groups else relatives:
        if (layout := layout_like(container.groups[name], previous.layout, name)) is not None:
            return DrawGroup(container, name, layout)
    raise ValueError(
        f"other has no draws along {previous.layout.dims} that go with {describe_group(own)}. Pass "
        "an object with the chain and draw labels of the data that were thinned."
    )
