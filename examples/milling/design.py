"""A maximum projection (MaxPro) design: runs that stay apart in every subset of the inputs."""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize
from scipy.stats import qmc


def maxpro_criterion(design: np.ndarray) -> tuple[float, np.ndarray]:
    """The logarithm of ``sum(1 / prod(difference**2))`` over pairs of runs, and its gradient."""
    differences = design[:, None] - design[None]
    squares = differences**2 + 1e-12
    terms = 1 / squares.prod(axis=2)
    np.fill_diagonal(terms, 0)
    gradient = -4 * np.sum(terms[..., None] * differences / squares, axis=1) / terms.sum()
    return float(np.log(terms.sum() / 2)), gradient


def maxpro_design(runs: int = 30, inputs: int = 6, seed: int = 0) -> np.ndarray:
    """A design in the unit cube: swaps within a Latin hypercube, then a continuous descent."""
    rng = np.random.default_rng(seed)
    design = qmc.LatinHypercube(inputs, scramble=False, rng=rng).random(runs)
    best = maxpro_criterion(design)[0]
    for temperature in np.geomspace(0.05, 0.001, 10_000):
        pair, column = rng.choice(runs, 2, replace=False), rng.integers(inputs)
        trial = design.copy()
        trial[pair, column] = design[pair[::-1], column]
        if (value := maxpro_criterion(trial)[0]) < best + temperature * rng.exponential():
            design, best = trial, value

    def flat(vector: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = maxpro_criterion(vector.reshape(runs, inputs))
        return value, gradient.ravel()

    result = minimize(flat, design.ravel(), jac=True, bounds=[(0, 1)] * design.size)
    return result.x.reshape(runs, inputs)
