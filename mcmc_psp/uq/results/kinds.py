"""The kind of each output, which is decided here once for all the estimates.

==========  ====================================  ==============================================
kind        its runs                              what follows
==========  ====================================  ==============================================
constant    differ by rounding at most            The rounding is removed, and the user is told.
yes or no   are 0 or 1, in the whole variable     Its mean is a probability.
count       are small whole numbers               Its quantiles are whole.
infinite    include an infinity                   A finite value stands in, beyond a threshold.
tied        share a value, such as a damage of 0  See `Ties`.
continuous  are none of these                     Nothing special.
==========  ====================================  ==============================================

An output can be of several kinds: a count is usually tied too.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcmc_psp._utils.array_types import Floats, Integers, Mask
from mcmc_psp.uq.runs.output_labels import Outputs

ROUNDING_ULPS = 256  # A sum of many terms can be off by this many units in its last place.
MAX_COUNT = 2**23  # Every larger float32 is whole, so whole values there are no sign of a count.
MIN_ATOM_RUNS = 3  # An atom is shared by at least this many runs,
MIN_ATOM_SHARE = 0.04  # and by at least this share of them.


class Kinds(NamedTuple):
    """Each field has an entry for each output.

    An infinite value, such as the life of a part that never fails, is not a missing one. It is
    replaced by a value that lies ``gap`` beyond the threshold ``lower`` or ``upper``, so that it
    counts in probabilities and quantiles. A side without an infinite run has an infinite threshold.
    """

    is_constant: Mask
    is_yes_or_no: Mask
    is_count: Mask
    lower: Floats
    upper: Floats
    gap: Floats

    @property
    def is_infinite(self) -> Mask:
        """Whether any run was infinite."""
        return np.asarray(np.isfinite(self.lower) | np.isfinite(self.upper))

    def take(self, columns: slice | Integers) -> Kinds:
        """Those of some outputs."""
        return Kinds._make(field[columns] for field in self)

    def finite_limits(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """An event's limits, for the values in which finite ones stand for infinity.

        A limit beyond a threshold parts the finite runs from the infinite, as the threshold does.
        An infinite limit leaves its side open, or else lets nothing through.
        """
        low, high = (
            np.where(np.isinf(limit), limit, limit.clip(self.lower, self.upper))
            for limit in (lower, upper)
        )
        return low, high

    def restore_infinities(self, values: Floats) -> Floats:
        """Quantiles or predictions, made infinite again beyond the thresholds."""
        return np.where(values > self.upper, np.inf, np.where(values < self.lower, -np.inf, values))


def classify(values: Floats, outputs: Outputs) -> tuple[Kinds, Floats]:
    """The kinds of (runs, outputs), and the values to fit: finite or NaN, and without rounding."""
    is_finite, is_missing = np.isfinite(values), np.isnan(values)
    has_finite = is_finite.any(axis=0)
    low = np.where(has_finite, np.where(is_finite, values, np.inf).min(0), 0)
    high = np.where(has_finite, np.where(is_finite, values, -np.inf).max(0), 0)
    gap = np.where(high > low, (high - low) / 4, np.abs(high).clip(1))
    lower = np.where(np.isneginf(values).any(axis=0), low - gap, -np.inf)
    upper = np.where(np.isposinf(values).any(axis=0), high + gap, np.inf)
    fitted = np.clip(values, lower - gap, upper + gap)

    is_rounding = _is_rounding(np.where(is_finite, values, 0), high - low)
    is_constant = has_finite & ~np.isinf(values).any(axis=0) & is_rounding
    # Rounding is no signal, and must not be taken for something that a parameter explains.
    fitted[:, is_constant] = np.nanmedian(fitted[:, is_constant], axis=0)
    is_yes_or_no = outputs.whole_variables((np.isin(values, (0, 1)) | is_missing).all(axis=0))
    is_whole = (fitted == np.rint(fitted)) & (np.abs(fitted) < MAX_COUNT)
    varies = np.fmax.reduce(fitted) > np.fmin.reduce(fitted)
    is_count = (is_whole | is_missing).all(axis=0) & varies
    return Kinds(is_constant, is_yes_or_no, is_count, lower, upper, gap), fitted


def _is_rounding(values: Floats, spread: Floats) -> Mask:
    """Whether rounding can explain the spread of each column of finite values."""
    size = np.abs(values).max(0)
    with np.errstate(over="ignore"):
        fits_float32 = (values.astype(np.float32) == values).all(axis=0)
    is_single = fits_float32 & (values % 1 != 0).any(axis=0)
    eps = np.where(is_single, 4 * np.finfo(np.float32).eps, ROUNDING_ULPS * np.finfo(float).eps)
    return np.asarray(spread <= eps * size)


def could_be_cancellation(values: Floats) -> Mask:
    """The columns that look like what is left of two equal sums: tiny, and of few binary digits.

    A small count in small units looks the same, so no answer may rest on this.
    """
    few_digits = (np.frexp(values)[0] * 1024 % 1 == 0).all(axis=0)
    return np.asarray(few_digits & (np.abs(values).max(0) < 1e-9))


class Ties(NamedTuple):
    """Values that several runs share.

    Attributes
    ----------
    atoms
        For each output, the values that enough distinct runs share. Its distribution jumps there.
    plateaus
        (2, outputs): the least and the greatest value, if it stands for infinity or two distinct
        runs share it, and else NaN. Its edge adds to a probability's error.
    """

    atoms: list[Floats]
    plateaus: Floats

    def take(self, columns: slice | Integers) -> Ties:
        """Those of some outputs."""
        numbers = np.arange(len(self.atoms))[columns]
        return Ties([self.atoms[j] for j in numbers], self.plateaus[:, numbers])


def find_ties(values: Floats, distinct: Integers, kinds: Kinds) -> Ties:
    """Of finite (runs, outputs)."""
    at_distinct = values[distinct]
    enough = min(max(MIN_ATOM_RUNS, MIN_ATOM_SHARE * len(values)), len(distinct))
    tallies = (np.unique(column, return_counts=True) for column in at_distinct.T)
    atoms = [levels[counts >= enough] for levels, counts in tallies]

    extremes = np.array([at_distinct.min(0), at_distinct.max(0)])
    counts = np.sum(at_distinct[:, None] == extremes, axis=0)
    is_plateau = np.isfinite([kinds.lower, kinds.upper]) | (counts > 1)
    has_edge = is_plateau & (counts < len(distinct)) & ~kinds.is_yes_or_no
    return Ties(atoms, np.where(has_edge, extremes, np.nan))
