"""Stage 1: the draws with their log densities, and the distinct draws among them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mcmc_psp._utils.array_types import Floats, Integers, Mask
from mcmc_psp._utils.batch_means import (
    batch_numbers,
    batch_numbers_by_time,
    batch_variance,
    interleaved_walkers,
)
from mcmc_psp._utils.warning_classes import CorrectionWarning, warn

FOLDS = 4  # The chain is cut into this many periods of time, for cross-fitting.
MIN_DISTINCT_DRAWS = 400  # Fewer cannot both fit a density and test it.
_MAX_MISMATCH = 0.02  # The share of steps at which only the draw, or only its density, may change.


class UnusableDensityError(Exception):
    """The densities cannot correct these draws. Thinning can go on without them."""


def warn_of_unused_density(reason: str) -> None:
    """The one warning for log densities that cannot be used."""
    warn(
        CorrectionWarning,
        f"{reason}. The log density was not used, so the draws stand for the chain as it is.",
    )


@dataclass(frozen=True)
class Densities:
    """(N, p) draws in the sampler's order, chain after chain, and the log density of each.

    Attributes
    ----------
    names
        A name for each column.
    chain
        Each row's chain, counted from 0.
    named
        The columns that the user named as the ones that matter. None says that all the columns are
        known to be parameters, so that no derived ones need be looked for.
    constant_per_chain
        Whether the unknown normalising constant may differ from chain to chain.
    """

    points: Floats
    values: Floats
    names: Sequence[str]
    chain: Integers
    named: Mask | None = None
    constant_per_chain: bool = False

    def take(self, rows: Integers) -> Densities:
        """The same for some of the draws."""
        return replace(
            self, points=self.points[rows], values=self.values[rows], chain=self.chain[rows]
        )


def check_values(densities: Densities) -> None:
    """Refuse values that are not finite, or that change at other steps than the draws do."""
    points, values = densities.points, densities.values
    if missing := np.count_nonzero(~np.isfinite(values)):
        raise UnusableDensityError(
            f"The log density is NaN or infinite at {missing} of the draws. The likely cause is a "
            "burn-in that started outside the prior; drop it"
        )
    if len(values) < MIN_DISTINCT_DRAWS:
        return  # A later check refuses the chain as too short.
    points = points[:, np.isfinite(points).all(axis=0)]
    moved, changed = (points[1:] != points[:-1]).any(axis=1), values[1:] != values[:-1]
    # Either mismatch alone is harmless: rounding hides changes, and a noisy likelihood adds some.
    if min(np.mean(moved & ~changed), np.mean(changed & ~moved)) > _MAX_MISMATCH:
        raise UnusableDensityError(
            "The log density is out of step with the draws: it changes where they repeat, and "
            "repeats where they change. The likely cause is that one of them was shifted, "
            "transposed or cut in another way than the other"
        )


@dataclass(frozen=True)
class DistinctDraws:
    """A chain without the repeats that rejected proposals leave.

    Attributes
    ----------
    rows
        The first row of each distinct draw.
    weights
        The share of the chain's rows that equal each distinct draw.
    fold
        The period of time in which each lies. All chains are cut at the same times, because the
        walkers of an ensemble depend on one another.
    segment
        Which normalising constant each has: 0 throughout, or else the number of its chain.
    of_row, chain
        For each row of the whole chain, the number of its distinct draw and of its chain.
    """

    rows: Integers
    weights: Floats
    fold: Integers
    segment: Integers
    of_row: Integers
    chain: Integers

    @classmethod
    def of(cls, densities: Densities) -> DistinctDraws:
        """Find the repeats, also where the walkers' draws come step by step in one long chain."""
        points, chain = densities.points, densities.chain
        points = points[:, np.isfinite(points).all(axis=0)]
        # Two draws are the same if they agree in their density and in a random sum of columns.
        scales = np.abs(points).max(0).clip(1e-300)
        mixing = np.random.default_rng(0).normal(size=len(scales)) / scales
        keys = densities.values + 1j * np.einsum("ij,j->i", points, mixing)
        _, first, number, counts = np.unique(
            keys, return_index=True, return_inverse=True, return_counts=True
        )
        order = np.argsort(first)
        rows = first[order]
        fold = batch_numbers_by_time(chain, FOLDS)[rows]
        segment = chain[rows] * densities.constant_per_chain
        return cls(rows, counts[order] / len(keys), fold, segment, np.argsort(order)[number], chain)

    def standard_errors(self, values: Floats) -> Floats:
        """The batch-means error of the chain's mean of each column of (distinct draws, columns).

        One walker may stick for long, or all may drift together. So the batches are cut both ways,
        and the larger error counts.
        """
        count, centred = len(self.of_row), values - self.weights @ values
        batches, variances = [batch_numbers(count), batch_numbers_by_time(self.chain)], []
        if (walkers := interleaved_walkers(self.of_row)) > 1:
            by_walker = np.argsort(np.arange(count) % walkers, kind="stable")
            batches.append(batch_numbers(count)[np.argsort(by_walker)])
        for batch in batches:
            sums = [np.bincount(batch, column[self.of_row]) for column in centred.T]
            variances.append(batch_variance(np.column_stack(sums) / count))
        return np.asarray(np.sqrt(np.max(variances, axis=0).clip(1e-300)))
