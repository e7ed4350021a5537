"""The sensitivities of an estimate: Shapley effects, and how far they can be trusted."""

from __future__ import annotations

import numpy as np

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp.uq.results import tuning
from mcmc_psp.uq.results.fitted_runs import FittedRuns
from mcmc_psp.uq.surrogate.blend import Fit
from mcmc_psp.uq.surrogate.sensitivity import Shapley

_MOST_INPUTS = 100
_POINTS = 2**13, 2**15  # The surrogate is asked at fewer points if it has many outputs.


def shapley_effects(runs: FittedRuns, width: int) -> Floats:
    """(width + 1, outputs): each of the draws' columns' share, and then the share explained."""
    inputs, outputs = _inputs(runs), runs.values.shape[1]
    size = int(np.clip(_POINTS[1] / np.sqrt(outputs), *_POINTS))
    shapley = Shapley(runs.chain, inputs, size)

    def work(_: slice, y: Floats, fit: Fit) -> Floats:
        found = np.zeros((width + 1, y.shape[1]))
        found[runs.chain.columns[inputs]] = shapley.effects(fit.predict)
        found[-1] = np.where(np.ptp(y, axis=0) > 0, 1 - fit.unexplained, np.nan)
        found[:-1, ~(found[-1] >= tuning.NOTHING_EXPLAINED)] = np.nan
        return found

    return np.hstack(runs.each(work, size))


def _inputs(runs: FittedRuns) -> Integers:
    """All the inputs; or of very many, those that screening found and the most correlated."""
    x = runs.chain.scales[-1][runs.positions]
    if x.shape[1] <= _MOST_INPUTS or runs.surrogate is None:
        return np.arange(x.shape[1])
    y = runs.units(runs.values, slice(None, None, 1 + runs.values.shape[1] // 256))
    strength = np.sum((x.T @ (y - y.mean(0))) ** 2, axis=1)
    strength[runs.surrogate.ridge.relevance > 0] = np.inf
    return np.sort(np.argsort(-strength)[:_MOST_INPUTS])
