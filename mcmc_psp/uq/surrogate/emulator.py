"""Kriging for a family of outputs, such as a curve: raw or logged, and by principal components."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from mcmc_psp._utils.array_types import Floats, Integers, Mask
from mcmc_psp.uq.surrogate import tuning
from mcmc_psp.uq.surrogate.chain import Chain, Points
from mcmc_psp.uq.surrogate.kriging import Kriging, Model, learn_kernel


def has_one_sign(y: Floats) -> Mask:
    """The outputs that have a logarithm."""
    return np.asarray((y > 0).all(axis=0) | (y < 0).all(axis=0))


class Emulator:
    """The leading components get a kernel each, and the rest share one.

    With ``logs``, the outputs of one sign are modelled by their logarithms.

    Attributes
    ----------
    residuals, misfit
        The (runs, outputs) residuals when each run is left out, and when it is not. The first are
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
        count = min(np.count_nonzero(sizes > 1e-6 * sizes[0]), tuning.MOST_COMPONENTS)
        self._loadings = sizes[:count, None] * directions[:count] * spread
        self.parts = _regressions(model, chain.points(runs), scores[:, :count], sizes[:count])

        widening = np.exp(tuning.KRIGING_OPTIMISM * model.parameter_count / len(y))
        ends = np.cumsum([part.residuals.shape[1] for part in self.parts])
        errors = [
            np.mean((part.residuals @ loadings) ** 2, axis=0)
            for part, loadings in zip(self.parts, np.split(self._loadings, ends[:-1]), strict=True)
        ]
        self.errors = widening * np.array(errors)
        left_out = scores[:, :count] - np.hstack([part.residuals for part in self.parts])
        fitted = scores[:, :count] - np.hstack([part.misfit for part in self.parts])
        every = np.arange(y.shape[1])
        self.residuals = np.sqrt(widening) * (y - self.values(left_out, every))
        self.misfit = y - self.values(fitted, every)
        self.run_doubts = np.column_stack([part.run_doubts for part in self.parts])

    def scores(self, points: Points) -> Floats:
        """(points, components)."""
        return np.hstack([part.predict(points) for part in self.parts])

    @cached_property
    def chain_scores(self) -> Floats:
        """The `scores` of all the chain's draws."""
        return self.scores(self._chain.scales)

    @cached_property
    def chain_doubts(self) -> Floats:
        """(draws, parts): each regression's variance, over its mean at the runs."""
        return np.column_stack([part.doubts(self._chain.scales) for part in self.parts])

    def values(self, scores: Floats, outputs: Integers) -> Floats:
        """Some of the outputs, from the scores."""
        values, signs = (
            scores @ self._loadings[:, outputs] + self._centre[outputs],
            self.signs[outputs],
        )
        if (logged := signs != 0).any():
            bounded = np.minimum(values[:, logged], self._highest[outputs][logged])
            values[:, logged] = signs[logged] * np.exp(bounded)
        return np.asarray(values)

    def variances(self, doubts: Floats, values: Floats, outputs: Integers) -> Floats:
        """The variances of those values, from the parts' doubts at the same points."""
        return np.asarray(
            doubts @ self.errors[:, outputs] * np.where(self.signs[outputs], values**2, 1)
        )


def _regressions(model: Model, points: Points, scores: Floats, sizes: Floats) -> list[Kriging]:
    parts: list[Kriging] = []
    error = 0.0
    for k in range(len(sizes)):
        # A kernel of its own is wasted on a component that is smaller than the error so far.
        is_last = k == tuning.OWN_KERNELS or sizes[k] ** 2 < max(error, 1e-6 * sizes[0] ** 2)
        own = scores[:, k:] if is_last else scores[:, k : k + 1]
        kernel = learn_kernel(model, points, own[:, : tuning.OWN_KERNELS])
        parts.append(Kriging(kernel, points, own))
        if is_last:
            break
        error += sizes[k] ** 2 * np.sum(parts[-1].residuals ** 2)
    return parts
