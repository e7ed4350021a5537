"""Kriging for a family of outputs, such as a curve: raw or logged, and by principal components."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from mcmc_psp._utils.array_types import Floats, Integers, Mask
from mcmc_psp.uq.surrogate.chain import Chain, Points
from mcmc_psp.uq.surrogate.kriging import Kriging, Model, anova, gaussian, learn_kernel, matern

MIN_RUNS = 10  # With fewer runs, no emulator is fitted.
MAX_FAMILIES = 24  # With more variables than this, all the outputs form one family.
MAX_COMPONENTS = 32  # The principal components of a family that are modelled.
MAX_KERNELS = 6  # The leading components, or the few outputs, that may get a kernel each.
# With more inputs than either of these allows, only those that screening found get a length.
MAX_INPUTS = 40
MAX_INPUTS_PER_RUN = 0.7
MAX_ANOVA_INPUTS = 8  # That covariance costs a matrix of exponentials for each input.
# The lengths that the searches start from, in typical distances between draws.
GAUSSIAN_LENGTH = 4.5
MATERN_LENGTH = 1.5
ANOVA_LENGTH = 1.0
GOOD_ENOUGH = 3e-5  # If a smooth emulator leaves less of the variance, no rough one is tried.
POOR_FIT = 0.3  # If it leaves more than this share, the rough ones get all the inputs again.
OPTIMISM = 2.5  # The log of the squared error is raised by this times the parameters per run.


def has_one_sign(y: Floats) -> Mask:
    """The outputs that have a logarithm."""
    return np.asarray((y > 0).all(axis=0) | (y < 0).all(axis=0))


class Emulator:
    """The leading components get a kernel each, and the rest share one.

    With ``logs``, the outputs of one sign are modelled by their logarithms.

    Attributes
    ----------
    loo_residuals, fit_residuals
        The (runs, outputs) leave-one-out residuals, and those of the fit to all runs. The first are
        widened, because the kernels were chosen to fit these runs.
    signs
        1 or -1 for an output that is logged, and 0 for one that is not.
    parts
        The regressions, each of one or more components.
    errors
        (parts, outputs): the mean squared residual that each part leaves, before any exponential.
    """

    def __init__(self, chain: Chain, runs: Integers, y: Floats, model: Model, logs: bool) -> None:
        self._chain, self.model, self.logs = chain, model, logs
        self.signs = np.sign(y[0]) * (has_one_sign(y) & logs)
        latent, logged = y.copy(), self.signs != 0
        latent[:, logged] = np.log(np.abs(y[:, logged]))
        self._centre, spread = latent.mean(0), latent.std(0).clip(1e-300)
        # Far from the runs a prediction can be wild, and its exponential would then rule the mean.
        self._highest = latent.max(0) + np.ptp(latent, axis=0)
        scores, sizes, directions = np.linalg.svd((latent - self._centre) / spread, False)
        count = min(np.count_nonzero(sizes > 1e-6 * sizes[0]), MAX_COMPONENTS)
        self._loadings = sizes[:count, None] * directions[:count] * spread
        self.parts = _regressions(model, chain.points(runs), scores[:, :count], sizes[:count])

        widening = np.exp(OPTIMISM * model.parameter_count / len(y))
        ends = np.cumsum([part.loo_residuals.shape[1] for part in self.parts])
        errors = [
            np.mean((part.loo_residuals @ loadings) ** 2, axis=0)
            for part, loadings in zip(self.parts, np.split(self._loadings, ends[:-1]), strict=True)
        ]
        self.errors = widening * np.array(errors)
        left_out = scores[:, :count] - np.hstack([part.loo_residuals for part in self.parts])
        fitted = scores[:, :count] - np.hstack([part.fit_residuals for part in self.parts])
        every = np.arange(y.shape[1])
        self.loo_residuals = np.sqrt(widening) * (y - self.values(left_out, every))
        self.fit_residuals = y - self.values(fitted, every)
        self.loo_variances = np.column_stack([part.loo_relative_variances for part in self.parts])

    def scores(self, points: Points) -> Floats:
        """(points, components)."""
        return np.hstack([part.predict(points) for part in self.parts])

    @cached_property
    def chain_scores(self) -> Floats:
        """The `scores` of all the chain's draws."""
        return self.scores(self._chain.scales)

    def relative_variances(self, points: Points) -> Floats:
        """(points, parts): each regression's `Kriging.relative_variances`."""
        return np.column_stack([part.relative_variances(points) for part in self.parts])

    @cached_property
    def chain_variances(self) -> Floats:
        """The `relative_variances` at all the chain's draws."""
        return self.relative_variances(self._chain.scales)

    def values(self, scores: Floats, outputs: Integers) -> Floats:
        """Some of the outputs, from the scores."""
        values = scores @ self._loadings[:, outputs] + self._centre[outputs]
        signs = self.signs[outputs]
        if (logged := signs != 0).any():
            bounded = np.minimum(values[:, logged], self._highest[outputs][logged])
            values[:, logged] = signs[logged] * np.exp(bounded)
        return np.asarray(values)

    def variances(self, relative: Floats, values: Floats, outputs: Integers) -> Floats:
        """The predictive variances of those values, from the parts' relative ones there."""
        return np.asarray(
            relative @ self.errors[:, outputs] * np.where(self.signs[outputs], values**2, 1)
        )


def _regressions(model: Model, points: Points, scores: Floats, sizes: Floats) -> list[Kriging]:
    parts: list[Kriging] = []
    error = 0.0
    for k in range(len(sizes)):
        # A kernel of its own is wasted on a component that is smaller than the error so far.
        is_last = k == MAX_KERNELS or sizes[k] ** 2 < max(error, 1e-6 * sizes[0] ** 2)
        components = scores[:, k:] if is_last else scores[:, k : k + 1]
        kernel = learn_kernel(model, points, components[:, :MAX_KERNELS])
        parts.append(Kriging(kernel, points, components))
        if is_last:
            break
        error += sizes[k] ** 2 * np.sum(parts[-1].loo_residuals ** 2)
    return parts


def families(y: Floats, variables: Integers) -> list[Integers]:
    """The outputs that share an emulator. ``variables`` numbers the variable of each.

    An output with only two values, such as a yes or a no, gains nothing from one.
    """
    if len(y) < MIN_RUNS:
        return []
    outputs = np.flatnonzero(((y > y.min(0)) & (y < y.max(0))).any(axis=0))
    if len(outputs) <= MAX_KERNELS:
        return list(outputs[:, None])
    numbers = np.unique(variables[outputs])
    if len(numbers) > MAX_FAMILIES:
        return [outputs]
    return [outputs[variables[outputs] == number] for number in numbers]


def emulators(chain: Chain, runs: Integers, y: Floats, relevance: Floats) -> list[Emulator]:
    """The candidates for one family: smooth ones, and rougher ones if those leave much error."""
    width, screened = len(relevance), np.flatnonzero(relevance)
    choices = []
    if width <= min(MAX_INPUTS, MAX_INPUTS_PER_RUN * len(y)):
        choices.append(np.arange(width))
    if len(screened) and (not choices or 3 * len(screened) <= width):
        choices.append(screened)
    smooth = [
        Emulator(chain, runs, y, Model(gaussian, columns, GAUSSIAN_LENGTH), logs)
        for columns in choices
        for logs in ([False, True] if has_one_sign(y).any() else [False])
    ]

    def unexplained(emulator: Emulator) -> float:
        return float(np.mean(np.mean(emulator.loo_residuals**2, axis=0) / y.var(0)))

    if not smooth or unexplained(best := min(smooth, key=unexplained)) < GOOD_ENOUGH:
        return smooth
    # A poor fit is no evidence that screening found all the inputs that matter.
    columns = choices[0] if unexplained(best) > POOR_FIT else best.model.columns
    models = [Model(matern, columns, MATERN_LENGTH)]
    if len(columns) <= min(MAX_ANOVA_INPUTS, len(y) / 5):
        models.append(Model(anova, columns, ANOVA_LENGTH / math.sqrt(len(columns))))
    return smooth + [Emulator(chain, runs, y, model, best.logs) for model in models]
