"""Full and reduced draws, of any type, as matrices with the same columns."""

from __future__ import annotations

import json
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mcmc_psp.adapters.columns import Columns, VarNames, numeric_names, steering_names
from mcmc_psp.adapters.containers import BARE, Container, describe_group, open_container
from mcmc_psp.adapters.follow import layout_like
from mcmc_psp.adapters.layout import Dims, Layout, SampleDims, find_layout
from mcmc_psp.adapters.names import is_sampler_column
from mcmc_psp.adapters.reading import read_all
from mcmc_psp.adapters.record import stored_settings
from mcmc_psp.adapters.weights import extract_weights
from mcmc_psp.core.checks import check_matrix, listing
from mcmc_psp.core.jit import Floats, Integers
from mcmc_psp.core.memory import require_memory
from mcmc_psp.core.survey import survey

Functionals = Mapping[str, Callable[[xr.Dataset], Any]] | None


@dataclass(frozen=True)
class Draws:
    """Draws without their padding. ``values`` has the parameters, then the functionals."""

    values: Floats
    labels: list[str]
    owners: Integers
    parameters: int
    weights: Floats
    chain: Integers


@dataclass(frozen=True)
class Source:
    """One side of a comparison, before it is read."""

    dataset: xr.Dataset
    layout: Layout
    names: list[Hashable]
    weights: xr.Variable | None = None

    def read(self, functionals: Functionals, role: str) -> Draws:
        """Load the variables and evaluate the functionals."""
        layout = self.layout
        columns = Columns.of(self.dataset, self.names, layout.dims)
        require_memory(
            64 * layout.count * columns.width,
            f"Comparing {layout.count:,} draws of {columns.width:,} parameters",
            "Compare fewer variables at a time, with var_names=.",
        )
        arrays = [read_all(self.dataset.variables[name], layout) for name in self.names]
        parts, labels = [columns.join(arrays)], columns.labels(self.dataset)
        weights = None if self.weights is None else read_all(self.weights, layout)
        sample = survey(parts[0], weights).sample
        for name, function in (functionals or {}).items():
            evaluated = xr.Dataset({name: self._evaluate(name, function, role)})
            own = Columns.of(evaluated, [name], layout.dims)
            parts.append(own.join([read_all(evaluated.variables[name], layout)]))
            labels += own.labels(evaluated)
        values = np.hstack(parts, dtype=float)[sample.rows]
        owners = np.repeat(np.arange(len(arrays)), [field.width for field in columns.fields])
        chain = layout.chain_of(sample.rows)
        return Draws(values, labels, owners, columns.width, sample.weights, chain)

    def _evaluate(
        self, name: str, function: Callable[[xr.Dataset], Any], role: str
    ) -> xr.DataArray:
        try:
            result = function(self.dataset.copy())
        except Exception as error:
            error.add_note(f"In the functional {name!r}, on the {role} draws.")
            raise
        dims, shape = self.layout.dims, self.layout.shape
        if not isinstance(result, xr.DataArray | xr.Dataset):
            array = np.asarray(result)
            if array.shape[: len(dims)] == shape:
                inner = [f"{name}_dim_{axis}" for axis in range(array.ndim - len(dims))]
                result = xr.DataArray(array, dims=(*dims, *inner))
        if not isinstance(result, xr.DataArray) or tuple(map(result.sizes.get, dims)) != shape:
            found = dict(result.sizes) if hasattr(result, "sizes") else np.shape(result)
            raise ValueError(
                f"The functional {name!r} gave shape {found} on the {role} draws. Return one "
                f"array, with a value or an array for each draw: {dims} of sizes {shape}."
            )
        if result.dtype.kind not in "biufc":
            raise TypeError(f"The functional {name!r} gave dtype {result.dtype}. Return numbers.")
        return result.reset_coords(drop=True)


def _is_array(data: Any) -> bool:
    return isinstance(data, np.ndarray | list | tuple)


def _as_chains(data: Any, name: str) -> np.ndarray:
    """A plain array as (chain, draw, column)."""
    array = np.asarray(data)
    chains = len(array) if array.ndim == 3 else 1
    matrix = check_matrix(array.reshape(-1, array.shape[-1]) if array.ndim == 3 else array, name)
    return matrix.reshape(chains, -1, matrix.shape[1])


def open_full(
    data: Any,
    var_names: VarNames,
    filter_vars: str | None,
    group: str,
    sample_dims: SampleDims,
    weights: Any,
    by: Dims = (),
) -> tuple[Source, int]:
    """The full draws, and how many of them diverged."""
    if _is_array(data):
        array = _as_chains(data, "full")
        data = xr.Dataset({"x": (("chain", "draw", "x_dim_0"), array)})
    container = open_container(data, "full")
    main = container.resolve(group)
    layout = find_layout(container.groups[main], sample_dims, describe_group(main))
    container, weight_values = extract_weights(container, main, layout, weights, by)
    names = steering_names(container, main, layout, var_names, filter_vars)
    stats = container.groups.get("sample_stats" if main == "posterior" else BARE, xr.Dataset())
    divergences = sum(
        int(stats[name].sum()) for name in ("diverging", "divergent__") if name in stats
    )
    return Source(container.groups[main], layout, names, weight_values), divergences


def open_reduced(data: Any) -> tuple[Container | np.ndarray, dict[str, Any], Dims]:
    """The reduced draws, their recorded settings, and the dimensions of their slices."""
    if _is_array(data):
        return _as_chains(data, "reduced"), {}, ()
    container = open_container(data, "reduced")
    settings = stored_settings(container)
    dims = {dim for dataset in container.groups.values() for dim in dataset.dims}
    return container, settings, tuple(d for d in json.loads(settings.get("by", "[]")) if d in dims)


def match_reduced(
    reduced: Container | np.ndarray,
    full: Source,
    group: str,
    by: Dims,
    ignored: set[Hashable] | None,
) -> Source:
    """The reduced draws with the full draws' variables, dimension order and labels.

    Variables that only the reduced draws have are an error, unless ``ignored`` is None or has them.
    """
    if isinstance(reduced, np.ndarray):
        return _label_array(reduced, full)
    main = reduced.resolve(group)
    dataset = reduced.groups[main]
    if set(dataset.data_vars) == {"x"} and len(full.names) == 1:  # an array that had no name
        dataset = dataset.rename_vars({"x": full.names[0]})
    layout = layout_like(dataset, full.layout, main) or find_layout(dataset, None, "reduced")
    missing = [name for name in full.names if name not in numeric_names(dataset, layout)]
    extra = [
        name
        for name in numeric_names(dataset, layout)
        if ignored is not None
        and name not in {*ignored, *full.dataset}
        and not is_sampler_column(name)
    ]
    if missing or extra:
        raise ValueError(
            f"The variables differ. Only in full: {listing(missing)}. Only in reduced: "
            f"{listing(extra)}. Name those to compare in var_names."
        )
    for name in full.names:
        ours = [dim for dim in full.dataset[name].dims if dim not in full.layout.dims]
        dataset = _borrow_dims(dataset, name, ours, full.dataset)
        theirs = set(dataset[name].dims) - set(layout.dims)
        if theirs - set(by) != set(ours) - set(by):
            raise ValueError(
                f"{name!r} has dimensions {tuple(ours)} in full and {tuple(theirs)} in reduced. "
                "Select the same in both."
            )
        for dim in set(ours) - set(by):
            dataset = _align(dataset, full.dataset, dim, name)
        if dataset[name].dims != (order := (*layout.dims, *ours, *(theirs - set(ours)))):
            dataset = dataset.assign({name: dataset[name].variable.transpose(*order)})
    return Source(dataset, layout, full.names)


def _borrow_dims(
    dataset: xr.Dataset, name: Hashable, dims: list[Hashable], full: xr.Dataset
) -> xr.Dataset:
    """Give a variable from a table, whose dimensions have no names of their own, the full one's."""
    own = [f"{name}_dim_{axis}" for axis in range(len(dims))]
    if own == dims or not set(own) <= set(dataset[name].dims):
        return dataset
    array = dataset[name].rename(dict(zip(own, dims, strict=True)))
    for dim in dims:
        known = full.get_index(dim)
        if set(map(str, array.get_index(dim))) == set(map(str, known)):
            by_text = dict(zip(map(str, known), known, strict=True))
            array = array.assign_coords({dim: [by_text[str(x)] for x in array.get_index(dim)]})
        array = _align(array.to_dataset(), full, dim, name)[name]
    return dataset.drop_vars([name]).assign({name: array})


def _align(dataset: xr.Dataset, full: xr.Dataset, dim: Hashable, name: Hashable) -> xr.Dataset:
    ours, theirs = full.get_index(dim), dataset.get_index(dim)
    if ours.equals(theirs):
        return dataset
    if len(ours) == len(theirs) and not (dim in dataset.coords and dim in full.coords):
        return dataset.assign_coords({dim: ours})
    if len(ours) == len(theirs) and theirs.is_unique and ours.isin(theirs).all():
        return dataset.isel({dim: theirs.get_indexer(ours)})
    raise ValueError(
        f"The coordinate {dim!r} of {name!r} differs. Only in full: "
        f"{listing(ours[~ours.isin(theirs)])}. Only in reduced: "
        f"{listing(theirs[~theirs.isin(ours)])}. Select the same labels in both."
    )


def _label_array(array: np.ndarray, full: Source) -> Source:
    columns = Columns.of(full.dataset, full.names, full.layout.dims)
    if array.shape[-1] != columns.width:
        raise ValueError(
            f"reduced has {array.shape[-1]} columns, and full {columns.width}: "
            f"{listing(columns.labels(full.dataset))}. Pass an (n, {columns.width}) array."
        )
    dims = full.layout.dims
    points = array.astype(float).reshape(*(1,) * (len(dims) - 1), -1, columns.width)
    arrays = columns.split(points, cast=False)
    variables = {f.name: ((*dims, *f.dims), arrays[f.name]) for f in columns.fields}
    dataset = xr.Dataset(variables, full.dataset.drop_dims(dims).coords)
    return Source(dataset, find_layout(dataset, dims, "reduced"), full.names)


def each_slice(
    full: Source, reduced: Source, by: Dims
) -> Iterator[tuple[dict[Hashable, Any], Source, Source]]:
    """Both sides of each of the reduced draws' slices, which keep their dimensions at length 1."""
    places = {}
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
        ours = full.dataset.isel(there)
        theirs = reduced.dataset.isel({dim: slice(i, i + 1) for dim, i in at.items()})
        for name in set(ours.data_vars) & set(theirs.data_vars):
            if repeated := [d for d in by if d in theirs[name].dims and d not in ours[name].dims]:
                theirs[name] = theirs[name].variable.squeeze(repeated)
        weights = None if full.weights is None else full.weights.isel(there, missing_dims="ignore")
        yield (
            {dim: reduced.dataset.get_index(dim)[i] for dim, i in at.items()},
            Source(
                ours, full.layout, full.names, weights if weights is None else _flat(weights, by)
            ),
            Source(theirs, reduced.layout, full.names),
        )


def _flat(weights: xr.Variable, by: Dims) -> xr.Variable:
    return weights.squeeze([dim for dim in by if dim in weights.dims])
