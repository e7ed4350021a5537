"""The draws at which ``estimate`` was given values: a result of ``thin_psp``, or any subset."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp._utils.checks import listing
from mcmc_psp.adapters.inputs.alignment import layout_like
from mcmc_psp.adapters.inputs.columns import Columns, VarNames, numeric_names, selection_names
from mcmc_psp.adapters.inputs.containers import Container, describe_group, open_container
from mcmc_psp.adapters.inputs.layout import Layout, find_layout
from mcmc_psp.adapters.inputs.padding import with_plain_padding
from mcmc_psp.adapters.inputs.reading import read_all
from mcmc_psp.adapters.outputs.groups import find_drawn_group
from mcmc_psp.adapters.outputs.provenance import check_index_survived, find_rows
from mcmc_psp.adapters.outputs.record import PreviousResult, read_previous
from mcmc_psp.adapters.outputs.take import KEPT
from mcmc_psp.adapters.tables.roles import Stated

_ROUNDING = 0.01  # A draw that went through a text file is within so many sds of the chain's.
_NO_DRAWS = "Name them chain and draw."


@dataclass(frozen=True)
class GivenRuns:
    """The full draws, the user's subset of them, and its ``rows`` among them."""

    container: Container
    main: str
    layout: Layout
    subset: PreviousResult
    rows: xr.DataArray

    @property
    def is_whole_result(self) -> bool:
        """Whether the subset is all of a result of ``thin_psp``, and so is known to be even."""
        settings = self.subset.settings
        return settings.get("n") == self.subset.layout.count and not settings.get("focused")


def find_runs(
    full: Any, thinned: Any, names: tuple[VarNames, str | None], stated: Stated
) -> GivenRuns:
    """By the record of the thinning if that holds, or else by the draws' values."""
    try:
        return _by_record(full, thinned, stated)
    except (ValueError, TypeError) as error:
        failure = error
    found = _by_values(full, thinned, names, stated)
    if isinstance(found, str):
        raise type(failure)(
            f"{failure} Its draws were also sought by their values, but {found}."
        ) from None
    return found


def _by_record(full: Any, thinned: Any, stated: Stated) -> GivenRuns:
    previous = read_previous(thinned, "thinned", stated.as_memory())
    if not previous.settings.get("joint", 1):
        raise ValueError("thinned comes from per_variable=True, and has no joint draws to run.")
    container = open_container(full, "full", previous.layout.out_dims, stated)
    main, layout = find_drawn_group(container, previous)
    rows = find_rows(previous, container.groups[main], layout, describe_group(main), "names")
    if isinstance(thinned, pd.DataFrame | pd.Series):
        check_index_survived(rows, layout)
    return GivenRuns(container, main, layout, previous, rows)


def _by_values(
    full: Any, thinned: Any, names: tuple[VarNames, str | None], stated: Stated
) -> GivenRuns | str:
    """The runs, or why they were not found."""
    from scipy.spatial import KDTree

    container = open_container(full, "full", stated=stated)
    main = container.resolve("posterior")
    layout = find_layout(container.groups[main], None, describe_group(main), _NO_DRAWS)
    numbers = with_plain_padding(container, main, layout).groups[main]
    labels, chain = _matrix(numbers, layout, selection_names(container, main, layout, *names))
    if isinstance(thinned, np.ndarray):
        if thinned.ndim != 2 or thinned.shape[1] != len(labels):
            return f"an array needs a column for each of {listing(labels)}"
        thinned = dict(zip(labels, thinned.T, strict=True))
    dims = "draw" if type(thinned) is dict and type(full) is not dict else None
    own = open_container(thinned, "thinned", dims, stated.as_memory())
    dataset = own.groups[own.resolve("posterior")]
    own_layout = layout_like(dataset, layout, "thinned") or find_layout(
        dataset, None, "thinned", _NO_DRAWS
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
    return GivenRuns(container, main, layout, subset, xr.DataArray(found, dims=KEPT))


def _matrix(dataset: xr.Dataset, layout: Layout, names: list[Any]) -> tuple[list[str], Floats]:
    """Each column's name, without the spaces that tables differ in; and the values."""
    if not names:
        return [], np.empty((layout.count, 0))
    columns = Columns.of(dataset, names, layout.dims)
    values = columns.join([read_all(dataset.variables[name], layout) for name in names])
    return [label.replace(" ", "") for label in columns.labels(dataset)], values.astype(float)
