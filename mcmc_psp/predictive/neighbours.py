"""Putting draws that are alike next to each other. Here a row holds one observation's draws."""

from __future__ import annotations

import numpy as np

from mcmc_psp._compiled.jit import compiled_loop, compiled_sum
from mcmc_psp._utils.array_types import Floats, Integers

# How much a draw's spread counts beside its location. More favours the tails over the mean.
_SPREAD_WEIGHT = 1.5


def rough_argsort(keys: Floats, labels: Integers | None = None) -> Integers:
    """Each row's ``labels``, or else its places, in the order of its finite keys.

    A sort is several times faster than an argsort. So the labels replace the keys' last bits, and
    keys that differ only there may come in either order.
    """
    labels = np.arange(keys.shape[1]) if labels is None else labels
    mask = 2 ** int(labels.max(initial=0)).bit_length() - 1
    packed = np.bitwise_and(keys.view(np.int64), ~mask, order="C")
    packed |= labels
    packed.view(np.float64).sort()
    packed &= mask
    return np.asarray(packed)


def into_cells(order: Integers, location: Floats, spread: Floats, block: int) -> Integers:
    """Reorder draws that are in ``order`` of location, so that each block is alike in spread too.

    They are cut into bands, and sorted by spread within each.
    """
    keys = np.empty(order.shape)
    location, spread = np.ascontiguousarray(location), np.ascontiguousarray(spread)
    _fill_cell_keys(np.ascontiguousarray(order), location, spread, block, keys)
    return rough_argsort(keys, order)


@compiled_sum
def _fill_cell_keys(
    order: Integers, location: Floats, spread: Floats, block: int, keys: Floats
) -> None:
    """Each draw's band, plus a fraction that rises with its spread.

    The number of blocks in a band makes the cells about square, counting only the spread that the
    location does not predict.
    """
    n = order.shape[1]
    for j in range(len(order)):
        total, widest, steps, deviation = 0.0, 1e-300, 0.0, 1e-300
        for i in range(n):
            keys[j, i] = spread[j, np.uint64(order[j, i])]
            widest = max(widest, keys[j, i])
        for i in range(location.shape[1]):
            total += location[j, i]
        for i in range(location.shape[1]):
            deviation += abs(location[j, i] - total / location.shape[1])
        for i in range(n - 1):
            steps += abs(keys[j, i + 1] - keys[j, i])
        aspect = min(_SPREAD_WEIGHT * steps / deviation, n)
        size, scale = block * max(round(np.sqrt(n / block * aspect)), 1), 0.5 / widest
        for start in range(0, n, size):
            band = keys[j, start : start + size]
            for i in range(len(band)):
                band[i] = start // size + scale * band[i]


def shuffled_nearby(order: Integers, reach: int, rng: np.random.Generator) -> Integers:
    """Each row, sorted by its places plus uniform shifts of up to ``reach``."""
    shifts = rng.integers(0, 2**16, order.shape, np.uint16)
    shuffled = np.empty_like(order)
    sort_by_shifts(order, shifts, reach, np.empty(order.shape[1], np.int32), shuffled)
    return shuffled


@compiled_loop
def sort_by_shifts(
    order: Integers, shifts: np.ndarray, reach: int, places: np.ndarray, out: Integers
) -> None:
    """A draw can pass only a few neighbours, so counting those is quicker than a sort.

    A shift of 2 ** 16 is ``reach`` places long, and ``places`` is room for a row.
    """
    n = order.shape[1]
    for j in range(len(order)):
        for i in range(n):
            places[i] = i
        for gap in range(1, min(reach, n)):
            first, second, lead = shifts[j], shifts[j, gap:], np.int32(2**16 * gap // reach)
            for moved, step in (places, np.int32(1)), (places[gap:], np.int32(-1)):
                for i in range(n - gap):
                    moved[i] += step if np.int32(first[i] - np.int32(second[i])) > lead else 0
        for i in range(n):
            out[j, np.uint32(places[i])] = order[j, i]
