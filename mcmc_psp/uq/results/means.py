"""The model-assisted estimator of survey sampling (Sarndal, Swensson and Wretman, 1992).

A mean is the surrogate's mean over the whole chain, plus the runs' mean residual. It is therefore
sound even if the surrogate is poor, and precise if it is good. Its variance has two parts: that of
the mean residual, which more runs would lower, and the chain's own.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

from mcmc_psp._utils.array_types import Floats, Integers, Mask
from mcmc_psp._utils.blas import single_threaded_blas
from mcmc_psp._utils.parallel import spans, thread_map
from mcmc_psp.kernels import recipe
from mcmc_psp.uq.results import tuning
from mcmc_psp.reduction.effort import iterations
from mcmc_psp.uq.surrogate.chain import Chain
from mcmc_psp.uq.surrogate.kriging import Fit, Surrogate


class Means(NamedTuple):
    """For each output: its mean, and the two parts of that mean's standard error."""

    mean: Floats
    thinning_se: Floats
    chain_se: Floats


class Assisted:
    """Finite (runs, outputs) at some of a chain's draws. Results have the outputs last."""

    def __init__(self, chain: Chain, positions: Integers, values: Floats, events: Mask) -> None:
        self.chain, self.values, self._events = chain, values, events
        # Runs at one and the same point are merged, or leaving one out would leave its twin in.
        _, first, group, repeats = np.unique(chain.scales[0][positions], True, True, True, axis=0)
        self._group, self._shares = group.ravel(), repeats / len(positions)
        self._centre, self._scale = np.median(values, axis=0), np.ptp(values, axis=0)
        self._scale[self._scale == 0] = 1
        self._finite_population = max(1 - len(positions) / len(chain.rows), 0) if chain.equal else 1
        self.surrogate = None
        if len(first) > 1:
            with single_threaded_blas():
                some = slice(None, None, -(-values.shape[1] // 512))
                self.surrogate = Surrogate(chain, positions[first], self._merged(self._units(some)))

    def _units(self, outputs: slice) -> Floats:
        return np.asarray((self.values[:, outputs] - self._centre[outputs]) / self._scale[outputs])

    def _merged(self, values: Floats) -> Floats:
        sums = np.zeros((len(self._shares), values.shape[1]))
        np.add.at(sums, self._group, values)
        return sums / (len(values) * self._shares[:, None])

    def _each(
        self, work: Callable[[slice, Floats, Fit, Floats], Floats], along_chain: bool
    ) -> Floats:
        """Join ``work(outputs, their units, their fit, the surrogate's values)`` over all outputs.

        The values are those at each draw, or else their `Chain.averages`. Outputs go a few at a
        time, so that memory does not grow with their number.
        """
        surrogate = self.surrogate
        assert surrogate is not None

        def of_outputs(outputs: slice) -> Floats:
            y = self._units(outputs)
            fit = surrogate.fit(self._merged(y))
            values = surrogate.predict(fit) if along_chain else surrogate.averages(fit)
            return work(outputs, y, fit, values)

        size = max(
            1,
            min(2**15 // len(self._shares), 2**22 // len(self.chain.rows) if along_chain else 256),
        )
        with single_threaded_blas():
            return np.hstack(list(thread_map(of_outputs, spans(self.values.shape[1], size))))

    def _left_out(self, y: Floats, fit: Fit) -> Floats:
        """The surrogate at each run, as fitted without that run."""
        return np.asarray((self._merged(y) - fit.residuals)[self._group])

    def _errors(
        self, residuals: Floats, least: Floats, parts: Floats, discount: Floats | float
    ) -> Floats:
        """The two standard errors, from residuals at the runs and the chain's batches.

        ``least`` is a floor for the residuals' mean square.
        """
        squares, count = residuals**2, len(residuals)
        mean_square = np.maximum(squares.mean(0), least)
        between = self._shares**2 @ self._merged(residuals) ** 2
        thinning = np.maximum(between, mean_square / count) * discount
        # A few large residuals give a poor estimate of their variance. Satterthwaite's degrees of
        # freedom say how poor, and the bar is widened as Student's t would widen an interval.
        freedom = squares.sum(0) ** 2 / np.sum(squares**2, axis=0).clip(1e-300)
        freedom = np.clip(tuning.FREEDOM * freedom, 2, max(len(self._shares) - 1, 2))
        thinning *= self._finite_population * (stdtrit(freedom, 0.975) / 1.96) ** 2
        chain = self.chain.variance(parts) + mean_square * self.chain.rough_variance
        return np.sqrt([thinning, chain])

    def means(self) -> Means:
        """The posterior means."""

        def work(outputs: slice, y: Floats, fit: Fit, averages: Floats) -> Floats:
            residuals = y - self._left_out(y, fit)
            # If nearly all runs gave one value, the next might have been the first of another.
            same = np.mean(y[:, None] == y[None, :: max(1, len(y) // 16)], axis=0).max(axis=0)
            could_differ = y.any(axis=0) | self._events[outputs]
            unseen = could_differ & (same > 1 - tuning.FEW_EVENTS / len(y))
            mean = averages[0] + self._shares @ fit.misfit
            least = unseen * tuning.UNSEEN / len(y)
            unexplained = np.minimum(np.mean(residuals**2, axis=0) / y.var(0).clip(1e-300), 1)
            discount = np.interp(unexplained, *tuning.DISCOUNT)
            discount = np.minimum(discount * np.interp(len(y), *tuning.MANY_RUNS), 1)
            # Many equal values are the mark of a step, whose residuals are not smooth.
            discount = np.maximum(discount, tuning.STEP_DISCOUNT * (same > 0.25))
            errors = self._errors(residuals, least, averages[1:], discount)
            return np.vstack([mean, errors])

        mean, *errors = self._each(work, along_chain=False) * self._scale
        mean += self._centre
        return Means(np.where(self._events, mean.clip(0, 1), mean), *errors)

    def sds(self) -> Floats:
        """The posterior standard deviations."""

        def work(_: slice, y: Floats, fit: Fit, predicted: Floats) -> Floats:
            mean = self.chain.weights @ predicted + self._shares @ fit.misfit
            excess = np.mean((y - mean) ** 2 - (self._left_out(y, fit) - mean) ** 2, axis=0)
            variance = self.chain.weights @ (predicted - mean) ** 2 + excess
            return np.sqrt(np.where(variance > 0, variance, y.var(0)))

        return np.asarray(self._each(work, along_chain=True) * self._scale)

    def probabilities(self, above: Floats, below: Floats) -> Means:
        """The chance of lying between two limits, which have an entry for each output.

        The surrogate's own chance allows for its error, as a normal of its residuals' size.
        """

        def work(outputs: slice, y: Floats, fit: Fit, predicted: Floats) -> Floats:
            values, noise = self.values[:, outputs], _noise(fit)
            events = (values > above[outputs]) & (values < below[outputs])
            low, high = (
                (limit - self._centre)[outputs] / self._scale[outputs] for limit in (above, below)
            )

            def chance(centres: Floats) -> Floats:
                return np.asarray(ndtr((high - centres) / noise) - ndtr((low - centres) / noise))

            chances, residuals = chance(predicted), events - chance(self._left_out(y, fit))
            averages, seen = (
                self.chain.average(chances),
                np.minimum(events.sum(0), (~events).sum(0)),
            )
            # The runs may by luck show no residual, so the surrogate's own doubt is a floor.
            doubt = np.abs(self.chain.weights) @ (chances * (1 - chances))
            unexplained = np.minimum(10 * noise / y.std(0).clip(1e-300), 1)
            least = np.maximum(doubt, np.where(seen == 0, 1, unexplained) / len(y))
            mean = (averages[0] + residuals.mean(0)).clip(0, 1)
            return np.vstack([mean, self._errors(residuals, least, averages[1:], 1.0)])

        return Means(*self._each(work, along_chain=True))

    def quantiles(self, levels: Floats) -> Floats:
        """(levels, outputs): where the chance that `probabilities` gives reaches each level."""

        def work(_: slice, y: Floats, fit: Fit, predicted: Floats) -> Floats:
            noise, left_out = _noise(fit), self._left_out(y, fit)
            found = np.empty((len(levels), y.shape[1]))
            for out, level in zip(found, levels, strict=True):
                low = np.minimum(predicted.min(0), y.min(0))
                high = np.maximum(predicted.max(0), y.max(0))
                for _step in range(26):  # Bisection.
                    cut = (low + high) / 2
                    correction = np.mean((y <= cut) - ndtr((cut - left_out) / noise), axis=0)
                    reached = self.chain.weights @ ndtr((cut - predicted) / noise) + correction
                    low, high = np.where(reached < level, (cut, high), (low, cut))
                out[:] = high
            found[np.argsort(levels)] = np.sort(found, axis=0)
            return found

        return np.asarray(self._centre + self._scale * self._each(work, along_chain=True))


def _noise(fit: Fit) -> Floats:
    return np.asarray(np.sqrt(np.mean(fit.residuals**2, axis=0)).clip(1e-12))
