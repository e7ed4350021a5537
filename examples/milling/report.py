"""The study's table and pictures."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from examples.milling.emulator import Emulator
from examples.milling.simulator import simulate
from examples.milling.study import CENTRE, METHODS

_TITLES = {"prediction": "prediction", "variance": "UQ"}


def squared_errors(results: pd.DataFrame) -> pd.DataFrame:
    """Errors against the full and the long chain, in units of 1e-4 posterior variances."""
    errors = {
        f"{title} vs {chain}": (results[name] - results[f"{chain}_{name}"]) ** 2
        / (1e-4 * results[f"spread_{name}"])
        for chain in ("full", "long")
        for name, title in _TITLES.items()
    }
    return pd.DataFrame(errors)


def table(results: pd.DataFrame) -> pd.DataFrame:
    """Time-averaged squared errors, and processor milliseconds for one step."""
    cells = squared_errors(results).assign(
        **{f"{stage} ms": 1e3 * results[f"{stage}_seconds"] for stage in ("reduce", "predict")}
    )
    averages = cells.groupby([results["n"], results["method"]]).mean()
    order = [*METHODS, "full chain"]
    return averages.loc[sorted(averages.index, key=lambda key: (key[0], order.index(key[1])))]


def describe(results: pd.DataFrame) -> str:
    """The tables, with the chains' convergence and the band's coverage."""
    detailed = results[results["whole"]]
    headline = results["method"].isin(["stride", "thin_psp"]) & (results["n"] == 100)
    everywhere = results[headline | (results["method"] == "full chain")]
    lines = ["Time-averaged squared errors, in 1e-4 posterior variances, and time for one step."]
    for rows in everywhere, detailed:
        lines += ["", f"On {rows['time'].nunique()} steps:", table(rows).round(1).to_string()]
    lines.append("")
    for name, title in _TITLES.items():
        raw = (
            ((everywhere[name] - everywhere[f"long_{name}"]) ** 2)
            .groupby(everywhere["method"])
            .mean()
        )
        scaled = table(everywhere)[f"{title} vs long"][100]
        ratio = scaled["thin_psp"] / scaled["stride"]
        lines.append(
            f"Over stride at n = 100, {title}: {ratio:.3f} "
            f"({raw['thin_psp'] / raw['stride']:.3f} in the forces' own units)."
        )
    lines += [
        f"Greatest R-hat {detailed['r_hat'].max():.3f}, "
        f"least bulk ESS {detailed['ess'].min():.0f}.",
        f"The 95% band holds {detailed['coverage'].mean():.1%} of held-out simulator runs.",
    ]
    return "\n".join(lines)


def draw(emulator: Emulator, results: pd.DataFrame, folder: Path) -> None:
    """Save the training forces, the prediction, and the errors over time."""
    steps = emulator.forces.shape[1]
    figure = Figure((8, 3.5), layout="constrained")
    axes = figure.subplots()
    axes.plot(emulator.forces.T, linewidth=0.6)
    axes.set(title="The training runs", xlabel="time step", ylabel="peak tangential force (N)")
    figure.savefig(folder / "forces.png", dpi=110)

    ours = results[(results["method"] == "thin_psp") & (results["n"] == 100)]
    truth = simulate(CENTRE[None], steps)[0]
    figure = Figure((8, 5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True)
    for axes, origin in (top, 0 * truth), (bottom, truth):
        centre, half = ours["prediction"].to_numpy() - origin, ours["half_width"].to_numpy()
        axes.fill_between(ours["time"], centre - half, centre + half, alpha=0.3, label="95% band")
        axes.plot(ours["time"], centre, label="emulator, from 100 draws")
        axes.plot(truth - origin, "k--", linewidth=1, label="simulator")
    top.set(title="Prediction at the centre of the design region", ylabel="force (N)")
    top.legend(frameon=False, ncols=3, loc="lower center")
    bottom.set(xlabel="time step", ylabel="minus the simulator's (N)")
    figure.savefig(folder / "prediction.png", dpi=110)

    detailed = results[results["whole"] & (results["n"] != 1000)]
    errors = squared_errors(detailed)
    window = max(1, detailed["time"].nunique() // 10)
    figure = Figure((10, 3.8), layout="constrained")
    for axes, title in zip(figure.subplots(1, 2, sharey=True), _TITLES.values(), strict=True):
        for method in [*METHODS, "full chain"]:
            rows = detailed["method"] == method
            smooth = errors.loc[rows, f"{title} vs long"].rolling(window, 1, center=True).mean()
            style = "k:" if method == "full chain" else "-"
            axes.semilogy(detailed.loc[rows, "time"], np.asarray(smooth), style, label=method)
        axes.set(title=f"{title}, n = 100", xlabel=f"time step (running mean of {window})")
    figure.axes[0].set_ylabel("squared error (1e-4 posterior variances)")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(folder / "errors.png", dpi=110)
