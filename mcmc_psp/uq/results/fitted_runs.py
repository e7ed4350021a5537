"""The runs of some outputs with their surrogate, from which every estimate is computed."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from typing import TypeVar

import numpy as np

from mcmc_psp._utils.array_types import Floats, Integers, Mask
from mcmc_psp._utils.batch_means import batch_sums
from mcmc_psp._utils.blas import single_threaded_blas
from mcmc_psp._utils.parallel import spans, thread_map
from mcmc_psp.uq.results.kinds import Kinds, find_ties
from mcmc_psp.uq.surrogate.blend import Fit, Surrogate
from mcmc_psp.uq.surrogate.chain import Chain
from mcmc_psp.uq.surrogate.emulator import has_one_sign
from mcmc_psp.uq.surrogate.imputation import impute
from mcmc_psp.uq.surrogate.outskirts import remote_share
from mcmc_psp.uq.surrogate.pairs import Pairs

_Result = TypeVar("_Result")
MAX_EVEN_IMBALANCE = 0.4  # Up to this, runs count as evenly spread. A random sample has 1.
MAX_FITTED_RUNS = 1000  # The cost of a fit is cubic in its runs.


class FittedRuns:
    """(runs, outputs) at two or more distinct draws of a chain. Any NaN are filled in.

    Attributes
    ----------
    positions, columns
        Where the runs are among the chain's draws, and the outputs among all the function's.
    is_representative
        Marks the runs that stand for the whole chain. Those that were aimed at a tail or at the
        outskirts teach the surrogate, but their residuals are not averaged.
    y, centre, scale
        The surrogate is fitted to ``y = (values - centre) / scale``.
    distinct, point_of_run, shares
        One run at each distinct point, each run's point, and each point's share of the
        representative runs.
    fitted
        The distinct points that the surrogate is fitted to. Any others test it.
    finite_population
        The finite population correction: the share of the chain that was not run; 1 with weights.
    imbalance
        That of the representative runs; see `Chain.imbalance`.
    remote_share
        The share of the chain that is far from every run.
    imputation_error
        For each output, how far the values that were filled in for NaN may move its mean.
    """

    def __init__(
        self,
        chain: Chain,
        positions: Integers,
        columns: Integers,
        values: Floats,
        kinds: Kinds,
        *,
        variables: Integers,
        is_representative: Mask,
        kriging: bool,
    ) -> None:
        self.chain, self.positions, self.columns = chain, positions, columns
        self.imputation_error = np.zeros(len(columns))
        if (is_missing := np.isnan(values)).any():
            with single_threaded_blas():
                values, errors = impute(values, chain.scales[-1][positions])
            self.imputation_error = errors * is_missing.mean(0)
        self.values, self.kinds = values, kinds
        if is_representative.sum() < 2:
            is_representative = np.ones_like(is_representative)
        self.is_representative = is_representative
        self.finite_population = (
            max(1 - len(positions) / len(chain.rows), 0) if chain.has_equal_weights else 1
        )

        # Runs at one and the same point are merged, or leaving one out would leave its twin in.
        _, self.distinct, inverse = np.unique(
            chain.scales[0][positions], return_index=True, return_inverse=True, axis=0
        )
        self.point_of_run = inverse.ravel()
        self.shares = np.bincount(self.point_of_run, is_representative) / is_representative.sum()

        self.centre, self.scale = np.median(values, axis=0), np.ptp(values, axis=0)
        # An output that may be logged keeps its zero, unless its logarithm is all but linear.
        self.centre[has_one_sign(values) & (np.abs(self.centre) < 100 * self.scale)] = 0
        self.scale[self.scale == 0] = 1
        self.y = (values - self.centre) / self.scale
        self.ties = find_ties(values, self.distinct, kinds)
        self.fitted = _points_to_fit(self.shares > 0)
        with single_threaded_blas():
            runs, y = positions[self.distinct[self.fitted]], self.merged(self.y)[self.fitted]
            self.surrogate = Surrogate(chain, runs, y, variables, kriging=kriging)
            relevance = self.surrogate.ridge.relevance
            self.imbalance = chain.imbalance(positions[is_representative], relevance)
            self.remote_share = remote_share(chain, runs)

    def over(self, pairs: Pairs) -> FittedRuns:
        """The same runs and surrogate, among other pairs of the same posterior and inputs."""
        assert isinstance(self.chain, Pairs)
        other, chain, at = copy(self), self.chain, self.positions
        other.chain = pairs.with_runs(chain.rows[at], chain.draws[at], chain.input_values[at])
        other.positions = np.arange(len(at))
        return other

    def merged(self, values: Floats) -> Floats:
        """The mean of (runs, columns) at each distinct point."""
        shares = 1 / np.bincount(self.point_of_run)[self.point_of_run]
        return batch_sums(self.point_of_run, shares, values)

    def sums_by_point(self, values: Floats) -> Floats:
        """The sum of (representative runs, columns) at each distinct point."""
        return batch_sums(self.point_of_run[self.is_representative], np.ones(len(values)), values)

    def map_blocks(self, compute: Callable[[Block], _Result], points: int = 0) -> list[_Result]:
        """``compute`` on a few outputs at a time, so that memory does not grow with their number.

        ``points`` says at how many points it predicts, if those are not the chain's draws.
        """
        size = min(2**15 // len(self.distinct), 2**21 // (points or len(self.chain.rows)))
        blocks = spans(len(self.columns), size)
        with single_threaded_blas():
            return list(thread_map(lambda outputs: compute(Block(self, outputs)), blocks))


def _points_to_fit(is_representative: Mask) -> Integers:
    """All of them, or an even spread of too many. Those that were aimed may take up half."""
    aimed, even = np.flatnonzero(~is_representative), np.flatnonzero(is_representative)
    chosen = [np.arange(len(is_representative))]
    if len(is_representative) > MAX_FITTED_RUNS:
        aimed_count = min(len(aimed), max(MAX_FITTED_RUNS // 2, MAX_FITTED_RUNS - len(even)))
        counts = (aimed, aimed_count), (even, MAX_FITTED_RUNS - aimed_count)
        chosen = [
            points[np.arange(count) * len(points) // max(count, 1)] for points, count in counts
        ]
    return np.sort(np.hstack(chosen))


class Block:
    """A few outputs of `FittedRuns`, with their ``fit``.

    ``loo`` is the leave-one-out prediction at each run, and ``residuals`` is ``y - loo``. Those and
    the fit are in the units of ``y``.
    """

    def __init__(self, runs: FittedRuns, outputs: slice | Integers) -> None:
        self.runs, self.columns = runs, runs.columns[outputs]
        self.kinds, self.ties = runs.kinds.take(outputs), runs.ties.take(outputs)
        self.values, self.y = runs.values[:, outputs], runs.y[:, outputs]
        self.centre, self.scale = runs.centre[outputs], runs.scale[outputs]
        self.fit = runs.surrogate.fit(np.arange(len(runs.columns))[outputs])
        self.imputation_error = runs.imputation_error[outputs] / self.scale
        at_points = self._residuals(self.fit, self.fit.loo_residuals)
        self.loo = (runs.merged(self.y) - at_points)[runs.point_of_run]
        self.residuals = self.y - self.loo

    def _residuals(self, fit: Fit, at_fitted: Floats) -> Floats:
        """At every distinct point, given those at the fitted ones."""
        runs = self.runs
        if len(runs.fitted) == len(runs.distinct):
            return at_fitted
        points = runs.chain.points(runs.positions[runs.distinct])
        residuals = runs.merged(self.y) - fit.predict(points)
        residuals[runs.fitted] = at_fitted
        return residuals

    def mean_residual(self, fit: Fit) -> Floats:
        """What is added to the mean of a surrogate of these outputs.

        A surrogate falls short where runs are sparse. Evenly spread runs make up for that, and for
        others the leave-one-out residuals do.
        """
        is_even = self.runs.imbalance <= MAX_EVEN_IMBALANCE
        residuals = self._residuals(fit, fit.fit_residuals if is_even else fit.loo_residuals)
        return np.asarray(self.runs.shares @ residuals)

    def loo_sds(self) -> Floats:
        """The predictive sd at each run, without that run."""
        runs, sds = self.runs, self.fit.loo_sd()
        if len(runs.fitted) < len(runs.distinct):
            points, at_fitted = runs.chain.points(runs.positions[runs.distinct]), sds
            sds = self.fit.predictive_sd(self.loo[runs.distinct], points)
            sds[runs.fitted] = at_fitted
        return sds[runs.point_of_run]
