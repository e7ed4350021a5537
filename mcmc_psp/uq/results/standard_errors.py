"""The error bars of means, probabilities and quantiles.

Each standard error has two parts, which add in quadrature: the thinning's, which more runs would
lower, and the chain's own Monte Carlo error. Arrays of errors have those two along the first axis.

- A mean is the surrogate's mean over the chain plus the runs' mean residual, so its errors are
  those of these two terms: `_sampling_errors`, as called by `mean_errors`.
- A probability is the mean of an indicator. `probability_errors` blends the runs' sampling error
  with the surrogate's own error, by the weight that the runs' residual has in the estimate.
- A quantile's error is that of the probability of exceeding it, carried over to the output's units
  by the distribution function: `quantile_se`.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr, stdtrit

from mcmc_psp._utils.array_types import Floats
from mcmc_psp._utils.batch_means import batch_variance
from mcmc_psp.uq.results.distribution import Distribution, OutputPredictions, predictions
from mcmc_psp.uq.results.fitted_runs import Block, FittedRuns

Z_95 = 1.96  # A 95% interval reaches this many standard errors to each side.
RARE_RUNS = 5  # An outcome that fewer runs than this have seen is rare.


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


# The surrogate's errors near a limit are correlated, so they do not average out over the chain.
# They leave a standard error of this times v, the mean over the N draws of p (1 - p), where p is a
# draw's probability of the event. The errors that are independent add sqrt(v / N).
CORRELATED_ERROR = 1.5


def probability_errors(block: Block, lower: Floats, upper: Floats) -> Floats:
    """(2, events, outputs), for the events of lying between these (events, outputs) limits."""
    each_output = zip(predictions(block), lower.T, upper.T, strict=True)
    errors = np.stack([_event_errors(block.runs, *output) for output in each_output], axis=-1)
    errors[0] = np.maximum(errors[0], _plateau_se(block, lower, upper))
    return errors


def _event_errors(
    runs: FittedRuns, output: OutputPredictions, lower: Floats, upper: Floats
) -> Floats:
    """(2, events), for one output."""

    def probability(means: Floats, sds: Floats) -> Floats:
        high, low = ((limit - means[:, None]) / sds[:, None] for limit in (upper, lower))
        return np.asarray(ndtr(high) - ndtr(low))

    p, weights = probability(output.means, output.sds), np.abs(runs.chain.weights)
    conditional_variance = weights @ (p * (1 - p))
    happened = (output.values[:, None] > lower) & (output.values[:, None] < upper)
    residuals = np.zeros((len(runs.values), len(lower)))
    residuals[runs.is_representative] = happened - probability(output.loo_means, output.loo_sds)
    residual_weight = np.maximum(
        *(output.residual_weight(limit, conditional_variance) for limit in (lower, upper))
    )
    # The runs may by luck show no residual. So their variance is at least what the surrogate
    # expects; and, unless it is nearly exact, that of one misjudged run.
    misjudged_runs = min(10 * np.sqrt(output.unexplained), 1) * residual_weight
    variance_floor = np.maximum(conditional_variance, misjudged_runs / len(happened))
    # If neither the runs nor the surrogate reach the event, only the runs' number bounds it.
    rarer_side = np.minimum(weights @ p, weights @ (1 - p))
    unseen = (happened == happened[0]).all(axis=0) & (rarer_side < 0.5 / len(p))
    variance_floor[unseen], residual_weight[unseen] = 1 / len(happened), 1

    runs_se, chain_se = _sampling_errors(runs, residuals, variance_floor, runs.chain.average(p)[1:])
    # As far as the runs' residual is not added to the estimate, the surrogate's error remains.
    surrogate_se = CORRELATED_ERROR * conditional_variance + np.sqrt(conditional_variance / len(p))
    surrogate_se *= runs.finite_population
    thinning_se = np.hypot(residual_weight * runs_se, (1 - residual_weight) * surrogate_se)
    return np.array([thinning_se, chain_se])


PLATEAU_SE_FACTOR = 0.8  # A plateau's probability has an error of at least this over the run count.
PLATEAU_NEIGHBOURS = 4  # This many runs beside a plateau show the values just beyond its edge.


def _plateau_se(block: Block, lower: Floats, upper: Floats) -> Floats:
    """(events, outputs): the error from not knowing where a plateau, such as 999 or inf, ends.

    The output may jump anywhere between the runs on either side. A surrogate can join those runs
    smoothly and predict each of them well, so its residuals do not show how little is known.
    """
    runs, plateaus = block.runs, block.ties.plateaus
    values, changed = block.values[runs.distinct], np.zeros(lower.shape)
    points = runs.chain.scales[0][runs.positions[runs.distinct]]
    for side, j in np.argwhere(~np.isnan(plateaus)):
        is_inside = (values[:, j, None] > lower[:, j]) & (values[:, j, None] < upper[:, j])
        on_plateau = values[:, j] == plateaus[side, j]
        distances = cdist(points[~on_plateau], points[on_plateau]).min(axis=1)
        nearest = np.argsort(distances, kind="stable")[:PLATEAU_NEIGHBOURS]
        # The edge matters to an event as far as the runs beside it have the other outcome.
        changed[:, j] += np.mean(
            is_inside[~on_plateau][nearest] != is_inside[on_plateau][0], axis=0
        )
    return np.sqrt(changed * runs.finite_population) * PLATEAU_SE_FACTOR / len(values)


# Evenly spread runs cancel smooth residuals better than a random sample does. As the unexplained
# share of the variance goes through the first pair, the design effect goes through the second.
DESIGN_EFFECT = (0.2, 1.0), (0.45, 1.0)
# Leaving one run out overstates the error less as the runs grow. As their number goes through the
# first pair, the design effect is multiplied by the second.
MANY_RUNS_FACTOR = (64, 160), (1, 1.5)
STEP_SHARE = 0.25  # If more of the runs share one value, the output is taken to have a step.
STEP_DESIGN_EFFECT = 0.75  # The residuals of a step are not smooth, and get at least this.
CORRECTION_BIAS = 0.01  # Batches miss the bias of a correction's ridge: this of the chain's error.


def mean_errors(block: Block, batch_errors: Floats) -> Floats:
    """(2, outputs). ``batch_errors`` is the surrogate's, as `Chain.average` gives them."""
    runs, y, modal_share = block.runs, block.y, block.ties.modal_share
    residuals, count = y - block.loo, len(y)
    # If nearly all runs gave one value, the next might have been the first of another.
    could_differ = (np.ptp(y, axis=0) > 0) | block.kinds.is_yes_or_no
    variance_floor = (could_differ & (modal_share > 1 - RARE_RUNS / count)) / count

    unexplained = np.minimum(np.mean(residuals**2, axis=0) / y.var(0).clip(1e-300), 1)
    design_effect = np.interp(unexplained, *DESIGN_EFFECT) * np.interp(count, *MANY_RUNS_FACTOR)
    design_effect = design_effect.clip(np.where(modal_share > STEP_SHARE, STEP_DESIGN_EFFECT, 0), 1)

    errors = _sampling_errors(runs, residuals, variance_floor, batch_errors, design_effect)
    if runs.chain.correction:
        bias = CORRECTION_BIAS * np.sqrt(y.var(0) * runs.chain.inverse_ess)
        errors[1] = np.hypot(errors[1], bias)
    return np.asarray(errors * block.scale)


# The surrogate is chosen by its residuals, so they understate the variance of uneven runs.
UNEVEN_DESIGN_EFFECT = 1.4
NORMAL_KURTOSIS = 3  # With this factor, n normal residuals have n degrees of freedom.


def _sampling_errors(
    runs: FittedRuns,
    residuals: Floats,
    variance_floor: Floats,
    batch_errors: Floats,
    design_effect: Floats | float = 1.0,
) -> Floats:
    """(2, columns), for the surrogate's mean over the chain plus the runs' mean residual.

    With s**2 the mean square of the n leave-one-out ``residuals``, the thinning's variance is
    s**2 / n, times the design effect (the variance over that of a random sample) and the finite
    population correction. It is widened for repeated runs, and by Student's t. Uneven runs ignore
    ``design_effect``, and get one from their imbalance. The chain's variance is that of the
    surrogate's mean, by batch means, plus s**2 / ESS.
    """
    squares = residuals[runs.is_representative] ** 2
    mean_square = np.maximum(squares.mean(0), variance_floor)
    if not runs.is_even:
        design_effect = UNEVEN_DESIGN_EFFECT * max(runs.imbalance, 1)
    # Repeated runs at one point share their error, and so count as one run of greater weight.
    with_repeats = runs.shares**2 @ runs.merged(residuals) ** 2
    thinning_variance = np.maximum(with_repeats, mean_square / len(squares)) * design_effect
    # A few large residuals give a poor estimate of their variance. Satterthwaite's degrees of
    # freedom say how poor, and the bar is widened as Student's t would widen an interval.
    freedom = squares.sum(0) ** 2 / np.sum(squares**2, axis=0).clip(1e-300)
    freedom = np.clip(NORMAL_KURTOSIS * freedom, 2, max(len(runs.distinct) - 1, 2))
    thinning_variance *= runs.finite_population * (stdtrit(freedom, 0.975) / Z_95) ** 2
    chain_variance = batch_variance(batch_errors) + mean_square * runs.chain.inverse_ess
    return np.sqrt([thinning_variance, chain_variance])
