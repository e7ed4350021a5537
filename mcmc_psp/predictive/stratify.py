"""Uniform noise that is balanced across draws, and yet exactly uniform in each.

The n draws get one each of the n equal strata of (0, 1), as in a Latin hypercube. Draws that are
alike also get strata that lie far apart, at every scale, which makes the pairs (rank, u) a
randomised net. There are two steps.

1. The draws are sorted into blocks of about eight neighbours. Each block hands out the eighths of
   (0, 1) in a random order of its own.
2. Within an eighth the draws are paired with their neighbours, and a coin decides which of a pair
   gets the lower half. This repeats until each draw has its own stratum.

Every choice is fair, so each u is uniform, whatever the draws are. Each column makes its own
choices, so the columns are independent. Starting with pairs would balance a little better, but the
sample correlation of two columns that rank alike would then have twice the variance that it has
under independence. With blocks of b it has b / (b - 1) times that.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from mcmc_psp._utils.array_types import Floats, Integers

# The first blocks of neighbours have the one of these sizes that divides n best. Smaller blocks
# balance more finely, but make different observations' noises less like independent ones.
BLOCK_SIZES = 8, 10, 9, 12, 11
# How much a draw's spread counts beside its location. More favours the tails over the mean.
_SPREAD_WEIGHT = 1.5


def stratified_uniforms(
    location: Floats, rng: np.random.Generator, spread: Floats | None = None
) -> Floats:
    """(draws, columns) uniforms, balanced against each column's ranks.

    If the noise will be scaled by a ``spread`` that differs between the draws, it is balanced
    against that too. This matters most in the tails.
    """
    n, width = location.shape
    location = np.nan_to_num(location).clip(-1e100, 1e100)
    if spread is not None:
        spread = np.nan_to_num(spread).clip(0, 1e100) if (spread != spread[0]).any() else None
    block = min((min(size, n) for size in BLOCK_SIZES), key=lambda size: n % size)
    blocks, spare = divmod(n, block)

    # Draws that fill no block are picked at random, and get the strata between the eighths.
    key, columns = location, np.arange(width)
    leftovers = np.empty((0, width), np.int64)
    if spare:
        leftovers = rng.permuted(np.repeat(np.arange(n)[:, None], width, axis=1), axis=0)[:spare]
        key = location.copy()
        key[leftovers, columns] = -np.inf
    order = np.argsort(key, axis=0)[spare:]
    if spread is not None:
        order = into_cells(order, location[order, columns], spread[order, columns], block)

    eighths = rng.permuted(order.reshape(blocks, block, width), axis=1).swapaxes(0, 1)
    if spread is not None:  # Within an eighth, draws are alike if their quantiles there are.
        z = ndtri((np.arange(block) + 0.5) / block)[:, None, None]
        quantiles = location[eighths, columns] + z * spread[eighths, columns]
        eighths = np.take_along_axis(eighths, np.argsort(quantiles, axis=1), axis=1)
    by_stratum = _halve(eighths, rng).reshape(-1, width)
    between = blocks * ((np.arange(spare) + 1) * block // (spare + 1))
    by_stratum = np.insert(by_stratum, between, leftovers, axis=0)

    uniforms = np.empty((n, width))
    uniforms[by_stratum, columns] = (np.arange(n)[:, None] + rng.random((n, width))) / n
    return inside_unit_interval(uniforms)


def inside_unit_interval(uniforms: Floats) -> Floats:
    """Undo any rounding to 0 or 1, where a quantile may be infinite."""
    return uniforms.clip(2.0**-60, 1 - 2.0**-53)


def into_cells(order: Integers, location: Floats, spread: Floats, block: int) -> Integers:
    """Reorder draws that are sorted by location, so that each block is alike in spread too.

    They are cut into bands, and sorted by spread within each. The number of blocks in a band makes
    the cells about square, counting only the spread that the location does not predict.
    """
    n = len(order)
    steps = np.abs(np.diff(spread, axis=0)).mean(0) if n > 1 else 0
    mean_deviation = np.abs(location - location.mean(0)).mean(0) + 1e-300
    aspect = np.minimum(_SPREAD_WEIGHT * steps, n * mean_deviation) / mean_deviation
    blocks_per_band = np.sqrt(n / block * aspect).round().clip(1, n)
    band = np.arange(n)[:, None] // (block * blocks_per_band)
    within = spread / (2 * spread.max(0) + 1e-300)
    return np.take_along_axis(order, np.argsort(band + within, axis=0), axis=0)


def _halve(members: Integers, rng: np.random.Generator) -> Integers:
    """Arrange each interval's sorted draws by stratum, as (intervals, draws, columns)."""
    intervals, count, width = members.shape
    if count == 1:
        return members
    middle = members[:, :0]
    if count % 2:  # One draw, picked at random, gets the middle stratum.
        picked = rng.integers(count, size=(intervals, 1, width))
        middle = np.take_along_axis(members, picked, axis=1)
        members = np.where(np.arange(count - 1)[:, None] < picked, members[:, :-1], members[:, 1:])
    first, second = members[:, 0::2], members[:, 1::2]
    swap = (second - first) * rng.integers(2, size=first.shape, dtype=bool)
    halves = np.stack([first + swap, second - swap], axis=1).reshape(2 * intervals, -1, width)
    halves = _halve(halves, rng)
    return np.concatenate([halves[0::2], middle, halves[1::2]], axis=1)
