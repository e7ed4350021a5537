"""Separate modes: finding them, and joining their corrections.

Chains seldom cross between modes, so the number of draws in a mode says nothing of its probability.
Each mode is therefore corrected by itself, and gets the share that its integral of p gives it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp._utils.batch_means import batch_numbers
from mcmc_psp.correction.density.approximation import CrossFit
from mcmc_psp.correction.density.densities import DistinctDraws
from mcmc_psp.correction.density.integration import is_discrete
from mcmc_psp.correction.density.valleys import deepest_valley
from mcmc_psp.correction.density.weights import ModeWeights
from mcmc_psp.preprocess.standardize import z_scores
from mcmc_psp.preprocess.whiten import Whitening

_MAX_MODES = 8  # Each takes the time of one fit.
_MIN_DEPTH = 30  # Two equal normal densities have such a valley if they are 5.7 sds apart.
_VALLEY_DRAWS = 8
_NARROW = (
    0.55  # The integral makes up for draws whose variance is above this share of the true one.
)
_SLOW = 0.12  # The standard error, in sds, above which a direction counts as slow.
_AXES = 3  # Valleys are sought along this many principal axes, and as many slow directions.


def find_modes(points: Floats, fewest: int) -> list[Integers]:
    """The positions of each mode's distinct draws. No mode has fewer than ``fewest``."""
    # The steps between the values of a count are no valleys.
    points = points[:, [not is_discrete(column) for column in points.T]]
    modes: list[Integers] = []
    pending = [np.arange(len(points))]
    while pending:
        group = pending.pop()
        heights = _projections(points[group]).T
        found = [(deepest_valley(h, fewest, _VALLEY_DRAWS, _MIN_DEPTH), h) for h in heights]
        valleys = [(valley, height) for valley, height in found if valley is not None]
        if valleys and len(modes) + len(pending) + 2 <= _MAX_MODES:
            valley, height = max(valleys, key=lambda pair: pair[0].depth)
            pending += [group[height > valley.place], group[height <= valley.place]]
        else:
            modes.append(group)
    return modes


def _projections(points: Floats) -> Floats:
    """The points along each axis, the principal axes, and where the chain takes the least steps."""
    points = points[:, np.ptp(points, axis=0) > 0]
    if not points.size:
        return points
    standard, white = z_scores(points), Whitening.of(points, logarithms=False)(points)
    steps = np.diff(white, axis=0)
    principal = np.linalg.eigh(standard.T @ standard)[1][:, -_AXES:]
    slow = np.linalg.eigh(steps.T @ steps)[1][:, :_AXES]
    return np.hstack([points, standard @ principal, white @ slow])


def unexplored_mass(fit: CrossFit, points: Floats, draws: DistinctDraws) -> float:
    """Roughly, the share of a mode's mass that lies in directions where the chain hardly moved.

    For whitened draws z of an unbounded density, the mean of ``-z * gradient`` is 1 in every
    direction. Where it is far less, the draws end before the density falls. A chain that mixes well
    has then met a bound. One that mixes slowly may just not have gone on.
    """
    z, q, step = fit.whitening(points), fit.by_fold[0], 1e-4
    log_q = q(z)
    gradients = np.column_stack([q(z + step * axis) - log_q for axis in np.eye(z.shape[1])]) / step
    products = -(z.T * draws.weights) @ (gradients - draws.weights @ gradients)
    variance_ratios, axes = np.linalg.eigh((products + products.T) / 2)
    scores = (z @ axes).clip(-2, 2)
    errors = np.maximum(draws.standard_errors(scores), draws.standard_errors(scores**2))
    is_unexplored = (variance_ratios < _NARROW) & (errors > _SLOW)
    return float(1 - np.prod(np.sqrt(variance_ratios[is_unexplored].clip(0) / _NARROW)))


@dataclass
class DensityCorrection:
    """The weights of some ``rows`` among ``size``, and the sources of a weighted mean's error.

    ``members`` has the positions among ``rows`` of the draws in each of the ``modes``.
    """

    size: int
    rows: Integers
    members: list[Integers]
    modes: list[ModeWeights]
    kind: str = "log_density"

    def __post_init__(self) -> None:
        self.probabilities = softmax([mode.log_mass for mode in self.modes])
        self.share = float(self.probabilities @ [mode.share for mode in self.modes])
        self.mass_beyond = self._joined([mode.mass_beyond for mode in self.modes])

    def probability_error(self) -> float:
        """The largest standard error of a mode's probability."""
        errors = self.probabilities * [mode.mass_error for mode in self.modes]
        slopes = np.eye(len(errors)) - self.probabilities[:, None]
        return float(np.linalg.norm(slopes * errors, axis=1).max())

    def weights(self) -> Floats:
        """A weight for every row; 0 for padding. They add up to 1, and none is negative."""
        return self._with_padding(self._joined([mode.weights for mode in self.modes]))

    def replicates(self) -> tuple[Floats, Floats]:
        """The weights plus and minus one random instance of their own error."""
        weights, parts = self.weights_and_batch_errors(batch_numbers(len(self.rows)))
        # Neighbouring batches may be correlated, so they share a sign.
        signs = np.random.default_rng(0).choice([-1, 1], len(parts))[np.arange(len(parts)) // 4]
        error = signs @ parts
        return self._with_padding(weights + error), self._with_padding(weights - error)

    def weights_and_batch_errors(self, batch: Integers) -> tuple[Floats, Floats]:
        """The weights of the rows, and a matrix from a series to each batch's part of its error."""
        in_batch = batch == np.arange(batch.max() + 1)[:, None]
        weights = self._joined([mode.weights for mode in self.modes])
        parts, rng = [], np.random.default_rng(0)
        for rows, mode in zip(self.members, self.modes, strict=True):
            # The error of the mode's mass is spread over the batches, with random signs.
            mass_errors = rng.choice([-1, 1], len(in_batch)) * mode.mass_error
            mass_errors /= np.sqrt(len(in_batch))
            parts.append(mode.batch_errors(in_batch[:, rows]) + np.outer(mass_errors, mode.weights))
        errors = self._joined(parts)
        errors -= errors.sum(axis=1, keepdims=True) * weights  # The weights always add up to 1.
        return weights, errors - errors.mean(0)

    def _joined(self, parts: list[Floats]) -> Floats:
        """One array along the rows, from one for each mode, scaled by its probability."""
        joined = np.empty((*parts[0].shape[:-1], len(self.rows)))
        for rows, probability, part in zip(self.members, self.probabilities, parts, strict=True):
            joined[..., rows] = probability * part
        return joined

    def _with_padding(self, weights: Floats) -> Floats:
        padded = np.zeros(self.size)
        padded[self.rows] = weights
        return padded
