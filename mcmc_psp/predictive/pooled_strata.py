"""Uniform noise that puts one prediction into each stratum of the pooled predictive.

Stratifying the noise itself is not the best that can be done, because the draws' locations shift
the strata against one another. So the predictions are stratified instead, by halving.

1. Each draw's prediction is taken to be normal, with a given location and spread. A cut is found
   below which half of the predictions are expected.
2. Systematic sampling (Madow, 1949) sends half of the draws below the cut, each with its own
   chance of lying there. That narrows each draw's uniform to one part of (0, 1).
3. Each half is cut again, until every draw is alone. Its uniform then falls anywhere in its part.
   Once a group's predictions are held so close together that they are all alike, it needs no more
   cuts: its equal strata are dealt out.

Each draw takes a part with a chance equal to the part's length, so its noise is exactly uniform
wherever the cuts lie. A prediction that is far from normal only makes the balance less good. Each
column makes its own choices, so the columns are independent.
"""

from __future__ import annotations

import math

import numpy as np

from mcmc_psp._compiled.jit import compiled, compiled_loop, compiled_sum, inlined, inner_loop
from mcmc_psp._utils.array_types import Floats, Integers, Mask
from mcmc_psp.predictive.neighbours import into_cells, rough_argsort

# Systematic sampling takes like draws one after another, shuffled over this number of places. Fewer
# balance more finely, but make different observations' noises less like independent ones. At 6,
# their sample correlation has about 1.1 times the variance that it has under independence.
_SHUFFLE_PLACES = 6
# The predictions are stratified only if about this number of draws lie within one spread of each
# other. With fewer, the locations alone put them in order, so the noise itself is stratified.
_FEWEST_OVERLAPS = 20
# Steps in the search for a cut. One or two are usual, and the rest serve far-flung locations.
CUT_ATTEMPTS = 12
# In draws: how far the number expected below a cut may be from half. Less costs time.
CUT_TOLERANCE = 0.02
# A last step of at most this share of the narrowest spread is taken along the tangents.
TANGENT_REACH = 0.01
# Cutting stops when a group's size times its width is below this share of the narrowest spread.
# More saves time, but at 1 the median of skewed predictions has 1.4 times the squared error.
ALIKE_WITHIN = 0.4
# Halvings of one group. It takes log2(n) if all cuts are found, and this bounds the work if not.
_MAX_DEPTH = 64
_GOLDEN_SECTION = 0.382
_HUGE = 1e100
_NEARLY_ONE = 1 - 2.0**-28
# The normal tail is about (1 + d1 z + ... + d6 z**6) ** -16 / 2, within 2e-7 (Abramowitz and
# Stegun, 1964, 26.2.19). Unlike a table or an exponential, that compiles to vector code.
TAIL_POLYNOMIAL = 0.049867347, 0.0211410061, 0.0032776263, 3.80036e-5, 4.88906e-5, 5.383e-6

# The *state* has these rows, and two columns for each draw. A group of draws is a stretch of
# columns in one half, and a split moves it to the same stretch of the other half.
_MEAN, _PER_SD, _LOW, _HIGH, _DRAW, _AT_CUT, _SLOPE, _CHANCE = range(8)
_index = np.uint64  # With unsigned indices, Numba leaves out its test for negative ones.


def predictions_overlap(location: Floats, spread: Floats) -> Mask:
    """For each column, whether its noise is wide enough for `pooled_uniforms` to balance it."""
    mean_deviation = np.abs(location - location.mean(axis=0)).mean(axis=0)
    return spread.sum(axis=0) > _FEWEST_OVERLAPS * mean_deviation


def pooled_uniforms(location: Floats, spread: Floats, rng: np.random.Generator) -> Floats:
    """(draws, columns) uniforms u, for which ``location + spread * ndtri(u)`` is stratified."""
    n, width = location.shape
    # From here on a row holds one column's draws.
    location, spread = location.T.astype(float, order="C"), spread.T.astype(float, order="C")
    _make_finite(location.ravel(), spread.ravel())
    order = into_cells(rough_argsort(location), location, spread, _SHUFFLE_PLACES // 2)
    places = rng.random((width, n))
    places += np.arange(n) / _SHUFFLE_PLACES
    order = rough_argsort(places, order)
    cuts, deals, within = (rng.random((width, size)) for size in (n, n // 2 + 1, n // 4 + 1))
    uniforms = np.empty((width, n))
    stratify(location, spread, order, cuts, deals, within, uniforms)
    return uniforms.T


@compiled_loop
def _make_finite(location: Floats, spread: Floats) -> None:
    for i in range(len(location)):
        mean = min(max(location[i], -_HUGE), _HUGE) if location[i] == location[i] else 0.0
        # A cut cannot pass through a prediction that is narrower than the rounding of its location.
        least = 1 / _HUGE + 1e-12 * abs(mean)
        location[i], spread[i] = mean, min(spread[i], _HUGE) if spread[i] > least else least


@compiled
def stratify(
    location: Floats,
    spread: Floats,
    order: Integers,
    cuts: Floats,
    deals: Floats,
    within: Floats,
    out: Floats,
) -> None:
    """Write the uniform of each (column, draw). Systematic sampling takes the draws in ``order``.

    ``cuts``, ``deals`` and ``within`` have uniforms for each column, for those three choices.
    """
    width, n = location.shape
    state = np.empty((8, 2 * n))
    for j in range(width):
        bottom, top, narrowest = np.inf, -np.inf, np.inf
        for i in range(n):
            mean, sd = location[j, _index(order[j, i])], spread[j, _index(order[j, i])]
            state[_MEAN, i], state[_PER_SD, i], state[_DRAW, i] = mean, 1 / sd, order[j, i]
            state[_LOW, i], state[_HIGH, i] = 0, 1
            bottom, top = min(bottom, mean - 4 * sd), max(top, mean + 4 * sd)
            narrowest = min(narrowest, sd)
        # A group has its first rank, its size, the bounds of its predictions, and its depth.
        groups, used, places, uniforms = [(0, n, bottom, top, 0)], 0, within[j], out[j]
        while groups:
            rank, size, bottom, top, depth = groups.pop()
            first, target = rank + n * (depth % 2), rank + n * (1 - depth % 2)
            are_alike = size == 1 or size * (top - bottom) < ALIKE_WITHIN * narrowest
            if are_alike or depth == _MAX_DEPTH or used == n:
                _deal(state, first, size, rank, deals[j, rank // 2], places, uniforms)
                continue
            cut, step = _find_cut(state, first, size, bottom, top, TANGENT_REACH * narrowest)
            below = _split(state, first, size, target, step, cuts[j, used])
            used += 1
            if below:
                groups.append((rank, below, bottom, cut, depth + 1))
            if below < size:
                groups.append((rank + below, size - below, cut, top, depth + 1))


@inner_loop
def _find_cut(
    state: Floats, first: int, size: int, bottom: float, top: float, reach: float
) -> tuple[float, float]:
    """A value with half of the group expected below it, and how far it is from the last tried."""
    half = size // 2
    cut = proposal = bottom + (top - bottom) * half / size
    for _ in range(CUT_ATTEMPTS):
        cut = proposal
        below, slope = _expected_below(state, first, size, cut)
        excess = below - half
        if abs(excess) < CUT_TOLERANCE:
            break
        if excess > 0:
            top = cut
        else:
            bottom = cut
        proposal = cut - excess / slope  # Newton's step, or else bisection.
        if not bottom < proposal < top:
            proposal = (bottom + top) / 2
        elif abs(proposal - cut) < reach:
            return proposal, proposal - cut
    return cut, 0.0


@compiled_sum
def _expected_below(state: Floats, first: int, size: int, cut: float) -> tuple[float, float]:
    """How many draws are expected below a cut, and the slope of that. Each one's u is noted."""
    below, slope = 0.0, 1e-300
    for i in range(_index(first), _index(first + size)):
        low, high, per_sd = state[_LOW, i], state[_HIGH, i], state[_PER_SD, i]
        cdf, density = _normal((cut - state[_MEAN, i]) * per_sd)
        state[_AT_CUT, i], state[_SLOPE, i] = cdf, density * per_sd
        per_length = 1 / (high - low)
        below += (min(max(cdf, low), high) - low) * per_length
        slope += density * per_sd * per_length
    return below, slope


@inlined
def _normal(z: float) -> tuple[float, float]:
    """The normal distribution function and its slope."""
    d1, d2, d3, d4, d5, d6 = TAIL_POLYNOMIAL
    x = min(abs(z), 40.0)
    root = 1 / (1 + x * (d1 + x * (d2 + x * (d3 + x * (d4 + x * (d5 + x * d6))))))
    rise = d1 + x * (2 * d2 + x * (3 * d3 + x * (4 * d4 + x * (5 * d5 + x * (6 * d6)))))
    tail = root**16 / 2
    return (tail if z < 0 else 1 - tail), 16 * tail * root * rise


@inner_loop
def _split(state: Floats, first: int, size: int, target: int, step: float, start: float) -> int:
    """Send each draw to one side of its cut, and count those below. They come first at target."""
    draws, total = range(_index(first), _index(first + size)), start
    for i in draws:
        low, high = state[_LOW, i], state[_HIGH, i]
        state[_AT_CUT, i] = min(max(state[_AT_CUT, i] + step * state[_SLOPE, i], low), high)
        chance = (state[_AT_CUT, i] - low) / (high - low)
        # The cap keeps NaN, or rounding, from lifting the total past two whole numbers at once.
        state[_CHANCE, i] = chance if chance < _NEARLY_ONE else _NEARLY_ONE
    for i in draws:  # The chances become their running total.
        total += state[_CHANCE, i]
        state[_CHANCE, i] = total
    # The side cannot be predicted, so a branch would be slow. Arithmetic picks the place and row.
    count, below, above = int(total), 0, 0
    for i in draws:
        is_below = int(state[_CHANCE, i]) - below
        place = _index(target + is_below * below + (1 - is_below) * (count + above))
        for row in range(_AT_CUT):
            state[row, place] = state[row, i]
        state[_index(_LOW + is_below), place] = state[_AT_CUT, i]
        below, above = below + is_below, above + 1 - is_below
    return count


@inner_loop
def _deal(
    state: Floats, first: int, size: int, rank: int, start: float, within: Floats, out: Floats
) -> None:
    """Give the draws one equal stratum each, starting from a random one, and a uniform within it.

    If the predictions are not quite normal, like draws are misplaced alike. So neighbours get
    strata that are a golden section apart, by a step that visits every stratum once.

    Within neighbouring strata the predictions move in opposite directions, which steadies the mean.
    The two tails move in the same direction, one inwards and one outwards, for the variance.
    """
    stratum, step = int(start * size), round(_GOLDEN_SECTION * size)
    while math.gcd(step, size) > 1:
        step += 1
    for i in range(_index(first), _index(first + size)):
        from_end = min(rank + stratum, len(out) - 1 - rank - stratum)
        place = abs(from_end % 2 - within[from_end // 2])
        u = state[_LOW, i] + (state[_HIGH, i] - state[_LOW, i]) * (stratum + place) / size
        # At 0 or 1, which rounding may give, a quantile may be infinite.
        out[_index(state[_DRAW, i])] = min(max(u, 2.0**-60), 1 - 2.0**-53)
        stratum += step if stratum + step < size else step - size
