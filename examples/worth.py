"""What draws are worth, where the true distribution is known.

*Worth* is the number of independent, exact draws that would have the same mean squared error.
"""

from __future__ import annotations

from typing import Any

import numpy as np

LEVELS = {"quartiles": [0.25, 0.5, 0.75], "tails": [0.05, 0.95]}
FAMILIES = "means", "variances", *LEVELS


def squared_errors(draws: Any, exact: Any) -> dict[str, float]:
    """Each family's mean squared error, in the variance of what is averaged. Worth is 1 over that.

    The last axis of ``draws`` counts quantities, and ``exact`` is their frozen SciPy distribution.
    """
    values = np.asarray(draws).reshape(-1, len(exact.mean()))
    z = (values - exact.mean()) / exact.std()
    errors = {
        "means": z.mean(0),
        "variances": (np.mean(z**2, 0) - 1) / np.sqrt(exact.stats("k") + 2),
    }
    for name, levels in LEVELS.items():
        cuts = exact.ppf(np.array(levels)[:, None])
        true, found = exact.cdf(cuts), np.mean(values[:, None] <= cuts, axis=0)
        inside = true < 1 - 1e-9  # A discrete quantile can be the largest value there is.
        errors[name] = (found - true)[inside] / np.sqrt((true * (1 - true))[inside])
    return {name: float(np.mean(error**2)) for name, error in errors.items()}
