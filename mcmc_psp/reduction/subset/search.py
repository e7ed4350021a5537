"""Choosing real draws: projected support points, sought among the rows themselves."""

from __future__ import annotations

from collections import deque

import numpy as np

from mcmc_psp._compiled.pair_sums import add_pairs
from mcmc_psp._compiled.simd import WIDTH, aligned_zeros, padded, tile
from mcmc_psp._utils.array_types import Floats, Integers, Singles
from mcmc_psp._utils.memory import require_memory
from mcmc_psp._utils.parallel import checkpoint, spans, thread_count, thread_map
from mcmc_psp._utils.progress import Advance, portion
from mcmc_psp.kernels.features import Features, Rows, feature_count
from mcmc_psp.preprocess.standardize import BLOCK_VALUES, Sample
from mcmc_psp.preprocess.valid_draws import Survey
from mcmc_psp.reduction.settings import Settings
from mcmc_psp.reduction.subset.annealing import anneal
from mcmc_psp.reduction.subset.quotas import Part, allot, deal, space_evenly

_MOST_CANDIDATES = 8192  # their kernel matrix takes 268 MB
_MOST_PER_PART = 2048
_PARTS_REMEMBERED = 4  # a part makes up for the errors of a few before it, at linear cost
_FAST_TARGET = 128  # draws looked at for each one chosen, with effort="fast"
_WORK_PER_CALL = 2**32  # pairs times features between two looks for Ctrl-C


def candidate_count(n: int, available: int, effort: str) -> int:
    """How many candidates compete for n places."""
    usual = max(min(max(12 * n, 1024), 3584), 7 * n // 2)
    wanted = {"fast": max(1024, 2 * n), "balanced": usual, "thorough": _MOST_CANDIDATES}[effort]
    if effort == "balanced" and available <= 4096:
        return available
    return min(wanted, available, _MOST_CANDIDATES)


def require_room(count: int, width: int, n: int, effort: str, matrix_bytes: int = 0) -> None:
    """Refuse a reduction whose working arrays would not fit in memory."""
    candidates = padded(candidate_count(n, count, effort))
    in_flight = 8 * WIDTH * thread_count()
    require_memory(
        matrix_bytes
        + 96 * count
        + 4 * candidates**2
        + 4 * (candidates + in_flight) * feature_count(width),
        f"Reducing {count:,} draws of {width:,} parameters to {n:,}",
        "Steer by fewer variables (var_names=), reduce slice by slice (by=), or pass thin_psp a "
        "lazily opened file, which it reads in blocks.",
    )


def choose_rows(
    survey: Survey,
    n: int,
    settings: Settings,
    advance: Advance,
    *,
    kept: Integers,
    shares: Floats | None = None,
    chain: Integers | None = None,
    chains: int = 1,
) -> Integers:
    """Sorted row numbers of the matrix, with equally many from each of ``chains`` chains.

    ``kept`` and ``chain`` refer to the survey's sample; ``chain`` must not fall along it.
    """
    sample, rng = survey.sample, settings.rng()
    chain = np.zeros(len(sample), np.int64) if chain is None else chain
    allotment = allot(n, sample.weights, kept, chain, chains)
    places, free = int(allotment.quotas.sum()), int(np.count_nonzero(allotment.spare))
    if places in (0, free) or not len(sample.columns):
        return np.repeat(sample.rows, space_evenly(allotment))

    shares = np.ones(len(sample.columns)) if shares is None else shares[sample.columns]
    features = Features(survey, shares, settings.kernel, n, rng)
    parts = int(np.ceil(min(places / _MOST_PER_PART, free / _MOST_CANDIDATES)))
    per_part = -(-places // parts)
    most = max(candidate_count(per_part, free, settings.effort), 2 * per_part)
    if per_part > _MOST_PER_PART:
        most = free
    sweeps = settings.iterations(int(np.clip(36_000 / per_part, 36, 200)))

    counts = allotment.counts.copy()
    recent: deque[Integers] = deque(maxlen=_PARTS_REMEMBERED)
    for part in deal(allotment, parts, most, rng):
        recent.append(part.rows)
        counts[part.candidates[part.chosen]] += 1
        rows = np.hstack(recent)
        error = np.zeros(len(sample))
        due = sample.weights[rows]
        error[rows] = counts[rows] - due * (counts[rows].sum() / due.sum())
        if settings.effort == "fast":
            _thin_out_target(error, part.candidates, _FAST_TARGET * max(per_part, 128), rng)
        gram, field = _kernel_sums(sample, features, part, error, portion(advance, 1 / parts))
        chosen = anneal(gram, field, part.chosen, part.bounds, sweeps, rng)
        counts[part.candidates[part.chosen]] -= 1
        counts[part.candidates[chosen]] += 1
        del gram
    return np.repeat(sample.rows, counts)


def _thin_out_target(
    error: Floats, candidates: Integers, most: int, rng: np.random.Generator
) -> None:
    """Move the mass of the draws that are not candidates onto about ``most`` of them."""
    owed = np.maximum(-error, 0)
    owed[candidates] = 0
    if np.count_nonzero(owed) > most:
        unit = owed.sum() / most
        levels = unit * (np.arange(most) + rng.random(most))
        picks = np.searchsorted(np.cumsum(owed), levels).clip(max=len(owed) - 1)
        error += owed
        error -= unit * np.bincount(picks, minlength=len(owed))


def _kernel_sums(
    sample: Sample, features: Features, part: Part, error: Floats, advance: Advance
) -> tuple[Singles, Floats]:
    """The candidates' kernel matrix, and their kernel with the signed measure ``error``."""
    candidates = part.candidates
    count, stride = len(candidates), padded(len(candidates))
    widths = features.paired_width + features.linear_width
    block = int(np.clip(BLOCK_VALUES // widths // WIDTH, 1, 32)) * WIDTH
    paired = np.empty((count, features.paired_width), np.float32)
    linear = np.zeros((stride, features.linear_width), np.float32)

    def describe(span: slice) -> None:
        paired[span], linear[span] = features(sample.values(candidates[span]))

    list(thread_map(describe, spans(count, block)))
    tiles, gram = tile(paired), aligned_zeros(count, stride)
    outside = error != 0
    outside[candidates] = False
    others = np.flatnonzero(outside)

    def add_block(job: tuple[bool, slice]) -> tuple[Floats, Floats]:
        is_candidate, span = job
        if is_candidate:
            rows, masses, out = (
                Rows(paired[span], linear[span]),
                error[candidates[span]],
                gram[span],
            )
            for piece in spans(stride, _WORK_PER_CALL // rows.linear.size):
                checkpoint()
                np.matmul(rows.linear, linear[piece].T, out=out[:, piece])
        else:
            rows, masses, out = features(sample.values(others[span])), error[others[span]], gram[:0]
        sums, single = np.zeros(stride), masses.astype(np.float32)
        add_pairs(rows.paired, single, tiles, features.blend, sums, out)
        # The linear term needs no pairs: the sum of its features will do.
        return sums, np.einsum("i,ij->j", masses, rows.linear)

    most_rows = _WORK_PER_CALL // tiles.size
    jobs = [(True, span) for span in spans(count, min(256, most_rows))]
    jobs += [(False, span) for span in spans(len(others), min(block, most_rows))]
    field, linear_sums = np.zeros(stride), np.zeros(features.linear_width)
    for sums, block_sums in thread_map(add_block, jobs):
        field += sums
        linear_sums += block_sums
        advance(1 / len(jobs))
    return gram, field + np.einsum("ij,j->i", linear, linear_sums)
