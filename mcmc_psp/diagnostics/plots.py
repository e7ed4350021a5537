"""The diagnostics' figures."""

from __future__ import annotations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mcmc_psp.diagnostics.distances import ECDF_LEVELS
from mcmc_psp.diagnostics.measurements import Picture

BLUE, _ORANGE, _RED, GREY = "#0072B2", "#E69F00", "#CC3311", "#BBBBBB"
_SMALLEST = 1e-3


class _ShownOnce(Figure):
    """A figure that a notebook shows once, even when it is also the value of a cell.

    A notebook shows every open figure at ``plt.show()`` or at the end of the cell. So the figure
    is left open until it is displayed, which is when IPython calls this method.
    """

    def _repr_mimebundle_(self, **_: object) -> dict[str, object]:
        if "inline" in plt.get_backend():
            plt.close(self)
        return {}


def new_figure(panels: int, width: float, rows: int = 1) -> tuple[Figure, list[Axes]]:
    """A figure with ``panels`` axes in each row."""
    figure = plt.figure(
        figsize=(width, 4 if rows == 1 else 3.5 * rows),
        layout="constrained",
        FigureClass=_ShownOnce,
    )
    axes = figure.subplots(rows, panels, squeeze=False)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, list(axes.flat)


def plain_text(name: object) -> str:
    """A name that Matplotlib will not read as mathematics, and that fits."""
    text = str(name)
    return (text if len(text) <= 40 else f"{text[:39]}…").replace("$", r"\$")


def overview(picture: Picture, rows: pd.DataFrame, total: int, n: int) -> Figure:
    """Three panels for one set of reduced draws."""
    figure, (margins, errors, pair) = new_figure(3, 13)
    _draw_margins(margins, picture, total, n)
    _draw_errors(errors, rows)
    _draw_pair(pair, picture)
    return figure


def _draw_margins(axes: Axes, picture: Picture, total: int, n: int) -> None:
    band = 1.96 * np.sqrt(ECDF_LEVELS * (1 - ECDF_LEVELS) * max(1 / n - 1 / total, 0))
    label = "95% of random subsets, at each level"
    axes.fill_between(ECDF_LEVELS, -band, band, color=GREY, alpha=0.5, linewidth=0, label=label)
    if count := len(picture.labels):
        curves = [np.column_stack([ECDF_LEVELS, row]) for row in picture.differences]
        alpha = float(np.clip(2 / np.sqrt(count), 0.04, 0.8))
        axes.add_collection(LineCollection(curves, colors=BLUE, alpha=alpha, linewidths=0.7))
        worst = np.abs(picture.differences).max(axis=1).argmax()
        label = f"furthest of {count}: {plain_text(picture.labels[worst])}"
        axes.plot(ECDF_LEVELS, picture.differences[worst], color=_RED, linewidth=1.2, label=label)
    reach = 1.5 * max(band.max(), np.abs(picture.differences).max(initial=_SMALLEST))
    axes.set(
        title="Margins", xlabel="quantile of the full chain", ylabel="reduced ECDF - full ECDF"
    )
    axes.set(xlim=(0, 1), ylim=(-reach, reach))
    axes.legend(loc="upper left", frameon=False, fontsize="small")


def _draw_errors(axes: Axes, rows: pd.DataFrame) -> None:
    families = rows.groupby("family", sort=False)
    sides = (
        ("error_over_mcse", -0.17, BLUE, "reduced"),
        ("stride_error_over_mcse", 0.17, _ORANGE, "stride, over its offsets"),
    )
    for column, shift, colour, label in sides:
        for place, (_, family) in enumerate(families):
            sizes = family[column].abs().clip(_SMALLEST, 1e3).to_numpy()
            jitter = np.random.default_rng(place).uniform(-0.1, 0.1, len(sizes))
            alpha = float(np.clip(4 / np.sqrt(len(sizes)), 0.05, 0.8))
            axes.scatter(
                sizes, place + shift + jitter, s=9, color=colour, alpha=alpha, linewidths=0
            )
            axes.plot(np.median(sizes), place + shift, "|", color="black", markersize=11)
        axes.scatter([], [], s=16, color=colour, label=label)
    axes.axvline(1, color="black", linewidth=0.7, linestyle=":")
    axes.set(title="Errors", xlabel="|error| / MCSE of the full chain", xscale="log")
    axes.set_yticks(range(len(families)), [str(name) for name, _ in families])
    axes.set_ylim(len(families) - 0.5, -1.2)
    axes.legend(loc="upper left", frameon=False, fontsize="small", ncols=2, columnspacing=0.5)


def _draw_pair(axes: Axes, picture: Picture) -> None:
    full, reduced = picture.full_pair, picture.reduced_pair
    if len(picture.pair) == 1:
        bins = np.histogram_bin_edges(full, 30).tolist()
        axes.hist(full[:, 0], bins, density=True, color=GREY, label="full")
        axes.hist(reduced[:, 0], bins, density=True, histtype="step", color=BLUE, label="reduced")
    else:
        size = float(np.clip(3000 / len(reduced), 4, 20))
        axes.scatter(
            full[:, 0], full[:, 1], s=6, color=GREY, linewidths=0, label="full", rasterized=True
        )
        axes.scatter(
            reduced[:, 0], reduced[:, 1], s=size, color=BLUE, linewidths=0, label="reduced"
        )
    names = [*map(plain_text, picture.pair), "density"]
    axes.set(title="Draws", xlabel=names[0], ylabel=names[1])
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.legend(loc="upper left", fontsize="small")


def along_slices(errors: pd.DataFrame, stride_errors: pd.DataFrame) -> Figure:
    """Errors along the dimension of the slices, for a few families."""
    names = [name for name in ("mean", "sd", "quantile", "functional") if name in errors]
    figure, panels = new_figure(len(names), 13)
    index = errors.index
    ordered = not isinstance(index, pd.MultiIndex) and index.dtype.kind in "iufM"
    at = index.to_numpy() if ordered else np.arange(len(index))
    marker = "." if len(at) < 60 else ""
    for axes, name in zip(panels, names, strict=True):
        for table, colour, label in (
            (errors, BLUE, "reduced"),
            (stride_errors, _ORANGE, "stride"),
        ):
            values = table[name].where(table[name] > 0)
            axes.plot(at, values, color=colour, linewidth=0.9, marker=marker, label=label)
            axes.axhline(np.sqrt(np.mean(table[name] ** 2)), color=colour, linestyle=":")
        axes.set(title=name, xlabel=", ".join(map(plain_text, index.names)))
        if (errors[name] > 0).any():
            axes.set_yscale("log")
        if not ordered:
            ticks = at[:: max(1, len(at) // 5)]
            axes.set_xticks(ticks, [plain_text(index[i]) for i in ticks])
        if index.dtype.kind not in "iuf":
            axes.tick_params(axis="x", rotation=30)
    panels[0].set_ylabel("error, in posterior sds (dotted: average)")
    panels[0].legend(frameon=False)
    return figure


def error_against_n(curve: pd.DataFrame, chosen: int, allowed: float) -> Figure:
    """The error of the weakest family at each size that was tried."""
    figure, (axes,) = new_figure(1, 6)
    for name, colour, label in ("error", BLUE, "thin_psp"), ("stride_error", _ORANGE, "stride"):
        axes.loglog(curve[name].where(curve[name] > 0), "o-", color=colour, label=label)
    axes.axhline(allowed, color="black", linestyle=":", label="allowed")
    axes.axvline(chosen, color=_RED, linewidth=1, label=f"n = {chosen:,}")
    axes.set(xlabel="draws kept", ylabel="error / MCSE, in the weakest family")
    axes.legend(frameon=False)
    return figure
