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
def _rescale(block: Floats, centre: Floats, unit: Floats) -> None:
    for i in range(block.shape[0]):
        for j in range(block.shape[1]):
            value = (block[i, j] - centre[j]) / unit[j]
            block[i, j] = _LIMIT if value > _LIMIT else -_LIMIT if value < -_LIMIT else value


def _reduce_rows(extreme: np.ufunc, block: Floats) -> Floats:
    """``extreme.reduce(block)``. NumPy is slow on short rows, so whole halves are compared."""
    while len(block) > 1:
        half = (len(block) + 1) // 2
        block = extreme(block[:half], block[-half:])
    return np.asarray(block[0])


def column_range(sample: Sample) -> tuple[Floats, Floats]:
    """Each column's least and greatest value. Both are NaN where the column holds one."""

    def of_block(span: slice) -> tuple[Floats, Floats]:
        block = sample.values(span)
        return _reduce_rows(np.minimum, block), _reduce_rows(np.maximum, block)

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

        def moments(centre: Floats, count: int) -> Floats:
            """The first ``count`` of the means of z, z**2 and z**4."""

            def of_block(span: slice) -> Floats:
                powers, weights = sample.values(span), sample.weights[span]
                _rescale(powers, centre, unit)
                sums = [weights @ powers]
                for _ in range(count - 1):
                    powers *= powers
                    sums.append(weights @ powers)
                return np.array(sums)

            return np.asarray(sum(thread_map(of_block, sample.blocks())))

        middle = low / 2 + high / 2
        mean = middle + unit * moments(middle, 1)[0]
        _, second, fourth = moments(mean, 3)
        second = np.maximum(second, 1e-150)
        sd = np.maximum(unit * np.sqrt(second), np.finfo(float).tiny)
        return cls(mean, sd, fourth / second**2)

    def __call__(self, values: Floats) -> Floats:
        """Standardise a contiguous block."""
        out = values.copy()
        _rescale(out, self.mean, self.sd)
        return out


def z_scores(points: Floats) -> Floats:
    """The same map for a small, unweighted array in memory. A constant column stays finite."""
    return np.asarray((points - points.mean(0)) / points.std(0).clip(1e-300))
