"""One distribution function for each output, from which its chances and quantiles are read.

The surrogate gives each draw a normal distribution, and their mixture is the first answer. To that
is added the runs' mean residual of the event (Rao, Kovar and Mantel, 1990), as far as the runs know
more than the surrogate. The sum is made monotone, and is linear between its knots.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import expit, ndtr

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp.uq.results import tuning
from mcmc_psp.uq.results.fitted_runs import FittedRuns
from mcmc_psp.uq.surrogate.blend import Fit

_SINGLE_DRAWS, _INNER_BINS = 64, 160
_REACH = 2.5  # The distribution ends so many of the surrogate's sds beyond its predictions.


@dataclass(frozen=True)
class Distribution:
    """The chance of a value at or below each of the rising ``knots``.

    A value that has a chance of its own is a knot, and so is the float just below it.
    """

    knots: Floats
    levels: Floats

    def between(self, low: float, high: float) -> float:
        """The chance of a value strictly between two limits."""
        ends = np.interp([low, np.nextafter(high, -np.inf)], self.knots, self.levels)
        return float(ends[1] - ends[0])

    def quantiles(self, levels: Floats) -> Floats:
        """The least values at which the function reaches these levels."""
        upper = np.searchsorted(self.levels, levels.clip(1e-300, 1))
        low, high = self.knots[upper - 1], self.knots[upper]
        part = (levels - self.levels[upper - 1]) / (self.levels[upper] - self.levels[upper - 1])
        return np.where(
            np.nextafter(low, np.inf) == high, high, low + part.clip(0, 1) * (high - low)
        )


class WholeDistribution(Distribution):
    """That of a count. Each whole number has the chance of the values that round to it."""

    def between(self, low: float, high: float) -> float:
        """The chance of a whole number strictly between two limits."""
        first, last = np.floor(low) + 1, np.ceil(high) - 1
        return super().between(first - 0.5, last + 0.5) if first <= last else 0.0

    def quantiles(self, levels: Floats) -> Floats:
        """The least whole numbers at which the function reaches these levels."""
        return np.asarray(np.ceil(super().quantiles(levels) - 0.5) + 0.0)  # Adding 0 turns -0 to 0.


def yes_or_no(chance: float) -> Distribution:
    """The distribution of an output that is 1 with this chance, and else 0."""
    knots = np.array([np.nextafter(0, -1), 0, np.nextafter(1, 0), 1])
    return WholeDistribution(knots, np.array([0, 1 - chance, 1 - chance, 1]))


@dataclass(frozen=True)
class Evidence:
    """What is known of one output, in its own units.

    Attributes
    ----------
    centres, sds
        The surrogate and its doubt at each draw of the chain.
    values, left_out, left_out_sds
        The fair runs, and the same two for each when it is left out.
    atoms
        The values that many runs share, such as a damage of 0.
    unexplained
        The share of the variance that the surrogate misses.
    """

    centres: Floats
    sds: Floats
    values: Floats
    left_out: Floats
    left_out_sds: Floats
    atoms: Floats
    unexplained: float

    def reliance(self, limits: Floats, doubts: Floats) -> Floats:
        """The part of the runs' mean residual that is added at each limit.

        ``doubts`` has the mean of p (1 - p), where p is a draw's chance of passing the limit. If
        hardly a run is in doubt, one that is misjudged moves the residual by far too much.
        """
        expected = len(self.values) * doubts.clip(0)
        least = np.interp(self.unexplained, *tuning.POOR_FOR_CHANCES)
        part = np.maximum(expected / (expected + tuning.DOUBTFUL_RUNS), least)
        # No normal doubt is right beside a value that many runs share.
        gaps = np.abs(limits[:, None] - self.atoms).min(axis=1, initial=np.inf)
        return np.where(gaps <= 3 * self.left_out_sds.mean(), 1, part)


def evidence(runs: FittedRuns, outputs: slice, y: Floats, fit: Fit) -> list[Evidence]:
    """That of each of a fit's outputs."""
    centre, scale, values = runs.centre[outputs], runs.scale[outputs], runs.values[:, outputs]
    predicted = fit.predict()
    centres, sds = centre + scale * predicted, scale * fit.predictive_sd(predicted)
    left_out = centre + scale * runs.left_out(y, fit)
    at_runs = [part[runs.fair] for part in (values, left_out, scale * runs.left_out_doubts(fit))]
    fewest = min(max(tuning.FEWEST_TIES, tuning.TIED_SHARE * len(y)), len(runs.distinct))
    found = []
    for j, unexplained in enumerate(fit.unexplained):
        levels, counts = np.unique(values[runs.distinct, j], return_counts=True)
        own, left, left_sds = (part[:, j] for part in at_runs)
        atoms = levels[counts >= fewest]
        found.append(Evidence(centres[:, j], sds[:, j], own, left, left_sds, atoms, unexplained))
    return found


def distributions(runs: FittedRuns) -> list[Distribution]:
    """One for each output."""

    def work(outputs: slice, y: Floats, fit: Fit) -> list[Distribution]:
        pairs = zip(evidence(runs, outputs, y, fit), runs.values[:, outputs].T, strict=True)
        return [_distribution(runs, own, values) for own, values in pairs]

    return [one for some in runs.each(work) for one in some]


def _distribution(runs: FittedRuns, known: Evidence, values: Floats) -> Distribution:
    """``values`` has all the runs, which stand in for the surrogate at their own draws."""
    run, first = np.unique(runs.positions, return_index=True)
    weights = runs.chain.weights
    centres, sds, masses = _binned(
        *(np.delete(a, run) for a in (known.centres, known.sds, weights))
    )
    knots = _knots(centres, sds, values, known.atoms)

    def reached(seen: Floats) -> Floats:
        """(knots, runs). A run at a knot counts half, so that only an atom makes a jump."""
        tied = np.where(np.isin(seen, known.atoms), 1, 0.5)
        return np.asarray((seen < knots[:, None]) + (seen == knots[:, None]) * tied)

    chances = ndtr((knots[:, None] - centres) / sds)
    levels = chances @ masses + reached(values[first]) @ weights[run]
    expected = ndtr((knots[:, None] - known.left_out) / known.left_out_sds)
    residual = np.mean(reached(known.values) - expected, axis=1)
    reliance = known.reliance(knots, (chances * (1 - chances)) @ masses)
    levels += reliance * runs.finite_population * residual
    if not len(known.atoms):
        # The least draw is then at 0 and the greatest at 1, as in NumPy's quantiles.
        levels = (levels * len(weights) - 0.5) / (len(weights) - 1)
    levels = isotonic_regression(levels).x.clip(0, 1)
    levels[0], levels[-1] = 0, 1
    # Every large float32 is whole, so only small values are the sign of a count.
    is_count = (
        (values == np.rint(values)).all() and np.ptp(values) > 0 and abs(values).max() < 2**23
    )
    return WholeDistribution(knots, levels) if is_count else Distribution(knots, levels)


def _binned(centres: Floats, sds: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """A shorter mixture. Neighbours in rank are pooled, but for the outermost draws."""
    count, order = len(centres), np.argsort(centres)
    if count <= 2 * _SINGLE_DRAWS + _INNER_BINS:
        return centres[order], sds[order], weights[order]
    edge = np.log(count / _SINGLE_DRAWS - 1)
    inner: Integers = np.rint(count * expit(np.linspace(-edge, edge, _INNER_BINS))).astype(int)
    single = np.arange(_SINGLE_DRAWS)
    starts = np.unique(np.hstack([single, inner, count - 1 - single]))
    sizes, centres = np.diff(starts, append=count), centres[order]
    means = np.add.reduceat(centres, starts) / sizes
    pooled = (
        np.add.reduceat(np.hypot(sds[order], centres - np.repeat(means, sizes)), starts) / sizes
    )
    return means, pooled, np.add.reduceat(weights[order], starts)


def _knots(centres: Floats, sds: Floats, values: Floats, atoms: Floats) -> Floats:
    seen = np.hstack([centres, values])
    low = np.min(centres - _REACH * sds, initial=values.min())
    high = np.max(centres + _REACH * sds, initial=values.max())
    # Doubt alone must not take an output across zero, or beyond a bound that many runs met.
    if seen.min() > 0:
        low = max(low, seen.min() / 2)
    if seen.max() < 0:
        high = min(high, seen.max() / 2)
    low = values.min() if values.min() in atoms else low
    high = values.max() if values.max() in atoms else high
    knots = np.hstack([seen, np.linspace(low, high, 32)]).clip(low, high)
    return np.unique(np.hstack([knots, np.nextafter([low, *atoms], -np.inf)]))
