"""Groups of draws: made from arrays, and joined across files."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np
import xarray as xr

from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.warning_classes import InputWarning, warn
from mcmc_psp.adapters.inputs.containers import Groups
from mcmc_psp.adapters.names import free_name
from mcmc_psp.io.limits import require_room

_STAN_STATISTICS = {
    "accept_stat__": "acceptance_rate",
    "divergent__": "diverging",
    "n_leapfrog__": "n_steps",
    "stepsize__": "step_size",
    "treedepth__": "tree_depth",
}


def statistic_names(columns: Iterable[str]) -> dict[str, str]:
    """ArviZ's name for each statistic. Where two would share one, Stan's column has it."""
    names: dict[str, str] = {}
    taken: set[str] = set()
    columns = list(columns)
    for column in sorted(columns, key=lambda column: not column.endswith("__")):
        usual = _STAN_STATISTICS.get(column, column.removesuffix("__") or column)
        names[column] = free_name(usual, taken)
        taken.add(names[column])
    return {column: names[column] for column in columns}


def to_group(
    arrays: Mapping[str, np.ndarray],
    labels: Mapping[Hashable, Sequence | np.ndarray] | None = None,
    announce: bool = True,
) -> xr.Dataset:
    """(chain, draw, ...) arrays, with ArviZ's dimension names; labels count from 0 unless given.

    A variable is renamed if it has the name of a dimension, or one that no file could store.
    """
    dims = {
        name: ("chain", "draw", *(f"{name}_dim_{k}" for k in range(array.ndim - 2)))
        for name, array in arrays.items()
    }
    reserved = {dim for axes in dims.values() for dim in axes}
    taken, variables = reserved | set(arrays), {}
    for name, array in arrays.items():
        key = name
        if name in reserved or name in (".", ".."):
            taken.add(key := free_name(name, taken))
        if announce and key != name:
            warn(
                InputWarning,
                f"The variable {name!r} is now {key!r}, since a dimension has that name.",
            )
        is_flag = name == "diverging" and array.dtype.kind in "iuf" and np.isin(array, [0, 1]).all()
        variables[key] = dims[name], array.astype(bool) if is_flag else array
    dataset = xr.Dataset(variables)
    given = labels or {}
    return dataset.assign_coords({d: given.get(d, np.arange(n)) for d, n in dataset.sizes.items()})


def stack_padded(arrays: list[np.ndarray], length: int) -> np.ndarray:
    """Join (chain, draw, ...) arrays along chains, padding short ones. The list is emptied."""
    if len(arrays) == 1 and arrays[0].shape[1] == length:
        return arrays.pop()
    is_text = any(array.dtype.kind not in "biufc" for array in arrays)
    dtype = np.dtype(object) if is_text else np.result_type(*arrays)
    if dtype.kind in "biu" and any(array.shape[1] < length for array in arrays):
        dtype = np.dtype(float)
    padding = "" if is_text else complex(np.nan, np.nan) if dtype.kind == "c" else np.nan
    require_room(sum(map(len, arrays)) * length * math.prod(arrays[0].shape[2:]), dtype.itemsize)
    stacked = np.empty((sum(map(len, arrays)), length, *arrays[0].shape[2:]), dtype)
    start = 0
    while arrays:  # Each array is freed once it is copied.
        array = arrays.pop(0)
        rows = stacked[start : start + len(array)]
        rows[:, : array.shape[1]] = array
        if array.shape[1] < length:
            rows[:, array.shape[1] :] = padding
        start += len(array)
    return stacked


def shared_draw_labels(labels: Sequence[np.ndarray]) -> np.ndarray:
    """The longest chain's labels, if the others begin alike; or else positions."""
    longest = max(labels, key=len)
    alike = all(np.array_equal(chain, longest[: len(chain)]) for chain in labels)
    return longest if alike and len(np.unique(longest)) == len(longest) else np.arange(len(longest))


def join_files(files: list[tuple[str, Groups]]) -> Groups:
    """Several files as several chains. Groups without draws, and priors, are the first file's."""
    first_name, first = files[0]
    joined = {}
    for group in list(first):
        dataset = first[group]
        if not {"chain", "draw"} <= set(dataset.dims) or "prior" in group.replace("log_prior", ""):
            joined[group] = dataset
        elif group != "thinning":  # That group is dropped: joined files have no single source.
            del dataset  # Hold no second reference, so that each file's copy can be freed.
            holders = [(name, groups.pop(group)) for name, groups in files if group in groups]
            if len(holders) < len(files) and not group.startswith("warmup_"):
                raise ValueError(f"Only some files have the group {group!r} of {first_name}.")
            joined[group] = _join_group(holders)
    return joined


def _join_group(holders: list[tuple[str, xr.Dataset]]) -> xr.Dataset:
    first_name, first = holders[0]
    for name, dataset in holders[1:]:
        odd = set(first.data_vars) ^ set(dataset.data_vars)
        odd |= {
            key
            for key in set(first.data_vars) - odd
            for dim in set(first.variables[key].dims + dataset.variables[key].dims)
            - {"chain", "draw"}
            if dim not in dataset.dims
            or dim not in first.dims
            or not first.get_index(dim).equals(dataset.get_index(dim))
        }
        if odd:
            raise ValueError(
                f"{name}: its variables differ from those of {first_name}: "
                f"{listing(sorted(map(str, odd)))}. Pass chains of one model."
            )
    datasets = [dataset for _, dataset in holders]
    chains = np.hstack([dataset.get_index("chain") for dataset in datasets])
    draws = shared_draw_labels([dataset.get_index("draw").to_numpy() for dataset in datasets])
    if len(set(chains)) < len(chains):
        chains = np.arange(len(chains))
    variables = {}
    for key in first.data_vars:
        array = first.variables[key]
        if {"chain", "draw"} <= set(array.dims):
            dims = array.transpose("chain", "draw", ...).dims
            parts = [
                dataset.variables[key].to_base_variable().load().transpose(*dims).values
                for dataset in datasets
            ]
            variables[key] = xr.Variable(dims, stack_padded(parts, len(draws)), array.attrs)
        elif "chain" in array.dims:
            variables[key] = xr.Variable.concat([d.variables[key] for d in datasets], "chain")
        else:
            variables[key] = array
    coords = {**first.drop_dims(["chain", "draw"]).coords, "chain": chains, "draw": draws}
    return xr.Dataset(variables, coords, first.attrs)
