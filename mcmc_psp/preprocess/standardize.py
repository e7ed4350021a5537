"""Centring and scaling of columns, at any magnitude, without a copy of the draws."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mcmc_psp._compiled.jit import compiled_loop
from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp._utils.parallel import spans, thread_map
from mcmc_psp.preprocess.resampling import stratified_sample

BLOCK_VALUES = 2**18
# Standardised values are clipped here, so that their powers fit in float32. Only a draw of
# negligible weight can lie further out.
_LIMIT = 1e3


@dataclass(frozen=True)
class Sample:
    """Chosen rows and columns of a matrix, with a probability for each row."""

    matrix: np.ndarray
    rows: Integers
    columns: Integers
    weights: Floats

    def __len__(self) -> int:
        return len(self.rows)

    def values(self, which: slice | Integers) -> Floats:
        """Some of the rows, as a new contiguous float64 array."""
        rows = self.rows[which]
        # `take` is the faster, but it first copies the whole of a strided matrix.
        block = self.matrix.take(rows, 0) if self.matrix.flags.c_contiguous else self.matrix[rows]
        if len(self.columns) < block.shape[1]:
            block = block.take(self.columns, axis=1)
        return np.ascontiguousarray(block, dtype=np.float64)

    def resample(self, most: int, rng: np.random.Generator) -> Integers:
        """The positions of up to ``most`` rows that stand for the sample with equal weights."""
        if len(self) <= most and np.ptp(self.weights) == 0:
            return np.arange(len(self))
        return stratified_sample(self.weights, most, rng)

    def blocks(self) -> list[slice]:
        """Runs of rows that fit in the cache."""
        return spans(len(self), max(64, BLOCK_VALUES // max(1, len(self.columns))))


@compiled_loop
def _widen_range(block: Floats, low: Floats, high: Floats) -> None:
    for i in range(block.shape[0]):
        for j in range(block.shape[1]):
            value = block[i, j]
            low[j] = value if value < low[j] or value != value else low[j]
            high[j] = value if value > high[j] else high[j]


@compiled_loop
def _add_powers(block: Floats, weights: Floats, centre: Floats, unit: Floats, sums: Floats) -> None:
    for i in range(block.shape[0]):
        for j in range(block.shape[1]):
            value = (block[i, j] - centre[j]) / unit[j]
            term = weights[i] * value
            sums[0, j] += term
            sums[1, j] += term * value
            sums[2, j] += term * value * value * value


@compiled_loop
def _rescale(block: Floats, centre: Floats, unit: Floats, out: Floats) -> None:
    for i in range(block.shape[0]):
        for j in range(block.shape[1]):
            value = (block[i, j] - centre[j]) / unit[j]
            out[i, j] = _LIMIT if value > _LIMIT else -_LIMIT if value < -_LIMIT else value


def column_range(sample: Sample) -> tuple[Floats, Floats]:
    """Each column's least and greatest value. The least is NaN where the column holds one."""

    def of_block(span: slice) -> tuple[Floats, Floats]:
        block = sample.values(span)
        low, high = block[0].copy(), block[0].copy()
        _widen_range(block, low, high)
        return low, high

    lows, highs = zip(*thread_map(of_block, sample.blocks()), strict=True)
    return np.min(lows, axis=0), np.max(highs, axis=0)


@dataclass(frozen=True)
class Standardizer:
    """The map of finite, varying columns to mean 0 and variance 1."""

    mean: Floats
    sd: Floats
    kurtosis: Floats

    @classmethod
    def fit(cls, sample: Sample, low: Floats, high: Floats) -> Standardizer:
        """Measure the columns in units of their range, so that no power overflows."""
        unit = np.maximum(high / 2 - low / 2, np.finfo(float).tiny)

        def moments(centre: Floats) -> Floats:
            def of_block(span: slice) -> Floats:
                sums = np.zeros((3, len(unit)))
                _add_powers(sample.values(span), sample.weights[span], centre, unit, sums)
                return sums

            return np.asarray(sum(thread_map(of_block, sample.blocks())))

        middle = low / 2 + high / 2
        mean = middle + unit * moments(middle)[0]
        _, second, fourth = moments(mean)
        second = np.maximum(second, 1e-150)
        sd = np.maximum(unit * np.sqrt(second), np.finfo(float).tiny)
        return cls(mean, sd, fourth / second**2)

    def __call__(self, values: Floats) -> Floats:
        """Standardise a contiguous block."""
        out = np.empty_like(values)
        _rescale(values, self.mean, self.sd, out)
        return out


def z_scores(points: Floats) -> Floats:
    """The same map for a small, unweighted array in memory. A constant column stays finite."""
    return np.asarray((points - points.mean(0)) / points.std(0).clip(1e-300))
