"""The draws at which ``estimate`` was given values: a result of ``thin_psp``, or any subset."""

from __future__ import annotations

import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcmc_psp._utils.array_types import Floats, Integers, Mask
from mcmc_psp._utils.checks import listing
from mcmc_psp.adapters.inputs.alignment import layout_like
from mcmc_psp.adapters.inputs.columns import Columns, numeric_names
from mcmc_psp.adapters.inputs.containers import DrawGroup, open_container, open_group
from mcmc_psp.adapters.inputs.draws import Draws, ReadOptions, open_draws
from mcmc_psp.adapters.inputs.layout import Layout, find_layout
from mcmc_psp.adapters.inputs.reading import read_all
from mcmc_psp.adapters.inputs.unlabelled import array_to_chains, is_array
from mcmc_psp.adapters.outputs.groups import find_drawn_group
from mcmc_psp.adapters.outputs.provenance import check_index_survived, find_rows
from mcmc_psp.adapters.outputs.record import PreviousResult, read_previous
from mcmc_psp.adapters.outputs.take import KEPT

_ROUNDING = 0.01  # In posterior sds: how far a draw may move by going through a text file.


@dataclass(frozen=True)
class GivenRuns:
    """The full draws, the user's subset of them, and its ``rows`` among them."""

    draws: Draws
    subset: PreviousResult
    rows: xr.DataArray

    @property
    def is_whole_result(self) -> bool:
        """Whether the subset is all of a result of ``thin_psp``, and so was chosen to be even."""
        settings = self.subset.settings
        is_aimed = settings.get("focused") or "aimed" in settings
        return settings.get("n") == self.subset.layout.count and not is_aimed

    @property
    def is_representative(self) -> Mask:
        """All the runs, but for those that ``propagate`` has recorded as aimed."""
        settings, marks = self.subset.settings, np.ones(self.subset.layout.count, bool)
        if settings.get("n") == len(marks):
            marks[json.loads(settings.get("aimed", "[]"))] = False
        return marks


def find_runs(full: Any, thinned: Any, options: ReadOptions, group: str | None) -> GivenRuns:
    """By the record of the thinning if that holds, or else by the draws' values.

    Without a ``group``, the draws are in the one that the record names.
    """
    try:
        main, subset, rows = _by_record(full, thinned, options, group)
    except (ValueError, TypeError) as error:
        failure = error
    else:
        return GivenRuns(Draws.of(main, replace(options, by=rows.dims[:-1])), subset, rows)
    found = _by_values(open_draws(full, options, "full"), thinned, options)
    if isinstance(found, str):
        raise type(failure)(
            f"{failure} Its draws were also sought by their values, but {found}."
        ) from None
    return found


def _by_record(
    full: Any, thinned: Any, options: ReadOptions, group: str | None
) -> tuple[DrawGroup, PreviousResult, xr.DataArray]:
    previous = read_previous(thinned, "thinned", options.stated.as_memory())
    if not previous.settings.get("joint", 1):
        raise ValueError("thinned comes from per_variable=True, and has no joint draws to run.")
    if group is not None:
        previous = replace(previous, settings=previous.settings | {"group": group})
    if options.sample_dims is None and not is_array(full):
        container = open_container(full, "full", previous.layout.out_dims, options.stated)
        main = find_drawn_group(container, previous)
    else:
        name = previous.settings.get("group", options.group)
        main = open_group(full, "full", name, options.sample_dims, options.stated)
    rows = find_rows(previous, main, "names")
    if isinstance(thinned, pd.DataFrame | pd.Series):
        check_index_survived(rows, main.layout)
    return main, previous, rows


def _by_values(draws: Draws, thinned: Any, options: ReadOptions) -> GivenRuns | str:
    """The runs, or why they were not found."""
    from scipy.spatial import KDTree

    layout, dims = draws.layout, options.sample_dims
    labels, chain = _matrix(draws.numbers, layout, draws.names)
    if is_array(thinned):
        array = array_to_chains(thinned, dims if draws.container.is_lone_array else None, "thinned")
        if array.shape[-1] != len(labels):
            return f"an array needs a column for each of {listing(labels)}"
        array, dims = (array[0], "draw") if len(array) == 1 else (array, ("chain", "draw"))
        thinned = dict(zip(labels, np.moveaxis(array, -1, 0), strict=True))
    elif not draws.container.is_mapping:
        dims = dims or "draw"
    own = open_container(thinned, "thinned", dims, options.stated.as_memory())
    dataset = own.groups[own.resolve(options.group)]
    own_layout = layout_like(dataset, layout, "thinned") or find_layout(
        dataset, None, "thinned", "Name them as the full draws do."
    )
    own_labels, points = _matrix(dataset, own_layout, numeric_names(dataset, own_layout))
    if missing := [label for label in labels if label not in own_labels]:
        return f"it lacks {listing(map(repr, missing))}, which var_names can leave out"
    points = points[:, [own_labels.index(label) for label in labels]]

    rows = np.flatnonzero(~np.isnan(chain).all(axis=1))
    usable = np.isfinite(chain[rows]).all(axis=0)
    chain, points = chain[rows][:, usable], points[:, usable]
    if not usable.any() or not np.isfinite(points).all():
        return "some of those are NaN or infinite. If they are padding, drop them from thinned"
    scale = np.maximum(chain.std(0), 1e-6 * np.abs(chain).max(0)).clip(1e-300)
    distances, nearest = KDTree(chain / scale).query(points / scale, p=np.inf)
    if lost := np.count_nonzero(distances > _ROUNDING):
        return f"{lost} of them are not in the chain, or were rounded too much"
    subset = PreviousResult("thinned", {}, dataset, own_layout, {})
    found: Integers = rows[nearest]
    return GivenRuns(draws, subset, xr.DataArray(found, dims=KEPT))


def _matrix(dataset: xr.Dataset, layout: Layout, names: list[Any]) -> tuple[list[str], Floats]:
    """Each column's name, without the spaces that tables differ in; and the values."""
    if not names:
        return [], np.empty((layout.count, 0))
    columns = Columns.of(dataset, names, layout.dims)
    values = columns.join([read_all(dataset.variables[name], layout) for name in names])
    return [label.replace(" ", "") for label in columns.labels(dataset)], values.astype(float)
