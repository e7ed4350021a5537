"""Distributions to thin, and functionals to judge the result by."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import stats

Sampler = Callable[[np.random.Generator, int], np.ndarray]


def skewed(count: int, width: int, seed: int = 0) -> np.ndarray:
    """Correlated, skewed draws of any size: the timing cases."""
    rng = np.random.default_rng(seed)
    draws = rng.gamma(4, size=(count, width))
    if width > 2000:  # the mixing matrix would outweigh the draws
        return draws
    return draws @ (np.eye(width) + rng.normal(size=(width, width)) / np.sqrt(width))


def _regression(rng: np.random.Generator, count: int) -> np.ndarray:
    """The conjugate posterior of a quartic fit to 25 points: a narrow ridge."""
    design = np.vander(np.linspace(1, 3, 25), 5)
    variance = 10 / rng.gamma(10, size=(count, 1))
    root = np.linalg.cholesky(np.linalg.inv(design.T @ design))
    return np.hstack([np.sqrt(variance) * (rng.normal(size=(count, 5)) @ root.T), variance])


def _composition(rng: np.random.Generator, count: int) -> np.ndarray:
    shares = rng.dirichlet([1, 2, 3, 5, 8, 13], count)
    return np.column_stack([shares, rng.binomial(20, shares[:, -1])])


def _three_modes(rng: np.random.Generator, count: int) -> np.ndarray:
    mode = rng.choice(3, (count, 1), p=[0.6, 0.3, 0.1])
    return rng.normal(size=(count, 5)) / (1 + mode) + 3 * np.cos(mode * np.arange(1, 6))


def _random_walk(rng: np.random.Generator, count: int) -> np.ndarray:
    scale = rng.lognormal(0, 0.3, (count, 1))
    return np.hstack([scale, scale * rng.normal(size=(count, 60)).cumsum(axis=1)])


def _funnel(rng: np.random.Generator, count: int) -> np.ndarray:
    neck = 3 * rng.normal(size=(count, 1))
    return np.hstack([neck, np.exp(neck / 2) * rng.normal(size=(count, 9))])


POSTERIORS: dict[str, Sampler] = {
    "regression": _regression,
    "composition": _composition,
    "three modes": _three_modes,
    "random walk": _random_walk,
    "independent": lambda rng, count: rng.logistic(size=(count, 30)),
    "funnel": _funnel,
    "Cauchy": lambda rng, count: rng.standard_cauchy((count, 8)),
    "lognormal": lambda rng, count: rng.lognormal(0, 3, (count, 8)),
}


def functionals(draws: np.ndarray, each: int = 40) -> dict[str, np.ndarray]:
    """Families of values for each draw. Only the first three had a part in tuning."""
    rng = np.random.default_rng(0)
    width = draws.shape[1]
    low, middle, high = np.quantile(draws, [0.16, 0.5, 0.84], axis=0)
    z = (draws - middle) / ((high - low) / 2)
    a, b, c = (
        z[:, picks] for picks in np.array([rng.permutation(width)[:3] for _ in range(each)]).T
    )
    mixes = stats.zscore(np.arcsinh(z) @ rng.normal(size=(width, each)))
    return {
        "mean": z,
        "variance": (z - z.mean(0)) ** 2,
        "quantile": a <= rng.uniform(-1.2, 1.2, each),
        "ratio": a / (2 + b**2),
        "maximum": np.arcsinh(np.maximum(np.maximum(a, b), c)),
        "likelihood": (1 + (a + b - rng.normal(size=each)) ** 2 / 4) ** -2.5,
        "oscillation": np.sin(mixes + rng.uniform(0, 6, each)),
        "contrast": a > b + 0.5,
    }


def relative_errors(
    families: dict[str, np.ndarray], rows: np.ndarray, against: slice
) -> np.ndarray:
    """Each family's squared error in the mean of some rows, in units of its variance."""
    errors = []
    for values in families.values():
        target = values[against][:, values[against].std(0) > 0]
        kept = values[rows][:, values[against].std(0) > 0]
        errors.append(np.mean((kept.mean(0) - target.mean(0)) ** 2 / target.var(0)))
    return np.array(errors)
