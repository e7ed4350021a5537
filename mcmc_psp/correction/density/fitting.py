"""Choosing the draws and the scale on which the stand-in is fitted, and cross-fitting it."""

from __future__ import annotations

import numpy as np

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp._utils.progress import Advance, portion
from mcmc_psp.correction.density import tuning
from mcmc_psp.correction.density.stand_in import StandIn, improve, unit_count


def draws_to_fit(values: Floats, most: int, rng: np.random.Generator) -> Integers:
    """Some of the distinct draws, with all of the lowest ones, which alone show the tails."""
    if len(values) <= most:
        return np.arange(len(values))
    order, low = np.argsort(values, kind="stable"), int(tuning.LOW_SHARE * most)
    return np.sort(np.hstack([order[:low], rng.choice(order[low:], most - low, replace=False)]))


def fit_stand_in(
    z: Floats,
    values: Floats,
    segment: Integers,
    steps: int,
    rng: np.random.Generator,
    advance: Advance,
) -> tuple[StandIn, float]:
    """The stand-in for values that lie near ``-|z|**2 / 2``, and the damping of its last step."""
    width = z.shape[1]
    start = StandIn.standard_normal(width, int(segment.max()) + 1)
    # Steps without the hidden units are cheap, and find the posterior's rough shape.
    rough, _ = improve(start, z, values, segment, tuning.ROUGH_STEPS, portion(advance, 0.1))
    units = unit_count(width, len(z))
    return improve(
        rough.with_units(units, rng),
        z,
        values,
        segment,
        steps if units else 1,
        portion(advance, 0.9),
    )


def cross_fit(
    fit: StandIn,
    damping: float,
    z: Floats,
    values: Floats,
    segment: Integers,
    fold: Integers,
    advance: Advance,
) -> list[StandIn]:
    """For each stretch of the chain, the stand-in refitted without it."""
    share, fits = portion(advance, 1 / tuning.FOLDS), []
    for k in range(tuning.FOLDS):
        others = fold != k
        arrays = z[others], values[others], segment[others]
        fits.append(improve(fit, *arrays, tuning.REFIT_STEPS, share, damping)[0])
    return fits


def centred_values(values: Floats, segment: Integers, width: int) -> Floats:
    """The log densities, shifted in each segment to the mean that ``-|z|**2 / 2`` has."""
    means = np.bincount(segment, values) / np.bincount(segment).clip(1)
    return values - means[segment] - width / 2
