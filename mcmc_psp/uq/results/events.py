"""The chance of an event: for a system of outputs, over random inputs, and what drives it.

Without inputs, one output's chance is read from its distribution function. The rest are sums over
points, which are the chain's draws, or `Pairs` that are sampled afresh for the event.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp._utils.blas import single_threaded_blas
from mcmc_psp._utils.parallel import spans
from mcmc_psp.preprocess.resampling import systematic_sample
from mcmc_psp.uq.results.distribution import predictions
from mcmc_psp.uq.results.fitted_runs import Block, FittedRuns
from mcmc_psp.uq.results.output_groups import Means, OutputGroups
from mcmc_psp.uq.results.standard_errors import NO_CHANCE, Outcomes, event_errors, outcomes_of
from mcmc_psp.uq.surrogate.chain import Chain
from mcmc_psp.uq.surrogate.pairs import PAIRS, Pairs, Proposal, adapted_proposal
from mcmc_psp.uq.surrogate.random_inputs import RandomInputs

MAX_PAIRS = 2**18  # A chance is integrated over this many pairs,
MAX_VALUES = 2**21  # or over fewer, if they would have more values of the outputs than this,
MAX_COORDINATES = 2**23  # or more values of the parameters than this.
ROUGH = 0.5  # If the runs leave a greater relative error, a first, short integral is enough.
PAIRS_FOR_A_DRAW = 512  # The chance for one draw is integrated over this many.
_PILOT_DRAWS, _QUANTILE_DRAWS = 100, 400  # The samples behind the quantiles of those chances.
_BLOCK_VALUES = 2**21
_MARGIN = 0.01  # Of the runs' range. No run lies on the very end of a uniform input.


class Event(NamedTuple):
    """Each output lies strictly between its limits; or beyond either, if ``lower`` is the greater.

    ``joint`` is "any" or "all" for one event of all the outputs, and None for one of each.
    """

    lower: Floats
    upper: Floats
    joint: str | None = None

    @classmethod
    def above(cls, limits: Floats) -> Event:
        """Each output passes its limit. One whose limit is NaN never does."""
        return cls(np.where(np.isnan(limits), np.inf, limits), np.full_like(limits, np.inf))

    def happened(self, values: Floats) -> Floats:
        """For (points, outputs): 1 or 0, and NaN where missing values leave it open."""
        is_above, is_below = values > self.lower, values < self.upper
        is_above |= np.isneginf(self.lower)  # An open side holds an infinite value too.
        is_below |= np.isposinf(self.upper)
        each = np.where(self.is_outside, is_above | is_below, is_above & is_below).astype(float)
        each[np.isnan(values)] = np.nan
        if self.joint is None:
            return each
        each = each[:, ~np.isnan(each).all(axis=0)]  # An output that no run has is left out.
        decisive = float(self.joint == "any")
        undecided = np.where(np.isnan(each).any(axis=1) | (not each.size), np.nan, 1 - decisive)
        return np.where((each == decisive).any(axis=1), decisive, undecided)[:, None]

    @property
    def is_outside(self) -> np.ndarray:
        """The outputs whose event is to lie outside a band."""
        return (self.lower > self.upper) & np.isfinite(self.lower) & np.isfinite(self.upper)


class Summary(NamedTuple):
    """What one pass over the points gives.

    Attributes
    ----------
    means
        The chances with their errors.
    drivers
        Each column of the draws' share in what sets the rarer side apart, over all the events.
    beyond_runs
        For each event, the share of its rarer side at which an input is outside the runs' range.
    leading_draws
        For each event, how many independent draws of the posterior carry half of its rarer side.
    """

    means: Means
    drivers: Floats
    beyond_runs: Floats
    leading_draws: Floats


class Chances:
    """Those of an event, by the surrogates. The inputs may be distributed as ``instead``."""

    def __init__(self, groups: OutputGroups, event: Event, instead: RandomInputs | None) -> None:
        self._groups, self.event, self.instead = groups, event, instead
        self.count = 1 if event.joint else len(event.lower)
        chain = groups.parts[0].chain if groups.parts else None
        self.pairs = chain if isinstance(chain, Pairs) else None

    def means(self) -> Means:
        """The chances with their errors."""
        if self.pairs is None and self.event.joint is None:
            return self._groups.probabilities(self.event.lower, self.event.upper)
        return self.summary.means

    def most_pairs(self) -> int:
        """How many the integral may take, given the numbers of outputs and of parameters."""
        assert self.pairs is not None
        by_width = MAX_COORDINATES // len(self.pairs.columns)
        return max(min(MAX_PAIRS, MAX_VALUES // len(self.event.lower), by_width), PAIRS)

    def sample(self, count: int, draws: Integers | None = None) -> Pairs:
        """Pairs that are dense where the event is decided."""
        assert self.pairs is not None
        posterior, inputs = self.pairs.posterior, self.pairs.inputs
        seed = 3 if draws is None else 4 + int(draws[0])
        return Pairs.sample(
            posterior, inputs, self._proposal, count, draws=draws, instead=self.instead, seed=seed
        )

    @cached_property
    def _proposal(self) -> Proposal:
        def importance(trial: Pairs) -> Floats:
            total = np.zeros(len(trial.rows))
            for _, _, _, outcomes in self._outcomes(trial):
                total += _rarer_side(trial, outcomes.p[:, 0])
            return total

        assert self.pairs is not None
        return adapted_proposal(self.pairs, importance, self.instead)

    @cached_property
    def summary(self) -> Summary:
        """See `Summary`."""
        if self.pairs is None:
            return self._summary_over(None)
        rough = self._summary_over(self.sample(PAIRS))
        size, (chances, of_runs, _) = self.most_pairs(), rough.means
        if size <= PAIRS or (of_runs > ROUGH * np.minimum(chances, 1 - chances)).all():
            return rough
        return self._summary_over(self.sample(size))

    def _summary_over(self, pairs: Pairs | None) -> Summary:
        figures = np.full((3, self.count), np.nan)
        beyond, leading = np.full((2, self.count), np.nan)
        rarer_sides: dict[Chain, Floats] = {}
        for k, runs, points, outcomes in self._outcomes(pairs):
            p, w = outcomes.p[:, 0], outcomes.residual_weight * runs.finite_population
            chance = points.weights @ p + w[0] * np.mean(outcomes.happened - outcomes.loo_p)
            errors = event_errors(runs, points, outcomes)[:, 0].clip(max=0.5)
            figures[:, k] = np.clip(chance, 0, 1) * (chance > NO_CHANCE), *errors
            rarer = _rarer_side(points, p)
            rarer_sides[points] = rarer_sides.get(points, 0) + rarer
            if pairs is not None:
                beyond[k], leading[k] = rarer @ is_beyond_runs(runs, pairs), _leading(pairs, rarer)
        drivers = np.zeros(max((points.width for points in rarer_sides), default=0))
        for points, rarer in rarer_sides.items():
            drivers[points.columns] += _shifts(points, rarer)
        return Summary(Means(*figures), drivers / max(drivers.sum(), 1e-300), beyond, leading)

    def given_draw(self, draws: Integers) -> Floats:
        """(draws, events): the chances over the inputs, at some positions in the posterior."""
        result, is_common = np.full((len(draws), self.count), np.nan), self.summary.means.mean > 0.5
        for some in spans(len(draws), self.most_pairs() // PAIRS_FOR_A_DRAW):
            distinct = np.unique(draws[some])
            pairs = self.sample(len(distinct) * PAIRS_FOR_A_DRAW, distinct)
            for k, _, _, outcomes in self._outcomes(pairs):
                # The importance weights do not add up to exactly 1, so the rarer side is summed.
                rarer = pairs.given_draw(np.abs(is_common[k] - outcomes.p))[draws[some], 0]
                result[some, k] = np.abs(is_common[k] - rarer.clip(0, 1))
        return result

    def given_draw_quantiles(self, levels: list[float]) -> Floats:
        """(levels, events): quantiles of `given_draw` over the posterior, from a sample of it.

        A pilot sample shows in which direction the chances grow, and the sample is spread along it.
        """
        assert self.pairs is not None
        points, weights = self.pairs.posterior.scales[0], self.pairs.posterior.weights.clip(0)
        pilot = systematic_sample(weights, _PILOT_DRAWS)
        ranks = rankdata(np.nan_to_num(self.given_draw(pilot)), axis=0).mean(axis=1)
        slopes = np.linalg.lstsq(points[pilot] - points[pilot].mean(0), ranks - ranks.mean())[0]
        order = np.argsort(points @ slopes)
        draws = order[systematic_sample(weights[order], _QUANTILE_DRAWS)]
        return np.quantile(self.given_draw(draws), levels, axis=0, method="hazen")

    def _outcomes(self, pairs: Pairs | None) -> Iterator[tuple[int, FittedRuns, Chain, Outcomes]]:
        """For each event: its number, its runs, its points, and its outcomes at both."""
        each = self._of_each_output(pairs)
        if self.event.joint is None:
            yield from each
        elif self._groups.parts:
            runs = max(self._groups.parts, key=lambda part: len(part.positions))
            yield (
                0,
                runs,
                pairs or runs.chain,
                _combined(each, runs, pairs or runs.chain, self.event.joint),
            )

    def _of_each_output(
        self, pairs: Pairs | None
    ) -> Iterator[tuple[int, FittedRuns, Chain, Outcomes]]:
        event, is_outside = self.event, self.event.is_outside
        band = np.where(is_outside, [event.upper, event.lower], [event.lower, event.upper])
        # Outside a band is the opposite of within it or on its edge.
        band = np.where(is_outside, np.nextafter(band, [[-np.inf], [np.inf]]), band)
        lower, upper = self._groups.kinds.finite_limits(*band)
        is_count = self._groups.kinds.is_count
        lower = np.where(is_count, np.floor(lower) + 0.5, lower)
        upper = np.maximum(np.where(is_count, np.ceil(upper) - 0.5, upper), lower)
        for runs in self._groups.parts:
            points = pairs or runs.chain
            for span in spans(len(runs.columns), _BLOCK_VALUES // len(points.rows)):
                with single_threaded_blas():
                    block = Block(runs, span)
                    outputs = predictions(block, None if pairs is None else pairs.scales)
                for j, (k, output) in enumerate(zip(block.columns, outputs, strict=True)):
                    outcomes = outcomes_of(block, j, output, points, lower[[k]], upper[[k]])
                    if is_outside[k]:
                        outcomes = outcomes.opposite()
                    if self.instead is not None:  # The runs stand for another distribution.
                        outcomes = outcomes._replace(residual_weight=np.zeros(1))
                    yield k, runs, points, outcomes


def groups_near(groups: OutputGroups, limits: Floats) -> OutputGroups:
    """The same runs over pairs that are dense near these limits, for the quantiles there."""
    chances = Chances(groups, Event.above(limits), None)
    if chances.pairs is None:
        return groups
    return groups.over(chances.sample(max(chances.most_pairs() // 2, PAIRS)))


def _combined(
    each: Iterator[tuple[int, FittedRuns, Chain, Outcomes]],
    runs: FittedRuns,
    points: Chain,
    joint: str,
) -> Outcomes:
    """The outcomes of a system, at the representative ones of these ``runs``.

    At each point the likeliest way to fail counts. Had the outputs' errors been independent, the
    chance would be greater, and two standard errors cover that.
    """
    positions = runs.positions[runs.is_representative]
    p, none_fails = np.zeros((len(points.rows), 1)), np.ones((len(points.rows), 1))
    at_runs, terms = np.zeros((2, len(positions), 1)), np.zeros((4, 1))
    variances = np.zeros((2, 1))
    for _, own, _, outcomes in each:
        if joint == "all":  # All happen unless any does not.
            outcomes = outcomes.opposite()
        p, none_fails = np.maximum(p, outcomes.p), none_fails * (1 - outcomes.p)
        theirs = own.positions[own.is_representative]
        is_shared, order = np.isin(positions, theirs), np.argsort(theirs)
        at = order[np.searchsorted(theirs[order], positions[is_shared])]
        new = outcomes.loo_p[at], outcomes.happened[at]
        at_runs[:, is_shared] = np.maximum(at_runs[:, is_shared], new)
        terms = np.maximum(terms, outcomes[3:])
        variances += (
            outcomes.indicator_variance,
            points.plain_weights @ (outcomes.p * (1 - outcomes.p)),
        )
    system = Outcomes(p, *at_runs, *terms)
    # An output's error counts only as far as it is the likeliest way to fail.
    share = points.plain_weights @ (p * (1 - p)) / variances[1].clip(1e-300)
    system = system._replace(indicator_variance=variances[0] * np.where(variances[1], share, 1))
    if_independent = points.plain_weights @ (1 - none_fails - p)
    system = system._replace(edge_error=np.hypot(system.edge_error, if_independent / 2))
    return system.opposite() if joint == "all" else system


def _rarer_side(points: Chain, p: Floats) -> Floats:
    """Each point's share of the rarer side of an event; all 0 if that has no chance."""
    shares = points.plain_weights * (p if points.plain_weights @ p <= 0.5 else 1 - p)
    return np.asarray(shares / shares.sum() if shares.sum() > NO_CHANCE else 0 * shares)


def is_beyond_runs(runs: FittedRuns, pairs: Pairs) -> np.ndarray:
    """The pairs at which some input is outside the range of the runs."""
    at_runs = runs.chain.values(runs.positions)[:, -pairs.inputs.width :]
    values, room = pairs.input_values, _MARGIN * np.ptp(at_runs, axis=0)
    return np.asarray(
        ((values < at_runs.min(0) - room) | (values > at_runs.max(0) + room)).any(axis=1)
    )


def _leading(pairs: Pairs, rarer: Floats) -> float:
    """How many independent draws carry half of some shares; NaN if those are all 0."""
    if not rarer.any():
        return np.nan
    posterior, by_draw = pairs.posterior, np.bincount(pairs.draws, rarer)
    count = 1 + np.searchsorted(np.cumsum(np.sort(by_draw)[::-1]), 0.5)
    return float(count * np.sum(posterior.plain_weights**2) / posterior.inverse_ess)


def _shifts(points: Chain, rarer: Floats) -> Floats:
    """For each column, how far its normal score is moved on the rarer side, squared.

    For a linear limit these are in proportion to the squared importance factors of FORM. A column
    that fails at both ends has no shift in its mean, so the growth of its mean square counts too.
    """
    posterior = points.posterior
    scores = np.empty((len(posterior.rows), len(posterior.columns)))
    for j in range(scores.shape[1]):
        level = rankdata(posterior.scales[0][:, j], "dense").astype(int) - 1
        masses = np.bincount(level, posterior.plain_weights)
        scores[:, j] = ndtri((np.cumsum(masses) - masses / 2).clip(1e-15, 1 - 1e-15))[level]
    by_draw = np.bincount(points.draws, rarer, len(scores)) if isinstance(points, Pairs) else rarer
    moments = [by_draw @ scores, by_draw @ scores**2]
    if isinstance(points, Pairs):
        moments = [np.hstack([m, rarer @ points.scores**k]) for k, m in enumerate(moments, 1)]
    total = max(rarer.sum(), 1e-300)
    return np.asarray(total * np.maximum((moments[0] / total) ** 2, moments[1] / total - 1))
