"""Outputs that are constant but for rounding, and outputs that are infinite in some runs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mcmc_psp._utils.array_types import Floats, Mask

_LAST_DIGITS = 256  # A sum of many terms can be off by so many units in its last place.


def constant_outputs(values: Floats) -> Mask:
    """The columns of (runs, outputs) whose finite values differ by rounding at most."""
    finite = np.isfinite(values)
    low, high = np.where(finite, values, np.inf).min(0), np.where(finite, values, -np.inf).max(0)
    known, filled = finite.any(axis=0), np.where(finite, values, 0)
    size, spread = np.abs(filled).max(0), np.where(known, high - low, 0)
    with np.errstate(over="ignore"):
        is_single = (filled.astype(np.float32) == filled).all(axis=0) & (filled % 1 != 0).any(
            axis=0
        )
    rounding = np.where(is_single, 4 * np.finfo(np.float32).eps, _LAST_DIGITS * np.finfo(float).eps)
    # What is left when two equal sums cancel is tiny, and has only a few binary digits.
    few_digits = (np.frexp(filled)[0] * 1024 % 1 == 0).all(axis=0)
    return np.asarray(
        known
        & ~np.isinf(values).any(axis=0)
        & ((spread <= rounding * size) | (few_digits & (size < 1e-9)))
    )


@dataclass(frozen=True)
class Infinities:
    """For each output, the values beyond which it counts as infinite.

    An infinite value, such as the life of a part that never fails, is no missing one. It is given a
    finite value beyond these edges, so that it counts in chances and quantiles as any other does.
    """

    lower: Floats
    upper: Floats
    gap: Floats

    @classmethod
    def of(cls, values: Floats) -> Infinities:
        """An output that is never infinite has infinite edges."""
        finite = np.isfinite(values)
        known = finite.any(axis=0)
        low = np.where(known, np.where(finite, values, np.inf).min(0), 0)
        high = np.where(known, np.where(finite, values, -np.inf).max(0), 0)
        gap = np.where(high > low, (high - low) / 4, np.abs(high).clip(1))
        lower = np.where(np.isneginf(values).any(axis=0), low - gap, -np.inf)
        return cls(lower, np.where(np.isposinf(values).any(axis=0), high + gap, np.inf), gap)

    @property
    def present(self) -> Mask:
        """The outputs that were infinite in some run."""
        return np.asarray(np.isfinite(self.lower) | np.isfinite(self.upper))

    def means(self) -> Floats:
        """The mean of each such output: infinite, or NaN if it is so in both directions."""
        below, above = np.isfinite(self.lower), np.isfinite(self.upper)
        return np.where(below & above, np.nan, np.where(above, np.inf, -np.inf))

    def to_finite(self, values: Floats) -> Floats:
        """(runs, outputs) with a finite value for each infinite one."""
        return np.clip(values, self.lower - self.gap, self.upper + self.gap)

    def limits(self, limit: Floats) -> Floats:
        """A limit beyond an edge parts the finite values from the infinite, as the edge does."""
        return np.clip(limit, self.lower, self.upper)

    def from_finite(self, values: Floats) -> Floats:
        """Quantiles or predictions, which are infinite again beyond the edges."""
        return np.where(values > self.upper, np.inf, np.where(values < self.lower, -np.inf, values))
