"""The figure of an `Estimate`: a panel for each output, and one for what matters."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from mcmc_psp._utils.array_types import Floats
from mcmc_psp.diagnostics.plots import BLUE, GREY, new_figure, plain_text
from mcmc_psp.uq.runs.label_matching import label_values
from mcmc_psp.uq.runs.output_labels import Outputs

_MAX_NAMED = 12  # More labels on one axis cannot be read.
_MAX_PANELS = 12  # They fill four rows.
_PANELS_IN_A_ROW = 3
_MAX_SPLIT = 6  # Up to this many named elements get a panel each, as their scales may differ.
FIGURE = "__figure__"
_BAND, _BAR = "90% of the posterior", "mean ± 2 se"


Panel = Callable[[Axes], None]


def answer_panels(outputs: Outputs, figures: dict[str, Floats], runs: Floats) -> list[Panel]:
    """``figures`` has rows for mean, se and sd; and for low and high, unless these are chances."""
    rows = np.vstack([*figures.values(), runs])
    names = [*figures, *["run"] * len(runs)]
    dataset = outputs.as_dataset(np.where(np.isfinite(rows), rows, np.nan), {FIGURE: names})
    return [panel for name, array in dataset.items() for panel in _panels(name, array)]


def arrange(panels: list[Panel], last: list[Panel]) -> Figure:
    """A figure with as many of the panels as fit, and then with those that come ``last``."""
    room = _MAX_PANELS - len(last)
    left_out, panels = len(panels) - room, panels[:room] + last
    columns = 2 if len(panels) == 4 else min(len(panels), _PANELS_IN_A_ROW)
    figure, grid = new_figure(columns, 4.8 * columns, rows=math.ceil(len(panels) / columns))
    for axes, draw in zip(grid, panels, strict=False):
        draw(axes)
    for axes in grid[len(panels) :]:
        axes.remove()
    if left_out > 0:
        figure.suptitle(f"{left_out} more panels are not shown. Plot those from to_dataset().")
    return figure


def split(
    array: xr.DataArray, title: str, max_curves: int = 1
) -> Iterator[tuple[xr.DataArray, str]]:
    """Numbers, curves or fields with their titles. The array's first axis has what is drawn.

    A field of at most ``max_curves`` rows gives a curve for each.
    """
    dims = array.dims[1:]
    for dim in dims:
        labels = array.get_index(dim)
        named = len(labels) <= _MAX_SPLIT and all(isinstance(label, str) for label in labels)
        is_shortest = len(labels) == min(array.shape[1:])
        is_no_map = len(dims) > 2 or (len(dims) == 2 and len(labels) <= max_curves)
        if named or len(labels) == 1 or (is_shortest and is_no_map):
            for k, label in enumerate(labels):
                part = label if named else f"{dim} = {label}"
                heading = title if len(labels) == 1 and not named else f"{title}, {part}"
                heading = plain_text(heading.removeprefix("output, "))
                yield from split(array.isel({dim: k}), heading, max_curves)
            return
    yield array, title


def _panels(name: Hashable, whole: xr.DataArray) -> Iterator[Panel]:
    for array, title in split(whole, _title(name, whole)):
        if array.ndim == 1:
            yield partial(_draw_number, array, title)
        elif array.ndim == 2 and _node_coordinates(array) is None:
            yield partial(_draw_curve, array, title)
        else:
            yield partial(draw_map, array, title, "mean")
            yield partial(draw_map, array, title, "se" if _is_chance(array) else "sd")


def _is_chance(array: xr.DataArray) -> bool:
    return "low" not in array.get_index(FIGURE)


def _title(name: Hashable, array: xr.DataArray) -> str:
    return plain_text(array.attrs.get("long_name", name))


def _with_units(text: str, array: xr.DataArray) -> str:
    return f"{text} [{plain_text(array.attrs['units'])}]" if "units" in array.attrs else text


def _values(array: xr.DataArray, figure: str) -> Floats:
    rows = array.values[array.get_index(FIGURE) == figure]
    return rows if figure == "run" else rows[0]


def _draw_number(array: xr.DataArray, title: str, axes: Axes) -> None:
    mean, se, runs = (_values(array, figure) for figure in ("mean", "se", "run"))
    if _is_chance(array):
        axes.errorbar([0], [mean], [2 * se], fmt="o", color=BLUE, capsize=6, label=_BAR)
        axes.set(title=title, ylabel="probability", xticks=[])
        axes.set_ylim(0, 1.3 * axes.get_ylim()[1])  # Room for the legend.
    else:
        runs = runs[np.isfinite(runs)]
        varies = len(runs) and np.ptp(runs) > 1e-9 * np.abs(runs).max()
        if varies:
            axes.hist(runs, "sqrt", color=GREY, label="evenly spread runs")
        else:
            axes.vlines(runs[:1], 0, len(runs), GREY, linewidth=20, label="evenly spread runs")
        if np.isfinite([mean, se]).all():
            axes.axvspan(
                float(mean - 2 * se), float(mean + 2 * se), color=BLUE, alpha=0.4, label=_BAR
            )
            axes.axvline(float(mean), color=BLUE, linewidth=1)
        for figure, label in ("low", _BAND), ("high", None):
            axes.axvline(float(_values(array, figure)), color="black", linestyle=":", label=label)
        axes.set_ylim(0, 1.3 * axes.get_ylim()[1])  # Room for the legend.
        axes.set(title=title, xlabel=_with_units(title, array), ylabel="runs")
    axes.legend(fontsize="small", framealpha=1)


def _draw_curve(array: xr.DataArray, title: str, axes: Axes) -> None:
    array, (at,) = along_axes(array, axes, "x")
    mean, bar = _values(array, "mean"), 2 * _values(array, "se")
    is_curve = len(at) > _MAX_SPLIT and not isinstance(
        array.get_index(array.dims[1]), pd.MultiIndex
    )
    if not _is_chance(array):
        low, high = _values(array, "low"), _values(array, "high")
        if is_curve:
            axes.fill_between(at, low, high, color=GREY, label=_BAND)
        else:
            axes.vlines(at, low, high, GREY, linewidth=8, label=_BAND)
    if is_curve:
        axes.fill_between(at, mean - bar, mean + bar, color=BLUE, alpha=0.4, label=_BAR)
        axes.plot(at, mean, color=BLUE, linewidth=1)
    else:
        axes.errorbar(at, mean, bar, fmt=".", color=BLUE, capsize=4, label=_BAR)
    axes.set(title=title, ylabel="probability" if _is_chance(array) else _with_units(title, array))
    axes.legend(fontsize="small", framealpha=1)


def draw_map(array: xr.DataArray, title: str, figure: str, axes: Axes) -> None:
    """The first dimension runs upward, as in xarray's own plots."""
    colours = "viridis" if figure == "mean" else "magma"
    mesh: Collection
    if (nodes := _node_coordinates(array)) is None:
        array, (y, x) = along_axes(array, axes, "yx")
        mesh = axes.pcolormesh(x, y, _values(array, figure), shading="nearest", cmap=colours)
    else:
        # Dots leave a hole in the mesh empty, where triangles would paint over it.
        size = np.clip(25_000 / len(nodes[0]), 2, 120)
        mesh = axes.scatter(*nodes, size, _values(array, figure), cmap=colours, linewidths=0)
        xlabel, ylabel = (_with_units(_title(coord.name, coord), coord) for coord in nodes)
        axes.set(xlabel=xlabel, ylabel=ylabel)
        if 1 / 8 < np.ptp(nodes[0].values) / np.ptp(nodes[1].values) < 8:
            axes.set_aspect("equal")  # They are then likely to be in one unit.
    name = "probability" if figure == "mean" and _is_chance(array) else figure
    axes.figure.colorbar(mesh, ax=axes, label=_with_units(name, array))
    axes.set_title(f"{title}: {name}")


def _node_coordinates(array: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray] | None:
    """The x and y of a field on scattered nodes; None for a curve or a grid.

    Nodes have two numeric coordinates beside their own numbers, and neither puts them in order.
    """
    if array.ndim != 2:
        return None
    coords = [
        coord
        for name, coord in array.coords.items()
        if coord.dims == array.dims[1:] and name not in array.dims and coord.dtype.kind in "iuf"
    ]
    steps = {coord.name: np.diff(coord.values.astype(float)) for coord in coords}
    coords = [c for c in coords if np.ptp(c.values) > 0]
    coords = [c for c in coords if not ((steps[c.name] > 0).all() or (steps[c.name] < 0).all())]
    coords.sort(key=lambda coord: {"x": 0, "y": 1}.get(str(coord.name).lower(), 2))
    return (coords[0], coords[1]) if len(coords) > 1 else None


def along_axes(
    array: xr.DataArray, axes: Axes, which: str
) -> tuple[xr.DataArray, list[np.ndarray]]:
    """Label an axis for each dimension. Returns the array in the order of its places, and those."""
    places = []
    for dim, letter in zip(array.dims[1:], which, strict=True):
        others = [name for name, coord in array.coords.items() if coord.dims == (dim,)]
        # The nodes of a mesh may have no index, but one coordinate.
        name = others[0] if len(others) == 1 else dim
        values = label_values(array[name].variable)
        labels = pd.Index(
            values.tolist() if values.dtype == object else values, tupleize_cols=False
        )
        if isinstance(labels, pd.PeriodIndex):
            labels = labels.to_timestamp()
        axis = getattr(axes, f"{letter}axis")
        axis.set_label_text(_with_units(_title(name, array[name]), array[name]))
        if labels.dtype.kind not in "iufM":
            at = np.arange(len(labels))
            ticks = at[:: 1 if len(at) <= _MAX_NAMED else len(at) // 5]
            turned = {"rotation": 30, "ha": "right"} if letter == "x" else {}
            axis.set_ticks(ticks, [plain_text(labels[k]) for k in ticks], **turned)
            places.append(at)
            continue
        order = labels.argsort()
        array, labels = array.isel({dim: order}), labels[order]
        if isinstance(labels, pd.DatetimeIndex):
            labels = labels.tz_localize(None)
            axis.set_major_formatter(ConciseDateFormatter(AutoDateLocator()))
        elif labels[0] > 0 and np.median(labels) < labels[-1] / 10:
            axes.set(**{f"{letter}scale": "log"})
        places.append(labels.to_numpy())
    return array, places


def draw_effects(effects: pd.DataFrame, axes: Axes, of_event: bool = False) -> None:
    """Bars for each of a few outputs, or else for their mean."""
    pooled = effects.mean(axis=1).fillna(0)
    if not 1 < effects.shape[1] <= _MAX_SPLIT:
        effects = pooled.to_frame()
    leading = effects.iloc[np.argsort(-pooled.to_numpy(), kind="stable")[:_MAX_NAMED]]
    places, count = np.arange(len(leading)), effects.shape[1]
    for k, (name, shares) in enumerate(leading.items()):
        at = places + 0.8 * ((k + 0.5) / count - 0.5)
        axes.barh(at, shares, 0.8 / count, color=f"C{k}" if k else BLUE, label=plain_text(name))
    axes.set_yticks(places, map(plain_text, leading.index))
    axes.set(title="What matters", xlabel="share of the variance (Shapley effect)", xlim=(0, None))
    if of_event:
        axes.set(
            title="What drives the event", xlabel="share of the squared shift in normal scores"
        )
    axes.invert_yaxis()
    if count > 1:
        axes.legend(fontsize="small", framealpha=1)
