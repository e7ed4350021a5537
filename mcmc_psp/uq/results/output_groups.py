"""The posterior mean, sd, probabilities, quantiles and sensitivities of all the outputs, as arrays.

The estimates are the model-assisted ones of survey sampling (Sarndal, Swensson and Wretman, 1992):
the surrogate's mean over the whole chain, plus the runs' mean residual. They are therefore sound
even if the surrogate is poor, and precise if it is good.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from copy import copy
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mcmc_psp._utils.array_types import Floats, Integers, Mask
from mcmc_psp.uq.results.distribution import Distribution, distributions_of
from mcmc_psp.uq.results.fitted_runs import Block, FittedRuns
from mcmc_psp.uq.results.kinds import classify
from mcmc_psp.uq.results.standard_errors import (
    mean_errors,
    probability_errors,
    quantile_interval,
    quantile_se,
)
from mcmc_psp.uq.runs.output_labels import Outputs
from mcmc_psp.uq.surrogate.chain import Chain, Points
from mcmc_psp.uq.surrogate.pairs import Pairs, Proposal
from mcmc_psp.uq.surrogate.sensitivity import Shapley

# Between these shares of unexplained variance, the runs take over the sd from the surrogate.
SD_FROM_RUNS = 0.001, 0.02
MAX_PATTERNS = 8  # With more patterns of missing runs, the gaps are filled, and one fit serves all.
MIN_EXPLAINED = 0.15  # If the surrogate explains less of the variance, sensitivities are NaN.
PAIRS_FOR_A_MEAN = 64  # A draw's mean over random inputs is that of this many values of them.
MAX_SHAPLEY_INPUTS = 100  # Of more inputs, only the likeliest get a share.
SHAPLEY_POINTS = 2**13, 2**15  # The surrogate is asked at fewer points if it has many outputs.


class Means(NamedTuple):
    """For each output: its mean, and the two parts of that mean's standard error."""

    mean: Floats
    thinning_se: Floats
    chain_se: Floats

    @property
    def se(self) -> Floats:
        """The whole standard error."""
        return np.hypot(self.thinning_se, self.chain_se)


class QuantileErrors(NamedTuple):
    """(levels, outputs): the standard error, and the part of it that more runs would lower.

    ``level_errors`` stacks the thinning's and the chain's error of the probability of exceeding.
    """

    se: Floats
    thinning_se: Floats
    level_errors: Floats


class Sensitivities(NamedTuple):
    """The (parameters, outputs) Shapley effects, and the share of each output that they divide."""

    effects: Floats
    explained: Floats


class OutputGroups:
    """(runs, outputs), in slices that each have a chain, their runs' rows, and their outputs.

    Outputs that are missing in the same runs of one slice share a `FittedRuns`, among ``parts``.
    An output with under two distinct runs is in none, and its answers are NaN.

    ``is_representative`` marks the runs that were not aimed at a tail or at the outskirts. Without
    ``kriging``, only the plain surrogate is fitted, which is quick.
    """

    def __init__(
        self,
        values: Floats,
        outputs: Outputs,
        slices: Iterable[tuple[Chain, Integers, Integers]],
        *,
        is_representative: Mask | None = None,
        kriging: bool = True,
    ) -> None:
        if is_representative is None:
            is_representative = np.ones(len(values), bool)
        self.values, self.is_representative = values, is_representative
        self.known, self.variables = ~np.isnan(values), outputs.columns.variable_numbers()
        self.kinds, finite_values = classify(values, outputs)
        self.parts: list[FittedRuns] = []
        for chain, rows, slice_columns in slices:
            for columns in self._sharing_a_fit(slice_columns):
                runs = self.known[:, columns].any(axis=1)
                positions = chain.positions(rows[runs])
                if np.ptp(chain.scales[0][positions], axis=0).any():
                    part = FittedRuns(
                        chain,
                        positions,
                        columns,
                        finite_values[runs][:, columns],
                        self.kinds.take(columns),
                        variables=self.variables[columns],
                        is_representative=is_representative[runs],
                        kriging=kriging,
                    )
                    self.parts.append(part)

    def _sharing_a_fit(self, columns: Integers) -> list[Integers]:
        """Groups of outputs that are missing in the same runs; or one, if there would be many."""
        columns = columns[self.known[:, columns].sum(0) >= 2]
        patterns: dict[bytes, list[int]] = {}
        for j in columns.tolist():
            patterns.setdefault(self.known[:, j].tobytes(), []).append(j)
        if len(patterns) > MAX_PATTERNS:
            # Whole variables keep their own fit, since a field's gaps could only harm it.
            has_gaps = (self.known[:, columns] != self.known.any(axis=1)[:, None]).any(axis=0)
            is_gappy = np.isin(self.variables[columns], self.variables[columns[has_gaps]])
            return [group for group in (columns[~is_gappy], columns[is_gappy]) if len(group)]
        return [np.array(group) for group in patterns.values()]

    def over(self, pairs: Pairs) -> OutputGroups:
        """The same surrogates, with their distribution functions taken over other pairs."""
        other = copy(self)
        other.finite_means, other.parts = (
            self.finite_means,
            [part.over(pairs) for part in self.parts],
        )
        vars(other).pop("distributions", None)
        return other

    def quantiles(self, levels: Floats) -> Floats:
        """(levels, outputs)."""
        return self.kinds.restore_infinities(self._finite_quantiles(levels))

    def quantile_errors(self, levels: Floats) -> QuantileErrors:
        """From the errors of the probability of exceeding each quantile, by `quantile_se`."""
        quantiles = self._finite_quantiles(levels)
        level_errors = self.probability_errors(quantiles, np.full_like(quantiles, np.inf))
        se, thinning_se = np.full_like(level_errors, np.nan)
        for j, distribution in self.distributions.items():
            of_thinning, of_chain = level_errors[:, :, j]
            interval = quantile_interval(distribution, levels, of_thinning)
            thinning_se[:, j] = quantile_se(quantiles[:, j], *interval)
            low, high = quantile_interval(distribution, levels, np.hypot(of_thinning, of_chain))
            se[:, j] = quantile_se(quantiles[:, j], low, high)
            # An interval that reaches the infinite values is infinitely wide.
            se[(low < self.kinds.lower[j]) | (high > self.kinds.upper[j]), j] = np.inf
        se[np.isinf(self.kinds.restore_infinities(quantiles))] = np.nan
        return QuantileErrors(se, thinning_se, level_errors)

    def _finite_quantiles(self, levels: Floats) -> Floats:
        quantiles = np.full((len(levels), self.values.shape[1]), np.nan)
        for j, distribution in self.distributions.items():
            quantiles[:, j] = distribution.quantiles(levels)
        return quantiles

    @cached_property
    def distributions(self) -> dict[int, Distribution]:
        """By output, for those that have a surrogate."""
        of_block = partial(distributions_of, means=self.finite_means.mean)
        blocks = [block for part in self.parts for block in part.map_blocks(of_block)]
        return {j: distribution for block in blocks for j, distribution in block.items()}

    def probabilities(self, lower: Floats, upper: Floats) -> Means:
        """That each output lies strictly between its two limits, which may be infinite."""
        (low, high), width = self.kinds.finite_limits(lower, upper), self.values.shape[1]
        probabilities = np.full(width, np.nan)
        for j, distribution in self.distributions.items():
            probabilities[j] = distribution.between(low[j], high[j])
        errors = self.probability_errors(low[None], high[None])[:, 0]
        # No run is needed to know of an event that cannot happen, or must.
        never, always = low >= high, np.isneginf(low) & np.isposinf(high)
        errors = np.where(never | always, 0, errors.clip(max=0.5))
        return Means(np.where(never, 0, probabilities), *errors)

    def probability_errors(self, above: Floats, below: Floats) -> Floats:
        """(2, events, outputs), for (events, outputs) limits."""

        def of_block(block: Block) -> Floats:
            limits = above[:, block.columns], below[:, block.columns]
            return probability_errors(block, *limits)

        return self._gather((2, len(above)), of_block, passes=len(above))

    @cached_property
    def finite_means(self) -> Means:
        """The means with finite values in place of infinite ones, which shows how much is known."""
        return Means(*self._gather((3,), _mean_and_errors))

    def means(self) -> Means:
        """The posterior means. With infinite runs of both signs, the mean is NaN."""
        mean, *errors = (np.where(self.kinds.is_infinite, np.nan, a) for a in self.finite_means)
        has_negative, has_positive = np.isfinite([self.kinds.lower, self.kinds.upper])
        mean[has_positive & ~has_negative] = np.inf
        mean[has_negative & ~has_positive] = -np.inf
        return Means(mean, *errors)

    def sds(self) -> Floats:
        """The posterior standard deviations."""
        return np.where(self.kinds.is_infinite, np.inf, self._gather((), _sd))

    def _gather(
        self, shape: tuple[int, ...], of_block: Callable[[Block], Floats], passes: int = 1
    ) -> Floats:
        """(*shape, outputs), from a function that holds this many series along the chain."""
        result = np.full((*shape, self.values.shape[1]), np.nan)
        for part in self.parts:
            blocks = part.map_blocks(of_block, passes * len(part.chain.rows))
            result[..., part.columns] = np.concatenate(blocks, axis=-1)
        return result

    def predicted(self, count: int) -> Floats:
        """(rows of the draws, outputs), with the runs' own values in place; NaN for padding."""
        result = np.full((count, self.values.shape[1]), np.nan)
        for part in self.parts:
            if isinstance(part.chain, Pairs):
                y = _means_given_draw(part, part.chain)
            else:
                y = np.hstack(part.map_blocks(lambda block: block.fit.predict()))
            values = y * part.scale + part.centre
            values = np.where(part.kinds.is_yes_or_no, values.clip(0, 1), values)
            if not isinstance(part.chain, Pairs):
                values[part.positions] = part.values
            result[np.ix_(part.chain.posterior.rows, part.columns)] = values
        return self.kinds.restore_infinities(result)

    def predictions_at(self, points: Points) -> Floats:
        """(2, points, outputs): the surrogate's predictive mean and sd."""

        def of_block(block: Block) -> Floats:
            y = block.fit.predict(points)
            sds = block.fit.predictive_sd(y, points)
            return np.array([block.centre + block.scale * y, block.scale * sds])

        result = np.full((2, len(points[0]), self.values.shape[1]), np.nan)
        for part in self.parts:
            result[..., part.columns] = np.concatenate(
                part.map_blocks(of_block, len(points[0])), -1
            )
        return result

    def sensitivities(self, width: int) -> Sensitivities:
        """To each of the ``width`` columns of the draws."""
        result = np.full((width + 1, self.values.shape[1]), np.nan)
        for part in self.parts:
            result[:, part.columns] = _shapley_effects(part, width)
        effects, explained = result[:-1], result[-1]
        return Sensitivities(np.where(explained >= MIN_EXPLAINED, effects, np.nan), explained)

    def relevance(self, width: int) -> Floats:
        """For each column of the draws, the mean share of an output's variance that it explains."""
        shares = np.zeros(width)
        for part in self.parts:
            shares[part.chain.columns] += part.surrogate.ridge.relevance * len(part.columns)
        return shares / max(sum(len(part.columns) for part in self.parts), 1)


def _means_given_draw(runs: FittedRuns, pairs: Pairs) -> Floats:
    """(draws, outputs): the surrogate's mean over the inputs, in the units of ``y``."""
    posterior, plain = pairs.posterior, Proposal.plain(pairs.inputs.width)
    pairs = Pairs.sample(posterior, pairs.inputs, plain, PAIRS_FOR_A_MEAN * len(posterior.rows))

    def of_block(block: Block) -> Floats:
        return pairs.given_draw(block.fit.predict(pairs.scales))

    return np.hstack(runs.map_blocks(of_block, len(pairs.rows)))


def _mean_and_errors(block: Block) -> Floats:
    # The plain surrogate is good for a mean only if nearly all the runs are evenly spread.
    fit = block.fit.for_means() if block.runs.is_representative.mean() > 0.75 else block.fit
    averages = fit.averages()
    mean = (averages[0] + block.mean_residual(fit)) * block.scale + block.centre
    mean = np.where(block.kinds.is_yes_or_no, mean.clip(0, 1), mean)
    return np.vstack([mean, mean_errors(block, averages)])


def _sd(block: Block) -> Floats:
    """The surrogate's variance over the chain, plus what the runs show it to lack."""
    runs, fit = block.runs, block.fit
    predicted, weights = fit.predict(), runs.chain.weights
    mean = weights @ predicted + block.mean_residual(fit)
    y, loo = block.y[runs.is_representative], block.loo[runs.is_representative]
    excess = np.mean((y - mean) ** 2 - (loo - mean) ** 2, axis=0)
    # For a good surrogate, that excess has more noise in it than the error that it mends.
    share = np.interp(fit.unexplained, SD_FROM_RUNS, (0, 1))
    excess = share * excess + (1 - share) * (runs.shares[runs.fitted] @ fit.fit_residuals**2)
    variance = weights @ (predicted - mean) ** 2 + excess
    return np.asarray(np.sqrt(np.where(variance > 0, variance, y.var(0))) * block.scale)


def _shapley_effects(runs: FittedRuns, width: int) -> Floats:
    """(width + 1, outputs): the share of each column of the draws, and then the share explained."""
    x, inputs = runs.chain.scales[-1][runs.positions], np.arange(len(runs.chain.columns))
    if len(inputs) > MAX_SHAPLEY_INPUTS:
        # Those that screening found, and then those most correlated with some of the outputs.
        y = runs.y[:, :: 1 + len(runs.columns) // 256]
        strength = np.sum((x.T @ (y - y.mean(0))) ** 2, axis=1)
        strength[runs.surrogate.ridge.relevance > 0] = np.inf
        inputs = np.sort(np.argsort(-strength)[:MAX_SHAPLEY_INPUTS])
    size = int(np.clip(SHAPLEY_POINTS[1] / np.sqrt(len(runs.columns)), *SHAPLEY_POINTS))
    shapley = Shapley(runs.chain, inputs, size)

    def of_block(block: Block) -> Floats:
        rows = np.zeros((width + 1, len(block.columns)))
        rows[runs.chain.columns[inputs]] = shapley.effects(block.fit.predict)
        rows[-1] = np.where(np.ptp(block.y, axis=0) > 0, 1 - block.fit.unexplained, np.nan)
        return rows

    return np.hstack(runs.map_blocks(of_block, size))
