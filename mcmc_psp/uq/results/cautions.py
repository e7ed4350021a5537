"""When an error bar deserves less trust, and what the user is then told."""

from __future__ import annotations

import numpy as np

from mcmc_psp._utils.array_types import Floats, Mask
from mcmc_psp._utils.checks import listing
from mcmc_psp.uq.results import tuning
from mcmc_psp.uq.results.means import Means


def cautions(values: Floats, means: Means, labels: list[str], binary: Mask) -> list[str]:
    """The reasons for which these standard errors may not be trusted."""

    def of(mask: Mask) -> str:
        return listing([labels[j] for j in np.flatnonzero(mask)], most=4)

    finite, lines = np.isfinite(values), []
    runs = finite.sum(0)
    if not finite.all():
        lines.append(
            f"{(~finite).any(axis=1).sum()} of {len(values)} runs gave NaN or infinity, in "
            f"{of(runs < len(values))}. The surrogate stands in for them, which is wrong if the "
            "function fails where its values would be unusual."
        )
    if (few := (runs < tuning.FEWEST_RUNS) | np.isnan(means.mean)).any():
        lines.append(
            f"There are too few distinct runs for a reliable standard error of {of(few)}. Make at "
            f"least {tuning.FEWEST_RUNS}."
        )
    filled = np.where(finite, values, 0.0)
    seen = np.minimum(filled.sum(0), runs - filled.sum(0))
    # Where the chain's own error is the larger, a doubt about the thinning's matters little.
    matters = means.thinning_se > means.chain_se / 2
    if (rare := binary & (seen < tuning.FEW_EVENTS) & (matters | (seen == 0))).any():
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
