"""Stage 1: the draws with their log densities, and the distinct draws among them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mcmc_psp._utils.array_types import Floats, Integers, Mask
from mcmc_psp._utils.batch_means import batch_numbers_by_time, batch_variance, interleaved_walkers
from mcmc_psp._utils.warning_classes import CorrectionWarning, warn

FOLDS = 4  # The chain is cut into this many periods of time, for cross-fitting.
MIN_DISTINCT_DRAWS = 400  # Fewer cannot both fit a density and test it.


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
        The columns that the user selects by, among which any derived ones must be found. None says
        that all the columns are known to be parameters.
    constant_per_chain
        Whether the unknown normalising constant may differ from chain to chain.
    named_are_parameters
        Whether the user chose the ``named`` columns one by one, and not by default.
    chain_labels, draw_labels
        Each row's labels, for messages. Without them a row goes by its number.
    counts
        How often each row repeats, if the user gave weights.
    """

    points: Floats
    values: Floats
    names: Sequence[str]
    chain: Integers
    named: Mask | None = None
    constant_per_chain: bool = False
    named_are_parameters: bool = False
    chain_labels: np.ndarray | None = None
    draw_labels: np.ndarray | None = None
    counts: Floats | None = None

    def take(self, rows: Integers) -> Densities:
        """The same for some of the draws."""
        return replace(
            self,
            points=self.points[rows],
            values=self.values[rows],
            chain=self.chain[rows],
            chain_labels=None if self.chain_labels is None else self.chain_labels[rows],
            draw_labels=rows if self.draw_labels is None else self.draw_labels[rows],
            counts=None if self.counts is None else self.counts[rows],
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
    of_row
        For each row of the whole chain, the number of its distinct draw.
    batches
        Each row's batch, for each way of cutting the chain into batches.
    shows_memory
        Whether the order of the rows shows which draws depend on one another. It does not if they
        are independent, or if they were sorted or shuffled.
    """

    rows: Integers
    weights: Floats
    fold: Integers
    segment: Integers
    of_row: Integers
    batches: list[Integers]
    shows_memory: bool

    @classmethod
    def of(cls, densities: Densities) -> DistinctDraws:
        """Find the repeats, also where the walkers' draws come step by step in one long chain."""
        from mcmc_psp.preprocess import batches  # SciPy is slow to import.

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
        rows, of_row = first[order], np.argsort(order)[number]
        require_draws(len(rows), MIN_DISTINCT_DRAWS)
        if not points.size:
            raise UnusableDensityError("No column is finite, so there is no density to learn")
        some = points[rows, :: math.ceil(points.shape[1] / batches.MAX_COLUMNS)]
        if batches.looks_sorted(some, chain[rows], densities.values[rows]):
            cuts, shows_memory = [batches.random_batches(of_row)], False
            fold = cuts[0][rows] % FOLDS
        else:
            cuts = batches.batch_choices(of_row, chain)
            fold = batch_numbers_by_time(chain, FOLDS)[rows]
            by_walker = np.argsort(rows % interleaved_walkers(of_row), kind="stable")
            shows_memory = batches.has_memory(some[by_walker], chain[rows][by_walker])
        segment = chain[rows] * densities.constant_per_chain
        return cls(rows, counts[order] / len(keys), fold, segment, of_row, cuts, shows_memory)

    @property
    def has_rejections(self) -> bool:
        """Whether many rows are repeats, as rejected proposals are."""
        return len(self.rows) < 0.9 * len(self.of_row)

    def standard_errors(self, values: Floats) -> Floats:
        """The batch-means error of the chain's mean of each column of (distinct draws, columns).

        One walker may stick for long, or all may drift together. So the batches are cut in each
        way, and the largest error counts.
        """
        count, centred = len(self.of_row), values - self.weights @ values
        variances = []
        for batch in self.batches:
            sums = [np.bincount(batch, column[self.of_row]) for column in centred.T]
            variances.append(batch_variance(np.column_stack(sums) / count))
        return np.asarray(np.sqrt(np.max(variances, axis=0).clip(1e-300)))


def require_draws(count: int, needed: int) -> None:
    """Refuse a chain that has too few distinct draws."""
    if count < needed:
        raise UnusableDensityError(
            f"{count:,} distinct draws are too few to learn this density from; it takes {needed:,}"
        )
