"""Turning weighted draws into equally weighted ones. Each function returns their positions."""

from __future__ import annotations

import numpy as np

from mcmc_psp._utils.array_types import Floats, Integers


def systematic_sample(weights: Floats, count: int) -> Integers:
    """The position at the middle of each of ``count`` equal slices of the total weight.

    Nothing is random. The weights must not be negative, and need not add up to 1.
    """
    totals = np.cumsum(weights)
    return np.searchsorted(totals, (np.arange(count) + 0.5) / count * totals[-1])


def stratified_sample(probabilities: Floats, count: int, rng: np.random.Generator) -> Integers:
    """A random position in each of ``count`` equal slices of probability.

    Unlike a systematic sample, this cannot fall into step with a period in the order of the draws.
    """
    return inverse_cdf(probabilities, (np.arange(count) + rng.random(count)) / count)


def inverse_cdf(probabilities: Floats, levels: Floats) -> Integers:
    """The first position at which the cumulative probability reaches each level."""
    # Rounding can leave the total just below a level.
    return np.minimum(np.searchsorted(np.cumsum(probabilities), levels), len(probabilities) - 1)
