"""Annealed exchange: put a chosen draw back, and take the best free candidate in its place."""

from __future__ import annotations

import numpy as np

from mcmc_psp._compiled.jit import compiled
from mcmc_psp._compiled.simd import (
    WIDTH,
    aligned_zeros,
    broadcast,
    lane_numbers,
    load,
    smallest,
    store,
    where_less,
)
from mcmc_psp._utils.array_types import Floats, Integers, Singles
from mcmc_psp._utils.parallel import checkpoint

_NOISE_OFFSETS = 1024
_WINDOW = 1024
_NEGLIGIBLE = 1e-12  # a temperature that only turns the windows on
_COLD = 0.04


@compiled
def sweep(
    gram: Singles,
    field: Singles,
    entry: Singles,
    chosen: Integers,
    bounds: Integers,
    noise: Singles,
    offsets: Integers,
    temperature: float,
    gaps: Floats,
) -> int:
    """Offer each chosen draw's place to the candidates within its bounds; count the swaps.

    ``field[j]`` is the kernel between candidate j and the error (chosen minus target).
    ``entry[j]`` is half of ``gram[j, j]``, or infinity while j is chosen. With draw i put back,
    taking j costs ``field[j] - gram[i, j] + entry[j]``. ``gaps`` gets the best rival's excess.
    """
    stride = gram.shape[1]
    swaps = 0
    for slot in range(len(chosen)):
        old, low, high = chosen[slot], bounds[slot, 0], bounds[slot, 1]
        shift = offsets[slot]
        if temperature > 0:  # a random window of the candidates, so that a step reads little memory
            size, windows = high - low, -((low - high) // _WINDOW)
            window = shift // 16 % windows
            low, high = low + window * size // windows, low + (window + 1) * size // windows
        best, winner = broadcast(np.inf), broadcast(0)
        for j in range(low - low % WIDTH, high, WIDTH):
            cost = load(field, j) - load(gram, old * stride + j) + load(entry, j)
            cost -= temperature * load(noise, shift + j)
            number = lane_numbers() + j
            if j < low or j + WIDTH > high:
                cost = where_less(number, low, np.inf, where_less(number, high, cost, np.inf))
            winner = where_less(cost, best, number, winner)
            best = where_less(cost, best, cost, best)
        least = smallest(best)
        gaps[slot] = least - (field[old] - gram[old, old] / 2 - temperature * noise[shift + old])
        if gaps[slot] < 0:
            new = int(smallest(where_less(least, best, np.inf, winner)))
            for j in range(0, stride, WIDTH):
                change = load(gram, new * stride + j) - load(gram, old * stride + j)
                store(field, j, load(field, j) + change)
            entry[old], entry[new] = gram[old, old] / 2, np.inf
            chosen[slot] = new
            swaps += 1
    return swaps


def anneal(
    gram: Singles,
    start_field: Floats,
    chosen: Integers,
    bounds: Integers,
    sweeps: int,
    rng: np.random.Generator,
) -> Integers:
    """Improve a choice of candidates by sweeps under cooling Gumbel noise, then without it."""
    count, stride = gram.shape
    chosen = chosen.copy()
    field, entry = aligned_zeros(stride), aligned_zeros(stride)
    field[:] = start_field - np.median(start_field[:count])  # a constant only costs precision
    entry[:count] = np.diagonal(gram) / 2
    entry[chosen] = np.inf
    # Each step reads one table of noise at its own offset, which is far cheaper than new noise.
    noise = aligned_zeros(stride + 16 * _NOISE_OFFSETS)
    noise[:] = rng.gumbel(size=len(noise))
    gaps = np.empty(len(chosen))

    def run(temperature: float) -> int:
        checkpoint()
        offsets = 16 * rng.integers(_NOISE_OFFSETS, size=len(chosen))
        return sweep(gram, field, entry, chosen, bounds, noise, offsets, temperature, gaps)

    for _ in range(3):
        run(_NEGLIGIBLE)
    # What a swap costs near a local minimum sets the scale of the temperature, for any kernel.
    if len(costs := np.abs(gaps[np.isfinite(gaps)])):
        hot = np.clip(sweeps / 72, 0.3, 1)  # a short search cannot afford to melt the choice
        for temperature in np.quantile(costs, 0.75) * np.geomspace(hot, _COLD, sweeps):
            run(float(temperature))
    for _ in range(2):
        if not run(0.0):
            break
    return chosen
