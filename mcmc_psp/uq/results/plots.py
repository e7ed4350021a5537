"""The figure of an `Estimate`."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mcmc_psp._utils.array_types import Floats
from mcmc_psp.diagnostics.plots import BLUE, GREY, new_figure, plain_text

_MOST_NAMED = 12


def overview(
    table: pd.DataFrame, runs: Floats, spread: Floats | None, importance: pd.Series
) -> Figure:
    """``spread`` has the 5% and 95% points of each output, unless those are probabilities."""
    figure, (answer, parameters) = new_figure(2, 11)
    if len(table) == 1 and spread is not None:
        _draw_one(answer, table, runs[:, 0], spread[:, 0])
    else:
        _draw_many(answer, table, spread)
    answer.legend(fontsize="small", framealpha=1)
    leading = importance[:_MOST_NAMED]
    parameters.barh(range(len(leading)), leading, color=BLUE)
    parameters.set_yticks(range(len(leading)), map(plain_text, leading.index))
    parameters.set(title="What matters", xlabel="share of the variance explained", xlim=(0, None))
    parameters.invert_yaxis()
    return figure


def _draw_one(axes: Axes, table: pd.DataFrame, runs: Floats, spread: Floats) -> None:
    mean, se = table["mean"].iloc[0], table["se"].iloc[0]
    axes.hist(runs[np.isfinite(runs)], "sqrt", color=GREY, label="runs")
    axes.axvspan(mean - 2 * se, mean + 2 * se, color=BLUE, alpha=0.4, label="mean ± 2 se")
    axes.axvline(mean, color=BLUE, linewidth=1)
    for point, label in zip(spread, ["90% of the posterior", None], strict=True):
        axes.axvline(point, color="black", linestyle=":", label=label)
    axes.set_ylim(0, 1.3 * axes.get_ylim()[1])  # Room for the legend.
    axes.set(title="The answer", xlabel=plain_text(table.index[0]), ylabel="runs")


def _draw_many(axes: Axes, table: pd.DataFrame, spread: Floats | None) -> None:
    at, mean, bar = np.arange(len(table)), table["mean"], 2 * table["se"]
    if len(table) <= _MOST_NAMED:
        if spread is not None:
            axes.vlines(at, spread[0], spread[1], GREY, linewidth=8, label="90% of the posterior")
        axes.errorbar(at, mean, bar, fmt=".", color=BLUE, capsize=4, label="mean ± 2 se")
    else:
        if spread is not None:
            axes.fill_between(at, spread[0], spread[1], color=GREY, label="90% of the posterior")
        axes.fill_between(at, mean - bar, mean + bar, color=BLUE, alpha=0.4, label="mean ± 2 se")
        axes.plot(at, mean, color=BLUE, linewidth=1)
    ticks = at[:: 1 if len(at) <= _MOST_NAMED else len(at) // 5]
    axes.set_xticks(ticks, [plain_text(table.index[k]) for k in ticks], rotation=30, ha="right")
    axes.set(title="The answer", ylabel="probability" if spread is None else None)
