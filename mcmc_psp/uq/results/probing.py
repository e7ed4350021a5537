"""Asking the surrogate directly: at the user's own points, and at each run when it is left out."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mcmc_psp._utils.array_types import Floats
from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.warning_classes import PrecisionWarning, warn
from mcmc_psp.adapters.names import free_name
from mcmc_psp.uq.results.fitted_runs import Block
from mcmc_psp.uq.results.labelling import RunRecord

MARGIN = 0.1  # A point is beyond the runs if it passes their range by this share of that range.


class SurrogateValues(NamedTuple):
    """The predictive mean and sd, each laid out like the function's values, after the points."""

    mean: Any
    sd: Any


def surrogate_at(record: RunRecord, points: Any) -> SurrogateValues:
    """See `Estimate.surrogate`."""
    groups, outputs = record.groups, record.outputs
    if record.rows is None or not groups.parts:
        raise ValueError(
            "There is no one surrogate: each slice of by= has its own, or too few runs gave a "
            "value. Call estimate on one slice, or make more runs."
        )
    runs = max(groups.parts, key=lambda part: len(part.positions))
    names = [record.parameters[j] for j in runs.chain.columns]
    values, index = _matrix(points, names, record)
    at_runs = runs.chain.values(runs.positions)
    room = MARGIN * np.ptp(at_runs, axis=0)
    is_beyond = (values < at_runs.min(0) - room) | (values > at_runs.max(0) + room)
    if is_beyond.any():
        warn(
            PrecisionWarning,
            f"{is_beyond.any(axis=1).sum()} of the points lie beyond the range of the runs, in "
            f"{listing(np.array(names)[is_beyond.any(axis=0)].tolist(), most=4)}. The surrogate "
            "extrapolates there, and may be off by more than its sd.",
        )
    means, sds = groups.predictions_at(runs.chain.points_of(values))
    leading: dict[Hashable, Any] = {
        free_name("point", [*outputs.template.variables, *outputs.template.dims]): index
    }
    means = groups.kinds.restore_infinities(means)
    return SurrogateValues(outputs.shaped(means, leading), outputs.shaped(sds, leading))


def _matrix(points: Any, names: list[str], record: RunRecord) -> tuple[Floats, pd.Index]:
    """(points, names), and the points' labels."""
    if not isinstance(points, pd.DataFrame | Mapping):
        raise TypeError(
            "points must be a DataFrame, a dict or a Dataset, with values for each of "
            f"{listing(names)}."
        )
    columns = {}
    for key in points:
        value = points[key]
        if isinstance(value, xr.DataArray):
            value = value.transpose(..., *record.dims.get(key, ()), missing_dims="ignore")
        if str(key) in names:
            columns[str(key)] = np.asarray(value, float).ravel()
        elif elements := [name for name in record.parameters if name.startswith(f"{key}[")]:
            if np.size(value) % len(elements):
                raise ValueError(
                    f"{key!r} has {len(elements)} elements. Put them on its last axes."
                )
            array = np.asarray(value, float).reshape(-1, len(elements))
            columns |= dict(zip(elements, array.T, strict=True))
    if missing := [name for name in names if name not in columns]:
        raise ValueError(f"points lacks {listing(map(repr, missing))}. Give each a value or many.")
    if len({len(columns[name]) for name in names} - {1}) > 1:
        raise ValueError("The columns of points differ in length. Give each one value or as many.")
    values = np.column_stack(np.broadcast_arrays(*(columns[name] for name in names)))
    if not values.size or not np.isfinite(values).all():
        raise ValueError("points is empty, or holds NaN or infinity. Pass finite numbers.")
    if isinstance(points, pd.DataFrame):
        return values, points.index.to_flat_index().rename(None)
    return values, pd.RangeIndex(len(values))


def worst_run(record: RunRecord, validation: pd.DataFrame) -> list[str]:
    """A line that names the run which the others predict worst, since its value may be a fault."""
    table = validation[np.isfinite(validation).all(axis=1)]
    errors = (table["value"] - table["prediction"]).abs()
    errors /= table["value"].groupby("quantity").transform("std")
    if record.numbers is None or not (errors > 0).any():
        return []
    place, name = worst = errors.idxmax()
    value, prediction, _ = table.loc[worst]
    return [
        f"A wrong value would widen the bar too. Check run {record.numbers[place]} first: its "
        f"{name} is {value:.4g}, where the other runs predict {prediction:.4g}."
    ]


def validation_table(record: RunRecord) -> pd.DataFrame:
    """See `Estimate.validation`."""

    def of_block(block: Block) -> Floats:
        return np.array([block.centre + block.scale * block.loo, block.scale * block.loo_sds()])

    groups = record.groups
    figures = np.full((2, *groups.values.shape), np.nan)
    for part in groups.parts:
        runs = np.flatnonzero(groups.known[:, part.columns].any(axis=1))
        blocks = part.map_blocks(of_block, len(runs))
        figures[:, runs[:, None], part.columns] = np.concatenate(blocks, axis=-1)
    labels = range(len(groups.values)), record.outputs.labels()
    columns = groups.values, groups.kinds.restore_infinities(figures[0]), figures[1]
    return pd.DataFrame(
        np.reshape(columns, (3, -1)).T,
        pd.MultiIndex.from_product(labels, names=["run", "quantity"]),
        ["value", "prediction", "sd"],
    )
