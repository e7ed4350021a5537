"""Cutting a chain into batches that are nearly independent, whatever order its rows are in.

Batch means give the right Monte Carlo error only if draws that depend on one another share a batch.

=================================  ==================================================
the draws                          a batch is
=================================  ==================================================
are chains, one after the other    a stretch of consecutive rows
are walkers that drift together    one period of time, across all the chains
are walkers that take turns        a stretch of one walker
were copied or resampled           a stretch of the originals, with all their copies
were sorted                        a random sample, since their order in time is lost
=================================  ==================================================

Too small a batch can only hide error. So of the first four, the one that shows the most is used.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp._utils.batch_means import (
    BATCHES,
    batch_numbers,
    batch_numbers_by_time,
    batch_sums,
    batch_variance,
    interleaved_walkers,
)

MAX_COLUMNS = 64  # Copies and sorting are looked for in at most this many columns.
_PILOT_ROWS = 4096  # Medians and regressions use about this many rows.


class Batches(NamedTuple):
    """Each draw's batch; the first draw of which it is a copy; and whether the rows were sorted."""

    numbers: Integers
    original: Integers
    is_sorted: bool


def find_batches(points: Floats, weights: Floats, chain: Integers) -> Batches:
    """For (draws, columns) that come chain after chain, with weights that add up to 1."""
    count, some = len(points), points[:, :: math.ceil(points.shape[1] / MAX_COLUMNS)]
    original = _originals(some)
    is_original = original == np.arange(count)
    if looks_sorted(some[is_original], chain[is_original]):
        return Batches(random_batches(original), original, True)
    choices = batch_choices(original, chain)
    scores = standard_scores(points, weights)
    errors = [batch_variance(batch_sums(batch, weights, scores)).mean() for batch in choices]
    return Batches(choices[int(np.argmax(errors))], original, False)


def batch_choices(original: Integers, chain: Integers) -> list[Integers]:
    """The ways to cut unsorted rows into batches. Copies of a draw have the same ``original``."""
    count = len(chain)
    choices = [batch_numbers(count), batch_numbers_by_time(chain), _in_order_of(original)]
    if (walkers := interleaved_walkers(original)) > 1:
        choices.append(_in_order_of(np.arange(count) % walkers))
    return choices


def random_batches(original: Integers) -> Integers:
    """Batches that are random samples, and keep the copies of a draw together."""
    return _in_order_of(np.random.default_rng(0).permutation(len(original))[original])


def standard_scores(points: Floats, weights: Floats) -> Floats:
    """A bounded score for each column, and then its square; all with mean 0 and variance 1.

    The first follows the column's location and the second its spread. No outlier can rule either.
    """
    scores = _bounded(points)
    scores = np.hstack([scores, scores**2])
    scores -= weights @ scores
    scores /= np.sqrt(np.einsum("i,ij,ij->j", weights, scores, scores)).clip(1e-6)
    return scores


def _bounded(points: Floats) -> Floats:
    """From -1 to 1, and nearly linear between the 5% and the 95% quantile."""
    low, middle, high = np.quantile(points[_pilot(len(points))], [0.05, 0.5, 0.95], axis=0)
    width = np.where(high > low, high - low, np.ptp(points, axis=0))
    return np.asarray(np.tanh((points - middle) / width.clip(1e-300)))


def _pilot(count: int) -> slice:
    return slice(None, None, math.ceil(count / _PILOT_ROWS))


def _in_order_of(keys: Integers) -> Integers:
    """Batches of equal size, as if the rows were sorted by these keys."""
    numbers = np.empty(len(keys), np.int64)
    numbers[np.argsort(keys, kind="stable")] = batch_numbers(len(keys))
    return numbers


# Among continuous values, one gap in twenty is within a tenth of the next. On a grid, most are.
_MAX_EVEN_GAPS = 0.15


def _originals(points: Floats) -> Integers:
    """For each row, the first row that it repeats, which may be itself.

    One column is enough to show it, since each copy may have been given a random load of its own.
    But counts, rounded values and a spike at one value repeat by chance, so those do not serve.
    """
    original, fewest = np.arange(len(points)), len(points)
    for column in points.T:
        if not BATCHES < len(np.unique(column)) < fewest:
            continue
        values, first, number, counts = np.unique(column, True, True, True)
        gaps = np.diff(values)
        is_grid = np.mean(np.abs(np.diff(gaps)) < 0.1 * gaps[1:]) > _MAX_EVEN_GAPS
        if not is_grid and counts.max() < 2 * len(points) / BATCHES:
            original, fewest = first[number], len(values)
    return original


_MEMORY_LAG = 8  # In a Markov chain, a draw is nearer to the next than to one this many rows on:
_MIN_STEP_RATIO = 0.8  # its step is less than this share of that distance.
_MIN_RANK_CORRELATION = 0.7  # Between a sorted row's place and what its values predict of it.
_ROWS_PER_TERM = 20  # With fewer rows, a regression could predict their places by chance.


def has_memory(points: Floats, chain: Integers) -> bool:
    """Whether distinct draws are nearer to the next one than to later ones, in any column.

    A column that only rises or only falls does not count, since sorting does that too.
    """
    scores = _bounded(points)
    steps = np.abs(np.diff(scores, axis=0)).mean(0)
    further = np.abs(scores[_MEMORY_LAG:] - scores[:-_MEMORY_LAG]).mean(0)
    return bool((steps < _MIN_STEP_RATIO * further)[~_is_monotone(scores, chain)].any())


def _is_monotone(values: Floats, chain: Integers) -> np.ndarray:
    steps = np.diff(values, axis=0)[np.diff(chain) == 0]
    return np.asarray((steps >= 0).all(axis=0) | (steps <= 0).all(axis=0))


def looks_sorted(points: Floats, chain: Integers, log_density: Floats | None = None) -> bool:
    """Whether a distinct draw's values give away its place, and yet it is no nearer to the next.

    A burn-in gives its place away too, but it moves in small steps.
    """
    if len(points) < 2 * BATCHES:
        return False
    if log_density is not None and np.ptp(log_density) and _is_monotone(log_density, chain):
        return True
    if has_memory(points, chain):
        return False

    rows = _pilot(len(points))
    scores = _bounded(points)[rows]
    # A likelihood falls with the distance from the middle, if that allows for the correlations.
    left, sizes, _ = np.linalg.svd(points[rows] - points[rows].mean(0), full_matrices=False)
    radius = rankdata(np.sum(left[:, sizes > 1e-9 * sizes[0]] ** 2, axis=1))
    heights = [radius] if log_density is None else [radius, rankdata(log_density[rows])]
    terms = np.column_stack([np.ones(len(scores)), *heights, *(scores**k for k in range(1, 5))])
    terms = terms[:, : len(terms) // _ROWS_PER_TERM]
    for batch in batch_numbers(len(points)), batch_numbers_by_time(chain):
        place = batch[rows] - batch[rows].mean()
        fitted = terms @ np.linalg.lstsq(terms, place)[0]
        if fitted @ fitted > _MIN_RANK_CORRELATION**2 * (place @ place) > 0:
            return True
    return False
