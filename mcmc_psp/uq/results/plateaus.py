"""The edge of a plateau, where an output is infinite or has one fixed value, such as 999.

The output may jump there, at any place between the runs on either side. A surrogate can join those
runs smoothly and predict each of them well, so its residuals do not show how little is known.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from mcmc_psp._utils.array_types import Floats, Integers, Mask
from mcmc_psp.uq.results import tuning
from mcmc_psp.uq.results.fitted_runs import FittedRuns


def edge_errors(runs: FittedRuns, ends: Mask, above: Floats, below: Floats) -> Floats:
    """(events, outputs): the standard error that the edges leave in each chance.

    ``ends`` is (2, outputs), and says whether the least and the greatest value stand for infinity.
    The events are those of lying between the (events, outputs) limits.
    """
    values, errors = runs.values[runs.distinct], np.zeros(above.shape)
    points = runs.chain.scales[0][runs.positions[runs.distinct]]
    for extreme, is_infinite in zip((values.min(0), values.max(0)), ends, strict=True):
        on_plateau = values == extreme
        count = on_plateau.sum(0)
        has_edge = (is_infinite | (count > 1)) & (count < len(values)) & ~runs.events
        for j in np.flatnonzero(has_edge):
            beside = values[_beside(on_plateau[:, j], points), j, None]
            # The edge matters to an event as far as the runs beside it have the other outcome.
            outcomes = (beside > above[:, j]) & (beside < below[:, j])
            own = (extreme[j] > above[:, j]) & (extreme[j] < below[:, j])
            errors[:, j] += np.mean(outcomes != own, axis=0)
    return np.sqrt(errors * runs.finite_population) * tuning.EDGE_RUNS / len(values)


def _beside(on_plateau: Mask, points: Floats) -> Integers:
    """The runs off the plateau that are nearest to it."""
    others = np.flatnonzero(~on_plateau)
    distances = cdist(points[others], points[on_plateau]).min(axis=1)
    return others[np.argsort(distances, kind="stable")[: tuning.EDGE_NEIGHBOURS]]
