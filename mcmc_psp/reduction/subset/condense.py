"""A long chain's target, condensed onto a calibrated subsample, so that far fewer pairs are summed.

The subsample is drawn with more weight on far draws. Its weights are then adjusted by regression,
as in a survey (Deville and Särndal, 1992), until it has the whole chain's means, covariances and
margins. What is left of its error is far below that of the few draws that will be chosen.
"""

from __future__ import annotations

import numpy as np

from mcmc_psp._utils.array_types import Floats, Integers, Singles
from mcmc_psp._utils.parallel import spans, thread_map
from mcmc_psp.kernels import recipe
from mcmc_psp.kernels.features import Features
from mcmc_psp.preprocess.standardize import Sample, stratified_sample

_BLOCK_ROWS = 4096
_RIDGE = 1e-5  # It covers the rounding of float32, and features that repeat one another.


def condense_target(
    sample: Sample,
    features: Features,
    error: Floats,
    candidates: Integers,
    n: int,
    rng: np.random.Generator,
) -> None:
    """Move the expected counts of the draws that are not candidates onto fewer of them.

    The kernel is summed only over draws whose ``error`` is not 0. Nothing changes where the chain
    is short or wide, as the calibration would then cost more than it saves.
    """
    expected = np.maximum(-error, 0)
    expected[candidates] = 0
    rows = np.flatnonzero(expected)
    most = max(recipe.CONDENSED_PER_DRAW * n, recipe.CONDENSED_LEAST)
    if len(rows) < recipe.CONDENSED_SAVING * most or len(sample.columns) > recipe.CONDENSED_WIDTH:
        return
    masses = expected[rows]

    def survey(span: slice) -> tuple[Floats, Floats]:
        moments, squared_radius = features.moments(sample.values(rows[span]))
        return (moments @ masses[span].astype(np.float32)).astype(float), squared_radius

    sums, radii = zip(*thread_map(survey, spans(len(rows), _BLOCK_ROWS)), strict=True)
    chances = masses * (1 + np.concatenate(radii))
    chances /= chances.sum()
    picked, repeats = np.unique(stratified_sample(chances, most, rng), return_counts=True)
    weights = masses[picked] * repeats / (most * chances[picked])
    weights = _calibrate(sample, features, rows[picked], weights, np.sum(sums, axis=0))
    error[rows] = 0
    error[rows[picked]] = -weights * (masses.sum() / weights.sum())


def _calibrate(
    sample: Sample, features: Features, rows: Integers, weights: Floats, wanted: Floats
) -> Floats:
    """The nearest weights, in the chi-squared sense, that give the moments their wanted sums."""

    def of_block(span: slice) -> tuple[Singles, np.ndarray]:
        moments = features.moments(sample.values(rows[span]))[0]
        scaled = moments * np.sqrt(weights[span], dtype=np.float32)
        return moments, scaled @ scaled.T

    blocks, products = zip(*thread_map(of_block, spans(len(rows), _BLOCK_ROWS)), strict=True)
    gram = np.sum(products, axis=0, dtype=float)
    # The first moment is the constant, so the first row holds the subsample's sums.
    missing = wanted - gram[0]
    gram[np.diag_indices_from(gram)] += _RIDGE * (np.diag(gram) + gram[0, 0])
    slopes = np.linalg.solve(gram, missing).astype(np.float32)
    return np.asarray(weights * (1 + np.concatenate([slopes @ block for block in blocks])))
