"""Faults that show in the stored values themselves, and the draws that have them."""

from __future__ import annotations

import numpy as np

from mcmc_psp._utils.array_types import Mask
from mcmc_psp._utils.checks import listing
from mcmc_psp.correction.density.densities import (
    MIN_DISTINCT_DRAWS,
    Densities,
    UnusableDensityError,
)

_MAX_MISMATCH = 0.02  # The share of steps at which only the draw, or only its density, may change.
# These are distances from the typical log density, in spreads of its highest quarter.
_IMPOSSIBLE = 1e8  # Such a value stands for minus infinity, and would overflow the fit.
_IMPROBABLE = 300  # The fit may give such draws no weight, or else fail because of them.


def check_values(densities: Densities) -> None:
    """Refuse values that are missing or impossible, or that are out of step with the draws."""
    points, values = densities.points, densities.values
    if (missing := np.isnan(values)).any():
        raise UnusableDensityError(f"The log density is NaN {where_and_remedy(densities, missing)}")
    refuse_outliers(densities, _IMPOSSIBLE)
    if len(values) < MIN_DISTINCT_DRAWS:
        return  # A later check refuses the chain as too short.
    points = points[:, np.isfinite(points).all(axis=0)]
    moved, changed = (points[1:] != points[:-1]).any(axis=1), values[1:] != values[:-1]
    # Either mismatch alone is harmless: rounding hides changes, and a noisy likelihood adds some.
    if min(np.mean(moved & ~changed), np.mean(changed & ~moved)) > _MAX_MISMATCH:
        raise UnusableDensityError(
            "The log density is out of step with the draws: it changes where they repeat, and "
            "repeats where they change. The likely cause is that one of them was shifted, "
            "transposed or cut in another way than the other"
        )


def refuse_outliers(densities: Densities, limit: float = _IMPROBABLE) -> None:
    """Refuse draws whose log density shows that they cannot be from the posterior."""
    values = densities.values
    outlying = ~np.isfinite(values)
    if not outlying.all():
        # The highest values are the measure, because most of the walkers may be lost.
        typical, high = np.quantile(values[~outlying], [0.75, 0.9], method="lower")
        outlying = ~(np.abs(values - typical) < limit * max(high - typical, 1))
    if outlying.any():
        raise UnusableDensityError(
            "Some draws lie outside the prior or far from the posterior, and may be among those "
            f"kept: the log density is {values[outlying].min():.3g} "
            + where_and_remedy(densities, outlying)
        )


def where_and_remedy(densities: Densities, faulty: Mask) -> str:
    """Which draws have a fault, and how to be rid of them."""
    rows, chain = np.flatnonzero(faulty), densities.chain
    if faulty.all():
        return "at every draw. Pass the values that the sampler stored"
    steps = rows - np.searchsorted(chain, chain[rows])
    lengths = np.bincount(chain)[chain[rows]]
    where = f"at {len(rows):,} of the draws"
    if steps.min() == 0 and (steps < lengths / 2).all():
        return f"{where}, at the start. Drop the first {steps.max() + 1:,} of each chain as burn-in"
    draws = listing(rows if densities.draw_labels is None else densities.draw_labels[rows])
    if chain[0] == chain[-1] and len(rows) > 8 and len(gaps := np.unique(np.diff(rows))) == 1:
        return f"{where}, in steps of {gaps[0]}, as of one walker. Drop those draws: {draws}"
    if chain[0] == chain[-1]:
        return f"{where}. Drop those draws: {draws}"
    labels = chain if densities.chain_labels is None else densities.chain_labels
    chains = listing(dict.fromkeys(labels[rows].tolist()))
    if len(rows) < lengths.min() / 10:
        return f"{where}, in chain {chains}. Drop those draws: {draws}"
    return f"{where}, in chain (or walker) {chains}. Drop each such chain"
