"""A first look at a matrix: which rows are draws, and which columns can steer."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mcmc_psp._utils.array_types import Floats, Mask
from mcmc_psp._utils.checks import check_weights
from mcmc_psp._utils.parallel import spans
from mcmc_psp.preprocess.standardize import BLOCK_VALUES, Sample, Standardizer, column_range


@dataclass(frozen=True)
class Survey:
    """The usable part of a matrix.

    ``sample`` has the rows that are not padding and have weight, and the columns that are finite
    and vary. ``low``, ``high`` and ``nonfinite`` cover every column of the matrix.
    """

    sample: Sample
    low: Floats
    high: Floats
    nonfinite: Mask
    weighted: bool

    def standardizer(self) -> Standardizer:
        """The standardising map of the usable columns."""
        columns = self.sample.columns
        return Standardizer.fit(self.sample, self.low[columns], self.high[columns])


def padding_rows(matrix: np.ndarray) -> Mask:
    """Rows that are NaN throughout, as after the end of a shorter chain."""
    padding = np.isnan(matrix[:, 0])
    suspects = np.flatnonzero(padding)
    for span in spans(len(suspects), BLOCK_VALUES // matrix.shape[1]):
        padding[suspects[span]] = np.isnan(matrix[suspects[span]]).all(axis=1)
    return padding


def survey(
    matrix: np.ndarray, weights: np.ndarray | None = None, shares: Floats | None = None
) -> Survey:
    """Survey a matrix. A column whose share is 0 only helps to tell padding from draws."""
    count, width = matrix.shape
    present = ~padding_rows(matrix)
    if not present.any():
        present[:] = True  # every column is then reported as not finite
    if weights is None:
        mass = present.astype(float)
    else:
        if np.shape(weights) == (count,) and weights.dtype.kind == "f":
            weights = np.where(present, weights, 0)
        mass = check_weights(weights, count) * present
        if not mass.any():
            raise ValueError("The weights are all zero. Give at least one draw a positive weight.")
        mass /= mass.max()
    rows = np.flatnonzero(mass)
    probabilities = mass[rows] / mass.sum()
    low, high = column_range(Sample(matrix, rows, np.arange(width), probabilities))
    finite = np.isfinite(low) & np.isfinite(high)
    steers = np.ones(width, bool) if shares is None else shares > 0
    columns = np.flatnonzero(steers & finite & (low < high))
    sample = Sample(matrix, rows, columns, probabilities)
    return Survey(sample, low, high, steers & ~finite, weights is not None)
