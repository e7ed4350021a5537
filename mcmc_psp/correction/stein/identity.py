"""Testing Stein's identity on a chain, before anything is built on it.

Each test is a t-test of one feature's mean, whose standard error comes from the means of batches
of consecutive draws, and so allows for autocorrelation.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcmc_psp._utils.array_types import Floats
from mcmc_psp._utils.parallel import spans, thread_map
from mcmc_psp.correction.stein import tuning

_BATCHES = 40
_STRETCHES = 8
_BULK = (
    "do not average out as they must (by {:.0f} standard errors). The likely cause is that the "
    "model or its data are not those that were sampled, as after pm.set_data; or that the density "
    "is not 0 at a bound; or that the chain has not converged"
)
_TAILS = (
    "show a density that ends abruptly (by {:.0f} standard errors). The likely cause is a bound at "
    "which the density is not 0, or a region that the sampler could not enter"
)
_DRIFT = (
    "cannot be trusted, because the chain has not converged (R-hat is about {:.2f}). Sample for "
    "longer, or drop the burn-in"
)


class Failure(NamedTuple):
    """The columns that failed, worst first, and what was seen."""

    columns: list[int]
    symptom: str


def check_identity(points: Floats, gradients: Floats) -> Failure | None:
    """The first sign that these are not the gradients of the density that the points follow."""
    from scipy.special import stdtrit

    count, width = points.shape
    finite = np.isfinite(points).all(axis=0) & np.isfinite(gradients).all(axis=0)
    if not finite.all():
        return Failure(
            np.flatnonzero(~finite).tolist(),
            "are NaN or infinite in some draws, as they are for a draw on or beyond a bound",
        )
    parts = thread_map(
        lambda span: _statistics(points[:, span], gradients[:, span]), spans(width, 2**20 // count)
    )
    statistics = np.hstack(list(parts))
    drift, bulk, tails = statistics[0], statistics[1:3].max(axis=0), statistics[3:].max(axis=0)
    # Bonferroni's bound over all the tests.
    limit = -stdtrit(_BATCHES - 1, tuning.FALSE_ALARMS / (2 * statistics[1:].size))
    checks = [
        (bulk, limit, _BULK),
        (tails, tuning.WALL_SLACK * limit, _TAILS),
        (drift, tuning.MOST_R_HAT, _DRIFT),
    ]
    for values, most, symptom in checks:
        if (failed := ~(values <= most)).any():
            worst = np.argsort(-values)
            return Failure(
                worst[failed[worst]].tolist(), symptom.format(np.fmin(values.max(), 999))
            )
    return None


def _statistics(x: Floats, s: Floats) -> Floats:
    """For each column: R-hat over stretches of the chain, then each feature's t statistic."""
    stretches = np.array_split(x, _STRETCHES)
    within = np.mean([part.var(0) for part in stretches], axis=0)
    r_hat = np.sqrt(x.var(0) / np.maximum(within, 1e-300))
    features = [s, (x - x.mean(0)) * s + 1]
    # A wall shows best in a field that rises from 0 to 1 over the last draws before it.
    for share in tuning.WALL_SHARES:
        for sign in 1, -1:
            start, end = np.quantile(sign * x, [1 - share, 1], axis=0)
            ramp = (sign * x - start) / np.maximum(end - start, 1e-300)
            features.append((ramp > 0) * (ramp * sign * s * (end - start) + 1))
    return np.vstack([r_hat, *map(_t_statistic, features)])


def _t_statistic(values: Floats) -> Floats:
    means = np.array([batch.mean(0) for batch in np.array_split(values, _BATCHES)])
    errors = means.std(0, ddof=1) / np.sqrt(_BATCHES)
    return np.asarray(np.abs(means.mean(0)) / np.maximum(errors, 1e-100))
