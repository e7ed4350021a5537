"""Who may be chosen: the places that are taken already, and the quotas for the rest."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mcmc_psp._utils.array_types import Floats, Integers

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Allotment:
    """``counts`` copies of each row are taken; chain c takes ``quotas[c]`` more free rows.

    ``spare`` is how far a row is below its due, n times its weight. Rows with any are free.
    """

    counts: Integers
    spare: Floats
    chain: Integers
    quotas: Integers


@dataclass(frozen=True)
class Part:
    """A share of the rows, with sorted candidates and a random first choice among them."""

    rows: Integers
    candidates: Integers
    chosen: Integers
    bounds: Integers


def allot(n: int, weights: Floats, kept: Integers, chain: Integers, chains: int) -> Allotment:
    """Give kept rows their places, and each row the whole part of its due."""
    due = n * weights
    counts = np.bincount(kept, minlength=len(due))
    if chains == 1:
        whole = np.maximum(np.floor(due + _ROUNDING).astype(np.int64) - counts, 0)
        if whole.sum() > (room := n - len(kept)):
            whole = whole * room // whole.sum()
        counts += whole
    spare = np.where(counts == 0, due, np.maximum(due - counts - _ROUNDING, 0))
    taken = np.bincount(chain, counts, chains).astype(np.int64)
    return Allotment(counts, spare, chain, n // chains - taken)


def space_evenly(allotment: Allotment) -> Integers:
    """Fill the quotas with evenly spaced rows: all that can be done with nothing to steer by."""
    counts = allotment.counts.copy()
    free = np.flatnonzero(allotment.spare)
    edges = np.searchsorted(allotment.chain[free], np.arange(len(allotment.quotas) + 1))
    for quota, start, stop in zip(allotment.quotas, edges, edges[1:], strict=False):
        counts[free[start + np.arange(quota) * (stop - start) // max(quota, 1)]] += 1
    return counts


def deal(
    allotment: Allotment, parts: int, most_candidates: int, rng: np.random.Generator
) -> Iterator[Part]:
    """Deal rows and quotas out to parts like cards, so that each part resembles the whole."""
    chain, spare, quotas = allotment.chain, allotment.spare, allotment.quotas
    free = np.flatnonzero(spare)
    owner = np.arange(len(chain)) % parts
    first_part = np.cumsum(quotas) - quotas
    if parts > 1:
        free = free[np.lexsort((-spare[free], chain[free]))]
        place = np.arange(len(free)) - np.searchsorted(chain[free], chain[free])
        hands = np.clip(quotas, 1, parts)[chain[free]]
        owner[free] = (first_part[chain[free]] + place % hands) % parts

    for part in range(parts):
        rows = np.flatnonzero(owner == part)
        part_quotas = (quotas - (part - first_part) % parts + parts - 1) // parts
        yield _draw_candidates(allotment, rows, part_quotas, most_candidates, rng)


def _draw_candidates(
    allotment: Allotment, rows: Integers, quotas: Integers, most: int, rng: np.random.Generator
) -> Part:
    free = rows[(allotment.spare[rows] > 0) & (quotas[allotment.chain[rows]] > 0)]
    edges = np.searchsorted(allotment.chain[free], np.arange(len(quotas) + 1))
    # The least keys are a sample without replacement, in proportion to what each row is owed.
    keys = np.log(rng.exponential(size=len(free))) - np.log(allotment.spare[free])
    candidates, chosen, bounds = [], [], []
    filled, places = 0, int(quotas.sum())
    for index in np.flatnonzero(quotas):
        quota, start, stop = quotas[index], edges[index], edges[index + 1]
        size = stop - start
        if len(free) > most:
            size = min(size, max(quota, most * quota // places))
        picked = start + np.sort(np.argpartition(keys[start:stop], size - 1)[:size])
        candidates.append(free[picked])
        chosen.append(filled + np.argsort(keys[picked], kind="stable")[:quota])
        bounds.append(np.tile([filled, filled + size], (quota, 1)))
        filled += size
    order = rng.permutation(places)
    return Part(rows, np.hstack(candidates), np.hstack(chosen)[order], np.vstack(bounds)[order])
