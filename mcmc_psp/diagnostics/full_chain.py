"""The full chain: its distribution, and the measures of its precision."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp.diagnostics.convergence import RankRHat, effective_sizes
from mcmc_psp.diagnostics.margins import Margins
from mcmc_psp.preprocess.resampling import inverse_cdf
from mcmc_psp.preprocess.valid_draws import find_valid_draws
from mcmc_psp.preprocess.whiten import whitening_matrix

_MOST_OFFSETS = 64


class FullChain(Margins):
    """Finite, weighted draws: first ``parameters`` columns of parameters, then the functionals.

    ``active`` lists the parameters that vary.
    """

    def __init__(self, values: Floats, weights: Floats, chain: Integers, parameters: int) -> None:
        super().__init__(values, weights)
        self.chain, self.parameters = chain, parameters
        valid = find_valid_draws(values, weights)
        self.mean, self.scale = valid.centre_and_scale()
        self.varies = valid.low < valid.high
        self.active = np.flatnonzero(self.varies[:parameters])

    def standardize(self, values: Floats) -> Floats:
        """The varying parameters, in standard units."""
        own = values if len(self.active) == values.shape[1] else values.take(self.active, axis=1)
        standard = own - self.mean[self.active]
        standard /= self.scale[self.active]
        return standard

    @cached_property
    def standard(self) -> Floats:
        """The full draws' varying parameters, in standard units."""
        return self.standardize(self.values)

    @cached_property
    def whitening(self) -> Floats:
        """The matrix that makes standardised draws uncorrelated."""
        valid = find_valid_draws(self.standard, self.weights)
        equal, rng = np.ones(len(self.active)), np.random.default_rng(0)
        return whitening_matrix(valid.sample, valid.standardizer(), equal, rng)

    def strides(self, n: int) -> Integers:
        """The rows that a stride keeps, at each offset. With weights, systematic resampling."""
        count = len(self.values)
        step = max(1, count // n)
        offsets = np.unique(np.linspace(0, step - 1, _MOST_OFFSETS).round().astype(np.int64))
        if not self.weighted:
            return offsets[:, None] + np.arange(n) * count // n
        levels = (np.arange(n) + (offsets[:, None] + 0.5) / step) / n
        return inverse_cdf(self.weights, levels)

    @cached_property
    def _grid(self) -> Integers:
        """Row numbers as (chain, draw), cut to the length of the shortest chain.

        If that would lose over half of the draws, or leave under 8 each, they form one chain.
        """
        starts, lengths = np.unique(self.chain, return_index=True, return_counts=True)[1:]
        if lengths.min() < 8 or 2 * lengths.min() * len(starts) < len(self.chain):
            return np.arange(len(self.chain))[None]
        return starts[:, None] + np.arange(lengths.min())

    def effective_size(self, series: np.ndarray) -> Floats:
        """For each row, how many independent draws would estimate its mean as well."""
        count = series.shape[1]
        if count < 8:
            return np.full(len(series), float(count))
        inflation = np.ones(len(series))
        if self.weighted:  # A weighted mean's error is the plain mean of N * w * (x - mean).
            centred = series - (series @ self.weights)[:, None]
            series = count * self.weights * centred
            variances = centred**2 @ self.weights
            np.divide(series.var(1), variances, out=inflation, where=variances > 1e-24)
        return effective_sizes(series, self._grid) * (count / self._grid.size) / inflation

    def r_hat(self) -> Floats:
        """The R-hat of each varying parameter; that of its two halves for a single chain."""
        grid = self._grid
        if self.weighted or grid.shape[1] < 16:  # R-hat knows no weights.
            return np.full(len(self.active), np.nan)
        if len(grid) == 1:
            grid = grid[0, : grid.size // 2 * 2].reshape(2, -1)
        r_hat = RankRHat(grid, len(self.values))

        def of_block(span: slice) -> list[float]:
            return [r_hat(self.ordered[j], self.order[j]) for j in self.active[span]]

        return np.hstack([[], *self.each_block(of_block, len(self.active))])
