"""Two panels of an `Estimate`'s figure: the chance against the limit, and the validation."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from mcmc_psp._utils.array_types import Floats
from mcmc_psp.diagnostics.plots import BLUE, GREY, plain_text
from mcmc_psp.uq.results.events import Event, groups_near
from mcmc_psp.uq.results.labelling import RunRecord
from mcmc_psp.uq.results.plots import Panel

_MAX_TAILS = 4  # With more outputs than this, none gets a panel for its tail.
_LEVELS = 30  # The points of a tail's curve.
_LEAST_CHANCE = 1e-8  # With random inputs, a tail is drawn down to this.
_FAR_CHANCE = 1e-5  # Without a limit, its curve is most precise near this.
_MAX_MARKS = 2000  # The validation of a field shows a sample of this many values.


def tail_panels(record: RunRecord, event: Event | None = None) -> list[Panel]:
    """One for each of a few outputs: on the side of the event's limit, or of the study's tail."""
    groups, labels = record.groups, record.outputs.labels()
    if len(labels) > _MAX_TAILS:
        return []
    is_lower, limits = np.full(len(labels), record.tail == "lower"), np.full(len(labels), np.nan)
    if event is not None:
        is_lower = np.isneginf(event.lower)
        limits = np.where(is_lower, event.upper, event.lower)
    chances = np.geomspace(
        0.5, _LEAST_CHANCE if record.inputs else 1 / record.layout.count, _LEVELS
    )
    if record.inputs:
        far = groups.quantiles(np.array([_FAR_CHANCE, 1 - _FAR_CHANCE]))
        groups = groups_near(
            groups, np.where(np.isfinite(limits), limits, np.where(is_lower, *far))
        )
    cuts = np.where(is_lower, groups.quantiles(chances), groups.quantiles(1 - chances))
    # An infinite cut stands for no point of the curve.
    cuts = np.where(np.isfinite(cuts), cuts, np.nan)
    errors = np.hypot(*groups.probability_errors(np.nan_to_num(cuts), np.full_like(cuts, np.inf)))
    is_drawn = ~groups.kinds.is_constant & ~groups.kinds.is_yes_or_no & ~np.isnan(cuts).all(axis=0)
    return [
        partial(
            _draw_tail,
            plain_text(labels[j]),
            "below" if is_lower[j] else "above",
            np.array([cuts[:, j], chances, errors[:, j]]),
            groups.values[:, j],
            limits[j],
        )
        for j in np.flatnonzero(is_drawn)
    ]


def _draw_tail(name: str, side: str, curve: Floats, runs: Floats, limit: float, axes: Axes) -> None:
    (cuts, chances, errors), floor = curve, curve[1].min() / 2
    low, high = (chances - 2 * errors).clip(floor), (chances + 2 * errors).clip(max=1)
    axes.fill_between(cuts, low, high, color=BLUE, alpha=0.25, linewidth=0, label="± 2 se")
    axes.plot(cuts, chances, color=BLUE)
    runs = runs[(runs >= np.nanmin(cuts)) & (runs <= np.nanmax(cuts))]
    axes.plot(runs, np.full(len(runs), 1.4 * floor), "|", color="black", label="runs")
    if np.isfinite(limit):
        axes.axvline(limit, color="black", linestyle=":", label="the limit")
    axes.set(title=f"{name}: the tail", xlabel="limit", ylabel=f"chance of lying {side} it")
    axes.set(yscale="log", ylim=(floor, 1))
    axes.legend(fontsize="small", framealpha=1)


def draw_validation(table: pd.DataFrame, axes: Axes) -> None:
    """Each run against its leave-one-out prediction. Several outputs are put on one scale."""
    table, unit = table[np.isfinite(table).all(axis=1)], ""
    if table.index.get_level_values("quantity").nunique() > 1:
        values = table["value"].groupby("quantity")
        centre, spread = values.transform("mean"), values.transform("std")
        table = table.assign(value=table["value"] - centre, prediction=table["prediction"] - centre)
        table, unit = table.div(spread, axis=0)[spread > 0], ", in sds of the runs"
    inside = np.abs(table["value"] - table["prediction"]) <= 2 * table["sd"]
    table = table.sample(min(len(table), _MAX_MARKS), random_state=0)
    label = f"± 2 sd, which holds {inside.mean():.0%}" if len(table) else "no run can be left out"
    axes.errorbar(
        table["value"],
        table["prediction"],
        2 * table["sd"],
        fmt=".",
        color=BLUE,
        ecolor=GREY,
        label=label,
    )
    axes.axline(
        (table["value"].mean(),) * 2 if len(table) else (0, 0),
        slope=1,
        color="black",
        linewidth=0.7,
    )
    axes.set(title="Each run, left out", xlabel=f"its value{unit}", ylabel="its prediction")
    axes.legend(fontsize="small", framealpha=1)
