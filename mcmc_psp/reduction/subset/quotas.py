"""How many draws each chain must still give, and which of its draws may compete for them.

With weights this is residual resampling (Liu and Chen, 1998). A draw's expected count is n times
its weight. It gets the whole part of that at once, and the search decides the rest.

Where every chain must give the same draw numbers, as in a stride, the draws that share a number are
*tied*: they are one candidate, and are chosen together or not at all.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp._utils.options import option
from mcmc_psp.preprocess.valid_draws import ValidDraws

_ROUNDING = 1e-9  # An expected count this close to a whole number is taken for it.


class UnevenChainsError(ValueError):
    """The chains cannot give equally many draws each."""


@dataclass(frozen=True)
class Allocation:
    """The state before the search.

    Attributes
    ----------
    counts
        How many copies of each row are already chosen.
    residuals
        Each row's expected count minus those copies. A row is *eligible* if this is above 0.
    chain
        Each row's chain, counted from 0.
    quotas
        How many more rows each chain must give.
    """

    counts: Integers
    residuals: Floats
    chain: Integers
    quotas: Integers


@dataclass(frozen=True)
class Part:
    """The rows of one search, with a random first choice among its sorted candidates.

    ``chosen`` holds positions in ``candidates``. Entry i may only be swapped for a position from
    ``bounds[i, 0]`` up to ``bounds[i, 1]``. Those are its own chain's, so the quotas stay filled.
    """

    rows: Integers
    candidates: Integers
    chosen: Integers
    bounds: Integers


def allocate(n: int, weights: Floats, kept: Integers, chain: Integers, chains: int) -> Allocation:
    """Give each chain a quota of ``n / chains``, less the rows that it has already given."""
    expected = n * weights
    counts = np.bincount(kept, minlength=len(expected))
    if chains == 1:
        whole = np.maximum(np.floor(expected + _ROUNDING).astype(np.int64) - counts, 0)
        if whole.sum() > (room := n - len(kept)):
            whole = whole * room // whole.sum()
        counts += whole
    else:
        _check_quotas(chain, kept, chains, n // chains)
    residuals = np.where(counts == 0, expected, np.maximum(expected - counts - _ROUNDING, 0))
    given = np.bincount(chain, counts, chains).astype(np.int64)
    return Allocation(counts, residuals, chain, n // chains - given)


def _check_quotas(chain: Integers, kept: Integers, chains: int, quota: int) -> None:
    remedy = f"Pass {option('combined', True)} to get one chain."
    if (shortest := np.bincount(chain, minlength=chains).min()) < quota:
        raise UnevenChainsError(
            f"Each chain must give {quota} draws, but the shortest has {shortest}. {remedy}"
        )
    if (most := np.bincount(chain[kept], minlength=chains).max()) > quota:
        raise UnevenChainsError(
            f"Each chain must give {quota} draws, but keep has {most} from one of them. {remedy}"
        )


def space_evenly(allocation: Allocation) -> Integers:
    """Each row's count once the quotas are filled by a stride, for when there is no search."""
    counts = allocation.counts.copy()
    eligible = np.flatnonzero(allocation.residuals)
    edges = np.searchsorted(allocation.chain[eligible], np.arange(len(allocation.quotas) + 1))
    for quota, start, stop in zip(allocation.quotas, edges, edges[1:], strict=False):
        counts[eligible[start + np.arange(quota) * (stop - start) // max(quota, 1)]] += 1
    return counts


def partition(
    allocation: Allocation, parts: int, most_candidates: int, rng: np.random.Generator
) -> Iterator[Part]:
    """Split the rows and the quotas into parts that each resemble the whole.

    Each chain's eligible rows are sorted by residual and handed to the parts in turn, and so are
    the units of its quota. A chain starts at the part where the last one's quota stopped.
    """
    chain, residuals, quotas = allocation.chain, allocation.residuals, allocation.quotas
    eligible = np.flatnonzero(residuals)
    part_of_row = np.arange(len(chain)) % parts
    first_part = np.cumsum(quotas) - quotas
    if parts > 1:
        eligible = eligible[np.lexsort((-residuals[eligible], chain[eligible]))]
        chain_of_row = chain[eligible]
        rank = np.arange(len(eligible)) - np.searchsorted(chain_of_row, chain_of_row)
        # A chain with a small quota gives its rows only to the parts that will choose from it.
        served = np.clip(quotas, 1, parts)[chain_of_row]
        part_of_row[eligible] = (first_part[chain_of_row] + rank % served) % parts

    for part in range(parts):
        rows = np.flatnonzero(part_of_row == part)
        part_quotas = (quotas - (part - first_part) % parts + parts - 1) // parts
        yield _sample_candidates(allocation, rows, part_quotas, most_candidates, rng)


def _sample_candidates(
    allocation: Allocation, rows: Integers, quotas: Integers, most: int, rng: np.random.Generator
) -> Part:
    eligible = rows[(allocation.residuals[rows] > 0) & (quotas[allocation.chain[rows]] > 0)]
    edges = np.searchsorted(allocation.chain[eligible], np.arange(len(quotas) + 1))
    # The rows with the smallest keys, an exponential variate over the residual, are a sample
    # without replacement in proportion to the residuals (Efraimidis and Spirakis, 2006).
    keys = np.log(rng.exponential(size=len(eligible))) - np.log(allocation.residuals[eligible])
    candidates, chosen, bounds = [], [], []
    filled, total = 0, int(quotas.sum())
    for chain in np.flatnonzero(quotas):
        quota, start, stop = quotas[chain], edges[chain], edges[chain + 1]
        size = stop - start
        if len(eligible) > most:
            size = min(size, max(quota, most * quota // total))
        picked = start + np.sort(np.argpartition(keys[start:stop], size - 1)[:size])
        candidates.append(eligible[picked])
        chosen.append(filled + np.argsort(keys[picked], kind="stable")[:quota])
        bounds.append(np.tile([filled, filled + size], (quota, 1)))
        filled += size
    order = rng.permutation(total)
    return Part(rows, np.hstack(candidates), np.hstack(chosen)[order], np.vstack(bounds)[order])


def _remedy_for_ties() -> str:
    return f"stack the chains first, as az.extract does, or use {option('labels', 'new')}."


def allocate_tied(
    n: int, valid: ValidDraws, ties: Integers, kept: Integers
) -> tuple[Allocation, Integers]:
    """The allocation over draw numbers, and their draws' positions among the valid draws.

    ``ties[c, d]`` is the matrix's row for draw number d of chain c. A number can be chosen only if
    it is valid in every chain. The other valid draws still count as part of the target.
    """
    rows = valid.sample.rows
    positions = np.searchsorted(rows, ties).clip(max=len(rows) - 1)
    members = positions[:, (rows[positions] == ties).all(axis=0)]
    chains, count = members.shape
    if n > members.size:
        raise ValueError(
            f"{option('labels', 'source')} takes the same draw numbers from every chain, and "
            f"only {count} are in all {chains} chains, without padding or a weight of 0. "
            f"Ask for at most {members.size} draws, or {_remedy_for_ties()}"
        )
    numbers = np.flatnonzero(np.isin(members, kept).any(axis=0))
    if len(numbers) > n // chains or not np.isin(kept, members).all():
        raise ValueError(
            f"{option('labels', 'source')} takes the same {n // chains} draw numbers from every "
            "chain, and those of keep do not fit among them. Pass a keep that was made with "
            f"{option('labels', 'source')}, or use {option('labels', 'new')}."
        )
    equal, one_chain = np.full(count, 1 / count), np.zeros(count, np.int64)
    return allocate(n // chains, equal, numbers, one_chain, 1), members


def check_weights_followed(valid: ValidDraws, members: Integers, chosen: Integers) -> None:
    """Refuse tied draws whose means or variances are further off than resampling would leave them.

    A heavy draw is tied to light ones in the other chains, so uneven weights may be out of reach.
    """
    sample = valid.sample
    if not len(sample.columns) or np.ptp(sample.weights[members]) == 0:
        return
    standardize = valid.standardizer()
    z = standardize(sample.values(chosen))
    errors = [z.mean(0), (np.mean(z**2, axis=0) - 1) / np.sqrt(standardize.kurtosis.clip(1.5) - 1)]
    # For independent draws each scaled error is about standard normal, and the largest of k such
    # is seldom far above sqrt(2 log k).
    if np.sqrt(len(z)) * np.abs(errors).max() > 1 + np.sqrt(2 * np.log(np.size(errors))):
        raise ValueError(
            f"{option('labels', 'source')} takes the same draw numbers from every chain, and no "
            f"such choice follows these weights closely. Either {_remedy_for_ties()}"
        )
