"""Testing Stein's identity on a chain, before anything is built on it.

Each test is a t-test of one feature's mean, whose standard error comes from the means of batches
of consecutive draws, and so allows for autocorrelation. Unlike `_utils.batch_means` it takes the
batches as independent, so that the statistic has known degrees of freedom.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcmc_psp._utils.array_types import Floats
from mcmc_psp._utils.parallel import spans, thread_map

MIN_DRAWS = 200  # A shorter chain cannot show whether the identity holds.
_MAX_R_HAT = 1.2  # Nor can one that mixes worse than this,
_R_HAT_PARTS = 8  # when it is cut into this many parts.
_REFUSAL_LEVEL = 0.002  # The probability that sound gradients fail. Less misses more faults.
_TAIL_SHARES = 0.02, 0.08  # A bound is sought in these shares of the draws, at each end.
_TAIL_LIMIT_FACTOR = 1.25  # So few draws give a skewed statistic, so its limit is raised.
_BATCHES = 40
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
    limit = -stdtrit(_BATCHES - 1, _REFUSAL_LEVEL / (2 * statistics[1:].size))
    checks = [
        (bulk, limit, _BULK),
        (tails, _TAIL_LIMIT_FACTOR * limit, _TAILS),
        (drift, _MAX_R_HAT, _DRIFT),
    ]
    for values, allowed, symptom in checks:
        if (failed := ~(values <= allowed)).any():
            worst = np.argsort(-values)
            return Failure(
                worst[failed[worst]].tolist(), symptom.format(np.fmin(values.max(), 999))
            )
    return None


def _statistics(x: Floats, s: Floats) -> Floats:
    """For each column: R-hat over parts of the chain, then each feature's t statistic."""
    parts = np.array_split(x, _R_HAT_PARTS)
    within = np.mean([part.var(0) for part in parts], axis=0)
    r_hat = np.sqrt(x.var(0) / np.maximum(within, 1e-300))
    features = [s, (x - x.mean(0)) * s + 1]
    # A bound shows best in a field that rises from 0 to 1 over the last draws before it.
    for share in _TAIL_SHARES:
        for sign in 1, -1:
            start, end = np.quantile(sign * x, [1 - share, 1], axis=0)
            ramp = (sign * x - start) / np.maximum(end - start, 1e-300)
            features.append((ramp > 0) * (ramp * sign * s * (end - start) + 1))
    return np.vstack([r_hat, *map(_t_statistic, features)])


def _t_statistic(values: Floats) -> Floats:
    means = np.array([batch.mean(0) for batch in np.array_split(values, _BATCHES)])
    errors = means.std(0, ddof=1) / np.sqrt(_BATCHES)
    return np.asarray(np.abs(means.mean(0)) / np.maximum(errors, 1e-100))
