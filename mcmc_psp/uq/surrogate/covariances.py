"""The covariance functions of kriging, with the gradients that fitting them needs.

Each takes points whose columns were divided by their lengths. With a symmetric matrix G of the same
shape as the covariance K, ``gradients`` gives those of ``sum(G * K)``: for the points, and for the
function's own parameters.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import expit

from mcmc_psp._utils.array_types import Floats


class Covariance(ABC):
    """The matrix between the points u and v."""

    PARAMETERS_PER_INPUT = 0
    matrix: Floats

    def __init__(self, u: Floats, v: Floats, parameters: Floats) -> None:
        self._u = u

    @abstractmethod
    def gradients(self, g: Floats) -> tuple[Floats, Floats]:
        """Where u and v are the same points."""

    def _radial_gradients(self, weights: Floats) -> tuple[Floats, Floats]:
        """For a function of distance d. ``weights`` is G times ``-2 dK / d(d**2)``."""
        return 2 * (weights @ self._u - self._u * weights.sum(1)[:, None]), np.empty(0)


class Gaussian(Covariance):
    """``exp(-d**2 / 2)``, for a function that is smooth everywhere."""

    def __init__(self, u: Floats, v: Floats, parameters: Floats) -> None:
        super().__init__(u, v, parameters)
        self.matrix = np.exp(-0.5 * cdist(u, v, "sqeuclidean"))

    def gradients(self, g: Floats) -> tuple[Floats, Floats]:
        """See `Covariance`."""
        return self._radial_gradients(g * self.matrix)


class Matern(Covariance):
    """The Matern 5/2 function, which copes better with a kink."""

    def __init__(self, u: Floats, v: Floats, parameters: Floats) -> None:
        super().__init__(u, v, parameters)
        self._r = r = np.sqrt(5 * cdist(u, v, "sqeuclidean"))
        self._decay = np.exp(-r)
        self.matrix = (1 + r + r * r / 3) * self._decay

    def gradients(self, g: Floats) -> tuple[Floats, Floats]:
        """See `Covariance`."""
        return self._radial_gradients(g * (5 / 3) * (1 + self._r) * self._decay)


class Anova(Covariance):
    """The product over the inputs of ``1 - a + a exp(-d**2 / 2)``, with a share a for each.

    Small shares make the function a sum of terms with few inputs each, which few runs can learn
    even if it is wavy (Durrande, Ginsbourger, Roustant and Carraro, 2013).
    """

    PARAMETERS_PER_INPUT = 1

    def __init__(self, u: Floats, v: Floats, parameters: Floats) -> None:
        super().__init__(u, v, parameters)
        self._shares = expit(parameters)
        self.matrix = np.ones((len(u), len(v)))
        for share, first, second in zip(self._shares, u.T, v.T, strict=True):
            # These steps are in place, because prediction spends most of its time here.
            factor = np.subtract.outer(first, second)
            factor *= factor
            factor *= -0.5
            np.exp(factor, out=factor)
            factor *= share
            factor += 1 - share
            self.matrix *= factor

    def gradients(self, g: Floats) -> tuple[Floats, Floats]:
        """See `Covariance`."""
        weights, for_points, for_shares = g * self.matrix, [], []
        for share, column in zip(self._shares, self._u.T, strict=True):
            gaps = np.subtract.outer(column, column)
            bumps = np.exp(-0.5 * gaps * gaps)
            others = weights / (1 - share + share * bumps)
            bumps *= others
            for_points.append(-2 * share * np.einsum("ij,ij->i", bumps, gaps))
            for_shares.append((bumps.sum() - others.sum()) * share * (1 - share))
        return np.column_stack(for_points), np.array(for_shares)
