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

Each draw takes a part with a chance equal to the part's length, to a rounding of 1e-7, so its noise
is uniform wherever the cuts lie. A prediction that is far from normal only makes the balance less
good. Each column makes its own choices, so the columns are independent.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtri

from mcmc_psp._compiled import simd
from mcmc_psp._compiled.jit import compiled, compiled_loop, inlined, inner_loop
from mcmc_psp._compiled.simd import WIDTH, Lanes
from mcmc_psp._utils.array_types import Floats, Integers, Mask, Singles
from mcmc_psp.predictive.neighbours import into_cells, rough_argsort, shuffled_nearby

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
_REACH = 4  # In sds. The cuts are sought within this distance of the locations.
_BEYOND = 3e-5  # The chance of lying beyond that, on one side.
_FARTHEST = 8  # In sds. Beyond it a tail counts as 0, because it would underflow, which is slow.
# Chances are added as whole numbers with this many binary places, so their total is not rounded.
_CHANCE_BITS = 60
# The normal tail is about (1 + d1 z + ... + d6 z**6) ** -16 / 2, within 2e-7 (Abramowitz and
# Stegun, 1964, 26.2.19). Unlike a table or an exponential, that compiles to vector code.
TAIL_POLYNOMIAL = 0.049867347, 0.0211410061, 0.0032776263, 3.80036e-5, 4.88906e-5, 5.383e-6

# The *state* has these rows, in single precision, and two halves with a column for each draw. A
# group is a stretch of columns in one half, and a split moves it to the same stretch of the other.
# Vector code writes past a group's end. That is safe, because the higher ranks are finished first.
# A location may be far larger than a spread, so it has a second row for what rounding took off.
_MEAN, _MEAN_REST, _PER_SD, _LOW, _HIGH, _DRAW, _AT_CUT, _SLOPE, _CHANCE = range(9)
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
    order = shuffled_nearby(order, _SHUFFLE_PLACES, rng)
    scores, uniforms = ndtri(np.linspace(_BEYOND, 1 - _BEYOND, n + 1)), np.empty((width, n))
    stratify(location, spread, order, scores, rng, uniforms)
    return np.ascontiguousarray(uniforms.T)


@compiled_loop
def _make_finite(location: Floats, spread: Floats) -> None:
    for i in range(len(location)):
        mean = min(max(location[i], -_HUGE), _HUGE) if location[i] == location[i] else 0.0
        sd = min(spread[i], _HUGE) if spread[i] > 1 / _HUGE else 1 / _HUGE
        location[i], spread[i] = mean, sd


@compiled
def stratify(
    location: Floats,
    spread: Floats,
    order: Integers,
    scores: Floats,
    rng: np.random.Generator,
    out: Floats,
) -> None:
    """Write the uniform of each (column, draw). Systematic sampling takes them in ``order``.

    ``scores`` has the normal quantile below each rank, from which the cuts are first guessed.
    """
    width, n = location.shape
    half = n + WIDTH
    state, within = np.zeros((9, 2 * half), np.float32), np.empty(n // 4 + 1)
    draws, sides = state[_DRAW].view(np.int32), np.empty(n // 8 + 1, np.uint8)
    for j in range(width):
        for i in range(n):
            draws[i] = order[j, i]
        for i in range(len(within)):
            within[i] = rng.random()
        bottom, top, narrowest = _start(state, draws, location[j], spread[j])
        # A group has its first rank, its size, the bounds of its predictions, and its depth.
        groups, uniforms = [(0, n, bottom, top, 0)], out[j]
        while groups:
            rank, size, bottom, top, depth = groups.pop()
            first, target = rank + half * (depth % 2), rank + half * (1 - depth % 2)
            are_alike = size == 1 or size * (top - bottom) < ALIKE_WITHIN * narrowest
            if are_alike or depth == _MAX_DEPTH:
                _deal(state, draws, first, size, rank, rng.random(), within, uniforms)
                continue
            share = (scores[rank + size // 2] - scores[rank]) / (scores[rank + size] - scores[rank])
            guess = bottom + (top - bottom) * share
            cut, step = _find_cut(state, first, size, bottom, guess, top, TANGENT_REACH * narrowest)
            below = _split(state, sides, first, size, target, step, rng.random())
            if below:
                groups.append((rank, below, bottom, cut, depth + 1))
            if below < size:
                groups.append((rank + below, size - below, cut, top, depth + 1))


@inner_loop
def _start(
    state: Singles, draws: Integers, location: Floats, spread: Floats
) -> tuple[float, float, float]:
    """Make one group of all the draws. Give its two bounds, and its narrowest spread."""
    total = 0.0
    for i in range(len(location)):
        total += spread[i] + abs(location[i])
    scale = len(location) / total  # This brings all into the range of single precision.
    bottom, top, narrowest = np.inf, -np.inf, np.inf
    for i in range(len(location)):
        mean = location[_index(draws[i])] * scale
        # A cut cannot pass through a prediction that is narrower than the rounding of its location.
        sd = max(spread[_index(draws[i])] * scale, 1e-12 * abs(mean) + 1e-25)
        state[_MEAN, i], state[_MEAN_REST, i] = mean, mean - np.float32(mean)
        state[_PER_SD, i], state[_LOW, i], state[_HIGH, i] = 1 / sd, 0, 1
        bottom, top = min(bottom, mean - _REACH * sd), max(top, mean + _REACH * sd)
        narrowest = min(narrowest, sd)
    return bottom, top, narrowest


@inner_loop
def _find_cut(
    state: Singles, first: int, size: int, bottom: float, guess: float, top: float, reach: float
) -> tuple[float, float]:
    """A value with half of the group expected below it, and how far it is from the last tried."""
    half = size // 2
    cut = proposal = guess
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


@inner_loop
def _expected_below(state: Singles, first: int, size: int, cut: float) -> tuple[float, float]:
    """How many draws are expected below a cut, and the slope of that. Each one's u is noted."""
    row, below, slope = state.shape[1], simd.broadcast(0), simd.broadcast(0)
    for at in range(first, first + size, WIDTH):
        low, high = simd.load(state, _LOW * row + at), simd.load(state, _HIGH * row + at)
        per_sd = simd.load(state, _PER_SD * row + at)
        mean, rest = simd.load(state, _MEAN * row + at), simd.load(state, _MEAN_REST * row + at)
        cdf, density = _normal(((cut - mean) + (cut - np.float32(cut) - rest)) * per_sd)
        simd.store(state, _AT_CUT * row + at, cdf)
        simd.store(state, _SLOPE * row + at, density * per_sd)
        per_length = simd.where_less(simd.lane_numbers(), first + size - at, 1 / (high - low), 0)
        below += (simd.minimum(simd.maximum(cdf, low), high) - low) * per_length
        slope += density * per_sd * per_length
    return float(simd.total(below)), float(simd.total(slope))


@inlined
def _normal(z: Lanes) -> tuple[Lanes, Lanes]:
    """The normal distribution function and its slope."""
    d1, d2, d3, d4, d5, d6 = TAIL_POLYNOMIAL
    x = simd.minimum(simd.absolute(z), _FARTHEST)
    root = 1 / (1 + x * (d1 + x * (d2 + x * (d3 + x * (d4 + x * (d5 + x * d6))))))
    rise = d1 + x * (2 * d2 + x * (3 * d3 + x * (4 * d4 + x * (5 * d5 + x * (6 * d6)))))
    square = root * root
    fourth = square * square
    tail = simd.where_less(x, _FARTHEST, (fourth * fourth) * (fourth * fourth) * 0.5, 0)
    return simd.where_less(z, 0, tail, 1 - tail), 16 * tail * root * rise


@inner_loop
def _split(
    state: Singles, sides: np.ndarray, first: int, size: int, target: int, step: float, start: float
) -> int:
    """Send each draw to one side of its cut, and count those below. They come first at target."""
    row, end = state.shape[1], first + size
    for at in range(first, end, WIDTH):
        low, high = simd.load(state, _LOW * row + at), simd.load(state, _HIGH * row + at)
        u = simd.load(state, _AT_CUT * row + at) + step * simd.load(state, _SLOPE * row + at)
        u = simd.minimum(simd.maximum(u, low), high)
        chance = simd.where_less(simd.lane_numbers(), end - at, (u - low) / (high - low), 0)
        simd.store(state, _AT_CUT * row + at, u)
        simd.store(state, _CHANCE * row + at, chance * 2.0**_CHANCE_BITS)
    # A draw goes below if its chance lifts the total past a whole number. That sets its bit.
    total, octets = int(start * 2**_CHANCE_BITS), range((size + 7) // 8)
    for k in octets:
        bits = 0
        for i in range(8):
            total += int(state[_CHANCE, _index(first + 8 * k + i)])
            bits, total = bits | (total >> _CHANCE_BITS) << i, total % 2**_CHANCE_BITS
        sides[k] = bits
    below = _move(state, sides, first, size, target, True)
    _move(state, sides, first, size, target + below, False)
    return below


@inlined
def _move(
    state: Singles, sides: np.ndarray, first: int, size: int, target: int, below: bool
) -> int:
    """Move the draws of one side, with the cut as one of their bounds, and count them."""
    row, count = state.shape[1], 0
    for k in range((size + 7) // 8):
        chosen = sides[k] if below else 255 - sides[k]
        for field in range(_AT_CUT):
            source = _AT_CUT if field == (_HIGH if below else _LOW) else field
            moved = simd.compress(
                state, source * row + first + 8 * k, chosen, field * row + target + count
            )
        count += moved
    return count


@inner_loop
def _deal(
    state: Singles,
    draws: Integers,
    first: int,
    size: int,
    rank: int,
    start: float,
    within: Floats,
    out: Floats,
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
        low, high = np.float64(state[_LOW, i]), np.float64(state[_HIGH, i])
        u = low + (high - low) * (stratum + place) / size
        # At 0 or 1, which rounding may give, a quantile may be infinite.
        out[_index(draws[i])] = min(max(u, 2.0**-60), 1 - 2.0**-53)
        stratum += step if stratum + step < size else step - size
