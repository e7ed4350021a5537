"""The draws that lie far from every run: how many there are, and which of them to run.

Evenly spread runs leave the outskirts of the chain empty. A small mode or a second way to fail can
lie there, and no residual of those runs would show it. Distances are in posterior sds.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr
from scipy.stats import chi2

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp._utils.parallel import spans
from mcmc_psp.preprocess.resampling import systematic_sample
from mcmc_psp.uq.surrogate.chain import Chain
from mcmc_psp.uq.surrogate.pairs import Pairs

CANDIDATES = 600  # The runs are picked from a sample of this many outlying draws.
USUAL_SHARE = 0.9  # The usual distance to a run is that which this share of the chain is within.
# A surrogate has been tested as far out as its loneliest run is from the others. A draw that is
# further from every run, by this many posterior sds, is remote.
REMOTE = 1.5
_REMOTE_SAMPLE = 8192  # The remote share of a longer chain is measured on this many draws.
_MAX_COMPARISONS = 2**28  # Or on fewer, if draws times runs times columns would pass this.
_BLOCK_VALUES = 2**20


def _nearest_runs(points: Floats, runs: Floats) -> tuple[Integers, Floats]:
    """For each point: the number of its nearest run, and the distance to it."""
    nearest, squares = np.empty(len(points), np.int64), np.sum(points**2, axis=1)
    run_squares = np.sum(runs**2, axis=1)
    for rows in spans(len(points), _BLOCK_VALUES // len(runs)):
        excess = run_squares - 2 * points[rows] @ runs.T
        nearest[rows] = excess.argmin(axis=1)
        squares[rows] += excess.min(axis=1)
    return nearest, np.sqrt(squares.clip(0))


def remote_share(chain: Chain, runs: Integers) -> float:
    """The share of the chain that is remote from the runs, which are at distinct positions."""
    at_runs = chain.geometry[runs]
    count = int(np.clip(_MAX_COMPARISONS // at_runs.size, 256, _REMOTE_SAMPLE))
    sample, repeats = np.unique(systematic_sample(chain.weights.clip(0), count), return_counts=True)
    is_remote = np.zeros(len(sample), bool)
    # Among many parameters, only the second measure notices a draw that is far out in just one.
    for metric in "euclidean", "chebyshev":
        loneliest = np.partition(cdist(at_runs, at_runs, metric), 1, axis=1)[:, 1].max()
        is_remote |= cdist(chain.geometry[sample], at_runs, metric).min(1) > loneliest + REMOTE
    return float(repeats @ is_remote / count)


def outskirts_runs(
    chain: Chain, done: Integers, surprise: Floats, count: int, reach: float
) -> Integers:
    """The positions of at most ``count`` draws to run, after those that are ``done``.

    A draw is outlying by its squared excess over the runs' range in each parameter, plus its
    squared excess over the usual distance to a run. Each new run removes as much of that as it can.
    The distance counts more near a run with a large ``surprise``, which is its squared
    leave-one-out residual over the mean of those. So a far mode that surprises gets further runs.
    Random inputs are explored out to a normal score of ``reach``.
    """
    points, weights = chain.geometry, _weights(chain, reach)
    low, high = points[done].min(0), points[done].max(0)
    nearest, distances = _nearest_runs(points, points[done])
    usual = np.quantile(distances, USUAL_SHARE, weights=weights, method="inverted_cdf")
    beyond_range = np.maximum(points - high, low - points).clip(0)
    emphasis = 1 + surprise[nearest]
    outlying = np.sum(beyond_range**2, axis=1) + emphasis * (distances - usual).clip(0) ** 2
    outlying[distances < 1e-6] = 0  # A repeat of a run would teach nothing.
    if not weights @ outlying > 0:
        return np.empty(0, np.int64)

    pool, repeats = np.unique(systematic_sample(weights * outlying, CANDIDATES), return_counts=True)
    masses = repeats / outlying[pool]  # What each stands for, given how it was sampled.
    points, distances, emphasis = points[pool], distances[pool], emphasis[pool]
    between, chosen = cdist(points, points), list[int]()
    while len(chosen) < count and distances.max() > 1e-6:
        left = (np.minimum(between, distances) - usual).clip(0) ** 2 @ (masses * emphasis)
        gains = _range_gains(points - high, masses) + _range_gains(low - points, masses) - left
        best = int(np.argmax(np.where(distances > 1e-6, gains, -np.inf)))
        chosen.append(pool[best])
        low, high = np.minimum(low, points[best]), np.maximum(high, points[best])
        distances = np.minimum(distances, between[best])
    return np.array(chosen, np.int64)


def _weights(chain: Chain, reach: float) -> Floats:
    """The draws' own; but for pairs, those of their wide proposal within the reach."""
    if not isinstance(chain, Pairs):
        return chain.weights.clip(0)
    # Many inputs together are as unlikely as one at the reach, when they are further out than it.
    radius = chi2.isf(2 * ndtr(-reach), chain.inputs.width)
    is_near = (np.sum(chain.scores**2, axis=1) < radius) & (np.abs(chain.scores).max(1) < reach)
    return np.asarray(chain.posterior.plain_weights[chain.draws] * is_near)


def _range_gains(excess: Floats, masses: Floats) -> Floats:
    """For a run at each point: the squared excess of the points that it brings within range."""
    gains = np.zeros(len(excess))
    for column in excess.T:
        outside = np.flatnonzero(column > 0)
        before = column[outside]
        gains[outside] += (before <= before[:, None]) @ (masses[outside] * before**2)
    return gains
