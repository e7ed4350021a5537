"""The runs of some outputs with their surrogate, from which every estimate is computed."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from mcmc_psp._utils.array_types import Floats, Integers, Mask
from mcmc_psp._utils.blas import single_threaded_blas
from mcmc_psp._utils.parallel import spans, thread_map
from mcmc_psp.uq.results.kinds import Kinds, find_ties
from mcmc_psp.uq.surrogate.blend import Fit, Surrogate
from mcmc_psp.uq.surrogate.chain import Chain
from mcmc_psp.uq.surrogate.emulator import has_one_sign

_Result = TypeVar("_Result")
MAX_EVEN_IMBALANCE = 0.4  # Up to this, runs count as evenly spread. A random sample has 1.


class FittedRuns:
    """Finite (runs, outputs) at two or more distinct draws of a chain.

    Attributes
    ----------
    positions, columns
        Where the runs are among the chain's draws, and the outputs among all the function's.
    is_representative
        Marks the runs that stand for the whole chain. Those that were aimed at a tail teach the
        surrogate, but their residuals are not averaged.
    y, centre, scale
        The surrogate is fitted to ``y = (values - centre) / scale``.
    distinct, point_of_run, shares
        One run at each distinct point, each run's point, and each point's share of the
        representative runs.
    finite_population
        The finite population correction: the share of the chain that was not run; 1 with weights.
    imbalance, is_even
        See `Chain.imbalance`; it is 0 for runs that were chosen to spread evenly.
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
        even: bool,
        kriging: bool,
    ) -> None:
        self.chain, self.positions, self.columns = chain, positions, columns
        self.values, self.kinds = values, kinds
        if is_representative.sum() < 2:
            is_representative = np.ones_like(is_representative)
        self.is_representative = is_representative
        self.finite_population = (
            max(1 - len(positions) / len(chain.rows), 0) if chain.has_equal_weights else 1
        )
        self.imbalance = 0.0 if even else chain.imbalance(positions[is_representative])
        self.is_even = self.imbalance <= MAX_EVEN_IMBALANCE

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
        self.ties = find_ties(values, self.y, self.distinct, kinds)
        with single_threaded_blas():
            self.surrogate = Surrogate(
                chain, positions[self.distinct], self.merged(self.y), variables, kriging=kriging
            )

    def merged(self, values: Floats) -> Floats:
        """The mean of (runs, columns) at each distinct point."""
        sums = np.zeros((len(self.distinct), values.shape[1]))
        np.add.at(sums, self.point_of_run, values)
        return np.asarray(sums / np.bincount(self.point_of_run)[:, None])

    def mean_residual(self, fit: Fit) -> Floats:
        """What is added to the surrogate's mean.

        A surrogate falls short where runs are sparse. Evenly spread runs make up for that, and for
        others the leave-one-out residuals do.
        """
        return np.asarray(self.shares @ (fit.fit_residuals if self.is_even else fit.loo_residuals))

    def map_blocks(self, compute: Callable[[Block], _Result], points: int = 0) -> list[_Result]:
        """``compute`` on a few outputs at a time, so that memory does not grow with their number.

        ``points`` says at how many points it predicts, if those are not the chain's draws.
        """
        size = min(2**15 // len(self.distinct), 2**21 // (points or len(self.chain.rows)))
        blocks = spans(len(self.columns), size)
        with single_threaded_blas():
            return list(thread_map(lambda outputs: compute(Block(self, outputs)), blocks))


class Block:
    """A few outputs of `FittedRuns`, with their ``fit``.

    ``loo`` is the leave-one-out prediction at each run. It and the fit are in the units of ``y``.
    """

    def __init__(self, runs: FittedRuns, outputs: slice) -> None:
        self.runs, self.columns = runs, runs.columns[outputs]
        self.kinds, self.ties = runs.kinds.take(outputs), runs.ties.take(outputs)
        self.values, self.y = runs.values[:, outputs], runs.y[:, outputs]
        self.centre, self.scale = runs.centre[outputs], runs.scale[outputs]
        self.fit = runs.surrogate.fit(np.arange(len(runs.columns))[outputs])
        self.loo = (runs.merged(self.y) - self.fit.loo_residuals)[runs.point_of_run]
