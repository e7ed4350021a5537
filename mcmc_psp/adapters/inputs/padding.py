"""Padding that whole numbers hide: an interrupted run leaves NaN in floats, but 0 in integers.

The rest of the package knows padding as a row that is NaN throughout, so it is given that form.
"""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr

from mcmc_psp._utils.array_types import Integers, Mask
from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.parallel import spans
from mcmc_psp._utils.warning_classes import InputWarning, warn
from mcmc_psp.adapters.inputs.alignment import layout_like
from mcmc_psp.adapters.inputs.columns import numeric_names
from mcmc_psp.adapters.inputs.containers import DrawGroup
from mcmc_psp.adapters.inputs.layout import Layout
from mcmc_psp.adapters.inputs.reading import PIECE_BYTES, inner_dims, is_dask, read_rows

_SAMPLED = "posterior", "posterior_predictive", "predictions"
_FIRST_DRAWS = 32  # A real-valued parameter shows a fraction within this number of draws.
_SMALLEST_LARGE_FILL = 255


def hidden_padding(group: DrawGroup) -> Mask | None:
    """Which rows are padding although some variable has a number there; None if there are none.

    A real-valued variable can also be NaN at a true draw, as a ratio is where a count is 0. So
    rows count as padding if they all lie at the ends of the chains, or else if they are all alike.
    Unless both hold, the user is told.
    """
    dataset, layout, statistics = group.dataset, group.layout, group.container.statistics
    variables = {name: dataset.variables[name] for name in numeric_names(dataset, layout)}
    whole = {
        name: variable
        for name, variable in variables.items()
        if name not in statistics and _starts_whole(variable, layout)
    }
    if not whole:
        return None
    real = [v for name, v in variables.items() if name not in whole and name not in statistics]
    others = [v for v in variables.values() if v.dtype.kind in "fc"]
    floats = real or others
    rows = _blank_rows(floats, layout) if floats else _blank_in_statistics(group)
    if not 0 < len(rows) < layout.count:
        return None

    fills = np.hstack([_values(variable, layout, rows) for variable in whole.values()])
    if np.isnan(fills).all() or _has_fractions(fills):
        return None
    padding = np.zeros(layout.count, bool)
    padding[rows] = True
    low, high = np.fmin.reduce(fills), np.fmax.reduce(fills)
    are_alike, at_ends = not (low < high).any(), _only_at_ends(padding, layout)
    # A store fills with 0, a negative number or a huge one.
    if at_ends and are_alike and not ((low > 0) & (low < _SMALLEST_LARGE_FILL)).any():
        return padding
    if not (at_ends or (real and are_alike)):
        return None
    warn(
        InputWarning,
        f"{len(rows)} draws were taken for padding and left out: they hold only NaN, but for whole "
        f"numbers in {listing(map(repr, whole))}. If they are true draws, fill in the NaN, or drop "
        "the variables that hold it.",
    )
    return padding


def with_nan_at(padding: Mask | None, dataset: xr.Dataset, layout: Layout) -> xr.Dataset:
    """The dataset with NaN in every number of the padding. Its integers become floats."""
    if padding is None:
        return dataset
    drawn = np.ones(layout.shape, bool)
    drawn[layout.positions(np.flatnonzero(padding))] = False
    is_drawn = xr.Variable(layout.dims, drawn)
    blanked: dict[Hashable, xr.Variable] = {}
    for name in numeric_names(dataset, layout):
        if _starts_whole(variable := dataset.variables[name], layout):
            blanked[name] = variable.astype(float).where(is_drawn).transpose(*variable.dims)
    return dataset.assign(blanked)


def _values(variable: xr.Variable, layout: Layout, rows: Integers) -> np.ndarray:
    return np.asarray(read_rows(variable, layout, rows)).reshape(len(rows), -1).real.astype(float)


def _has_fractions(values: np.ndarray) -> bool:
    return bool((np.abs(values - np.rint(values)) > 0).any())


def _starts_whole(variable: xr.Variable, layout: Layout) -> bool:
    """Whether it holds integers or flags, perhaps as floats. Dask is not asked to compute."""
    if variable.dtype.kind != "f" or is_dask(variable):
        return variable.dtype.kind in "biu"
    where = dict.fromkeys(variable.dims, 0) | {layout.dims[-1]: slice(_FIRST_DRAWS)}
    start = variable.isel(where).values
    return bool(np.isfinite(start).all() and not _has_fractions(start))


def _blank_rows(variables: list[xr.Variable], layout: Layout) -> Integers:
    """The rows where all these are NaN throughout. Without any, one column is all that is read."""
    variables = sorted(variables, key=lambda variable: variable.size)
    rows = np.arange(layout.count)
    one_column = variables[0].isel(dict.fromkeys(inner_dims(variables[0], layout.dims), 0))
    for variable in one_column, *variables:
        if not len(rows):
            break
        pieces = spans(len(rows), max(1, PIECE_BYTES * layout.count // (8 * variable.size)))
        blank = [np.isnan(_values(variable, layout, rows[piece])).all(axis=1) for piece in pieces]
        rows = rows[np.hstack(blank)]
    return rows


def _blank_in_statistics(group: DrawGroup) -> Integers:
    """Where every parameter is discrete, only the sampler's statistics can show the padding."""
    layout = group.layout
    statistics = group.container.groups.get("sample_stats") if group.name in _SAMPLED else None
    own = None if statistics is None else layout_like(statistics, layout, "sample_stats")
    if statistics is not None and own is not None and own.matches(layout):
        variables = [statistics.variables[name] for name in numeric_names(statistics, own)]
        if floats := [variable for variable in variables if variable.dtype.kind == "f"]:
            return _blank_rows(floats, own)
    return np.empty(0, np.int64)


def _only_at_ends(padding: Mask, layout: Layout) -> bool:
    """Whether the draws of each chain are in one unbroken run."""
    for chain in np.split(padding, layout.starts[1:-1]):
        drawn = np.flatnonzero(~chain)
        if len(drawn) and drawn[-1] - drawn[0] >= len(drawn):
            return False
    return True
