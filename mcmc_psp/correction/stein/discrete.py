"""Keeping the chain's own shares of each discrete variable's values.

The gradients say nothing about those shares, so the correction could only add noise to them.
"""

from __future__ import annotations

import numpy as np

from mcmc_psp._utils.array_types import Floats
from mcmc_psp.correction.stein import tuning


def can_be_held(discrete: np.ndarray) -> bool:
    """Whether these (N, k) draws have few enough shares for the weights to keep them all."""
    room = min(tuning.HELD_PER_DRAW * len(discrete), tuning.MOST_HELD)
    for column in discrete.T:
        room -= len(_summaries(column))
        if room < 0:
            return False
    return True


def held_features(discrete: np.ndarray) -> Floats:
    """Functions of the (N, k) draws, as columns whose mean over those draws is 0."""
    columns = [summary for column in discrete.T for summary in _summaries(column)]
    features = np.array(columns, float).reshape(len(columns), len(discrete)).T
    return np.asarray(features - features.mean(0))


def _summaries(column: np.ndarray) -> list[np.ndarray]:
    """An indicator for each value but one; for many values, two moments and some quantiles."""
    levels = np.unique(column)
    if len(levels) <= tuning.HELD_LEVELS:
        return [column == level for level in levels[1:]]
    cuts = np.unique(np.quantile(column, np.linspace(0, 1, tuning.HELD_LEVELS)[1:-1]))
    centred = column - column.mean()
    return [centred, centred**2, *(column <= cut for cut in cuts)]
