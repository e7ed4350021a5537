"""Where further runs would teach the surrogate most about a tail.

As in AK-MCS (Echard, Gayton and Lemaire, 2011), the draws that may lie on either side of a
quantile matter most. But a run is chosen for the variance that it removes at all of those, and from
the mean (Picheny and others, 2010), so that a batch spreads out and the mean does not suffer.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp.preprocess.resampling import systematic_sample
from mcmc_psp.uq.surrogate.blend import Fit
from mcmc_psp.uq.surrogate.chain import Chain
from mcmc_psp.uq.surrogate.kriging import Kriging
from mcmc_psp.uq.surrogate.pairs import Pairs

SIDES = {"upper": [1], "lower": [-1], "both": [1, -1]}
BANDS = 0.93, 0.97, 0.985, 0.995, 0.999  # The quantile levels that cut a tail into bands.
FAR_BANDS = 1 - np.logspace(-1.5, -7, 6)  # Random inputs let a tail be followed further.
STRIP = 0.1  # Runs near a limit may lie this share of the mean excess over it away.
# If more of an output's variance is unexplained, its tail cannot be found, and even runs serve it
# better.
MAX_UNEXPLAINED = 0.25
CANDIDATES = 500  # Runs are picked from this many draws of the tail, and as many of the bulk.
MAX_GOALS = 4  # The regressions whose variance is lowered. Each needs a covariance of candidates.


def tail_weights(chain: Chain, fit: Fit, tail: str, limits: Floats | None) -> Floats:
    """(draws, outputs): how much each draw matters, to the ``limits`` or else to the whole tail."""
    centres, weights = fit.predict(chain.scales), chain.weights.clip(0)
    sds = fit.predictive_sd(centres, chain.scales)
    if limits is not None and (near := _near_limits(centres, sds, weights, limits)).any():
        return near
    # Each draw's chance of lying in the tail's bands, which count equally.
    total, levels = np.zeros(centres.shape), FAR_BANDS if isinstance(chain, Pairs) else BANDS
    for sign in SIDES[tail]:
        cuts = np.quantile(sign * centres, levels, 0, weights=weights, method="inverted_cdf")
        bands = np.diff(ndtr((cuts[:, None] - sign * centres) / sds), axis=0) * weights[:, None]
        total += np.sum(bands / bands.sum(axis=1, keepdims=True).clip(1e-300), axis=0)
    return total


def _near_limits(centres: Floats, sds: Floats, weights: Floats, limits: Floats) -> Floats:
    """Each draw's weight times p (1 - p), as in AK-IS (Echard, Gayton, Lemaire and Relun, 2013)."""
    near = np.zeros(centres.shape)
    for j in np.flatnonzero(np.isfinite(limits)):
        gaps = centres[:, j] - limits[j]
        rarer = weights * ((gaps > 0) == (weights @ (gaps > 0) < 0.5))
        # The sd is doubled, in case it is too small. And if it is tiny, a strip still has draws.
        strip = STRIP * rarer @ np.abs(gaps) / max(rarer.sum(), 1e-300)
        p = ndtr(-np.abs(gaps) / np.maximum(2 * sds[:, j], strip))
        if (total := weights @ (p * (1 - p))) > 1e-14:
            # A rarer way to fail gets fewer runs, but far more than its share of the chance.
            near[:, j] = weights * p * (1 - p) / total**0.75
    return near


def focused_runs(
    chain: Chain, fits: list[tuple[Fit, Floats | None]], tail: str, done: Integers, count: int
) -> Integers:
    """The positions of at most ``count`` new draws; none if kriging has learnt no output.

    Each fit comes with its outputs' limits, or with None.
    """
    # Each goal is a regression, with its priority and its weight at each draw of the chain.
    goals: list[tuple[float, Kriging, Floats]] = []
    for fit, limits in fits:
        if not (guides := fit.guides()):
            continue
        weights = tail_weights(chain, fit, tail, limits)
        totals = weights.sum(0)
        weights /= totals.clip(1e-300)
        # Outputs that are known less well need the runs more, unless they are mostly noise.
        is_learnt = fit.unexplained_in_bulk() < MAX_UNEXPLAINED
        urgency = np.sqrt(fit.unexplained) * is_learnt * totals
        for (emulator, fit_columns, emulator_columns), blend_weights in guides:
            priorities = blend_weights * urgency[fit_columns]
            errors = emulator.errors[:, emulator_columns]
            for part, share in zip(emulator.parts, errors / errors.sum(0), strict=True):
                if (priority := priorities @ share) > 0:
                    goals.append((priority, part, weights[:, fit_columns] @ (priorities * share)))
    goals = sorted(goals, key=lambda goal: -goal[0])[:MAX_GOALS]
    if not goals:
        return np.empty(0, np.int64)

    in_tail, in_bulk = (
        _spread(weights, CANDIDATES)
        for weights in (np.sum([goal[2] for goal in goals], axis=0), chain.weights.clip(0))
    )
    if fits[0][1] is not None:
        in_bulk[:] = 0  # With a limit, the mean is not what was asked for.
    pool = np.flatnonzero(in_tail + in_bulk)
    # A sticky chain repeats its draws, and a repeat would teach nothing.
    _, point = np.unique(chain.scales[0][np.hstack([pool, done])], axis=0, return_inverse=True)
    point, run = np.split(point.ravel(), [len(pool)])
    covariances = [part.covariance(chain.points(pool)) for _, part, _ in goals]
    tails = [weights[pool] for _, _, weights in goals]
    chosen: list[int] = []
    free = ~np.isin(point, run)
    while len(chosen) < count and free.any():
        gains = sum(
            priority * _gains(covariance, part.noise, weights, in_bulk[pool])
            for (priority, part, _), covariance, weights in zip(
                goals, covariances, tails, strict=True
            )
        )
        best = int(np.argmax(np.where(free, gains, -np.inf)))
        chosen.append(pool[best])
        free &= point != point[best]
        for (_, part, _), covariance in zip(goals, covariances, strict=True):
            row = covariance[best].copy()
            covariance -= np.outer(row, row / (max(row[best], 0) + part.noise))
    return np.array(chosen, np.int64)


def _spread(weights: Floats, count: int) -> Floats:
    """Each draw's share of a systematic sample of ``count``."""
    return np.bincount(systematic_sample(weights, count), minlength=len(weights)) / count


def _gains(covariance: Floats, noise: float, tail: Floats, bulk: Floats) -> Floats:
    """For a run at each point: the shares that it removes of the tail's and the mean's variance."""
    variances = np.diag(covariance).clip(0) + noise
    of_tail = tail @ covariance**2 / max(float(tail @ variances), 1e-300)
    with_mean = covariance @ bulk
    of_mean = with_mean**2 / (max(float(bulk @ with_mean), 1e-300) + noise * (bulk @ bulk))
    return np.asarray((of_tail + of_mean) / variances)
