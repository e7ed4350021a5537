"""A long chain's target, moved onto a subsample, so that far fewer pairs are summed.

The kernel is summed only over draws whose ``error`` is not 0. A draw's error is its count among
the chosen less its expected count. Both functions here return new errors, in which the candidates
and the chosen draws are as they were, and the expected counts of the others have moved.
"""

from __future__ import annotations

import math
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from mcmc_psp._compiled.jit import compiled
from mcmc_psp._utils.array_types import Floats, Integers, Singles
from mcmc_psp._utils.parallel import spans, thread_map
from mcmc_psp.kernels.features import Features
from mcmc_psp.preprocess.normal_scores import SCORE_LIMIT
from mcmc_psp.preprocess.resampling import stratified_sample
from mcmc_psp.preprocess.standardize import Sample

CONDENSED_SHARE = 0.5  # The subsample's size as a share of the chain, within the next two limits.
CONDENSED_PER_DRAW = 20, 100  # The range of its size, in rows for each chosen draw.
MIN_CONDENSED_ROWS = 10_000
# Moments say little about a column of higher kurtosis, so the top of that range is then used.
HEAVY_TAIL_KURTOSIS = 10
MIN_SAVING = 1.5  # A chain is condensed only if it is at least this multiple of the subsample,
MAX_COLUMNS = 20  # and has at most this many columns.
MAX_MOMENTS = 290  # About how many moments are matched. The time grows as the square of this.
CONDENSED_DEGREE = 6  # The highest degree of those moments.
MARGIN_BINS = 128  # The number of bins in the histogram of each margin, which is matched too.
CALIBRATION_ROUNDS = 2  # How many times the margins and the moments are fitted in turn.
_BLOCK_ROWS = 4096
_RIDGE = 1e-5  # It covers the rounding of float32, and moments that repeat one another.


class _Controls(NamedTuple):
    """What a subsample is calibrated on, with a column for each draw.

    The first moment is the constant. ``bins`` numbers the bins of all the margins in one series.
    """

    moments: Singles
    bins: Integers
    squared_radius: Floats


def subsample_target(
    error: Floats, candidates: Integers, most: int, rng: np.random.Generator
) -> Floats:
    """The errors, with the expected counts moved onto a plain sample of ``most`` draws."""
    rows, masses = _movable(error, candidates)
    moved = error.copy()
    if len(rows) > most:
        picks = stratified_sample(masses / masses.sum(), most, rng)
        moved[rows] = -masses.sum() / most * np.bincount(picks, minlength=len(rows))
    return moved


def condense_target(
    sample: Sample,
    features: Features,
    error: Floats,
    candidates: Integers,
    n: int,
    rng: np.random.Generator,
) -> Floats | None:
    """The errors, with the expected counts moved onto a calibrated sample; None if that is slower.

    The errors are those of ``n`` chosen draws. Far draws are sampled more often. The weights are
    then adjusted, as in a survey (Deville and Särndal, 1992), until the sample has the whole
    chain's moments and margins.
    """
    rows, masses = _movable(error, candidates)
    fewest, most = (n * each for each in CONDENSED_PER_DRAW)
    if features.kurtosis.max() <= HEAVY_TAIL_KURTOSIS:
        most = int(np.clip(CONDENSED_SHARE * len(rows), fewest, most))
    most = max(most, MIN_CONDENSED_ROWS)
    if len(rows) < MIN_SAVING * most or len(sample.columns) > MAX_COLUMNS:
        return None
    steps = _monomials(features.blend.white_end - features.blend.standard_end)

    def controls(positions: Integers) -> _Controls:
        return _controls(*features.whitened_and_scores(sample.values(positions)), steps)

    def totals(span: slice) -> tuple[Singles, Floats, Floats]:
        moments, bins, squared_radius = controls(rows[span])
        return moments @ masses[span].astype(np.float32), _bin(bins, masses[span]), squared_radius

    sums, histograms, radii = zip(*thread_map(totals, spans(len(rows), _BLOCK_ROWS)), strict=True)
    probabilities = masses * (1 + np.concatenate(radii))
    probabilities /= probabilities.sum()
    picked, repeats = np.unique(stratified_sample(probabilities, most, rng), return_counts=True)
    weights = masses[picked] * repeats / (most * probabilities[picked])

    def with_products(span: slice) -> tuple[_Controls, Singles]:
        block = controls(rows[picked[span]])
        scaled = block.moments * np.sqrt(weights[span], dtype=np.float32)
        return block, scaled @ scaled.T

    blocks, products = zip(*thread_map(with_products, spans(len(picked), _BLOCK_ROWS)), strict=True)
    wanted = np.sum(sums, axis=0, dtype=float), np.sum(histograms, axis=0)
    weights = _calibrate(weights, blocks, np.sum(products, axis=0, dtype=float), *wanted)
    moved = error.copy()
    moved[rows] = 0
    moved[rows[picked]] = -weights * (masses.sum() / weights.sum())
    return moved


def condensing_bytes(count: int, width: int, n: int) -> int:
    """A bound on the memory that `condense_target` holds for ``n`` chosen draws, for planning."""
    most = max(CONDENSED_PER_DRAW[1] * n, MIN_CONDENSED_ROWS)
    rows = min(most, int(count / MIN_SAVING))
    return rows * (4 * MAX_MOMENTS + 16 * width) * (width <= MAX_COLUMNS)


def _movable(error: Floats, candidates: Integers) -> tuple[Integers, Floats]:
    """The draws that are neither chosen nor candidates, and their expected counts."""
    expected = np.maximum(-error, 0)
    expected[candidates] = 0
    rows = np.flatnonzero(expected)
    return rows, expected[rows]


def _calibrate(
    start: Floats, blocks: tuple[_Controls, ...], products: Floats, sums: Floats, histogram: Floats
) -> Floats:
    """Weights near the ``start`` that give the moments these sums, and nearly this histogram.

    Regression fits the moments, and raking the margins. Each disturbs the other a little, so they
    take turns. ``products`` holds the moments' weighted sums of products.
    """
    products[np.diag_indices_from(products)] += _RIDGE * (np.diag(products) + products[0, 0])
    inverse, bins = np.linalg.inv(products), np.hstack([block.bins for block in blocks])
    pieces = list(zip(blocks, spans(len(start), _BLOCK_ROWS), strict=True))

    def regress(weights: Floats) -> Floats:
        by_block = [block.moments @ weights[span].astype(np.float32) for block, span in pieces]
        slopes = (inverse @ (sums - np.sum(by_block, axis=0, dtype=float))).astype(np.float32)
        return np.asarray(weights + start * np.hstack([slopes @ block.moments for block in blocks]))

    # One more draw's mass in each bin keeps the few draws of a far bin from taking all its weight.
    sizes, weights = _bin(bins, start) + start.mean(), regress(start)
    for _ in range(CALIBRATION_ROUNDS):
        for margin in bins:
            missing = histogram - np.bincount(margin, weights, len(histogram))
            weights += start * (missing / sizes)[margin]
        weights = regress(weights)
    return weights


def _bin(bins: Integers, weights: Floats) -> Floats:
    """The weight in every bin of every margin."""
    return np.bincount(bins.ravel(), np.tile(weights, len(bins)), len(bins) * MARGIN_BINS)


def _controls(white: Floats, scores: Floats, steps: Integers) -> _Controls:
    squared_radius = np.einsum("ij,ij->i", white, white)
    axes = np.ascontiguousarray(white.T, np.float32)
    factors = np.vstack([axes, axes / np.sqrt(1 + squared_radius, dtype=np.float32)])
    places = (scores.T + SCORE_LIMIT) * (MARGIN_BINS / (2 * SCORE_LIMIT))
    bins = np.minimum(places.astype(np.int64, order="C"), MARGIN_BINS - 1)
    bins += MARGIN_BINS * np.arange(len(bins))[:, None]
    return _Controls(_multiply(factors, steps), bins, squared_radius)


def _monomials(rank: int) -> Integers:
    """Each monomial after the constant, as the number of an earlier one and of one more factor.

    Beyond the second degree, the factors are those that `_controls` has shrunk into the unit ball.
    No moment then grows faster than a square, so that a heavy tail cannot dominate.
    """
    numbers: dict[tuple[int, ...], int] = {(): 0}
    steps = []
    for degree in range(1, CONDENSED_DEGREE + 1):
        if degree > 2 and math.comb(rank + degree, degree) > MAX_MOMENTS:
            break
        for axes in combinations_with_replacement(range(rank), degree):
            numbers[axes] = len(numbers)
            steps.append((numbers[axes[:-1]], axes[-1] + rank * (degree > 2)))
    return np.array(steps)


@compiled
def _multiply(factors: Singles, steps: Integers) -> Singles:
    moments = np.empty((len(steps) + 1, factors.shape[1]), np.float32)
    moments[0] = 1
    for k in range(len(steps)):
        earlier, factor, out = moments[steps[k, 0]], factors[steps[k, 1]], moments[k + 1]
        for i in range(len(out)):
            out[i] = earlier[i] * factor[i]
    return moments
