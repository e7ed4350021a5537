"""Uniform noise that puts one prediction into each stratum of the pooled predictive.

Stratifying the noise itself is not the best that can be done, because the draws' locations shift
the strata against one another. So the predictions are stratified instead, by halving.

1. Each draw's prediction is taken to be normal, with a given location and spread. A cut is found
   below which half of the predictions are expected.
2. Systematic sampling (Madow, 1949) sends half of the draws below the cut, each with its own
   chance of lying there. That narrows each draw's uniform to one part of (0, 1).
3. Each half is cut again, until every draw is alone. Its uniform then falls anywhere in its part.

Each draw takes a part with a chance equal to the part's length, so its noise is exactly uniform
wherever the cuts lie. A prediction that is far from normal only makes the balance less good. Each
column makes its own choices, so the columns are independent.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from mcmc_psp._compiled.jit import compiled, inlined
from mcmc_psp._utils.array_types import Floats, Integers, Mask
from mcmc_psp.predictive import tuning
from mcmc_psp.predictive.stratify import inside_unit_interval, into_cells

_REACH, _STEPS_PER_SD = 8, 128
_NORMAL_CDF = ndtr(np.linspace(-_REACH, _REACH, 2 * _REACH * _STEPS_PER_SD + 1))


def predictions_overlap(location: Floats, spread: Floats) -> Mask:
    """For each column, whether its noise is wide enough for `pooled_uniforms` to balance it."""
    reach = np.abs(location - location.mean(axis=0)).mean(axis=0)
    return spread.sum(axis=0) > tuning.FEWEST_OVERLAPS * reach


def pooled_uniforms(location: Floats, spread: Floats, rng: np.random.Generator) -> Floats:
    """(draws, columns) uniforms u, for which ``location + spread * ndtri(u)`` is stratified."""
    n, width = location.shape
    location = np.nan_to_num(location).clip(-1e100, 1e100)
    # A cut cannot pass through a prediction that is narrower than the rounding of its location.
    spread = np.nan_to_num(spread).clip(1e-100 + 1e-12 * np.abs(location), 1e100)

    # From here on a row holds one column's draws, in the order of the systematic sampling.
    order = _neighbours_together(location, spread, rng)
    location, spread = (
        np.take_along_axis(key.T, order, axis=1).copy() for key in (location, spread)
    )
    low, high, ranked = narrow(location, spread, rng.random((width, 2 * n)))

    within = np.empty((width, n))
    np.put_along_axis(within, ranked, _antithetic_uniforms(width, n, rng), axis=1)
    uniforms = np.empty((width, n))
    np.put_along_axis(uniforms, order, low + (high - low) * within, axis=1)
    return inside_unit_interval(uniforms.T)


def _neighbours_together(location: Floats, spread: Floats, rng: np.random.Generator) -> Integers:
    """For each column a row of its draws, with like draws near each other but locally shuffled."""
    order = np.argsort(location, axis=0)
    location, spread = (np.take_along_axis(key, order, axis=0) for key in (location, spread))
    order = into_cells(order, location, spread, tuning.NEIGHBOURS // 2).T
    places = np.arange(len(location)) + tuning.NEIGHBOURS * rng.random(order.shape)
    return np.take_along_axis(order, np.argsort(places, axis=1), axis=1)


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
def narrow(location: Floats, spread: Floats, starts: Floats) -> tuple[Floats, Floats, Integers]:
    """The ends of each (column, draw)'s part of (0, 1), and each column's draws by stratum.

    Each cut uses up one of its column's ``starts``, which are uniform. Draws that are still
    together when those or the depth run out keep a wider part, and are only less well balanced.
    """
    width, n = location.shape
    low, high = np.zeros((width, n)), np.ones((width, n))
    ranked = np.empty((width, n), np.int64)
    cut_at, scratch = np.empty(n), np.empty(n, np.int64)
    for j in range(width):
        for i in range(n):
            ranked[j, i] = i
        mean, sd = location[j], spread[j]
        bottom, top = np.inf, -np.inf
        for i in range(n):
            bottom, top = min(bottom, mean[i] - 4 * sd[i]), max(top, mean[i] + 4 * sd[i])
        # A group is a stretch of `ranked`, the bounds of its predictions, and its depth.
        groups = [(0, n, bottom, top, 1)]
        for start in starts[j]:
            if not groups:
                break
            first, stop, bottom, top, depth = groups.pop()
            members = ranked[j, first:stop]
            cut = _find_cut(members, mean, sd, low[j], high[j], bottom, top, cut_at)
            middle = first + _split(members, low[j], high[j], cut_at, start, scratch)
            if depth < tuning.DEEPEST_CUT:
                if middle - first > 1:
                    groups.append((first, middle, bottom, cut, depth + 1))
                if stop - middle > 1:
                    groups.append((middle, stop, cut, top, depth + 1))
    return low, high, ranked


@inlined
def _find_cut(
    members: Integers,
    mean: Floats,
    sd: Floats,
    low: Floats,
    high: Floats,
    bottom: float,
    top: float,
    cut_at: Floats,
) -> float:
    """A value with half of the members expected below it. ``cut_at`` gets each one's u there."""
    cut = proposal = (bottom + top) / 2
    for _ in range(tuning.CUT_ATTEMPTS):
        cut = proposal
        excess, slope = -float(len(members) // 2), 1e-300
        for i in members:
            per_sd, per_length = 1 / sd[i], 1 / (high[i] - low[i])
            cdf, density = _normal((cut - mean[i]) * per_sd)
            cut_at[i] = min(max(cdf, low[i]), high[i])
            excess += (cut_at[i] - low[i]) * per_length
            slope += density * per_sd * per_length
        if abs(excess) < tuning.CUT_TOLERANCE:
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
    members: Integers, low: Floats, high: Floats, cut_at: Floats, start: float, scratch: Integers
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
def _normal(z: float) -> tuple[float, float]:
    """The normal distribution function and its slope, from a table."""
    place = (min(max(z, -_REACH), _REACH - 1e-9) + _REACH) * _STEPS_PER_SD
    k = int(place)
    step = _NORMAL_CDF[k + 1] - _NORMAL_CDF[k]
    return _NORMAL_CDF[k] + (place - k) * step, step * _STEPS_PER_SD
