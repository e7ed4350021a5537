"""Warnings for samplers' tables whose rows are not a sample of the posterior."""

from __future__ import annotations

import numpy as np

SPOTPY = (
    "spotpy's rows are all the points that it tried, the rejected proposals too, so they are no "
    "posterior sample, and spread too widely. Pass the chains' states instead: DREAM keeps those "
    "of chain c in sampler.bestpar[c][:sampler.nChainruns[c]]."
)
DAKOTA = (
    "Dakota's table with %eval_id is the history of its model evaluations, so it is no posterior "
    "sample. After a Bayesian calibration, pass the chain: dakota_mcmc_tabular.dat, or the file "
    "that export_chain_points_file names."
)

_TEMPERATURE_TOLERANCE = 0.02  # Nearer to 1, a temperature changes the sds by less than 1%.
_LEAST_CORRELATION = 0.999  # The relation is exact, but for the rounding of the file's numbers.


def cobaya_temperature(minuslogpost: np.ndarray, untempered: np.ndarray) -> float:
    """The temperature that a chain's columns show; 1 if they show none.

    Cobaya divides ``minuslogpost`` by it, but not ``untempered``, which is ``minuslogprior +
    chi2 / 2``. It is taken as the slope between the two, so that a constant does not matter.
    """
    finite = np.isfinite(minuslogpost) & np.isfinite(untempered)
    x, y = minuslogpost[finite], untempered[finite]
    if len(x) < 3 or not (np.ptp(x) and np.ptp(y)):
        return 1.0
    with np.errstate(all="ignore"):
        is_line = np.corrcoef(x, y)[0, 1] > _LEAST_CORRELATION
        return float(y.std() / x.std()) if is_line else 1.0


def tempering_caveat(temperature: float) -> str:
    """The warning for a chain that was run at this temperature; empty if that is 1."""
    if abs(temperature - 1) < _TEMPERATURE_TOLERANCE:
        return ""
    return (
        f"The chain was run at temperature {temperature:.3g}, so it is no posterior sample: its "
        f"spread is about {temperature**0.5:.2g} times the posterior's. First bring it to "
        "temperature 1, with Cobaya's reset_temperature() or GetDist's cool(). Those multiply "
        f"each weight by exp({1 - temperature:.3g} * minuslogpost)."
    )
