"""The whole chain as a surrogate sees it: its inputs, and how to average over it."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy.special import polygamma

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp._utils.batch_means import batch_sums, batch_variance
from mcmc_psp._utils.memory import require_memory
from mcmc_psp._utils.parallel import spans
from mcmc_psp._utils.progress import Advance, silent
from mcmc_psp.correction.choice import CorrectionData, FitCorrection, fit_correction
from mcmc_psp.correction.stein.target import warn_of_fallback
from mcmc_psp.preprocess.batches import find_batches
from mcmc_psp.preprocess.valid_draws import find_valid_draws
from mcmc_psp.preprocess.whiten import whitening_matrix
from mcmc_psp.uq.surrogate.convergence import Fault, find_fault

_MAX_SIGNS = 64  # The parameters whose signs `Chain.inverse_ess` averages over.
_PROBES = 64  # The random cosines that `Chain.imbalance` averages over.
_TAIL_SHARE = 0.05  # The draws at each end that count as a tail, as in ArviZ's tail ESS.

Points = list[Floats]
"""Some points, as a (points, columns) matrix on each of a chain's ``scales``."""


class Chain:
    """The valid draws of a matrix, with the weights under which they stand for the posterior.

    Attributes
    ----------
    rows, columns, width
        The matrix's valid rows, its finite columns that vary, and how many columns it has.
    scales
        Those draws standardised; and again with logarithms of the positive columns, if any are.
    plain_weights, weights
        Equal, or the user's; and the same after any correction, when they may be negative.
    posterior
        Itself. `Pairs` have another.
    has_equal_weights
        Whether they were equal before any correction.
    correction, correction_share, mass_beyond
        The kind of correction, which is empty if there is none; and see `Correction`.
    batches, batch_count
        Those from which the Monte Carlo errors come.

    ``chains`` numbers the chain of each row of the matrix. Without it, all are of one chain.
    """

    def __init__(
        self,
        matrix: np.ndarray,
        weights: np.ndarray | None,
        correction_data: CorrectionData | None,
        advance: Advance = silent,
        fit: FitCorrection = fit_correction,
        chains: Integers | None = None,
    ) -> None:
        require_memory(
            48 * matrix.size,
            f"A surrogate for {len(matrix):,} draws of {matrix.shape[1]:,} parameters",
            "Name the variables that the function uses in var_names.",
        )
        self.valid = valid = find_valid_draws(matrix, weights)
        sample, self.weights = valid.sample, valid.sample.weights
        self.rows, self.columns = sample.rows, sample.columns
        values = sample.values(slice(None)) if len(self.columns) else np.zeros((len(sample), 1))
        self.posterior, self.plain_weights, self.width = self, sample.weights, matrix.shape[1]
        self._least = values.min(0)
        self._moments = [self._centre_and_sd(scale) for scale in self._raw_and_logged(values)]
        self.scales = self.points_of(values)

        count = len(sample)
        self._chains = np.zeros(count, np.int64) if chains is None else chains[self.rows]
        self.batches = find_batches(self.scales[0], self.weights, self._chains)
        self._batch = self.batches.numbers
        self._batch_weights = np.bincount(self._batch, self.weights)
        self.batch_count = len(self._batch_weights)
        self._batch_errors: Floats | None = None
        self.correction, self.has_equal_weights = "", bool(np.ptp(self.weights) == 0)
        self.mass_beyond: Floats = np.zeros(count)
        self.correction_share = 0.0
        if self.batches.is_sorted and not self.has_equal_weights:
            self._batch_errors = self.averaging_matrix(slice(None))[1:] + self._shrinkage_errors()
        data = None if correction_data is None else correction_data.take(self.rows)
        if (correction := fit(data, self.scales[0], advance)) is None:
            return
        if missing := count - len(correction.rows):
            warn_of_fallback(f"The gradients are missing at {missing} of the draws")
            return
        self.weights, self._batch_errors = correction.weights_and_batch_errors(self._batch)
        self.correction, self.mass_beyond = correction.kind, correction.mass_beyond
        self.correction_share = correction.share

    def _raw_and_logged(self, values: Floats) -> list[Floats]:
        if not (is_positive := self._least > 0).any():
            return [values]
        logged = values.copy()
        logged[:, is_positive] = np.log(
            values[:, is_positive].clip(self._least[is_positive] / 1000)
        )
        return [values, logged]

    def _centre_and_sd(self, values: Floats) -> tuple[Floats, Floats]:
        centre = self.plain_weights @ values
        return centre, np.sqrt(self.plain_weights @ (values - centre) ** 2).clip(1e-300)

    def points_of(self, values: Floats) -> Points:
        """Any (points, ``columns``) in the user's units, on the chain's scales."""
        pairs = zip(self._raw_and_logged(values), self._moments, strict=True)
        return [(scale - centre) / sd for scale, (centre, sd) in pairs]

    def _shrinkage_errors(self) -> Floats:
        """(batches, draws): the error of a nested sampler's weights, as parts of a mean's error.

        Each row scales all later weights by a guessed factor, whose log is off by 1 over the number
        of live points (Skilling, 2006). That number follows from how many rows the weight is spread
        over: in d dimensions, the log volume of a normal posterior has a known sd.
        """
        rows, weights, half = np.arange(len(self.rows)), self.weights, len(self.columns) / 2
        spread = np.sqrt(weights @ (rows - weights @ rows) ** 2)
        live_points = max(spread / (half * np.sqrt(polygamma(1, half))), 1)
        batches = self.batch_count
        is_later = rows > (np.arange(batches)[:, None] + 0.5) * len(rows) / batches
        # Random signs keep these errors from seeming correlated.
        sds = np.random.default_rng(0).choice([-1, 1], (batches, 1)) / live_points
        sds *= np.sqrt(len(rows) / batches)
        return np.asarray(sds * (is_later - (is_later @ weights)[:, None]) * weights)

    @cached_property
    def whitening(self) -> Floats | None:
        """The matrix that makes the last of the scales uncorrelated; None if there is none."""
        standard = self.scales[-1]
        valid = find_valid_draws(standard, self.plain_weights)
        if len(valid.sample.columns) < standard.shape[1]:
            return None
        equal, rng = np.ones(standard.shape[1]), np.random.default_rng(0)
        return whitening_matrix(valid.sample, valid.standardizer(), equal, rng)

    @cached_property
    def fault(self) -> Fault | None:
        """The sign, if there is one, that the chain has not converged."""
        return find_fault(self.scales[0], self.plain_weights, self._chains, self.batches)

    def points(self, positions: slice | Integers) -> Points:
        """Some of the valid draws."""
        return [scale[positions] for scale in self.scales]

    def typical_points(self, draws: Integers) -> Points:
        """The same, for positions in the ``posterior``."""
        return self.points(draws)

    def values(self, positions: Integers) -> Floats:
        """Some draws' ``columns``, in the user's units."""
        return self.valid.sample.values(positions)

    @cached_property
    def geometry(self) -> Floats:
        """The draws on the scale on which their distances are measured."""
        return self.scales[-1]

    def positions(self, rows: Integers) -> Integers:
        """Where rows of the matrix are among the valid draws."""
        positions = np.searchsorted(self.rows, rows).clip(max=len(self.rows) - 1)
        if (self.rows[positions] != rows).any():
            raise ValueError(
                "thinned holds draws that are padding or have zero weight here. Pass the draws and "
                "the weights that it was made from."
            )
        return positions

    def averaging_matrix(self, span: slice | Integers) -> Floats:
        """The columns ``span`` of a matrix that takes a series along the chain to its averages.

        Row 0 gives the weighted mean. Each further row gives one batch's part of that mean's error,
        from which `batch_variance` follows.
        """
        weights = self.weights[span]
        if self._batch_errors is not None:
            return np.vstack([weights, self._batch_errors[:, span]])
        member = self._batch[span] == np.arange(self.batch_count)[:, None]
        return np.vstack([weights, (member - self._batch_weights[:, None]) * weights])

    def average(self, series: Floats) -> Floats:
        """The mean of (draws, columns), and then each batch's part of its error."""
        return np.asarray(
            sum(self.averaging_matrix(s) @ series[s] for s in spans(len(series), 4096))
        )

    @cached_property
    def inverse_ess(self) -> float:
        """1 / ESS: the Monte Carlo variance of the mean of a rough function of variance 1.

        No surrogate can follow such a function along the chain, so signs of the parameters, whose
        variance is about 1, stand in for it.
        """
        standard = self.scales[0][:, :: math.ceil(self.scales[0].shape[1] / _MAX_SIGNS)]
        weights = self.plain_weights
        signs = np.sign(standard)
        parts = batch_sums(self._batch, weights, signs - weights @ signs)
        return float(max(np.mean(batch_variance(parts)), np.sum(weights**2)))

    def tail_autocorrelation_time(self, series: Floats, positions: Integers) -> Floats:
        """How many draws are worth one independent draw, at the stickier end of each column.

        The (draws, columns) are at ``positions``, which may be a random sample of the chain's.
        A sampler lingers in a heavy tail, so this can be far longer than in the bulk.
        """
        weights, times = self.plain_weights[positions], []
        low, high = np.quantile(series, [_TAIL_SHARE, 1 - _TAIL_SHARE], axis=0)
        for is_outer in series <= low, series >= high:
            centred = is_outer - weights @ is_outer / weights.sum()
            variance = batch_variance(batch_sums(self._batch[positions], weights, centred))
            times.append(variance / (weights**2 @ centred**2).clip(1e-30))
        # A sample has only its own share of each draw's neighbours.
        return np.asarray(1 + (np.max(times, axis=0) - 1).clip(0) * len(self.rows) / len(series))

    def imbalance(self, positions: Integers, relevance: Floats) -> float:
        """The squared error of some draws' means of smooth functions, over a random sample's.

        It is far below 1 for draws that were thinned, and above 1 for a short stretch of a sticky
        chain or for draws from one corner. The functions depend on each column by its share of
        ``relevance``, and on all columns alike by the share that is left.
        """
        standard, rng = self.geometry, np.random.default_rng(0)
        shares = relevance + max(1 - relevance.sum(), 0) / len(relevance)
        directions = rng.normal(size=(len(shares), _PROBES)) * np.sqrt(shares)[:, None]
        angles = standard @ directions + rng.uniform(0, 2 * np.pi, _PROBES)
        probes = np.cos(angles, dtype=np.float32)  # Single precision is many times faster.
        probes -= self.weights @ probes
        variances = (self.plain_weights @ probes**2).clip(1e-300)
        return float(len(positions) * np.mean(probes[positions].mean(0) ** 2 / variances))
