"""Runs with their surrogate, and the error bar that every estimate from them shares.

The estimates are the model-assisted ones of survey sampling (Sarndal, Swensson and Wretman, 1992):
the surrogate's mean over the whole chain, plus the runs' mean residual. They are therefore sound
even if the surrogate is poor, and precise if it is good. Their variance has two parts: that of the
mean residual, which more runs would lower, and the chain's own.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy.special import stdtrit

from mcmc_psp._utils.array_types import Floats, Integers, Mask
from mcmc_psp._utils.batch_means import batch_variance
from mcmc_psp._utils.blas import single_threaded_blas
from mcmc_psp._utils.parallel import spans, thread_map
from mcmc_psp.uq.results import tuning
from mcmc_psp.uq.surrogate.blend import Fit, Surrogate
from mcmc_psp.uq.surrogate.chain import Chain
from mcmc_psp.uq.surrogate.emulator import has_one_sign

_Result = TypeVar("_Result")


class FittedRuns:
    """Finite (runs, outputs) at some of a chain's draws. Results have the outputs last.

    Attributes
    ----------
    positions
        Where the runs are among the chain's draws.
    fair
        Marks the runs that stand for the whole chain. Those that were aimed at a tail teach the
        surrogate, but their residuals are not averaged.
    events
        Marks the outputs that are a yes or a no.
    centre, scale
        The surrogate works in units of ``(values - centre) / scale``.
    distinct
        One run at each distinct point.
    shares
        Each distinct point's share of the fair runs.
    finite_population
        The share of the chain that was not run.
    imbalance
        See `Chain.imbalance`; 0 for runs that were chosen to spread evenly.
    surrogate
        None if all the runs are at one point.
    """

    def __init__(
        self,
        chain: Chain,
        positions: Integers,
        values: Floats,
        *,
        events: Mask,
        variables: Integers | None,
        fair: Mask,
        even: bool,
    ) -> None:
        self.chain, self.positions, self.values, self.events = chain, positions, values, events
        self.fair = fair if fair.sum() > 1 else np.ones_like(fair)
        # Runs at one and the same point are merged, or leaving one out would leave its twin in.
        _, self.distinct, group, self._repeats = np.unique(
            chain.scales[0][positions],
            return_index=True,
            return_inverse=True,
            return_counts=True,
            axis=0,
        )
        self._group = group.ravel()
        self.shares = np.bincount(self._group, self.fair) / self.fair.sum()
        self.centre, self.scale = np.median(values, axis=0), np.ptp(values, axis=0)
        # An output that may be logged keeps its zero, unless its logarithm is all but linear.
        self.centre[has_one_sign(values) & (np.abs(self.centre) < 100 * self.scale)] = 0
        self.scale[self.scale == 0] = 1
        self.finite_population = max(1 - len(positions) / len(chain.rows), 0) if chain.equal else 1
        self.imbalance = 0.0 if even else chain.imbalance(positions[self.fair])
        self.surrogate = None
        if len(self.distinct) > 1:
            y = self._merged(self.units(values, slice(None)))
            with single_threaded_blas():
                self.surrogate = Surrogate(
                    chain,
                    positions[self.distinct],
                    y,
                    np.asarray(variables),
                    kriging=variables is not None,
                )

    def units(self, values: Floats, outputs: slice | Integers) -> Floats:
        """Some outputs of ``values``, in the surrogate's units."""
        return np.asarray((values[..., outputs] - self.centre[outputs]) / self.scale[outputs])

    def _merged(self, values: Floats) -> Floats:
        sums = np.zeros((len(self.shares), values.shape[1]))
        np.add.at(sums, self._group, values)
        return np.asarray(sums / self._repeats[:, None])

    def each(self, work: Callable[[slice, Floats, Fit], _Result], points: int = 0) -> list[_Result]:
        """``work(outputs, their runs in the surrogate's units, their fit)`` for all the outputs.

        Outputs go a few at a time, so that memory does not grow with their number. ``points`` says
        at how many the work predicts, if those are not the chain's draws.
        """
        surrogate, numbers = self.surrogate, np.arange(self.values.shape[1])
        assert surrogate is not None

        def of_outputs(outputs: slice) -> _Result:
            return work(outputs, self.units(self.values, outputs), surrogate.fit(numbers[outputs]))

        size = min(2**15 // len(self.shares), 2**21 // (points or len(self.chain.rows)))
        with single_threaded_blas():
            return list(thread_map(of_outputs, spans(len(numbers), size)))

    def left_out(self, y: Floats, fit: Fit) -> Floats:
        """The surrogate at each run, as fitted without that run."""
        return np.asarray((self._merged(y) - fit.loo_residuals)[self._group])

    def left_out_doubts(self, fit: Fit) -> Floats:
        """The sd of that value's error."""
        return np.asarray(fit.loo_sd()[self._group])

    def mean_residual(self, fit: Fit) -> Floats:
        """What is added to the surrogate's mean.

        A surrogate falls short where runs are sparse. Evenly spread runs make up for that, and for
        others the residuals of the runs that were left out do.
        """
        is_even = self.imbalance <= tuning.EVEN_IMBALANCE
        return np.asarray(self.shares @ (fit.fit_residuals if is_even else fit.loo_residuals))

    def standard_errors(
        self, residuals: Floats, least: Floats, parts: Floats, discount: Floats | float
    ) -> Floats:
        """The two standard errors, from residuals at the runs and the chain's batches.

        ``least`` is a floor for the residuals' mean square.
        """
        squares, count = residuals[self.fair] ** 2, self.fair.sum()
        mean_square = np.maximum(squares.mean(0), least)
        between = self.shares**2 @ self._merged(residuals) ** 2
        if self.imbalance > tuning.EVEN_IMBALANCE:
            discount = tuning.UNEVEN_WIDENING * max(self.imbalance, 1)
        thinning = np.maximum(between, mean_square / count) * discount
        # A few large residuals give a poor estimate of their variance. Satterthwaite's degrees of
        # freedom say how poor, and the bar is widened as Student's t would widen an interval.
        freedom = squares.sum(0) ** 2 / np.sum(squares**2, axis=0).clip(1e-300)
        freedom = np.clip(tuning.FREEDOM * freedom, 2, max(len(self.shares) - 1, 2))
        thinning *= self.finite_population * (stdtrit(freedom, 0.975) / 1.96) ** 2
        chain = batch_variance(parts) + mean_square * self.chain.rough_variance
        return np.sqrt([thinning, chain])
