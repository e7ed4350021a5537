"""The one error model, for means, probabilities and quantiles.

Every answer is the mean of some g: the output itself, or the indicator of an event. It is estimated
by the surrogate's mean of g over the chain, plus w times the runs' mean residual of g. Its error
has three parts, whose variances add:

1. `chain_variance`: the chain is not the posterior.
2. `surrogate_variance`: the surrogate is not the function, even among the runs.
3. What lies beyond both: `variance_beyond_runs`, and `variance_beyond_chain`.

A mean and a probability differ only in the `Evidence` that they bring. A quantile's error is that
of the probability of exceeding it, carried over to the output's units: `quantile_se`.

Users see two sums: the thinning's error, which more runs would lower, and the chain's.
``examples/benchmarks/awkward.py`` shows what goes wrong without each term.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr, stdtrit

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp._utils.batch_means import batch_variance
from mcmc_psp.uq.results.distribution import Distribution, OutputPredictions, predictions
from mcmc_psp.uq.results.fitted_runs import Block, FittedRuns
from mcmc_psp.uq.surrogate.chain import Chain
from mcmc_psp.uq.surrogate.pairs import Pairs

Z_95 = 1.96  # A 95% interval reaches this many standard errors to each side.
NO_CHANCE = 1e-14  # A smaller chance is rounding error.
UNSEEN_DRAWS = 3  # The rule of three: what N draws all missed has a probability below 3 / N.
TAIL_DRAWS = 20  # This many independent draws at an end of the chain show how its tail goes on.


class Evidence(NamedTuple):
    """What is known of several g, which lie along the last axis.

    Attributes
    ----------
    batch_errors
        Each batch's part of the error in the surrogate's mean of g.
    residuals
        The leave-one-out residuals of g, at the representative runs.
    residual_weight
        w. It is 1 for a mean; for a probability, see `OutputPredictions.residual_weight`.
    indicator_variance
        The chain's mean of p (1 - p), where p is a draw's probability of the event; 0 for a mean.
    misjudged_runs
        Runs can miss a rare outcome by luck. So they count as if this many were wrong by 1.
    edge_error
        From values that are not known between the runs: at a plateau's edge, or in a field's gaps.
    departure
        How far g is known to depart from its mean.
    unseen_shift
        How far the answer would move, if one more independent draw lay beyond the chain's ends.
    """

    batch_errors: Floats
    residuals: Floats
    residual_weight: Floats | float
    indicator_variance: Floats | float
    misjudged_runs: Floats
    edge_error: Floats | float
    departure: Floats
    unseen_shift: Floats


def standard_errors(runs: FittedRuns, g: Evidence) -> Floats:
    """(2, columns): the thinning's error, and the chain's."""
    of_thinning = surrogate_variance(runs, g) + variance_beyond_runs(runs, g)
    of_chain = chain_variance(runs, g) + variance_beyond_chain(runs, g)
    return np.sqrt([of_thinning * runs.finite_population, of_chain])


def chain_variance(runs: FittedRuns, g: Evidence) -> Floats:
    """That of the surrogate's mean, by batch means; plus the residuals' variance over the ESS."""
    variance, if_independent = batch_variance(g.batch_errors), np.sum(g.batch_errors**2, axis=0)
    # Batches that are correlated count as fewer.
    freedom = len(g.batch_errors) * np.minimum(if_independent / variance.clip(1e-300), 1)
    # With random inputs, a residual is averaged over those before the chain can err in it.
    of_residuals = (
        0 if isinstance(runs.chain, Pairs) else _residual_variance(g) * runs.chain.inverse_ess
    )
    return np.asarray(variance * _student(freedom) + of_residuals)


def surrogate_variance(runs: FittedRuns, g: Evidence) -> Floats:
    """The sampling variance of the runs' mean residual; and, where w < 1, the surrogate's own.

    The first is that of a random sample, or more if the runs are less balanced than one. The second
    takes the surrogate's errors near a limit to be all alike. If they have the sd s, and the
    output the density f, the probability is then off by f s, and p (1 - p) has the mean f s / √π.
    """
    # Repeated runs at one point share their error, and so count as one run of greater weight.
    with_repeats = np.sum(runs.sums_by_point(g.residuals) ** 2, axis=0) / len(g.residuals)
    of_runs = np.maximum(_residual_variance(g), with_repeats) / len(g.residuals)
    of_runs *= max(runs.imbalance, 1) * _student(_freedom(g.residuals))
    v, w = g.indicator_variance, g.residual_weight
    of_surrogate = np.pi * v**2
    return np.asarray(w**2 * of_runs + (1 - w) ** 2 * of_surrogate)


def variance_beyond_runs(runs: FittedRuns, g: Evidence) -> Floats:
    """From the draws of which the runs say nothing: remote ones, and those at an unknown edge.

    Two standard errors cover a whole departure at all the remote ones.
    """
    remote_error = runs.remote_share * g.departure / 2
    return np.asarray(remote_error**2 + g.edge_error**2)


def variance_beyond_chain(runs: FittedRuns, g: Evidence) -> Floats:
    """From the part of the posterior that no draw has reached, and that no correction can reach.

    Two standard errors cover `UNSEEN_DRAWS` independent draws beyond each end of the chain.
    """
    return np.asarray((UNSEEN_DRAWS / 2 * g.unseen_shift) ** 2)


def _residual_variance(g: Evidence) -> Floats:
    """The residuals' mean square; or what is expected of them, if by luck they show less."""
    expected = np.maximum(g.indicator_variance, g.misjudged_runs / len(g.residuals))
    return np.asarray(np.maximum(np.mean(g.residuals**2, axis=0), expected))


def _freedom(terms: Floats) -> Floats:
    """Satterthwaite's degrees of freedom for a sum of squares: few, if a few terms rule it."""
    squares = (terms / np.abs(terms).max(0).clip(1e-300)) ** 2
    kurtosis = len(terms) * np.sum(squares**2, axis=0) / np.sum(squares, axis=0).clip(1) ** 2
    return np.asarray(len(terms) * 3 / kurtosis.clip(3))  # Normal terms have a kurtosis of 3.


def _student(freedom: Floats) -> Floats:
    """The factor on a variance by which a normal interval becomes Student's."""
    return np.asarray((stdtrit(freedom.clip(2), 0.975) / Z_95) ** 2)


def mean_errors(block: Block, averages: Floats) -> Floats:
    """(2, outputs), from the surrogate's `Chain.average`."""
    runs, is_yes_or_no = block.runs, block.kinds.is_yes_or_no
    evidence = Evidence(
        batch_errors=averages[1:],
        residuals=block.residuals[runs.is_representative],
        residual_weight=1,
        indicator_variance=0,
        misjudged_runs=is_yes_or_no.astype(float),
        edge_error=block.imputation_error,
        departure=np.where(is_yes_or_no, 1, np.abs(block.y - averages[0]).max(0)),
        unseen_shift=_unseen_shift_of_mean(block),
    )
    return np.asarray(standard_errors(runs, evidence) * block.scale)


_TAIL_SAMPLE = 4096  # The ends of a longer chain are sought in a sample of this size, for speed.


def _unseen_shift_of_mean(block: Block) -> Floats:
    """See `_unseen_shift`. Random inputs have no unseen part, so they are held at their medians."""
    chain = block.runs.chain
    sample = np.random.default_rng(0).permutation(len(chain.posterior.rows))[:_TAIL_SAMPLE]
    sample = np.union1d(sample, np.flatnonzero(chain.posterior.mass_beyond))
    return _unseen_shift(chain.posterior, sample, block.fit.predict(chain.typical_points(sample)))


def _unseen_shift(chain: Chain, sample: Integers, series: Floats) -> Floats:
    """A tail goes on by as much as its last draw passes the mean of its last `TAIL_DRAWS`.

    That is slight at a bound, and large in a heavy tail. And what is lost at the two ends cancels
    only as far as they are equally far from the mean. A log density may show that more than one
    draw's mass is lost. ``series`` is (draws, columns), at the positions in ``sample``.
    """
    count, mean = len(chain.rows), np.average(series, 0, chain.plain_weights[sample])
    time = chain.tail_autocorrelation_time(series, sample)
    sizes = (TAIL_DRAWS * np.maximum(time * len(sample) / count, 1)).clip(max=len(sample) / 2)
    is_outer = np.arange(len(sample))[:, None] < sizes
    order, excesses, losses = np.argsort(series, axis=0), [], []
    for inwards in order, order[::-1]:
        values = np.take_along_axis(series, inwards, axis=0)
        outermost = sample[inwards[:TAIL_DRAWS]]
        draw_mass = time * chain.plain_weights[outermost].mean(0)
        draw_mass = np.maximum(draw_mass, chain.mass_beyond[outermost].sum(0))
        excesses.append(draw_mass * (values[0] - values.mean(0, where=is_outer)))
        losses.append(draw_mass * (values[0] - mean))
    return np.asarray(np.linalg.norm([*excesses, sum(losses)], axis=0))


class Outcomes(NamedTuple):
    """Some events along the last axis. See `Evidence` for the fields that it has too.

    Attributes
    ----------
    p
        Their probabilities at each draw, by the surrogate.
    loo_p, happened
        The same at each representative run without that run, and the runs' own 1 or 0.
    draw_mass
        The probability for which one independent draw stands, near the limits.
    """

    p: Floats
    loo_p: Floats
    happened: Floats
    residual_weight: Floats
    edge_error: Floats
    draw_mass: Floats
    indicator_variance: Floats

    def opposite(self) -> Outcomes:
        """Those of the events' not happening."""
        return self._replace(p=1 - self.p, loo_p=1 - self.loo_p, happened=1 - self.happened)


def outcomes_of(
    block: Block, j: int, output: OutputPredictions, chain: Chain, lower: Floats, upper: Floats
) -> Outcomes:
    """Those of the block's output j lying between each pair of limits, over this chain."""

    def happens(values: Floats) -> Floats:
        return ((values[:, None] > lower) & (values[:, None] < upper)).astype(float)

    def probability(means: Floats, sds: Floats) -> Floats:
        high, low = ((limit - means[:, None]) / sds for limit in (upper, lower))
        return np.asarray(ndtr(high) - ndtr(low))

    p = probability(output.means, output.sds[:, None])
    variance = np.abs(chain.weights) @ (p * (1 - p))
    of_bar = variance
    if isinstance(chain, Pairs):
        # So far out w is 0, and the bar rests on the predictive sd. The runs at the limit test it.
        sds = np.maximum(output.sds[:, None], _residuals_at_limits(block, j, lower, upper))
        blurred = probability(output.means, sds)
        of_bar = np.abs(chain.weights) @ (blurred * (1 - blurred))
    return Outcomes(
        p,
        probability(output.loo_means, output.loo_sds[:, None]),
        happens(output.values),
        np.maximum(*(output.residual_weight(limit, variance) for limit in (lower, upper))),
        _plateau_error(block, j, happens(block.values[block.runs.distinct, j])),
        _draw_masses(chain, output.means, lower, upper),
        of_bar,
    )


def event_errors(runs: FittedRuns, chain: Chain, outcomes: Outcomes) -> Floats:
    """(2, events)."""
    p, w = outcomes.p, outcomes.residual_weight
    averages = chain.average(p)
    rarer_side = np.minimum(averages[0], 1 - averages[0]).clip(0)
    if isinstance(chain, Pairs):  # Each draw has a chance, and those have a tail like any series.
        given_draw = chain.given_draw(np.abs((averages[0] > 0.5) - p))
        shift = _unseen_shift(chain.posterior, np.arange(len(given_draw)), given_draw)
        shift = np.where(rarer_side < NO_CHANCE, outcomes.draw_mass, shift)
    else:  # One more draw matters less and less as the rarer side gets draws of its own.
        shift = np.abs(chain.mass_beyond @ (p - averages[0]))
        shift = np.maximum(shift, outcomes.draw_mass - rarer_side / TAIL_DRAWS)
    evidence = Evidence(
        batch_errors=averages[1:],
        residuals=outcomes.happened - outcomes.loo_p,
        residual_weight=w,
        indicator_variance=outcomes.indicator_variance,
        misjudged_runs=w,
        edge_error=outcomes.edge_error,
        departure=np.ones(len(w)),
        unseen_shift=shift,
    )
    return standard_errors(runs, evidence)


def probability_errors(block: Block, lower: Floats, upper: Floats) -> Floats:
    """(2, events, outputs), for the events of lying between these (events, outputs) limits."""
    runs, errors = block.runs, []
    for j, output in enumerate(predictions(block)):
        outcomes = outcomes_of(block, j, output, runs.chain, lower[:, j], upper[:, j])
        errors.append(event_errors(runs, runs.chain, outcomes))
    return np.stack(errors, axis=-1)


def _residuals_at_limits(block: Block, j: int, lower: Floats, upper: Floats) -> Floats:
    """The rms leave-one-out residual of output j, in the third of the runs nearest each limit."""
    values = block.values[:, j, None]
    gaps = np.minimum(np.abs(values - lower), np.abs(values - upper))
    nearest = np.argsort(gaps, axis=0)[: len(values) // 3 + 1]
    return np.asarray(np.sqrt(np.mean(block.residuals[nearest, j] ** 2, axis=0)) * block.scale[j])


def _draw_masses(chain: Chain, series: Floats, lower: Floats, upper: Floats) -> Floats:
    """See `Outcomes`. An event without a finite limit has none."""
    if isinstance(chain, Pairs):
        return np.where(np.isfinite(lower) | np.isfinite(upper), chain.inverse_ess, 0.0)
    time = chain.tail_autocorrelation_time(series[:, None], np.arange(len(series)))
    masses = np.zeros(len(lower))
    for k, limits in enumerate(zip(lower, upper, strict=True)):
        for limit in filter(np.isfinite, limits):
            near = np.argpartition(np.abs(series - limit), min(TAIL_DRAWS, len(series) - 1))
            masses[k] = max(masses[k], time[0] * chain.plain_weights[near[:TAIL_DRAWS]].mean())
    return masses


PLATEAU_NEIGHBOURS = 4  # This many runs beside a plateau show the values just beyond its edge.


def _plateau_error(block: Block, j: int, happened: Floats) -> Floats:
    """The error from not knowing where a plateau of output j, such as 999 or inf, ends.

    The edge lies somewhere in a gap between the n runs, which holds about 1 / n of the chain. A
    surrogate can join those runs smoothly, so its residuals do not show how little is known.
    """
    runs = block.runs
    values, changed = block.values[runs.distinct, j], np.zeros(happened.shape[1])
    for level in block.ties.plateaus[:, j]:
        if (on_plateau := values == level).any():
            points = runs.chain.scales[0][runs.positions[runs.distinct]]
            distances = cdist(points[~on_plateau], points[on_plateau]).min(axis=1)
            nearest = np.argsort(distances, kind="stable")[:PLATEAU_NEIGHBOURS]
            # The edge matters to an event as far as the runs beside it have the other outcome.
            changed += np.mean(happened[~on_plateau][nearest] != happened[on_plateau][0], axis=0)
    return np.asarray(np.sqrt(changed) / len(values))


def quantile_interval(distribution: Distribution, levels: Floats, level_se: Floats) -> list[Floats]:
    """The ends of the quantiles' 95% intervals: the quantiles at ``level +- 1.96 level_se``.

    ``level_se`` is the standard error of the probability of exceeding each (Woodruff, 1952).
    """
    return [distribution.quantiles((levels + z * level_se).clip(0, 1)) for z in (-Z_95, Z_95)]


def quantile_se(middle: Floats, low: Floats, high: Floats) -> Floats:
    """``(3 * longer side + shorter side) / (4 * 1.96)``, from a quantile and its interval.

    A tail is skewed, so the longer side counts for more.
    """
    longer = np.maximum(middle - low, high - middle)
    return np.asarray((longer + (high - low) / 2) / (2 * Z_95))
