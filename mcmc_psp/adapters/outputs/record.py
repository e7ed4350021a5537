"""The ``thinning`` group: where each kept draw came from, and how it was chosen."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mcmc_psp._utils.array_types import Integers
from mcmc_psp._utils.options import option
from mcmc_psp.adapters.inputs.containers import BARE, open_container
from mcmc_psp.adapters.inputs.layout import Dims, Layout, find_layout
from mcmc_psp.adapters.inputs.reading import inner_dims, read_all
from mcmc_psp.adapters.inputs.unlabelled import is_array
from mcmc_psp.adapters.names import free_name
from mcmc_psp.adapters.outputs.take import KEPT, Grid, make_grid, onto_grid
from mcmc_psp.adapters.tables.roles import Stated

FORMAT_VERSION = 1
VARIABLE = "__variable__"
"""The dimension of rows along which each variable has its own. A record calls it ``variable``."""
CORRECTED = "__corrected__"
"""The coordinate of rows that marks the corrected slices. A record calls it ``corrected``."""


def write_record(
    layout: Layout, rows: xr.DataArray | None, grid: Grid, settings: Mapping[str, Any]
) -> xr.Dataset:
    """The group for chosen rows. Free points have no source, so they are only numbered."""
    coords = {dim: labels.copy() for dim, labels in grid.items()}
    if rows is None:
        numbers = xr.Variable(KEPT, np.arange(settings["n"]))
        return _as_record({"point": onto_grid(numbers, grid)}, coords, tuple(grid), settings)
    sources = {}
    for name, label in ("source_chain", layout.chain_labels), ("source_draw", layout.draw_labels):
        dtype = label(np.zeros(1, np.int64)).dtype
        labels = xr.apply_ufunc(label, rows.variable, dask="parallelized", output_dtypes=[dtype])
        sources[name] = onto_grid(labels, grid)
    slices = {name: coord.variable for name, coord in rows.coords.items()}
    if CORRECTED in slices:
        sources["corrected"] = slices.pop(CORRECTED).astype(np.int8)
    return _as_record(sources, coords | slices, tuple(grid), settings)


def write_selection_record(
    selected: xr.Dataset, layout: Layout, rows: Integers, settings: Mapping[str, Any]
) -> xr.Dataset:
    """The group for a plain selection, which has the selection's own dimensions and labels."""
    dims = layout.dims if set(layout.dims) <= set(selected.dims) else selected[layout.dims[0]].dims
    rows = rows.reshape([selected.sizes[dim] for dim in dims])
    labels = {"source_chain": layout.chain_labels(rows), "source_draw": layout.draw_labels(rows)}
    own = selected.coords.to_dataset()
    own = own.drop_dims(set(own.dims) - set(dims))
    own = own.drop_vars([k for k in own.coords if k not in (*own.xindexes, *layout.out_dims)])
    sources = {name: xr.Variable(dims, values) for name, values in labels.items()}
    return _as_record(sources, own.coords, dims, settings)


def _as_record(
    variables: Mapping[str, xr.Variable], coords: Any, dims: Dims, settings: Mapping[str, Any]
) -> xr.Dataset:
    """Name the variables and the dimension ``variable`` so that they differ from the user's."""
    attrs = {**settings, "format_version": FORMAT_VERSION, "draw_dims": json.dumps(list(dims))}
    taken = [*coords, *(dim for variable in variables.values() for dim in variable.dims)]
    record = xr.Dataset({free_name(k, taken): v for k, v in variables.items()}, coords, attrs)
    if VARIABLE in record.dims:
        record = record.rename({VARIABLE: settings.get("variable_dim", "variable")})
    return record


def _sources(record: xr.Dataset) -> dict[str, xr.DataArray]:
    """A record's source labels, by their usual names; empty for free points."""
    arrays = {str(name).rstrip("_"): array for name, array in record.items()}
    if not {"source_chain", "source_draw"} <= set(arrays):
        return {}
    dim = record.attrs.get("variable_dim", "variable")
    internal = {dim: VARIABLE} if dim in record.dims and not record.attrs.get("joint", 1) else {}
    return {name: arrays[name].rename(internal) for name in ("source_chain", "source_draw")}


@dataclass(frozen=True)
class PreviousResult:
    """A result of `thin_psp` that was passed back in, as ``keep`` or to `thin_like`.

    ``role`` is the argument's name, for messages. ``dataset`` is the reduced main group, if it
    came along. ``sources`` has each draw's source labels, and is empty for free points.
    ``corrected`` marks the corrected slices, if there was a correction for each.
    """

    role: str
    settings: dict[str, Any]
    dataset: xr.Dataset | None
    layout: Layout
    sources: dict[str, xr.DataArray]
    corrected: xr.DataArray | None = None

    def rows_in(self, layout: Layout, where: str) -> xr.DataArray:
        """The rows of other data that have the sources' labels; ``KEPT`` is the last dimension."""
        if not self.sources:
            raise ValueError(
                f"{self.role} holds free points or columns thinned one by one, not whole draws, so "
                f"there are no draws to look up. Pass a result of {option('method', 'draws')}."
            )
        if self.settings.get("thinned_again") and layout.count != self.settings["source_size"]:
            raise ValueError(
                f"{self.role} was thinned from an earlier result, whose renumbered draws it names, "
                "and not from these data. Take that result's draws first, or thin the full chain."
            )
        first, variables = self.sources["source_chain"], [a.variable for a in self.sources.values()]
        chains, draws = (np.moveaxis(read_all(v, self.layout), 0, -1) for v in variables)
        rows = layout.find(chains, draws)
        if (missing := rows < 0).any():
            raise ValueError(
                f"{self.role} does not belong to these data: {missing.sum()} of its draws are not "
                f"in {where} ({layout.describe()}), such as chain {chains[missing][0]}, draw "
                f"{draws[missing][0]}. Pass a result that was thinned from the same draws."
            )
        outer = inner_dims(variables[0], self.layout.dims)
        coords = {dim: first[dim].variable for dim in outer if dim in first.coords}
        if self.corrected is not None and self.corrected.ndim:
            coords[CORRECTED] = self.corrected.variable
        return xr.DataArray(rows, coords, (*outer, KEPT))

    def arrange(self, rows: Integers) -> Integers:
        """Rows from `rows_in`, in the shape and the order that this result has."""
        order = self.layout.order
        return rows.reshape(self.layout.shape) if order is None else rows[np.argsort(order)]

    def grid_for(self, layout: Layout) -> Grid:
        """This result's chains and draws, under the dimension names of other data."""
        own = self.layout
        if len(own.dims) == len(layout.out_dims) == 2:
            labels = np.asarray(own.chains), np.asarray(own.draws)
            return dict(zip(layout.out_dims, labels, strict=True))
        equal = np.ptp(np.diff(own.starts)) == 0 and own.chains.equals(layout.chains)
        return make_grid(layout, own.count, len(own.chains) if equal else 1)


def read_previous(result: Any, role: str, stated: Stated | None = None) -> PreviousResult:
    """Read what ``thin_psp`` returned, which errors call ``role``."""
    if type(result) is dict or is_array(result):
        kind = "an array" if is_array(result) else "a dict"
        raise ValueError(
            f"{role} is {kind}, which cannot record where its draws came from. Thin all the arrays "
            "together in one dict, or thin an xarray Dataset or an ArviZ object."
        )
    container = open_container(result, role, stated=stated)
    settings = container.settings
    if container.table is not None:
        dataset = container.groups[BARE]
        labels = {f"source_{name}": dataset[name] for name in ("chain", "draw")}
        whole_rows = settings.get("method", "draws") == "draws" and settings.get("joint", 1)
        sources = labels if whole_rows else {}
        return PreviousResult(role, settings, dataset, find_layout(dataset, None, role), sources)

    record = container.record
    if record is None:
        raise ValueError(
            f"{role} has no 'thinning' group and no source_chain and source_draw, so it is not a "
            "result of thin_psp. Pass the whole object that thin_psp returned."
        )
    if (version := settings.get("format_version")) != FORMAT_VERSION:
        raise ValueError(
            f"{role} has thinning format {version}, and this version of mcmc-psp reads format "
            f"{FORMAT_VERSION}. Upgrade mcmc-psp."
        )
    dims = [dim for dim in json.loads(settings.get("draw_dims", "[]")) if dim in record.dims]
    group = BARE if container.is_bare else settings.get("group", "posterior")
    layout, main = find_layout(record, dims or None, role), container.groups.get(group)
    sizes = {} if main is None else main.sizes
    if any(sizes.get(dim, record.sizes[dim]) != record.sizes[dim] for dim in layout.dims):
        raise ValueError(
            f"The 'thinning' group of {role} no longer describes its {group!r}, as one was sliced "
            "or joined without the other. Pass the result as thin_psp returned it."
        )
    return PreviousResult(
        role, settings, main, layout, _sources(record), container.corrected_slices
    )
