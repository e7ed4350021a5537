"""The figure of a `Prediction`."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mcmc_psp.diagnostics.plots import BLUE, plain_text
from mcmc_psp.uq.results.plots import FIGURE, Panel, along_axes, arrange, draw_map, split

if TYPE_CHECKING:
    from mcmc_psp.predictive.prediction import Prediction

_LEVELS = {"low": 0.025, "inner low": 0.25, "median": 0.5, "inner high": 0.75, "high": 0.975}
_BANDS = ("low", "high", "95%", 0.2), ("inner low", "inner high", "50%", 0.4)
_FEWEST_FOR_A_CURVE = 7  # Fewer elements, or ones that have names, get a bar each.
_MAX_CURVES = 3  # A map of so few rows is harder to read than their curves.


def bands(prediction: Prediction) -> Figure:
    """A panel for each number or curve, and two for each field."""
    quantiles, panels = prediction.quantile(list(_LEVELS.values())), list[Panel]()
    for name, mean in prediction.mean.items():
        rows = np.concatenate([[mean, prediction.sd[name]], quantiles[name]])
        whole = mean.expand_dims({FIGURE: ["mean", "sd", *_LEVELS]})
        whole = whole.copy(data=np.where(np.isfinite(rows), rows, np.nan))
        # The elements of a vector share one panel, so that they can be compared.
        title = plain_text(name)
        pieces = [(whole, title)] if mean.ndim <= 1 else split(whole, title, _MAX_CURVES)
        for array, heading in pieces if mean.size else []:
            if array.ndim <= 2:
                panels.append(partial(_draw_band, array, heading))
            else:
                panels += [partial(draw_map, array, heading, figure) for figure in ("mean", "sd")]
    if not panels:
        raise ValueError("There is nothing to plot, since no variable has an element.")
    return arrange(panels, [])


def _draw_band(array: xr.DataArray, title: str, axes: Axes) -> None:
    if array.ndim == 1:
        array, at, is_curve = array.expand_dims("element", 1), np.zeros(1), False
        axes.set_xticks([])
    else:
        array, (at,) = along_axes(array, axes, "x")
        has_names = array.get_index(array.dims[1]).dtype.kind not in "iufM"
        is_curve = len(at) >= _FEWEST_FOR_A_CURVE and not has_names
    rows = dict(zip(array[FIGURE].values, array.values, strict=True))
    ends, mean = array.values[2:], rows["mean"]
    if np.isin(ends, (0, 1)).all() and np.allclose(rows["sd"] ** 2, mean * (1 - mean)):
        # The band of a yes or a no says nothing.
        axes.plot(at, mean, "-" if is_curve else "o", color=BLUE)
        axes.set(title=title, ylabel="probability of 1", ylim=(0, 1))
        return
    for low, high, label, alpha in _BANDS:
        if is_curve:
            axes.fill_between(at, rows[low], rows[high], color=BLUE, alpha=alpha, lw=0, label=label)
        else:
            axes.vlines(at, rows[low], rows[high], BLUE, alpha=alpha, linewidth=8, label=label)
    axes.plot(at, rows["median"], "-" if is_curve else "o", color=BLUE, label="median")
    axes.set(title=title, ylabel=plain_text(array.attrs.get("units", "")))
    axes.margins(y=0.15)  # This leaves a strip at the top, where the legend hides nothing.
    axes.legend(fontsize="small", frameon=False, ncols=3, loc="upper center")
