"""The autocorrelation of a chain whose rows were sorted or shuffled.

Batch means cannot see it then, and would take the chain's own error for a fault of the density. But
the two differ. A wrong density is wrong smoothly, so that tilting q mends it. A sticky chain also
leaves clumps, which show in the means of short waves however q is tilted.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import logsumexp, softmax

from mcmc_psp._utils.array_types import Floats
from mcmc_psp.correction.density.densities import DistinctDraws
from mcmc_psp.correction.density.integration import Integral, ScoredPoints, pilot_draws
from mcmc_psp.preprocess.whiten import Whitening

_WAVES = 96
_FREQUENCIES = 1.5, 3  # Their range, in radians for each sd.
# A random walk forgets such a wave about this many times sooner than it forgets its place.
_MEMORY_RATIO = 6
# Long steps leave no clumps, but even a good Metropolis chain needs this many to forget its place.
_LEAST_MEMORY = 3.5
_SIGNIFICANCE = 1.5  # An excess within this many of its standard errors is taken to be 0.
_NEWTON_STEPS = 12


def error_inflation(integral: Integral, draws: DistinctDraws) -> float:
    """The factor by which the standard error of a mean exceeds what the batches show."""
    if draws.shows_memory:
        return 1
    at_draws, at_nodes = _smooth_terms(integral.draws), _smooth_terms(integral.nodes)
    weights = draws.weights * integral.ratios / (draws.weights @ integral.ratios)
    tilted = _tilted(integral.node_weights(), at_nodes - weights @ at_draws)

    rng, scores = np.random.default_rng(0), integral.draws.scores
    whitening = Whitening.of(scores, logarithms=False)
    directions = rng.normal(size=(scores.shape[1], _WAVES))
    directions *= rng.uniform(*_FREQUENCIES, _WAVES) / np.linalg.norm(directions, axis=0)
    phases = rng.uniform(0, 2 * np.pi, _WAVES)
    waves, node_waves = (
        np.cos(whitening(sample.scores) @ directions + phases, dtype=np.float32)
        for sample in (integral.draws, integral.nodes)
    )
    gaps = weights @ waves - tilted @ node_waves

    # The tilt has matched the smooth terms, so only the rest of each wave has an error.
    terms, pilot = np.column_stack([np.ones(len(waves)), at_draws]), pilot_draws(len(waves))
    rest = waves - terms @ np.linalg.lstsq(terms[pilot], waves[pilot])[0]
    errors = draws.standard_errors(rest * (weights / draws.weights)[:, None])
    excess = np.sum(gaps**2) / np.sum(errors**2) - 1
    products = rest[pilot].T @ rest[pilot]
    degrees = np.trace(products) ** 2 / np.sum(products**2)  # Correlated waves count as fewer.
    if draws.has_rejections:
        return math.sqrt(_LEAST_MEMORY + _MEMORY_RATIO * max(excess, 0))
    if excess > _SIGNIFICANCE * math.sqrt(2 / degrees):
        return math.sqrt(1 + _MEMORY_RATIO * excess)
    return 1


def _smooth_terms(sample: ScoredPoints) -> Floats:
    """A wrong temperature, prior or Jacobian adds nearly a sum of these to a log density."""
    return np.column_stack([sample.scores, sample.scores**2, sample.log_q])


def _tilted(weights: Floats, terms: Floats) -> Floats:
    """The weights times ``exp(terms @ slopes)``, such that the terms' means are 0."""
    logs = np.log(weights.clip(1e-300))
    for _ in range(_NEWTON_STEPS):
        weights = softmax(logs)
        means = weights @ terms
        covariance = (terms.T * weights) @ terms - np.outer(means, means)
        step = terms @ np.linalg.solve(covariance + 1e-6 * np.eye(len(means)), -means)
        # The slopes minimise the sum of the weights, and a full step can overshoot.
        lengths = 0.5 ** np.arange(6)
        logs = logs + step * lengths[np.argmin([logsumexp(logs + k * step) for k in lengths])]
    return np.asarray(softmax(logs))
