"""Kriging, or Gaussian process regression, with a linear trend and a length for each input.

Each input is a mix of its raw and its logged values. The mixes, the lengths, the trend's size and
the noise are those of greatest posterior density, with the amplitude profiled out. Rasmussen and
Williams (2006), section 5.4, have the gradient and the closed form of leaving one run out.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize
from scipy.spatial.distance import cdist
from scipy.special import expit

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp._utils.parallel import spans, stop_if_cancelled, thread_map
from mcmc_psp.uq.surrogate.chain import Points

# For each kind of parameter: its prior mean, its start, its prior sd, and its two bounds.
PRIORS = (
    (-3, 0, 3, -9, 2),  # The log of an inverse length. Most inputs act gently, or not at all.
    (0.5, 0.5, 0.7, 0, 1),  # An input's mix, from raw at 0 to logged at 1.
    (-2, -2, 2, -8, 8),  # The logit of an input's share in the ANOVA covariance.
    (0, 0, 4, -12, 6),  # The log of the trend's variance.
    (-10, -7, 8, -23, 3),  # The log of the noise's variance.
)
MAX_STEPS = 60  # Steps of L-BFGS in the search for those parameters.
MAX_RUNS = 200  # The search uses at most this many runs, because its cost is cubic in them.
_BLOCK_VALUES = 2**14  # Entries of a kernel matrix that are computed at once.

Covariance = tuple[Floats, Callable[[Floats], tuple[Floats, Floats]]]
"""The matrix K between points u and v, whose columns were divided by their lengths; and a function.

If u is v, that takes a symmetric G to the gradients of ``sum(G * K)`` for u and the parameters.
"""


def gaussian(u: Floats, v: Floats, parameters: Floats) -> Covariance:
    """``exp(-d**2 / 2)``, for a function that is smooth everywhere."""
    matrix = np.exp(-0.5 * cdist(u, v, "sqeuclidean"))
    return matrix, lambda g: _radial_gradients(u, g * matrix)


def matern(u: Floats, v: Floats, parameters: Floats) -> Covariance:
    """The Matern 5/2 function, which copes better with a kink."""
    r = np.sqrt(5 * cdist(u, v, "sqeuclidean"))
    return matern_correlation(r), lambda g: _radial_gradients(u, g * (5 / 3) * (1 + r) * np.exp(-r))


def matern_correlation(r: Floats) -> Floats:
    """That of order 5/2, where r is the distance in lengths times the root of 5."""
    return np.asarray((1 + r + r * r / 3) * np.exp(-r))


def _radial_gradients(u: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """For a function of distance d. ``weights`` is G times ``-2 dK / d(d**2)``."""
    return 2 * (weights @ u - u * weights.sum(1)[:, None]), np.empty(0)


def anova(u: Floats, v: Floats, parameters: Floats) -> Covariance:
    """The product over the inputs of ``1 - a + a exp(-d**2 / 2)``, with a share a for each.

    Small shares make the function a sum of terms with few inputs each, which few runs can learn
    even if it is wavy (Durrande, Ginsbourger, Roustant and Carraro, 2013).
    """
    shares, matrix = expit(parameters), np.ones((len(u), len(v)))
    for share, first, second in zip(shares, u.T, v.T, strict=True):
        # These steps are in place, because prediction spends most of its time here.
        factor = np.subtract.outer(first, second)
        factor *= factor
        factor *= -0.5
        np.exp(factor, out=factor)
        factor *= share
        factor += 1 - share
        matrix *= factor

    def gradients(g: Floats) -> tuple[Floats, Floats]:
        weights, for_points, for_shares = g * matrix, [], []
        for share, column in zip(shares, u.T, strict=True):
            gaps = np.subtract.outer(column, column)
            bumps = np.exp(-0.5 * gaps * gaps)
            others = weights / (1 - share + share * bumps)
            bumps *= others
            for_points.append(-2 * share * np.einsum("ij,ij->i", bumps, gaps))
            for_shares.append((bumps.sum() - others.sum()) * share * (1 - share))
        return np.column_stack(for_points), np.array(for_shares)

    return matrix, gradients


class Model(NamedTuple):
    """A kind of covariance, the inputs that it sees, and the length that its search starts from."""

    covariance: Callable[[Floats, Floats, Floats], Covariance]
    columns: Integers
    length: float

    @property
    def share_count(self) -> int:
        """The parameters of the covariance itself. Only `anova` has any."""
        return len(self.columns) if self.covariance is anova else 0

    @property
    def parameter_count(self) -> int:
        """How many of its parameters can be tuned to the runs, roughly."""
        return len(self.columns) + self.share_count + 2


class Kernel:
    """A model with values for its parameters.

    Those are the logs of the inverse lengths, the mixes, the covariance's own, and the logs of the
    trend's and the noise's variance.
    """

    def __init__(self, model: Model, parameters: Floats) -> None:
        self.model, width = model, len(model.columns)
        self._rates, self._mixes = np.exp(parameters[:width]), parameters[width : 2 * width]
        self._share_logits = parameters[2 * width : -2]
        self._trend, self.noise = math.exp(parameters[-2]) / width, math.exp(parameters[-1])

    def inputs(self, points: Points) -> Floats:
        """The model's columns, each on its mixed scale."""
        raw, logged = (points[k][:, self.model.columns] for k in (0, -1))
        return np.asarray(raw + self._mixes * (logged - raw))

    def _covariance(self, x: Floats, y: Floats) -> Covariance:
        return self.model.covariance(x * self._rates, y * self._rates, self._share_logits)

    def __call__(self, x: Floats, y: Floats) -> Floats:
        """The prior covariance between two sets of `inputs`, without the noise."""
        return np.asarray(self._covariance(x, y)[0] + (1 + self._trend * x @ y.T))

    def diagonal(self, x: Floats) -> Floats:
        """The prior variances."""
        return np.asarray(2 + self._trend * np.sum(x**2, axis=1))

    def loss(self, points: Points, y: Floats) -> tuple[float, Floats]:
        """Minus the log likelihood of (runs, outputs), and its gradient for the parameters."""
        x, (count, outputs) = self.inputs(points), y.shape
        matrix, gradients = self._covariance(x, x)
        trend = self._trend * x @ x.T
        gram = matrix + trend + 1 + self.noise * np.eye(count)
        root = linalg.cholesky(gram, lower=True, check_finite=False)
        inverse = _inverse(root)
        slopes = linalg.cho_solve((root, True), y, check_finite=False)
        squares = np.sum(y * slopes, axis=0)
        loss = count / 2 * np.log(squares).sum() + outputs * np.log(np.diag(root)).sum()
        g = (outputs * inverse - count * (slopes / squares) @ slopes.T) / 2
        for_scaled, for_shares = gradients(g)
        for_inputs = for_scaled * self._rates + 2 * self._trend * g @ x
        shifts = (points[-1] - points[0])[:, self.model.columns]
        for_rates = np.sum(for_scaled * x, 0) * self._rates
        for_mixes = np.sum(for_inputs * shifts, 0)
        sizes = np.sum(g * trend), self.noise * np.trace(g)
        return float(loss), np.hstack([for_rates, for_mixes, for_shares, sizes])


def _inverse(root: Floats) -> Floats:
    lower = linalg.lapack.dpotri(root, lower=1)[0]
    return np.asarray(lower + np.tril(lower, -1).T)


def learn_kernel(model: Model, points: Points, y: Floats) -> Kernel:
    """The most probable kernel for (runs, outputs) that share one."""
    some = np.linspace(0, len(y) - 1, min(len(y), MAX_RUNS)).astype(int)
    points, y, width = [scale[some] for scale in points], y[some], len(model.columns)
    counts = width, width, model.share_count, 1, 1
    table = np.repeat(np.array(PRIORS, float), counts, axis=0)
    table[:width, 1] = -math.log(model.length)
    # Lengths are given for the distance between two draws, which grows with the inputs' number.
    table[:width, :2] -= math.log(width) / 2
    mean, start, sd, low, high = table.T

    def objective(parameters: Floats) -> tuple[float, Floats]:
        stop_if_cancelled()
        try:
            loss, gradient = Kernel(model, parameters).loss(points, y)
        except linalg.LinAlgError:  # The step was too long, and the search will take a shorter one.
            return 1e10, np.zeros(len(parameters))
        z = (parameters - mean) / sd
        return loss + z @ z / 2, gradient + z / sd

    options = {"maxiter": MAX_STEPS, "ftol": 1e-5}
    bounds = optimize.Bounds(low, high)
    optimum = optimize.minimize(
        objective, start, method="L-BFGS-B", jac=True, bounds=bounds, options=options
    )
    return Kernel(model, optimum.x)


class Kriging:
    """The regression of (runs, outputs) under a kernel.

    Attributes
    ----------
    loo_residuals, fit_residuals
        The leave-one-out residuals, and those of the fit to all the runs.
    loo_relative_variances
        The leave-one-out predictive variance at each run, over the mean of those.
    """

    def __init__(self, kernel: Kernel, points: Points, y: Floats) -> None:
        self.kernel, self._x = kernel, kernel.inputs(points)
        gram = kernel(self._x, self._x)
        # Rounding in a large matrix may ask for more noise than the kernel was learnt with.
        self.noise = max(kernel.noise, 1e-14 * np.trace(gram))
        self._root = linalg.cholesky(gram + self.noise * np.eye(len(y)), lower=True)
        self._slopes = linalg.cho_solve((self._root, True), y)
        variances = 1 / np.diag(_inverse(self._root))
        self.loo_residuals = self._slopes * variances[:, None]
        self.fit_residuals = self._slopes * self.noise
        self._mean_loo_variance = variances.mean()
        self.loo_relative_variances = variances / self._mean_loo_variance

    def _blocks(self, points: Points) -> list[Floats]:
        x = self.kernel.inputs(points)
        return [x[rows] for rows in spans(len(x), max(256, _BLOCK_VALUES // len(self._x)))]

    def predict(self, points: Points) -> Floats:
        """(points, outputs)."""
        parts = thread_map(lambda x: self.kernel(x, self._x) @ self._slopes, self._blocks(points))
        return np.vstack(list(parts))

    def _explained(self, x: Floats) -> Floats:
        between = self.kernel(self._x, x)
        return np.asarray(
            linalg.solve_triangular(self._root, between, lower=True, check_finite=False)
        )

    def relative_variances(self, points: Points) -> Floats:
        """The predictive variance at each point, over the mean leave-one-out one at the runs."""

        def variances(x: Floats) -> Floats:
            return np.asarray(self.kernel.diagonal(x) - np.sum(self._explained(x) ** 2, axis=0))

        of_function = np.hstack(list(thread_map(variances, self._blocks(points))))
        return np.asarray((of_function.clip(0) + self.noise) / self._mean_loo_variance)

    def covariance(self, points: Points) -> Floats:
        """The posterior covariance of the function between the points, given the runs."""
        x = self.kernel.inputs(points)
        explained = self._explained(x)
        return np.asarray(self.kernel(x, x) - explained.T @ explained)
