"""The plain signs that stored values are not the log density of these draws."""

from __future__ import annotations

import numpy as np
from scipy import stats

from mcmc_psp._utils.array_types import Floats
from mcmc_psp.correction.density import tuning
from mcmc_psp.correction.density.densities import Densities, UnusableDensityError


def check_values(densities: Densities) -> None:
    """Refuse values that are not finite, or that change at other steps than the draws do."""
    points, values = densities.points, densities.values
    if missing := np.count_nonzero(~np.isfinite(values)):
        raise UnusableDensityError(
            f"The log density is NaN or infinite at {missing} of the draws. The likely cause is a "
            "burn-in that started outside the prior; drop it"
        )
    if len(values) < tuning.FEWEST_DRAWS:
        return  # The chain is refused for that.
    points = points[:, np.isfinite(points).all(axis=0)]
    moved, changed = (points[1:] != points[:-1]).any(axis=1), values[1:] != values[:-1]
    # Either mismatch alone is harmless: rounding hides changes, and a noisy likelihood adds some.
    if min(np.mean(moved & ~changed), np.mean(changed & ~moved)) > tuning.OUT_OF_STEP:
        raise UnusableDensityError(
            "The log density is out of step with the draws: it changes where they repeat, and "
            "repeats where they change. The likely cause is that one of them was shifted, "
            "transposed or cut in another way than the other"
        )


def check_sign(z: Floats, values: Floats) -> None:
    """Refuse values that rise away from the middle of the whitened draws."""
    if np.ptp(values) and stats.spearmanr(np.sum(z**2, axis=1), values).statistic > tuning.NEGATED:
        raise UnusableDensityError(
            "The log density is highest in the chain's tails. The likely cause is that it is "
            "negated, as a cost or a chi-square is; pass -cost, or -chi2 / 2 plus the log prior"
        )


def check_fit(ratios: Floats, shares: Floats) -> None:
    """Refuse a stand-in whose ratio to the density varies too much on draws that it never saw."""
    if not (shares @ ratios) ** 2 > tuning.LEAST_EFFICIENCY * (shares @ ratios**2):
        raise UnusableDensityError(
            "The log density could not be predicted from the draws. The likely cause is that it "
            "is out of step with them, is very noisy or rough, or depends on a parameter that was "
            "not passed; or that the chain is short for so many parameters"
        )
