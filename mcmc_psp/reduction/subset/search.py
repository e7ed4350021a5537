"""Projected support points among the real draws: the subset of least kernel discrepancy.

The objective is that of Mak and Joseph's definition of PSPs, under the kernel of `Features`.
"""

from __future__ import annotations

from collections import deque
from dataclasses import replace

import numpy as np

from mcmc_psp._compiled.simd import padded
from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp._utils.memory import require_memory
from mcmc_psp._utils.options import option
from mcmc_psp._utils.parallel import thread_count
from mcmc_psp._utils.progress import Advance, portion
from mcmc_psp.kernels.features import Features, feature_count
from mcmc_psp.kernels.spin import SpInKernel
from mcmc_psp.preprocess.valid_draws import ValidDraws
from mcmc_psp.reduction.effort import iterations
from mcmc_psp.reduction.subset.annealing import anneal
from mcmc_psp.reduction.subset.condense import condense_target, condensing_bytes, subsample_target
from mcmc_psp.reduction.subset.quotas import Allocation, partition, space_evenly
from mcmc_psp.reduction.subset.witness import gram_and_witness

# The size of the search. More candidates and more sweeps are more accurate, and slower.
CANDIDATES_PER_DRAW = 12  # The default number of candidates for each draw to choose.
USUAL_CANDIDATES = 1024, 3584  # The range of their total.
# The search needs some choice, so even beyond that range each draw gets this many candidates.
FEWEST_CANDIDATES_PER_DRAW = {"fast": 2, "balanced": 3.5}
ALL_ARE_CANDIDATES = 4096  # By default, every draw of a chain up to this length is a candidate.
MOST_CANDIDATES = 8192  # The limit for any effort. Their kernel matrix then takes 134 MB.
SWAPS_TRIED = 36_000  # The search sweeps over the chosen draws until it has tried this many swaps.
SWEEPS = 44, 200  # The range of the number of sweeps.

# A larger n is chosen in parts, which keeps the cost linear in n but balances less exactly.
MOST_PER_PART = 2048
PARTS_REMEMBERED = 4  # A part corrects the errors of this many recent parts, counting itself.

# With effort="fast", a sample of this many draws for each one chosen stands for the chain.
FAST_TARGET_PER_DRAW = 128
CONDENSED_SWEEPS = 70  # The fewest sweeps after condensing. They gain more than condensing loses.

# With labels="source" there are fewer choices to make, so each can be searched harder.
TIED_CANDIDATE_FACTOR = 2
TIED_SWAPS_TRIED = 500_000
TIED_SWEEPS = 100, 5000

# Against a corrected target the search's own error matters most, so it searches harder.
CORRECTED_SWEEP_FACTOR = 6
CORRECTED_CANDIDATES = 4096  # The fewest candidates.
TARGET_WEIGHT_FLOOR = 0.05  # A draw of weight 0 still competes, with this share of the mean weight.


def choose_counts(
    valid: ValidDraws,
    allocation: Allocation,
    column_weights: Floats,
    kernel: SpInKernel,
    effort: str,
    rng: np.random.Generator,
    advance: Advance,
    members: Integers | None = None,
    target: Floats | None = None,
) -> Integers:
    """How many times each valid draw is chosen, once the search has filled the quotas.

    The allocation is over single draws, unless ``members`` is given. It is then over sets of tied
    draws, and ``members[:, i]`` has the positions of set i among the valid draws. The chosen draws
    stand for the sample, or for the same draws with the weights of a corrected ``target``.
    """
    sample, counts = valid.sample, allocation.counts.copy()
    members = np.arange(len(sample))[None] if members is None else members
    wanted, eligible = int(allocation.quotas.sum()), int(np.count_nonzero(allocation.residuals))

    def by_draw(counts: Integers) -> Integers:
        spread = np.zeros(len(sample), np.int64)
        spread[members] = counts
        return spread

    if wanted in (0, eligible) or not len(sample.columns):
        return by_draw(space_evenly(allocation))

    tied = len(members)
    n = tied * (wanted + int(counts.sum()))
    if target is not None:
        valid, allocation = _toward_target(valid, allocation, target, members)
    features = Features(valid, column_weights, kernel, n, rng, margins=target is not None)
    parts, most_candidates, sweeps = _size_of_search(wanted, eligible, tied, effort)
    if target is not None:
        sweeps *= CORRECTED_SWEEP_FACTOR
        if effort != "fast" and tied == 1:
            most_candidates = max(most_candidates, CORRECTED_CANDIDATES)
    # A corrected target is more precise than the chain, so a subsample would cost it too much.
    may_condense = target is None and effort == "balanced"
    target = sample.weights if target is None else target
    in_no_set = np.flatnonzero(by_draw(np.ones_like(counts)) == 0)
    recent: deque[Integers] = deque(maxlen=PARTS_REMEMBERED)
    for index, part in enumerate(partition(allocation, parts, most_candidates, rng)):
        recent.append(np.append(members[:, part.rows], in_no_set[index::parts]))
        counts[part.candidates[part.chosen]] += 1
        rows, given = np.hstack(recent), by_draw(counts)
        error, so_far = _count_error(given, target, rows), int(given[rows].sum())
        candidates = members[:, part.candidates]
        if effort == "fast":
            most = FAST_TARGET_PER_DRAW * max(tied * -(-wanted // parts), 128)
            error = subsample_target(error, candidates, most, rng)
        elif may_condense:
            condensed = condense_target(sample, features, error, candidates, so_far, rng)
            if condensed is not None:
                error, sweeps = condensed, max(sweeps, CONDENSED_SWEEPS)
        share = portion(advance, 1 / parts)
        gram, witness = gram_and_witness(sample, features, candidates, error, share)
        chosen = anneal(gram, witness, part.chosen, part.bounds, sweeps, rng)
        counts[part.candidates[part.chosen]] -= 1
        counts[part.candidates[chosen]] += 1
        del gram  # Free it before the next part makes its own.
    return by_draw(counts)


def _toward_target(
    valid: ValidDraws, allocation: Allocation, target: Floats, members: Integers
) -> tuple[ValidDraws, Allocation]:
    """Take the kernel's scales, and the candidates, from the target and not from the chain.

    A chain that stuck in a far tail would otherwise spend both on draws that have no weight.
    """
    weights = target.clip(TARGET_WEIGHT_FLOOR / len(target))
    sample = replace(valid.sample, weights=weights / weights.sum())
    residuals = allocation.residuals * len(target) * weights[members].mean(axis=0)
    return replace(valid, sample=sample), replace(allocation, residuals=residuals)


def require_room(count: int, width: int, n: int, effort: str, matrix_bytes: int = 0) -> None:
    """Refuse a reduction whose working arrays would not fit in memory."""
    candidates = padded(_candidate_count(n, count, effort))
    chosen_at_once = min(n, PARTS_REMEMBERED * MOST_PER_PART)
    rows_in_threads = 512 * thread_count()
    require_memory(
        matrix_bytes
        + 96 * count
        + (effort == "balanced") * condensing_bytes(count, width, chosen_at_once)
        + 2 * candidates**2
        + 4 * (candidates + rows_in_threads) * feature_count(width),
        f"Reducing {count:,} draws of {width:,} parameters to {n:,}",
        f"Select by fewer variables ({option('var_names')}), reduce slice by slice "
        f"({option('by')}), or pass thin_psp a lazily opened file, which it reads in blocks.",
    )


def _size_of_search(wanted: int, eligible: int, tied: int, effort: str) -> tuple[int, int, int]:
    """How many parts there are, and how many candidates and sweeps each has.

    ``wanted``, ``eligible`` and the candidates count sets of ``tied`` draws.
    """
    needed = tied * min(wanted / MOST_PER_PART, eligible / MOST_CANDIDATES)
    parts = min(int(np.ceil(needed)), wanted)
    per_part = -(-wanted // parts)
    candidates = _candidate_count(tied * per_part, tied * eligible, effort)
    sweeps = np.clip(SWAPS_TRIED / per_part, *SWEEPS)
    if tied > 1:
        candidates = TIED_CANDIDATE_FACTOR * candidates // tied
        sweeps = np.clip(TIED_SWAPS_TRIED / per_part, *TIED_SWEEPS)
    if tied * per_part > MOST_PER_PART:  # Such a large share is kept that all must compete.
        candidates = eligible
    return parts, max(candidates, 2 * per_part), iterations(int(sweeps), effort)


def _candidate_count(n: int, available: int, effort: str) -> int:
    """How many of the available draws compete when n are to be chosen."""
    if effort == "thorough" or (effort == "balanced" and available <= ALL_ARE_CANDIDATES):
        return min(available, MOST_CANDIDATES)
    low, high = USUAL_CANDIDATES
    usual = low if effort == "fast" else min(max(CANDIDATES_PER_DRAW * n, low), high)
    fewest = int(FEWEST_CANDIDATES_PER_DRAW[effort] * n)
    return min(max(usual, fewest), available, MOST_CANDIDATES)


def _count_error(counts: Integers, weights: Floats, rows: Integers) -> Floats:
    """Each row's count minus its expected count, within ``rows``; 0 elsewhere."""
    error = np.zeros(len(counts))
    error[rows] = counts[rows] - weights[rows] * (counts[rows].sum() / weights[rows].sum())
    return error
