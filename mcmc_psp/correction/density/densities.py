"""Draws with their log densities, and the distinct ones among them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mcmc_psp._utils.array_types import Floats, Integers, Mask
from mcmc_psp._utils.batch_means import batch_numbers, batch_numbers_by_time, batch_variance
from mcmc_psp._utils.warning_classes import CorrectionWarning, warn
from mcmc_psp.correction.density import tuning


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
        Whether each chain's values lack a constant of their own.
    """

    points: Floats
    values: Floats
    names: Sequence[str]
    chain: Integers
    named: Mask | None = None
    constant_per_chain: bool = False

    def take(self, rows: Integers) -> Densities:
        """Those of some draws."""
        return replace(
            self, points=self.points[rows], values=self.values[rows], chain=self.chain[rows]
        )


@dataclass(frozen=True)
class Distinct:
    """A sticky chain without its repeats.

    Attributes
    ----------
    rows
        The first row of each distinct draw.
    of_row
        For each row, the number of its distinct draw.
    shares
        The share of the chain that each stands for.
    fold
        In which stretch of time each lies. All chains are cut at the same times, because the
        walkers of an ensemble depend on one another.
    chain
        Each row's chain.
    """

    rows: Integers
    of_row: Integers
    shares: Floats
    fold: Integers
    chain: Integers

    @classmethod
    def of(cls, densities: Densities) -> Distinct:
        """Find the repeats, also where the walkers' draws come step by step in one long chain."""
        points, chain = densities.points, densities.chain
        points = points[:, np.isfinite(points).all(axis=0)]
        # Two draws are the same if they agree in their density and in a random sum of columns.
        mixing = np.random.default_rng(0).normal(size=points.shape[1]) / np.abs(points).max(0).clip(
            1e-300
        )
        keys = densities.values + 1j * np.einsum("ij,j->i", points, mixing)
        _, first, number, counts = np.unique(
            keys, return_index=True, return_inverse=True, return_counts=True
        )
        order = np.argsort(first)
        rows = first[order]
        starts = np.searchsorted(chain, chain[rows])
        lengths = np.searchsorted(chain, chain[rows], "right") - starts
        fold = (rows - starts) * tuning.FOLDS // lengths
        return cls(rows, np.argsort(order)[number], counts[order] / len(keys), fold, chain)

    def standard_errors(self, values: Floats) -> Floats:
        """Those of the chain's mean of each column of (distinct draws, columns).

        One walker may stick for long, or all may drift together. So the batches are cut both ways,
        and the larger error counts.
        """
        count, centred = len(self.of_row), values - self.shares @ values
        batches, variances = [batch_numbers(count), batch_numbers_by_time(self.chain)], []
        if (walkers := self._interleaved_walkers()) > 1:
            by_walker = np.argsort(np.arange(count) % walkers, kind="stable")
            batches.append(batch_numbers(count)[np.argsort(by_walker)])
        for batch in batches:
            sums = [np.bincount(batch, column[self.of_row]) for column in centred.T]
            variances.append(batch_variance(np.column_stack(sums) / count))
        return np.asarray(np.sqrt(np.max(variances, axis=0).clip(1e-300)))

    def _interleaved_walkers(self) -> int:
        """How many walkers take turns in the rows: a draw is repeated so many rows later."""
        rows = np.argsort(self.of_row, kind="stable")
        gaps = np.diff(rows)[np.diff(self.of_row[rows]) == 0]
        return int(np.bincount(gaps).argmax()) if len(gaps) else 1
