"""Simulated annealing over subsets: swap each chosen draw for the best candidate in turn.

Let e be the error: each draw's count among the chosen, minus its expected count. With the kernel
matrix K, the search minimises ``e' K e / 2``, which is ``n**2 / 2`` times the squared discrepancy.
The *witness function* is ``K e``. Swapping draw i for candidate j changes the objective by::

    (witness[j] - K[i, j] + K[j, j] / 2) - (witness[i] - K[i, i] / 2)

Taking the least change after subtracting Gumbel noise times a temperature T draws j with a
probability proportional to ``exp(-change / T)``, so a sweep is a Gibbs sampler that is then cooled.
"""

from __future__ import annotations

import numpy as np

from mcmc_psp._compiled.jit import compiled_loop
from mcmc_psp._compiled.short_floats import Shorts, unpack
from mcmc_psp._compiled.simd import (
    WIDTH,
    aligned_zeros,
    broadcast,
    lane_numbers,
    load,
    load_shorts,
    prefetch,
    smallest,
    store,
    where_less,
)
from mcmc_psp._utils.array_types import Floats, Integers, Singles
from mcmc_psp._utils.parallel import stop_if_cancelled

WINDOW = 1024  # While annealing, a swap looks at this many candidates, to read little memory.
WARM_UP_SWEEPS = 3  # Sweeps without noise at the start, which find what a swap costs.
FINAL_SWEEPS = 2  # Sweeps without noise at the end, which settle in a local minimum.
COST_QUANTILE = 0.75  # The unit of temperature is this quantile of the costs of the best swaps.
# A hotter start escapes more local minima, but needs longer to cool. So the first temperature is
# the number of sweeps over `SWEEPS_FOR_HOTTEST`, clipped to this range.
FIRST_TEMPERATURE_RANGE = 0.2, 1
SWEEPS_FOR_HOTTEST = 200
LAST_TEMPERATURE = 0.025  # Below this hardly any swap is taken, so sweeps would be wasted.
# Each swap reads one shared table of noise from a random offset, which is far cheaper than
# drawing new noise. The offsets are multiples of 16 values, so that the reads are aligned.
_OFFSETS = 1024
_OFFSET_STEP = 16
# Above 0, so that a sweep scans a random window of candidates, but too small to add noise.
_NEARLY_ZERO = 1e-12
_AHEAD = 512  # How many values ahead of the one being read a row is prefetched.


@compiled_loop
def sweep(
    gram: Shorts,
    half_diagonal: Singles,
    witness: Singles,
    entry_cost: Singles,
    chosen: Integers,
    edges: Integers,
    noise: Singles,
    offsets: Integers,
    temperature: float,
    changes: Floats,
    costs: Singles,
) -> int:
    """Try to swap each chosen draw for a candidate, and count the swaps.

    A slot's candidates lie in one of the windows between its ``edges``, which its offset picks.
    ``entry_cost[j]`` is ``half_diagonal[j]``, or infinity while j is chosen. It is kept up to date,
    as are ``witness`` and ``chosen``. ``changes`` gets the change of each draw's best swap.
    ``costs`` is room to work in.
    """
    stride, windows, swaps = gram.shape[1], edges.shape[1] - 1, 0
    window = offsets[0] * windows // (_OFFSETS * _OFFSET_STEP)
    for slot in range(len(chosen)):
        old, shift = chosen[slot], offsets[slot]
        low, high = edges[slot, window], edges[slot, window + 1]
        # The matrix is too large for the cache, so the next slot's row is fetched meanwhile.
        following = slot + (slot + 1 < len(chosen))
        window = offsets[following] * windows // (_OFFSETS * _OFFSET_STEP)
        ahead = chosen[following] * stride + edges[following, window] - low
        best, first = broadcast(np.inf), low - low % WIDTH
        for j in range(first, high, WIDTH):
            prefetch(gram, ahead + j)
            cost = load(witness, j) - load_shorts(gram, old * stride + j) + load(entry_cost, j)
            cost -= temperature * load(noise, shift + j)
            if j < low or j + WIDTH > high:  # Lanes outside the bounds must not win.
                number = lane_numbers() + j
                cost = where_less(number, low, np.inf, where_less(number, high, cost, np.inf))
            store(costs, j - first, cost)
            best = where_less(cost, best, cost, best)
        best_cost = smallest(best)
        staying = witness[old] - half_diagonal[old] - temperature * noise[shift + old]
        changes[slot] = best_cost - staying
        if changes[slot] < 0:
            winner = broadcast(np.inf)  # Most slots keep their draw, so it is sought only now.
            for j in range(first, high, WIDTH):
                winner = where_less(best_cost, load(costs, j - first), winner, lane_numbers() + j)
            new = np.int64(smallest(winner))
            for j in range(0, stride, WIDTH):
                prefetch(gram, new * stride + j + _AHEAD)
                prefetch(gram, old * stride + j + _AHEAD)
                change = load_shorts(gram, new * stride + j) - load_shorts(gram, old * stride + j)
                store(witness, j, load(witness, j) + change)
            entry_cost[old], entry_cost[new] = half_diagonal[old], np.inf
            chosen[slot] = new
            swaps += 1
    return swaps


def anneal(
    gram: Shorts,
    first_witness: Floats,
    chosen: Integers,
    bounds: Integers,
    sweeps: int,
    rng: np.random.Generator,
) -> Integers:
    """Improve a choice of candidates by sweeps at falling temperatures, and then at 0."""
    count, stride = gram.shape
    chosen = chosen.copy()
    witness, entry_cost = aligned_zeros(stride), aligned_zeros(stride)
    # Only differences of the witness matter, and small numbers keep more of them in float32.
    witness[:] = first_witness - np.median(first_witness[:count])
    half_diagonal = np.divide(unpack(np.diagonal(gram)), 2, dtype=np.float32)
    entry_cost[:count] = half_diagonal
    entry_cost[chosen] = np.inf
    noise = aligned_zeros(stride + _OFFSET_STEP * _OFFSETS)
    noise[:] = rng.gumbel(size=len(noise))
    changes, room = np.empty(len(chosen)), aligned_zeros(stride)
    # Each slot's bounds are cut into windows. A swap scans a random one, to read less.
    sizes = bounds[:, 1:] - bounds[:, :1]
    parts = max(1, -(-int(sizes.max()) // WINDOW))
    windows = bounds[:, :1] + np.arange(parts + 1) * sizes // parts

    def run(temperature: float) -> int:
        stop_if_cancelled()
        offsets = _OFFSET_STEP * rng.integers(_OFFSETS, size=len(chosen))
        state = half_diagonal, witness, entry_cost, chosen
        scanned = windows if temperature > 0 else bounds
        return sweep(gram, *state, scanned, noise, offsets, temperature, changes, room)

    for _ in range(WARM_UP_SWEEPS):
        run(_NEARLY_ZERO)
    # What a swap costs near a local minimum sets the scale of the temperature, for any kernel.
    if len(costs := np.abs(changes[np.isfinite(changes)])):
        scale = np.quantile(costs, COST_QUANTILE)
        first = np.clip(sweeps / SWEEPS_FOR_HOTTEST, *FIRST_TEMPERATURE_RANGE)
        for temperature in scale * np.geomspace(first, LAST_TEMPERATURE, sweeps):
            run(float(temperature))
    for _ in range(FINAL_SWEEPS):
        if not run(0.0):
            break
    return chosen
