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
_MAX_BATCH_R_HAT = 1.4  # Short parts differ more, even in a chain that has converged.
_R_HAT_DRAWS = 1000  # Ranking is slow, and this many draws show an R-hat of that size.
_REFUSAL_LEVEL = 0.002  # The probability that sound gradients fail. Less misses more faults.
_TAIL_SHARES = 0.02, 0.08  # A bound is sought in these shares of the draws, at each end.
_TAIL_LIMIT_FACTOR = 1.25  # So few draws give a skewed statistic, so its limit is raised.
_BATCHES = 40
_BULK = "do not average out as they must (by {:.0f} standard errors)"
_BULK_GUESS = (
    "The likely cause is that the model or its data are not those that were sampled, as after "
    "pm.set_data; or that the density is not 0 at a bound; or that the chain is too short"
)
_TAILS = "show a density that ends abruptly (by {:.0f} standard errors)"
_TAILS_GUESS = (
    "The likely cause is a bound at which the density is not 0, or a region that the sampler could "
    "not enter"
)
_NOT_FINITE = "are NaN or infinite in some draws, as they are for a draw on or beyond a bound"
_NOT_CONVERGED = (
    "cannot be trusted, because the chain has not converged (R-hat is {}). Sample for longer or "
    "drop the burn-in; if a chain is stuck, reparameterise the model"
)


class Failure(NamedTuple):
    """The columns that failed, worst first, and what was seen."""

    columns: list[int]
    symptom: str


def check_identity(
    points: Floats, gradients: Floats, known_fault: str | None = None
) -> Failure | None:
    """The first sign that these are not the gradients of the density that the points follow.

    The cause is guessed only if the chain has converged and there is no ``known_fault``.
    """
    from scipy.special import stdtrit

    count, width = points.shape
    finite = np.isfinite(points).all(axis=0) & np.isfinite(gradients).all(axis=0)
    if not finite.all():
        return Failure(np.flatnonzero(~finite).tolist(), _sentences(_NOT_FINITE, known_fault))
    blocks = list(spans(width, 2**20 // count))
    parts = thread_map(lambda span: _statistics(points[:, span], gradients[:, span]), blocks)
    statistics = np.hstack(list(parts))
    r_hat, bulk, tails = statistics[0], statistics[1:3].max(axis=0), statistics[3:].max(axis=0)
    # Bonferroni's bound over all the tests.
    limit = -stdtrit(_BATCHES - 1, _REFUSAL_LEVEL / (2 * statistics[1:].size))
    tail_limit = _TAIL_LIMIT_FACTOR * limit
    if (bulk <= limit).all() and (tails <= tail_limit).all() and (r_hat <= _MAX_R_HAT).all():
        return None

    # A chain that has not converged fails the other tests too, however right its gradients are.
    if not (columns := _above(r_hat, _MAX_R_HAT)):
        # Where the chains begin is not known here. Many stuck ones show only in shorter parts.
        r_hat = np.hstack([_rank_r_hat(points[:, span], _BATCHES) for span in blocks])
        columns = _above(r_hat, _MAX_BATCH_R_HAT)
    if columns:
        size = f"about {r_hat.max():.2f}" if np.isfinite(r_hat.max()) else "infinite"
        return Failure(columns, _sentences(_NOT_CONVERGED.format(size), known_fault))
    if columns := _above(bulk, limit):
        symptom, guess = _BULK.format(np.fmin(bulk.max(), 999)), _BULK_GUESS
    else:
        columns = _above(tails, tail_limit)
        symptom, guess = _TAILS.format(np.fmin(tails.max(), 999)), _TAILS_GUESS
    return Failure(columns, _sentences(symptom, known_fault or guess))


def _above(values: Floats, limit: float) -> list[int]:
    """The columns that are above the limit or NaN, worst first."""
    return [int(j) for j in np.argsort(-values) if not values[j] <= limit]


def _sentences(symptom: str, cause: str | None) -> str:
    return symptom if cause is None else f"{symptom}. {cause}"


def _rank_r_hat(x: Floats, parts: int) -> Floats:
    """The larger R-hat of the ranks' normal scores, of the values and of their absolute deviations.

    This follows Vehtari and others (2021). It is infinite for a column that never moves.
    """
    from scipy.special import ndtri
    from scipy.stats import rankdata

    if len(x) > _R_HAT_DRAWS:
        # A plain stride could meet only one of several walkers whose draws are interleaved.
        places = np.arange(_R_HAT_DRAWS) + np.random.default_rng(0).random(_R_HAT_DRAWS)
        x = x[(places * len(x) / _R_HAT_DRAWS).astype(int)]
    location, spread = (
        _r_hat(ndtri((rankdata(values, axis=0) - 0.5) / len(x)), parts)
        for values in (x, np.abs(x - np.median(x, axis=0)))
    )
    moves = np.any([np.ptp(part, axis=0) > 0 for part in np.array_split(x, parts)], axis=0)
    return np.where(moves, np.maximum(location, spread), np.inf)


def _r_hat(x: Floats, parts: int) -> Floats:
    pieces = np.array_split(x, parts)
    within = np.mean([piece.var(0, ddof=1) for piece in pieces], axis=0)
    between = np.var([piece.mean(0) for piece in pieces], axis=0, ddof=1)
    return np.asarray(np.sqrt(1 + between / np.maximum(within, 1e-300)))


def _statistics(x: Floats, s: Floats) -> Floats:
    """For each column: R-hat over parts of the chain, then each feature's t statistic."""
    features = [s, (x - x.mean(0)) * s + 1]
    # A bound shows best in a field that rises from 0 to 1 over the last draws before it.
    for share in _TAIL_SHARES:
        for sign in 1, -1:
            start, end = np.quantile(sign * x, [1 - share, 1], axis=0)
            ramp = (sign * x - start) / np.maximum(end - start, 1e-300)
            features.append((ramp > 0) * (ramp * sign * s * (end - start) + 1))
    return np.vstack([_rank_r_hat(x, _R_HAT_PARTS), *map(_t_statistic, features)])


def _t_statistic(values: Floats) -> Floats:
    means = np.array([batch.mean(0) for batch in np.array_split(values, _BATCHES)])
    errors = means.std(0, ddof=1) / np.sqrt(_BATCHES)
    return np.asarray(np.abs(means.mean(0)) / np.maximum(errors, 1e-100))
