"""Kriging, or Gaussian process regression, with a linear trend and a length for each input.

Each input is a mix of its raw and its logged values. The mixes, the lengths, the trend's size and
the noise are those of greatest posterior density, with the amplitude profiled out. Rasmussen and
Williams (2006), section 5.4, have the gradient and the closed form of leaving one run out.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp._utils.parallel import spans, stop_if_cancelled, thread_map
from mcmc_psp.uq.surrogate import tuning
from mcmc_psp.uq.surrogate.chain import Points
from mcmc_psp.uq.surrogate.covariances import Covariance

_BLOCK_VALUES = 2**14


class Model(NamedTuple):
    """A kind of covariance, the inputs that it sees, and the length that its search starts from."""

    covariance: type[Covariance]
    columns: Integers
    length: float

    @property
    def parameter_count(self) -> int:
        """How many of its parameters can be tuned to the runs, roughly."""
        return len(self.columns) * (1 + self.covariance.PARAMETERS_PER_INPUT) + 2


class Kernel:
    """A model with values for its parameters.

    Those are the logs of the inverse lengths, the mixes, the covariance's own, and the logs of the
    trend's and the noise's variance.
    """

    def __init__(self, model: Model, parameters: Floats) -> None:
        self.model, width = model, len(model.columns)
        self._rates, self._mixes = np.exp(parameters[:width]), parameters[width : 2 * width]
        self._own = parameters[2 * width : -2]
        self._trend, self.noise = math.exp(parameters[-2]) / width, math.exp(parameters[-1])

    def inputs(self, points: Points) -> Floats:
        """The model's columns, each on its mixed scale."""
        raw, logged = (points[k][:, self.model.columns] for k in (0, -1))
        return np.asarray(raw + self._mixes * (logged - raw))

    def _covariance(self, x: Floats, y: Floats) -> Covariance:
        return self.model.covariance(x * self._rates, y * self._rates, self._own)

    def __call__(self, x: Floats, y: Floats) -> Floats:
        """The prior covariance between two sets of `inputs`, without the noise."""
        return np.asarray(self._covariance(x, y).matrix + (1 + self._trend * x @ y.T))

    def diagonal(self, x: Floats) -> Floats:
        """The prior variances."""
        return np.asarray(2 + self._trend * np.sum(x**2, axis=1))

    def loss(self, points: Points, y: Floats) -> tuple[float, Floats]:
        """Minus the log likelihood of (runs, outputs), and its gradient for the parameters."""
        x, (count, outputs) = self.inputs(points), y.shape
        covariance, trend = self._covariance(x, x), self._trend * x @ x.T
        root = linalg.cholesky(
            covariance.matrix + trend + 1 + self.noise * np.eye(count), True, check_finite=False
        )
        inverse = _inverse(root)
        slopes = linalg.cho_solve((root, True), y, check_finite=False)
        squares = np.sum(y * slopes, axis=0)
        loss = count / 2 * np.log(squares).sum() + outputs * np.log(np.diag(root)).sum()
        g = (outputs * inverse - count * (slopes / squares) @ slopes.T) / 2
        for_scaled, for_own = covariance.gradients(g)
        for_inputs = for_scaled * self._rates + 2 * self._trend * g @ x
        shifts = (points[-1] - points[0])[:, self.model.columns]
        for_rates, for_mixes = (
            np.sum(for_scaled * x, 0) * self._rates,
            np.sum(for_inputs * shifts, 0),
        )
        sizes = np.sum(g * trend), self.noise * np.trace(g)
        return float(loss), np.hstack([for_rates, for_mixes, for_own, sizes])


def _inverse(root: Floats) -> Floats:
    lower = linalg.lapack.dpotri(root, lower=1)[0]
    return np.asarray(lower + np.tril(lower, -1).T)


def learn_kernel(model: Model, points: Points, y: Floats) -> Kernel:
    """The most probable kernel for (runs, outputs) that share one."""
    some = np.linspace(0, len(y) - 1, min(len(y), tuning.LEARNING_RUNS)).astype(int)
    points, y, width = [scale[some] for scale in points], y[some], len(model.columns)
    counts = width, width, width * model.covariance.PARAMETERS_PER_INPUT, 1, 1
    table = np.repeat(np.array(tuning.PRIORS, float), counts, axis=0)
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

    options = {"maxiter": tuning.MOST_STEPS, "ftol": 1e-5}
    bounds = optimize.Bounds(low, high)
    found = optimize.minimize(
        objective, start, method="L-BFGS-B", jac=True, bounds=bounds, options=options
    )
    return Kernel(model, found.x)


class Kriging:
    """The regression of (runs, outputs) under a kernel.

    Attributes
    ----------
    residuals, misfit
        The runs' residuals when each is left out, and when it is not.
    run_doubts
        The variance at each run when it is left out, over the mean of those.
    """

    def __init__(self, kernel: Kernel, points: Points, y: Floats) -> None:
        self.kernel, self._x = kernel, kernel.inputs(points)
        gram = kernel(self._x, self._x)
        # Rounding in a large matrix may ask for more noise than the kernel was learnt with.
        self.noise = max(kernel.noise, 1e-14 * np.trace(gram))
        self._root = linalg.cholesky(gram + self.noise * np.eye(len(y)), lower=True)
        self._slopes = linalg.cho_solve((self._root, True), y)
        variances = 1 / np.diag(_inverse(self._root))
        self.residuals, self.misfit = self._slopes * variances[:, None], self._slopes * self.noise
        self._unit = variances.mean()
        self.run_doubts = variances / self._unit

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

    def doubts(self, points: Points) -> Floats:
        """The variance of a run at each point, in the units of ``run_doubts``."""

        def variances(x: Floats) -> Floats:
            return np.asarray(self.kernel.diagonal(x) - np.sum(self._explained(x) ** 2, axis=0))

        found = np.hstack(list(thread_map(variances, self._blocks(points))))
        return np.asarray((found.clip(0) + self.noise) / self._unit)

    def covariance(self, points: Points) -> Floats:
        """That of the function between the points, given the runs."""
        x = self.kernel.inputs(points)
        explained = self._explained(x)
        return np.asarray(self.kernel(x, x) - explained.T @ explained)
