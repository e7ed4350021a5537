"""The full chain: its distribution, and ArviZ's measures of its precision."""

from __future__ import annotations

import warnings
from functools import cached_property

import numpy as np
import xarray as xr

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp._utils.parallel import spans
from mcmc_psp.preprocess.valid_draws import find_valid_draws
from mcmc_psp.preprocess.whiten import whitening_matrix

_MOST_OFFSETS = 64


class FullChain:
    """Finite, weighted draws: first ``parameters`` columns of parameters, then the functionals.

    ``active`` lists the parameters that vary. ``ordered[j]`` is column j sorted, and
    ``levels[j, i]`` is the weight of its i smallest values.
    """

    def __init__(self, values: Floats, weights: Floats, chain: Integers, parameters: int) -> None:
        self.values, self.weights, self.chain = values, weights, chain
        self.parameters = parameters
        self.weighted = bool(np.ptp(weights) > 0)
        valid = find_valid_draws(values, weights)
        self.mean, self.scale = valid.centre_and_scale()
        self.varies = valid.low < valid.high
        self.active = np.flatnonzero(self.varies[:parameters])

        order = np.argsort(values.T, axis=1)
        self.ordered = np.take_along_axis(values.T, order, axis=1)
        self.levels = np.zeros((len(order), len(values) + 1))
        np.cumsum(weights[order], axis=1, out=self.levels[:, 1:])
        self.levels /= self.levels[:, -1:]

    def standardize(self, values: Floats) -> Floats:
        """The varying parameters, in standard units."""
        return (values[:, self.active] - self.mean[self.active]) / self.scale[self.active]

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

    def quantiles(self, probabilities: Floats) -> Floats:
        """(probabilities, columns). With equal weights these are NumPy's default quantiles."""
        found = []
        for ordered, levels in zip(self.ordered, self.levels, strict=True):
            middles = (levels[1:] + levels[:-1]) / 2
            at = middles[0] + probabilities * (middles[-1] - middles[0])
            found.append(np.interp(at, middles, ordered))
        return np.transpose(found)

    def cdf(self, column: int, at: Floats, *, strict: bool = False) -> Floats:
        """The weight at or below each value; with ``strict``, below it."""
        return self.levels[column][
            self.ordered[column].searchsorted(at, "left" if strict else "right")
        ]

    def strides(self, n: int) -> Integers:
        """The rows that a stride keeps, at each offset. With weights, systematic resampling."""
        count = len(self.values)
        step = max(1, count // n)
        offsets = np.unique(np.linspace(0, step - 1, _MOST_OFFSETS).round().astype(np.int64))
        if not self.weighted:
            return offsets[:, None] + np.arange(n) * count // n
        levels = (np.arange(n) + (offsets[:, None] + 0.5) / step) / n
        return np.searchsorted(np.cumsum(self.weights), levels).clip(max=count - 1)

    @cached_property
    def _grid(self) -> Integers:
        """Row numbers as (chain, draw), cut to the length of the shortest chain.

        If that would lose over half of the draws, or leave under 8 each, they form one chain.
        """
        starts, lengths = np.unique(self.chain, return_index=True, return_counts=True)[1:]
        if lengths.min() < 8 or 2 * lengths.min() * len(starts) < len(self.chain):
            return np.arange(len(self.chain))[None]
        return starts[:, None] + np.arange(lengths.min())

    def _ask_arviz(self, name: str, method: str, series: Floats, grid: Integers) -> Floats:
        import arviz

        # ArviZ 1 would otherwise take the dimensions from its rcParams, which the user may set.
        options = {} if arviz.__version__.startswith("0.") else {"sample_dims": ["chain", "draw"]}
        found = [np.empty(0)]
        for span in spans(series.shape[1], 2**22 // len(series)):
            values = np.ascontiguousarray(series[:, span].T, dtype=float)[:, grid]
            dataset = xr.Dataset({"x": (("series", "chain", "draw"), values)})
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore", RuntimeWarning)  # a constant series divides by 0
                found.append(getattr(arviz, name)(dataset, method=method, **options)["x"].values)
        return np.hstack(found)

    def effective_size(self, series: Floats) -> Floats:
        """For each column, how many independent draws would estimate its mean as well."""
        count = len(series)
        if count < 8:
            return np.full(series.shape[1], float(count))
        inflation = np.ones(series.shape[1])
        if self.weighted:  # A weighted mean's error is the plain mean of N * w * (x - mean).
            centred = series - self.weights @ series
            series = count * self.weights[:, None] * centred
            variances = self.weights @ centred**2
            np.divide(series.var(0), variances, out=inflation, where=variances > 1e-24)
        sizes = self._ask_arviz("ess", "mean", series, self._grid)
        return sizes * (count / self._grid.size) / inflation

    def r_hat(self) -> Floats:
        """The R-hat of each varying parameter; that of its two halves for a single chain."""
        grid = self._grid
        if self.weighted or grid.shape[1] < 16:  # ArviZ's R-hat knows no weights
            return np.full(len(self.active), np.nan)
        if len(grid) == 1:
            grid = grid[0, : grid.size // 2 * 2].reshape(2, -1)
        return self._ask_arviz("rhat", "rank", self.standard, grid)
