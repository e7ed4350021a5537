"""When an error bar deserves less trust, and what the user is then told."""

from __future__ import annotations

import numpy as np

from mcmc_psp._utils.array_types import Floats, Mask
from mcmc_psp._utils.checks import listing
from mcmc_psp.uq.results import tuning
from mcmc_psp.uq.results.means import Means
from mcmc_psp.uq.results.output_groups import OutputGroups
from mcmc_psp.uq.runs.output_labels import Outputs


def cautions(values: Floats, means: Means, labels: list[str], binary: Mask) -> list[str]:
    """The reasons for which these standard errors may not be trusted."""

    def of(mask: Mask) -> str:
        return listing([labels[j] for j in np.flatnonzero(mask)], most=4)

    finite, lines = ~np.isnan(values), []
    runs = finite.sum(0)
    # An output that no run has, as on a map's masked land, is plainly NaN in the answer.
    wanted = (runs > 0) | ~runs.any()
    infinite = np.isinf(values).any(axis=0)
    if (
        few := wanted
        & runs.any()
        & ~infinite
        & ((runs < tuning.FEWEST_RUNS) | np.isnan(means.mean))
    ).any():
        lines.append(
            f"There are too few distinct runs for a reliable standard error of {of(few)}. Make at "
            f"least {tuning.FEWEST_RUNS}."
        )
    if infinite.any():
        lines.append(
            f"Some runs are infinite in {of(infinite)}, so the mean and sd are not finite. Chances "
            "and quantiles count those runs. If infinity marks a failed run, return NaN instead."
        )
    filled = np.where(np.isfinite(values), values, 0.0)
    seen = np.minimum(filled.sum(0), runs - filled.sum(0))
    # Where the chain's own error is the larger, a doubt about the thinning's matters little.
    matters = means.thinning_se > means.chain_se / 2
    if (rare := binary & (runs > 0) & (seen < tuning.FEW_EVENTS) & (matters | (seen == 0))).any():
        lines.append(
            f"Under {tuning.FEW_EVENTS} runs saw the event, or all but that many did, in: "
            f"{of(rare)}. The standard error was widened, and is only a rough bound. Make more "
            "runs; and if your function returns a yes or a no, return the number behind it."
        )
    squares = (
        finite * (filled - filled.sum(0) / runs.clip(1)) / np.ptp(filled, axis=0).clip(1e-300)
    ) ** 2
    kurtosis = runs * np.sum(squares**2, axis=0) / (squares.sum(0) ** 2).clip(1e-300)
    if (heavy := ~binary & matters & (kurtosis > tuning.HEAVY_KURTOSIS)).any():
        lines.append(
            f"The runs show a heavy tail in {of(heavy)}. Draws that were not run may move the mean "
            "by more than its standard error. Make more runs, or use quantiles or a logarithm."
        )
    return lines


def study_cautions(groups: OutputGroups, outputs: Outputs) -> list[str]:
    """The reasons to doubt every answer from these runs."""
    lines = []
    equal = groups.constant & ~_fixed_edges(groups.constant, outputs) & (len(groups.values) > 1)
    # A yes or a no that never came has a warning, and a wider bar, of its own.
    if (equal := equal & ~groups.events).any():
        labels, count = outputs.labels(), len(groups.values)
        names = listing([labels[j] for j in np.flatnonzero(equal)], most=4)
        lines.append(
            f"All {count} runs gave the same value of {names}. That is no proof that it is "
            f"constant: it may differ, by any amount, on up to {min(3 / count, 1):.1%} of the "
            "posterior. If it can, return the number behind it, such as the margin to damage, or "
            "make more runs."
        )
    if max((part.imbalance for _, part in groups.parts), default=0) > tuning.LOPSIDED:
        lines.append(
            "The runs do not cover the chain evenly, so the surrogate must extrapolate. The bar "
            "was widened, and may still be too narrow. Add runs from the rest of the chain."
        )
    return lines


def _fixed_edges(constant: Mask, outputs: Outputs) -> Mask:
    """The ends of curves and the borders of fields that vary inside. Those are often prescribed."""
    edges = []
    for own in outputs.columns.split(constant, cast=False).values():
        inside = np.zeros(own.shape, bool)
        inside[
            tuple(
                slice(1, -1) if size >= tuning.SHORTEST_CURVE else slice(None) for size in own.shape
            )
        ] = True
        edges.append((~inside & ~own.all()).ravel())
    return np.hstack(edges)
