"""The terms that the default kernel adds to the SpIn kernel, to keep the joint distribution.

The default prior is so sparse that the SpIn kernel sees little but margins. Real draws bring their
dependence with them, but free points would lose it. So the default adds the distance between
whitened points, and polynomial terms that hold the means, the variances and the covariances.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mcmc_psp._utils.array_types import Floats
from mcmc_psp._utils.parallel import spans
from mcmc_psp.kernels import recipe
from mcmc_psp.kernels.kernel_mean import CompiledKernel, WeightedSample
from mcmc_psp.reduction.points.mm import objective

# The weight of each term. More on any of the moments costs accuracy in the margins.
MEANS_WEIGHT = 1.0
VARIANCES_WEIGHT = 0.4
WHITE_MEANS_WEIGHT = 0.05
COVARIANCES_WEIGHT = 0.1  # Those of the whitened points.
RADIUS_WEIGHT = 0.04  # The squared radius stops a drift of all the columns toward the mode.
DISTANCE_WEIGHT = 0.2  # The distance between whitened points keeps curved shapes.
DISTANCE_SOFTENING = 0.02  # Added to the squared distance, for each whitened column.
RIDGE_VARIANCE = 0.1  # Moves are shortened along any direction whose variance is below about this.
START_MOMENT_SHARE = 0.1  # How much means and variances count in choosing a point's start.


@dataclass(frozen=True)
class Placed:
    """What the terms need of the points that stay where they are.

    The errors are sums over those points, of a feature less its mean under the draws.
    """

    white: WeightedSample
    feature_errors: Floats
    product_errors: Floats


class JointTerms:
    """The added terms, on standardised points.

    Parameters
    ----------
    whitening
        The (p, q) matrix, with orthogonal columns, that makes the standardised draws uncorrelated.
    rows, weights
        Standardised draws that stand for them all.
    kurtosis
        Of each column.
    """

    def __init__(self, whitening: Floats, rows: Floats, weights: Floats, kurtosis: Floats) -> None:
        width, rank = whitening.shape
        self.whitening = whitening
        white = rows @ whitening
        self.distance = CompiledKernel.distance(rank, DISTANCE_SOFTENING * rank)
        self.distance_weight = DISTANCE_WEIGHT / np.sqrt(rank)
        self.reference = WeightedSample.of(white, weights)

        # Each feature is scaled by its sd, and each kind's weight is shared among its features. A
        # heavy tail counts less still: few points can hold its variance only by avoiding it.
        square_variance = (kurtosis - 1).clip(recipe.SQUARE_VARIANCE_FLOOR)
        heaviness = (square_variance / 2).clip(1)
        # The other terms pull every column inward a little. The squared radius sums that up.
        radius_variance = max(weights @ (_squared_norms(rows) - width) ** 2, square_variance.sum())
        shares = [
            np.full(width, MEANS_WEIGHT / width),
            VARIANCES_WEIGHT / width / square_variance / heaviness,
            np.full(rank, WHITE_MEANS_WEIGHT / rank),
            np.full(1, RADIUS_WEIGHT / radius_variance),
        ]
        self._scales = np.sqrt(np.concatenate(shares))
        fourth = max(float(weights @ _squared_norms(white) ** 2), rank * (rank + 2))
        self.product_weight = COVARIANCES_WEIGHT / fourth

        variances = 1 / _squared_norms(whitening.T)
        self._axes = whitening * np.sqrt(variances)
        self._shrinking = (1 + RIDGE_VARIANCE / variances) ** -0.5
        # If the axes hold all the variance, the draws lie in their span, as a simplex's do.
        self._off_axes = 0.0 if np.isclose(variances.sum(), width, rtol=1e-6) else 1.0

    def along_ridges(self, moves: Floats) -> Floats:
        """Moves with their parts across narrow ridges shrunk. It preconditions the descent."""
        along = moves @ self._axes * (self._shrinking - self._off_axes)
        return np.asarray(along @ self._axes.T + self._off_axes * moves)

    def features(self, points: Floats) -> Floats:
        """The weighted features of the means and variances. Each has mean 0 under the draws."""
        squares = points**2 - 1
        parts = [points, squares, points @ self.whitening, squares.sum(axis=1, keepdims=True)]
        return np.asarray(np.hstack(parts) * self._scales)

    def placed(self, points: Floats) -> Placed:
        """Sum up the points that stay."""
        white = points @ self.whitening
        products = white.T @ white - len(points) * np.eye(white.shape[1])
        return Placed(WeightedSample.of(white, 1.0), self.features(points).sum(0), products)

    def __call__(self, points: Floats, placed: Placed, n: int) -> tuple[float, Floats]:
        """The terms' part of the objective for the moving points, and its gradient."""
        white, width = points @ self.whitening, points.shape[1]
        value, white_slope, _ = objective(self.distance, white, placed.white, n, self.reference)
        value, white_slope = self.distance_weight * value, self.distance_weight * white_slope

        errors = placed.feature_errors + self.features(points).sum(0)
        products = placed.product_errors + white.T @ white - len(points) * np.eye(white.shape[1])
        value += (errors @ errors + self.product_weight * np.sum(products**2)) / (2 * n)

        slopes = errors * self._scales / n
        means, squares, white_means, radius = np.split(slopes, [width, 2 * width, -1])
        white_slope += white_means + 2 * self.product_weight / n * white @ products
        gradient = means + 2 * points * (squares + radius) + white_slope @ self.whitening.T
        return float(value), gradient


class PoolTerms:
    """The terms at each of many candidates for the next point.

    Up to a constant, their objective with a candidate as the nth point is
    ``(to_itself + to_points(placed)) / n - to_data``. Means and variances count here with a share
    of their weight: in full they would never admit a far draw, and the descent mends them anyway.
    """

    def __init__(self, terms: JointTerms, pool: Floats) -> None:
        self._terms, self._white = terms, pool @ terms.whitening
        self._features = terms.features(pool)
        self._radii = _squared_norms(self._white)
        self.to_data = self._distances(terms.reference)
        products = terms.product_weight * (self._radii**2 - 2 * self._radii)
        self.to_itself = (START_MOMENT_SHARE * _squared_norms(self._features) + products) / 2

    def _distances(self, sample: WeightedSample) -> Floats:
        terms = self._terms
        return np.asarray(terms.distance_weight * terms.distance.values(self._white, sample))

    def to_points(self, points: Floats) -> Floats:
        """The terms between each candidate and the points, summed over the points."""
        terms, white = self._terms, points @ self._terms.whitening
        products = -len(points) * self._radii
        for span in spans(len(points), 256):
            products += _squared_norms(self._white @ white[span].T)
        linear = START_MOMENT_SHARE * self._features @ terms.features(points).sum(0)
        distances = self._distances(WeightedSample.of(white, 1.0))
        return distances + linear + terms.product_weight * products


def _squared_norms(rows: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->i", rows, rows))
