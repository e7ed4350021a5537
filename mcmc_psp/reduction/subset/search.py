"""Projected support points among the real draws: the subset of least kernel discrepancy.

The objective is that of Mak and Joseph's definition of PSPs, under the kernel of `Features`.
"""

from __future__ import annotations

from collections import deque

import numpy as np

from mcmc_psp._compiled.simd import WIDTH, padded
from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp._utils.memory import require_memory
from mcmc_psp._utils.parallel import thread_count
from mcmc_psp._utils.progress import Advance, portion
from mcmc_psp.kernels import recipe
from mcmc_psp.kernels.features import Features, feature_count
from mcmc_psp.kernels.spin import SpInKernel
from mcmc_psp.preprocess.standardize import stratified_sample
from mcmc_psp.preprocess.valid_draws import ValidDraws
from mcmc_psp.reduction.subset.annealing import anneal
from mcmc_psp.reduction.subset.quotas import Allocation, partition, space_evenly
from mcmc_psp.reduction.subset.witness import gram_and_witness


def choose_counts(
    valid: ValidDraws,
    allocation: Allocation,
    column_weights: Floats,
    kernel: SpInKernel,
    effort: str,
    rng: np.random.Generator,
    advance: Advance,
) -> Integers:
    """How many times each valid draw is chosen, once the search has filled the quotas."""
    sample, counts = valid.sample, allocation.counts.copy()
    wanted, eligible = int(allocation.quotas.sum()), int(np.count_nonzero(allocation.residuals))
    if wanted in (0, eligible) or not len(sample.columns):
        return space_evenly(allocation)

    features = Features(valid, column_weights, kernel, wanted + int(counts.sum()), rng)
    parts, most_candidates, sweeps = _size_of_search(wanted, eligible, effort)
    recent: deque[Integers] = deque(maxlen=recipe.PARTS_REMEMBERED)
    for part in partition(allocation, parts, most_candidates, rng):
        recent.append(part.rows)
        counts[part.candidates[part.chosen]] += 1
        error = _count_error(counts, sample.weights, np.hstack(recent))
        if effort == "fast":
            most = recipe.FAST_TARGET_PER_DRAW * max(-(-wanted // parts), 128)
            _subsample_target(error, part.candidates, most, rng)
        share = portion(advance, 1 / parts)
        gram, witness = gram_and_witness(sample, features, part.candidates, error, share)
        chosen = anneal(gram, witness, part.chosen, part.bounds, sweeps, rng)
        counts[part.candidates[part.chosen]] -= 1
        counts[part.candidates[chosen]] += 1
        del gram  # Free it before the next part makes its own.
    return counts


def require_room(count: int, width: int, n: int, effort: str, matrix_bytes: int = 0) -> None:
    """Refuse a reduction whose working arrays would not fit in memory."""
    candidates = padded(_candidate_count(n, count, effort))
    rows_in_threads = 8 * WIDTH * thread_count()
    require_memory(
        matrix_bytes
        + 96 * count
        + 4 * candidates**2
        + 4 * (candidates + rows_in_threads) * feature_count(width),
        f"Reducing {count:,} draws of {width:,} parameters to {n:,}",
        "Select by fewer variables (var_names=), reduce slice by slice (by=), or pass thin_psp a "
        "lazily opened file, which it reads in blocks.",
    )


def _size_of_search(wanted: int, eligible: int, effort: str) -> tuple[int, int, int]:
    """How many parts there are, and how many candidates and sweeps each has."""
    parts = int(np.ceil(min(wanted / recipe.MOST_PER_PART, eligible / recipe.MOST_CANDIDATES)))
    per_part = -(-wanted // parts)
    candidates = max(_candidate_count(per_part, eligible, effort), 2 * per_part)
    if per_part > recipe.MOST_PER_PART:  # So many of the draws are kept that all must compete.
        candidates = eligible
    sweeps = int(np.clip(recipe.SWAPS_TRIED / per_part, *recipe.SWEEPS))
    return parts, candidates, recipe.iterations(sweeps, effort)


def _candidate_count(n: int, available: int, effort: str) -> int:
    """How many of the available draws compete when n are to be chosen."""
    if effort == "thorough" or (effort == "balanced" and available <= recipe.ALL_ARE_CANDIDATES):
        return min(available, recipe.MOST_CANDIDATES)
    low, high = recipe.USUAL_CANDIDATES
    usual = low if effort == "fast" else min(max(recipe.CANDIDATES_PER_DRAW * n, low), high)
    fewest = int(recipe.FEWEST_CANDIDATES_PER_DRAW[effort] * n)
    return min(max(usual, fewest), available, recipe.MOST_CANDIDATES)


def _count_error(counts: Integers, weights: Floats, rows: Integers) -> Floats:
    """Each row's count minus its expected count, within ``rows``; 0 elsewhere."""
    error = np.zeros(len(counts))
    error[rows] = counts[rows] - weights[rows] * (counts[rows].sum() / weights[rows].sum())
    return error


def _subsample_target(
    error: Floats, candidates: Integers, most: int, rng: np.random.Generator
) -> None:
    """Move the expected counts of the draws that are not candidates onto ``most`` of them.

    The kernel is summed only over draws whose error is not 0, so this makes the sums short.
    """
    expected = np.maximum(-error, 0)
    expected[candidates] = 0
    if np.count_nonzero(expected) > most:
        total = expected.sum()
        picks = stratified_sample(expected / total, most, rng)
        error += expected
        error -= total / most * np.bincount(picks, minlength=len(expected))
