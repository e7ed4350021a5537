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
from numpy.typing import NDArray
from scipy.special import ndtr

from mcmc_psp._compiled.jit import compiled, inlined
from mcmc_psp._utils.array_types import Floats, Integers, Mask
from mcmc_psp.predictive.uniforms import inside_unit_interval, into_cells

Places = NDArray[np.uint32]
"""Compiled code looks up an unsigned index faster, since it cannot count from the end."""

# Systematic sampling takes like draws one after another, shuffled over this number of places. Fewer
# balance more finely, but make different observations' noises less like independent ones. At 6,
# their sample correlation has about 1.1 times the variance that it has under independence.
_SHUFFLE_PLACES = 6
# The predictions are stratified only if about this number of draws lie within one spread of each
# other. With fewer, the locations alone put them in order, so the noise itself is stratified.
_FEWEST_OVERLAPS = 20
# Steps in the search for a cut. Two or three are usual, and the rest serve far-flung locations.
CUT_ATTEMPTS = 12
# In draws: how far the number expected below a cut may be from half. Less costs time.
CUT_TOLERANCE = 0.02
# Cutting stops when a group's size times its width is below this share of the narrowest spread.
# More saves time, but at 1 the median of skewed predictions has 1.4 times the squared error.
ALIKE_WITHIN = 0.4
# Halvings of one group. It takes log2(n) if all cuts are found, and this bounds the work if not.
_MAX_DEPTH = 64
_GOLDEN_SECTION = 0.382
_TABLE_SDS = 8  # The table of the normal distribution function covers this distance from 0.
_STEPS_PER_SD = 128
_NORMAL_CDF = ndtr(np.linspace(-_TABLE_SDS, _TABLE_SDS, 2 * _TABLE_SDS * _STEPS_PER_SD + 1))


def predictions_overlap(location: Floats, spread: Floats) -> Mask:
    """For each column, whether its noise is wide enough for `pooled_uniforms` to balance it."""
    mean_deviation = np.abs(location - location.mean(axis=0)).mean(axis=0)
    return spread.sum(axis=0) > _FEWEST_OVERLAPS * mean_deviation


def pooled_uniforms(location: Floats, spread: Floats, rng: np.random.Generator) -> Floats:
    """(draws, columns) uniforms u, for which ``location + spread * ndtri(u)`` is stratified."""
    n, width = location.shape
    # From here on a row holds one column's draws.
    location = np.nan_to_num(location.T.copy(), copy=False).clip(-1e100, 1e100)
    # A cut cannot pass through a prediction that is narrower than the rounding of its location.
    smallest_spread = 1e-100 + 1e-12 * np.abs(location)
    spread = np.nan_to_num(spread.T.copy(), copy=False).clip(smallest_spread, 1e100)

    order = _neighbours_together(location, spread, rng)
    low, high, ranked = narrow(location.take(order), spread.take(order), rng.random((width, 2 * n)))

    within, uniforms = np.empty((2, width, n))
    within.put(_flat(ranked), _antithetic_uniforms(width, n, rng))
    uniforms.put(order, low + (high - low) * within)
    return inside_unit_interval(uniforms.T)


def _flat(places: Integers | Places) -> Integers:
    """Places within each row, as places in the whole array, which NumPy looks up faster."""
    return places + places.shape[1] * np.arange(len(places))[:, None]


def _neighbours_together(location: Floats, spread: Floats, rng: np.random.Generator) -> Integers:
    """Each row's flat places, with like draws near each other but locally shuffled."""
    order = _flat(np.argsort(location))
    keys = location.take(order).T, spread.take(order).T
    order = into_cells(order.T, *keys, _SHUFFLE_PLACES // 2).T
    places = np.arange(order.shape[1]) + _SHUFFLE_PLACES * rng.random(order.shape)
    return order.take(_flat(np.argsort(places)))


def _antithetic_uniforms(width: int, n: int, rng: np.random.Generator) -> Floats:
    """Where each prediction falls within its stratum, from the lowest stratum to the highest.

    Neighbours move in opposite directions, which steadies the mean. The two tails move in the same
    direction, one inwards and one outwards, which steadies the variance.
    """
    within = rng.random((width, n))
    within[:, 1::2] = 1 - within[:, :-1:2]
    within[:, n - n // 2 :] = within[:, : n // 2][:, ::-1]
    return within


@compiled
def narrow(location: Floats, spread: Floats, starts: Floats) -> tuple[Floats, Floats, Places]:
    """The ends of each (column, draw)'s part of (0, 1), and each column's draws by stratum.

    Each cut or deal uses up one of its column's ``starts``, which are uniform. Draws that are
    still together when those or the depth run out keep a wider part, and are less well balanced.
    """
    width, n = location.shape
    low, high = np.zeros((width, n)), np.ones((width, n))
    ranked = np.empty((width, n), np.uint32)
    cut_at, scratch = np.empty(n), np.empty(n, np.uint32)
    for j in range(width):
        for i in range(n):
            ranked[j, i] = i
        mean, sd = location[j], spread[j]
        bottom, top, narrowest = np.inf, -np.inf, np.inf
        for i in range(n):
            bottom, top = min(bottom, mean[i] - 4 * sd[i]), max(top, mean[i] + 4 * sd[i])
            narrowest = min(narrowest, sd[i])
        # A group is a stretch of `ranked`, the bounds of its predictions, and its depth.
        groups = [(0, n, bottom, top, 1)]
        for start in starts[j]:
            if not groups:
                break
            first, stop, bottom, top, depth = groups.pop()
            members = ranked[j, first:stop]
            if len(members) * (top - bottom) < ALIKE_WITHIN * narrowest:
                _deal(members, low[j], high[j], start, scratch)
                continue
            cut = _find_cut(members, mean, sd, low[j], high[j], bottom, top, cut_at)
            middle = first + _split(members, low[j], high[j], cut_at, start, scratch)
            if depth < _MAX_DEPTH:
                if middle - first > 1:
                    groups.append((first, middle, bottom, cut, depth + 1))
                if stop - middle > 1:
                    groups.append((middle, stop, cut, top, depth + 1))
    return low, high, ranked


@inlined
def _find_cut(
    members: Places,
    mean: Floats,
    sd: Floats,
    low: Floats,
    high: Floats,
    bottom: float,
    top: float,
    cut_at: Floats,
) -> float:
    """A value with half of the members expected below it. ``cut_at`` gets each one's u there."""
    half = len(members) // 2
    cut = proposal = bottom + (top - bottom) * half / len(members)
    for _ in range(CUT_ATTEMPTS):
        cut = proposal
        excess, slope = -float(half), 1e-300
        for i in members:
            per_sd, per_length = 1 / sd[i], 1 / (high[i] - low[i])
            cdf, density = _normal((cut - mean[i]) * per_sd)
            cut_at[i] = min(max(cdf, low[i]), high[i])
            excess += (cut_at[i] - low[i]) * per_length
            slope += density * per_sd * per_length
        if abs(excess) < CUT_TOLERANCE:
            break
        if excess > 0:
            top = cut
        else:
            bottom = cut
        proposal = cut - excess / slope  # Newton's step, or else bisection.
        if not bottom < proposal < top:
            proposal = (bottom + top) / 2
    return cut


@inlined
def _split(
    members: Places, low: Floats, high: Floats, cut_at: Floats, start: float, scratch: Places
) -> int:
    """Send each member to one side of its cut. Those below move to the front, and are counted."""
    below, above, total = 0, 0, start
    for i in members:
        total += (cut_at[i] - low[i]) / (high[i] - low[i])
        if total >= 1:
            total -= 1
            high[i], members[below] = cut_at[i], i
            below += 1
        else:
            low[i], scratch[above] = cut_at[i], i
            above += 1
    for k in range(above):
        members[below + k] = scratch[k]
    return below


@inlined
def _deal(members: Places, low: Floats, high: Floats, start: float, scratch: Places) -> None:
    """Give the members one equal stratum each, starting from a random one, and rank them so.

    If the predictions are not quite normal, like draws are misplaced alike. So neighbours get
    strata that are a golden section apart, by a step that visits every stratum once.
    """
    count = len(members)
    stratum, step = int(start * count), round(_GOLDEN_SECTION * count)
    while math.gcd(step, count) > 1:
        step += 1
    for i in members:
        length = (high[i] - low[i]) / count
        low[i] += stratum * length
        high[i], scratch[stratum] = low[i] + length, i
        stratum += step if stratum + step < count else step - count
    for k in range(count):
        members[k] = scratch[k]


@inlined
def _normal(z: float) -> tuple[float, float]:
    """The normal distribution function and its slope, from a table."""
    place = (min(max(z, -_TABLE_SDS), _TABLE_SDS - 1e-9) + _TABLE_SDS) * _STEPS_PER_SD
    k = np.uint32(place)
    step = _NORMAL_CDF[k + 1] - _NORMAL_CDF[k]
    return _NORMAL_CDF[k] + (place - k) * step, step * _STEPS_PER_SD
