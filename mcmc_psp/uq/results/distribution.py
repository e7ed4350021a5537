"""One distribution function for each output, from which its probabilities and quantiles are read.

At each draw the output is taken as normal, with the surrogate's predictive mean and sd. To the
distribution function of that mixture is added a part of the runs' mean residual of the indicator
(Rao, Kovar and Mantel, 1990). The sum is made monotone, and is linear between its knots.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import expit, ndtr

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp.uq.results.fitted_runs import Block, FittedRuns
from mcmc_psp.uq.surrogate.chain import Points

# Between these shares of unexplained variance, the weight of the runs' residual rises from 0 to 1.
POOR_SURROGATE = 0.02, 0.15
SINGLE_DRAWS = 64  # This many draws at each end keep their own term in the mixture.
INNER_BINS = 256  # The draws between them are pooled into this many terms.
REACH = 2.5  # The distribution ends this many predictive sds beyond the predictions.


@dataclass(frozen=True)
class Distribution:
    """``levels`` has the probability of a value at or below each of the rising ``knots``.

    An atom is a knot, and so is the float just below it. In a count, each whole number has the
    probability of the values that round to it. ``end_masses`` are those of the outermost draws.
    """

    knots: Floats
    levels: Floats
    is_count: bool
    end_masses: tuple[float, float] = (0, 0)

    def between(self, low: float, high: float) -> float:
        """The probability of a value strictly between two limits."""
        if self.is_count:
            low, high = np.floor(low) + 0.5, np.ceil(high) - 0.5
            if low >= high:
                return 0.0
        ends = np.interp([low, np.nextafter(high, -np.inf)], self.knots, self.levels)
        return float(ends[1] - ends[0])

    def quantiles(self, levels: Floats) -> Floats:
        """The least values at which the function reaches these levels.

        As in NumPy, the levels 0 and 1 are at the outermost draws, half way up their steps.
        """
        levels = self.end_masses[0] / 2 + levels * (1 - sum(self.end_masses) / 2)
        upper = np.searchsorted(self.levels, levels.clip(1e-300, 1))
        low, high = self.knots[upper - 1], self.knots[upper]
        part = (levels - self.levels[upper - 1]) / (self.levels[upper] - self.levels[upper - 1])
        is_atom = np.nextafter(low, np.inf) == high
        values = np.where(is_atom, high, low + part.clip(0, 1) * (high - low))
        return np.ceil(values - 0.5) + 0.0 if self.is_count else values  # Adding 0 turns -0 to 0.


@dataclass(frozen=True)
class OutputPredictions:
    """What the surrogate says of one output, in that output's units.

    Attributes
    ----------
    means, sds
        The predictive mean and sd at each draw of the chain.
    values, loo_means, loo_sds
        The representative runs, and the leave-one-out predictive mean and sd at each.
    atoms
        See `Ties`.
    unexplained
        The share of those runs' variance that is left in their residuals.
    """

    means: Floats
    sds: Floats
    values: Floats
    loo_means: Floats
    loo_sds: Floats
    atoms: Floats
    unexplained: float

    def residual_weight(self, limits: Floats, conditional_variance: Floats) -> Floats:
        """The part of the runs' mean residual that is added to the probability at each limit.

        ``conditional_variance`` is the mean of p (1 - p), where p is a draw's probability of
        passing the limit. If hardly a run could fall on either side, then one that is misjudged
        moves the residual by far too much. So the weight is a half where one is expected.
        """
        uncertain_runs = len(self.values) * conditional_variance.clip(0)
        floor = np.interp(self.unexplained, POOR_SURROGATE, (0, 1))
        weight = np.maximum(uncertain_runs / (uncertain_runs + 1), floor)
        # Near an atom the surrogate's error is far from normal, and only the runs can be trusted.
        gaps = np.abs(limits[:, None] - self.atoms).min(axis=1, initial=np.inf)
        return np.where(gaps <= 3 * self.loo_sds.mean(), 1, weight)


def predictions(block: Block, points: Points | None = None) -> list[OutputPredictions]:
    """Those of each output, along the chain or at other points."""
    runs, fit, centre, scale = block.runs, block.fit, block.centre, block.scale
    if points is None and runs.chain is not runs.surrogate.ridge.chain:
        points = runs.chain.scales
    predicted = fit.predict(points)
    sds = fit.predictive_sd(predicted, points)
    on_chain = centre + scale * predicted, scale * sds
    at_runs = block.values, centre + scale * block.loo, scale * block.loo_sds()
    matrices = [*on_chain, *(matrix[runs.is_representative] for matrix in at_runs)]
    squares = np.mean(block.residuals[runs.is_representative] ** 2, axis=0)
    unexplained = np.minimum(squares / block.y[runs.is_representative].var(0).clip(1e-300), 1)
    outputs = zip(*(m.T for m in matrices), block.ties.atoms, unexplained, strict=True)
    return [OutputPredictions(*fields) for fields in outputs]


def distributions_of(block: Block, means: Floats) -> dict[int, Distribution]:
    """By each output's column. ``means`` has all the posterior means, which fix a yes or a no."""
    result = {}
    for j, output in enumerate(predictions(block)):
        column = int(block.columns[j])
        if block.kinds.is_yes_or_no[j]:
            knots, no = np.array([np.nextafter(0, -1), 0, np.nextafter(1, 0), 1]), 1 - means[column]
            result[column] = Distribution(knots, np.array([0, no, no, 1]), is_count=True)
        else:
            knots, levels = _distribution_function(block.runs, output, block.values[:, j])
            ends = block.runs.chain.weights[[output.means.argmin(), output.means.argmax()]].clip(0)
            result[column] = Distribution(knots, levels, block.kinds.is_count[j], tuple(ends))
    return result


def _distribution_function(
    runs: FittedRuns, output: OutputPredictions, values: Floats
) -> tuple[Floats, Floats]:
    """Its knots and levels. ``values`` has all the runs, which replace the surrogate there."""
    run, first = np.unique(runs.positions, return_index=True)
    weights = runs.chain.weights
    means, sds, masses = _binned(*(np.delete(a, run) for a in (output.means, output.sds, weights)))
    knots = _knots(means, sds, values, output.atoms)

    def mass_below(seen: Floats, masses: Floats) -> Floats:
        """At each knot. A run at a knot counts half, so that only an atom makes a jump."""
        order = np.argsort(seen)
        totals = np.append(0, np.cumsum(masses[order]))
        under = totals[np.searchsorted(seen[order], knots, "left")]
        up_to = totals[np.searchsorted(seen[order], knots, "right")]
        return np.where(np.isin(knots, output.atoms), up_to, (under + up_to) / 2)

    p = ndtr((knots[:, None] - means) / sds)
    levels = p @ masses + mass_below(values[first], weights[run])
    shares = np.full(len(output.values), 1 / len(output.values))
    loo_means, loo_sds, loo_masses = _binned(output.loo_means, output.loo_sds, shares)
    expected = ndtr((knots[:, None] - loo_means) / loo_sds) @ loo_masses
    residual = mass_below(output.values, shares) - expected
    residual_weight = output.residual_weight(knots, (p * (1 - p)) @ masses)
    levels += residual_weight * runs.finite_population * residual
    levels = isotonic_regression(levels).x.clip(0, 1)
    levels[0], levels[-1] = 0, 1
    return knots, levels


def _binned(centres: Floats, sds: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """A shorter mixture. Neighbours in rank are pooled, but for the outermost draws."""
    count, order = len(centres), np.argsort(centres)
    if count <= 2 * SINGLE_DRAWS + INNER_BINS:
        return centres[order], sds[order], weights[order]
    edge = np.log(count / SINGLE_DRAWS - 1)
    inner: Integers = np.rint(count * expit(np.linspace(-edge, edge, INNER_BINS))).astype(int)
    single = np.arange(SINGLE_DRAWS)
    starts = np.unique(np.hstack([single, inner, count - 1 - single]))
    sizes, centres = np.diff(starts, append=count), centres[order]
    means = np.add.reduceat(centres, starts) / sizes
    widened = np.hypot(sds[order], centres - np.repeat(means, sizes))
    return means, np.add.reduceat(widened, starts) / sizes, np.add.reduceat(weights[order], starts)


def _knots(centres: Floats, sds: Floats, values: Floats, atoms: Floats) -> Floats:
    seen = np.hstack([centres, values])
    low = np.min(centres - REACH * sds, initial=values.min())
    high = np.max(centres + REACH * sds, initial=values.max())
    # Uncertainty alone must not take an output across zero, or beyond a bound that many runs met.
    if seen.min() > 0:
        low = max(low, seen.min() / 2)
    if seen.max() < 0:
        high = min(high, seen.max() / 2)
    low = values.min() if values.min() in atoms else low
    high = values.max() if values.max() in atoms else high
    # Where the outermost draws are further apart than the surrogate's error, each has its own step.
    ordered, half_width = np.unique(seen), REACH * np.median(sds if len(sds) else np.inf)
    gaps = np.flatnonzero(np.diff(ordered) > 2 * half_width)
    gaps = gaps[(gaps < SINGLE_DRAWS) | (gaps >= len(ordered) - SINGLE_DRAWS)]
    steps = ordered[gaps] + half_width, ordered[gaps + 1] - half_width
    knots = np.hstack([seen, *steps, np.linspace(low, high, 32)]).clip(low, high)
    return np.unique(np.hstack([knots, np.nextafter([low, *atoms], -np.inf)]))
