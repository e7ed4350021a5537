"""A first look at a matrix: which rows are draws, and which columns a selection can use."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mcmc_psp._utils.array_types import Floats, Mask
from mcmc_psp._utils.checks import check_size, check_weights
from mcmc_psp._utils.parallel import spans
from mcmc_psp.preprocess.standardize import BLOCK_VALUES, Sample, Standardizer, column_range


@dataclass(frozen=True)
class ValidDraws:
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

    def centre_and_scale(self) -> tuple[Floats, Floats]:
        """Every column's mean and standard deviation; a constant column has a scale of 1."""
        centre, scale = self.low.copy(), np.ones(len(self.low))
        if len(columns := self.sample.columns):
            fitted = self.standardizer()
            centre[columns], scale[columns] = fitted.mean, fitted.sd
        return centre, scale


def find_valid_draws(
    matrix: np.ndarray, weights: np.ndarray | None = None, column_weights: Floats | None = None
) -> ValidDraws:
    """Sort out a matrix. A column of weight 0 is only used to tell padding from draws."""
    width = matrix.shape[1]
    present = ~padding_rows(matrix)
    if not present.any():
        present[:] = True  # The caller then reports every column as not finite, which is clearer.
    mass = row_weights(present, weights)
    rows = np.flatnonzero(mass)
    require_enough(1, len(rows), weights is not None)
    mass /= mass.max()
    probabilities = mass[rows] / mass.sum()
    low, high = column_range(Sample(matrix, rows, np.arange(width), probabilities))
    finite = np.isfinite(low) & np.isfinite(high)
    wanted = np.ones(width, bool) if column_weights is None else column_weights > 0
    sample = Sample(matrix, rows, np.flatnonzero(wanted & finite & (low < high)), probabilities)
    return ValidDraws(sample, low, high, wanted & ~finite, weights is not None)


def padding_rows(matrix: np.ndarray) -> Mask:
    """Rows that are NaN throughout, as after the end of a shorter chain."""
    padding = np.isnan(matrix[:, 0])
    suspects = np.flatnonzero(padding)
    for span in spans(len(suspects), BLOCK_VALUES // matrix.shape[1]):
        padding[suspects[span]] = np.isnan(matrix[suspects[span]]).all(axis=1)
    return padding


def row_weights(present: Mask, weights: np.ndarray | None) -> Floats:
    """The user's weights, checked, or else 1. Padding gets 0, even if its weight is NaN."""
    if weights is None:
        return present.astype(float)
    if weights.shape == present.shape and weights.dtype.kind == "f":
        weights = np.where(present, weights, 0)
    return check_weights(weights, len(present)) * present


def require_enough(n: int, count: int, weighted: bool) -> None:
    """Refuse an n that ``count`` valid draws cannot give. Weighted draws may repeat."""
    if not weighted:
        check_size(n, count, " that are not padding (NaN throughout)")
    elif not count:
        raise ValueError("The weights are all zero. Give at least one draw a positive weight.")
