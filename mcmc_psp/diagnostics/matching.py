"""Lining reduced draws up with the full ones: variable, dimension, label and slice."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.options import option, option_name
from mcmc_psp.adapters.inputs.alignment import layout_like
from mcmc_psp.adapters.inputs.columns import numeric_names
from mcmc_psp.adapters.inputs.containers import BARE, UNNAMED, Container, DrawGroup, open_container
from mcmc_psp.adapters.inputs.draws import Draws
from mcmc_psp.adapters.inputs.layout import find_layout
from mcmc_psp.adapters.inputs.padding import hidden_padding


def match_reduced(
    reduced: Container, full: Draws, group: str, named: bool
) -> tuple[Draws, dict[str, list[Hashable]]]:
    """The variables that the reduced draws share with the full ones, laid out as those are.

    Also returns the variables that only one side has. If the user ``named`` the variables to
    compare, the reduced draws must have them all.
    """
    main, by = reduced.resolve(group), full.by
    dataset = reduced.groups[main]
    unnamed = [name for name in dataset.data_vars if str(name).rstrip("_") == UNNAMED]
    if len(dataset.data_vars) == len(unnamed) == len(full.names) == 1:
        dataset = dataset.rename_vars({unnamed[0]: full.names[0]})
    layout = layout_like(dataset, full.layout, main) or find_layout(dataset, None, "reduced")
    numeric = numeric_names(dataset, layout)
    shared = set(numeric).intersection(full.names)
    missing = [name for name in full.names if name not in shared]
    statistics = reduced.statistics
    extra = [name for name in numeric if name not in full.dataset and name not in statistics]
    if missing and (named or missing == full.names):
        raise ValueError(
            f"The variables differ. Only in full: {listing(missing)}. Only in reduced: "
            f"{listing(extra)}. Name shared ones in {option_name('var_names')}, or read "
            "a table's columns as arrays with read_draws."
        )
    full = replace(full, names=[name for name in full.names if name in shared])
    for name in full.names:
        in_full = [dim for dim in full.dataset.variables[name].dims if dim not in full.layout.dims]
        dataset = _borrow_dims(dataset, name, in_full, full.dataset)
        in_reduced = set(dataset.variables[name].dims) - set(layout.dims)
        if in_reduced - set(by) != set(in_full) - set(by):
            raise ValueError(
                f"{name!r} has dimensions {tuple(in_full)} in full and {tuple(in_reduced)} in "
                f"reduced. Select the same in both; after {option('by')}, pass the whole result."
            )
        for dim in set(in_full) - set(by):
            dataset = _align(dataset, full.dataset, dim, name)
        order = (*layout.dims, *in_full, *(in_reduced - set(in_full)))
        if dataset.variables[name].dims != order:
            dataset = dataset.assign({name: dataset[name].variable.transpose(*order)})
    padding = hidden_padding(DrawGroup(reduced, main, layout))
    matched = Draws(reduced, main, layout, full.names, padding=padding).with_dataset(dataset)
    return matched, {} if named else {"full": missing, "reduced": extra}


def _borrow_dims(
    dataset: xr.Dataset, name: Hashable, dims: list[Hashable], full: xr.Dataset
) -> xr.Dataset:
    """Rename the placeholder dimensions of a table's variable, such as ``x_dim_0``, to ``dims``."""
    placeholders = [f"{name}_dim_{axis}" for axis in range(len(dims))]
    if placeholders == dims or not set(placeholders) <= set(dataset.variables[name].dims):
        return dataset
    array = dataset[name].rename(dict(zip(placeholders, dims, strict=True)))
    for dim in dims:
        known = full.get_index(dim)
        if set(map(str, array.get_index(dim))) == set(map(str, known)):
            by_text = dict(zip(map(str, known), known, strict=True))
            array = array.assign_coords({dim: [by_text[str(x)] for x in array.get_index(dim)]})
        array = _align(array.to_dataset(), full, dim, name)[name]
    return dataset.drop_vars([name]).assign({name: array})


def _align(dataset: xr.Dataset, full: xr.Dataset, dim: Hashable, name: Hashable) -> xr.Dataset:
    in_full, in_reduced = full.get_index(dim), dataset.get_index(dim)
    if in_full.equals(in_reduced):
        return dataset
    if len(in_full) == len(in_reduced) and not (dim in dataset.coords and dim in full.coords):
        return dataset.assign_coords({dim: in_full})
    if len(in_full) == len(in_reduced) and in_reduced.is_unique and in_full.isin(in_reduced).all():
        return dataset.isel({dim: in_reduced.get_indexer(in_full)})
    raise ValueError(
        f"The coordinate {dim!r} of {name!r} differs. Only in full: "
        f"{listing(in_full[~in_full.isin(in_reduced)])}. Only in reduced: "
        f"{listing(in_reduced[~in_reduced.isin(in_full)])}. Select the same labels in both."
    )


def label_array(array: np.ndarray, full: Draws) -> Draws:
    """Reduced draws that are a plain array, whose columns are those of the full draws."""
    columns = full.columns
    if array.shape[-1] != columns.width:
        raise ValueError(
            f"reduced has {array.shape[-1]} columns, and full {columns.width}: "
            f"{listing(columns.labels(full.dataset))}. Pass an (n, {columns.width}) array."
        )
    dims = full.layout.dims
    points = array.astype(float).reshape(*(1,) * (len(dims) - 1), -1, columns.width)
    arrays = columns.split(points, cast=False)
    variables = {f.name: ((*dims, *f.dims), arrays[f.name]) for f in columns.variables}
    dataset = xr.Dataset(variables, full.dataset.drop_dims(dims).coords)
    return Draws(open_container(dataset), BARE, find_layout(dataset, dims, "reduced"), full.names)


class SlicePair(NamedTuple):
    """One slice's labels, its draws on each side, and its positions on each side."""

    label: dict[Hashable, Any]
    full: Draws
    reduced: Draws
    full_index: dict[Hashable, int]
    reduced_index: dict[Hashable, int]


def each_slice(full: Draws, reduced: Draws) -> Iterator[SlicePair]:
    """Both sides of each of the reduced draws' slices, which keep their dimensions at length 1."""
    places, by = {}, full.by
    for dim in by:
        labels = reduced.dataset.get_index(dim)
        known = full.dataset.get_index(dim) if dim in full.dataset.dims else labels[:0]
        places[dim] = np.arange(len(labels)) if known.equals(labels) else known.get_indexer(labels)
        if (places[dim] < 0).any():
            raise ValueError(
                f"The coordinate {dim!r} differs. Only in reduced: "
                f"{listing(labels[places[dim] < 0])}. Pass the data that were thinned as full."
            )
    for index in np.ndindex(*map(len, places.values())):
        at = dict(zip(by, index, strict=True))
        there = {dim: slice(places[dim][i], places[dim][i] + 1) for dim, i in at.items()}
        whole = full.dataset.isel(there)
        part = reduced.dataset.isel({dim: slice(i, i + 1) for dim, i in at.items()})
        for name in set(whole.data_vars) & set(part.data_vars):
            surplus = set(part.variables[name].dims) - set(whole.variables[name].dims)
            if repeated := [dim for dim in by if dim in surplus]:
                part[name] = part[name].variable.squeeze(repeated)
        first = {dim: span.start for dim, span in there.items()}
        weights = None if full.weights is None else full.weights.isel(first, missing_dims="ignore")
        yield SlicePair(
            {dim: reduced.dataset.get_index(dim)[i] for dim, i in at.items()},
            replace(full.with_dataset(whole), by=(), weights=weights),
            reduced.with_dataset(part),
            first,
            at,
        )
