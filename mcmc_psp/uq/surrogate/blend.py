"""The surrogate: for each output, a blend of kernel ridge regression and kriging.

The first is called the *plain surrogate* here, and a kriging model is an *emulator*. They are
weighed by their errors on runs that were left out. So where kriging learns nothing, as on a
step or on noise, the plain surrogate is what remains.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp._utils.parallel import thread_map
from mcmc_psp.uq.surrogate.chain import Chain, Points
from mcmc_psp.uq.surrogate.emulator import Emulator, emulators, families
from mcmc_psp.uq.surrogate.kernel_ridge import SHARPNESS, KernelRidge, RidgeFit
from mcmc_psp.uq.surrogate.pairs import Pairs

# An emulator must beat the plain surrogate's squared error by this factor. On a step, a smaller
# gain is no real one.
KRIGING_MARGIN = 1.5
MIN_WEIGHT = 0.02  # A candidate with less than this share of the best one's weight is left out.
BULK_SHARE = 0.85  # The share of the runs, with the smallest residuals, that counts as the bulk.
MAX_SCREENED_OUTPUTS = 512  # Screening looks at no more outputs than this, for speed.


class Member(NamedTuple):
    """An emulator in a `Fit`, with where each of the two has the outputs that they share."""

    emulator: Emulator
    fit_columns: Integers
    emulator_columns: Integers


class Surrogate:
    """All that is learnt from (runs, outputs) at distinct draws.

    ``variables`` numbers the variable of each output. Without ``kriging``, no emulator is fitted.
    """

    def __init__(
        self, chain: Chain, runs: Integers, y: Floats, variables: Integers, *, kriging: bool
    ) -> None:
        self._y, step = y, math.ceil(y.shape[1] / MAX_SCREENED_OUTPUTS)
        self.ridge = KernelRidge(chain, runs, y[:, ::step])
        self._families = families(y, variables) if kriging else []

        def candidates(family: Integers) -> list[Emulator]:
            return emulators(chain, runs, y[:, family], self.ridge.relevance)

        self._candidates = list(thread_map(candidates, self._families))

    def fit(self, outputs: Integers) -> Fit:
        """The surrogate of some outputs, weighted as `KernelRidge` weighs its regressions."""
        y, members = self._y[:, outputs], []
        for family, candidates in zip(self._families, self._candidates, strict=True):
            shared, *columns = np.intersect1d(outputs, family, return_indices=True)
            if len(shared):
                members += [Member(emulator, *columns) for emulator in candidates]
        plain = self.ridge.fit(y)
        errors = KRIGING_MARGIN * _loo_errors(members, y.shape[1])
        errors = np.vstack([np.mean(plain.loo_residuals**2, axis=0), errors])
        if isinstance(self.ridge.chain, Pairs):
            # The plain surrogate has one sd everywhere, so the extreme runs would blur every tail.
            errors[0, np.isfinite(errors[1:]).any(axis=0)] = np.inf
        logs = -len(y) * SHARPNESS * np.log(errors.clip(1e-300))
        weights = np.exp(logs - logs.max(0))
        weights[weights < MIN_WEIGHT] = 0
        return Fit(y, self.ridge, plain, members, weights / weights.sum(0))


def _loo_errors(members: list[Member], width: int) -> Floats:
    """(members, outputs): the mean squared residuals; infinite for an output that one lacks."""
    errors = np.full((len(members), width), np.inf)
    for row, (emulator, fit_columns, emulator_columns) in zip(errors, members, strict=True):
        row[fit_columns] = np.mean(emulator.loo_residuals[:, emulator_columns] ** 2, axis=0)
    return errors


class Fit:
    """The surrogate of a few outputs. All arrays have the outputs along their last axis.

    ``weights`` has a row for the plain surrogate, and then one for each candidate.

    Attributes
    ----------
    loo_residuals, fit_residuals
        The leave-one-out residuals, and those of the fit to all the runs.
    unexplained
        The share of the runs' variance that is left in the first.
    members
        The emulators that have any weight, each with its weights.
    """

    def __init__(
        self,
        y: Floats,
        ridge: KernelRidge,
        plain: RidgeFit,
        candidates: list[Member],
        weights: Floats,
    ) -> None:
        self._y, self._ridge, self._plain = y, ridge, plain
        self._candidates, self._weights = candidates, weights
        self._plain_error = np.mean(plain.loo_residuals**2, axis=0)
        pairs = zip(candidates, weights[1:], strict=True)
        self.members = [(member, row[member.fit_columns]) for member, row in pairs if row.any()]
        self._signs = self._blend(np.zeros(y.shape[1]), lambda e, at: e.signs[at])
        self.loo_residuals = self._blend(plain.loo_residuals, lambda e, at: e.loo_residuals[:, at])
        self.fit_residuals = self._blend(plain.fit_residuals, lambda e, at: e.fit_residuals[:, at])
        error = np.mean(self.loo_residuals**2, axis=0)
        self.unexplained = np.minimum(error / y.var(0).clip(1e-300), 1)

    def unexplained_in_bulk(self) -> Floats:
        """``unexplained``, or the same without the worst residuals if that is less.

        A few runs far out in a tail can make a good surrogate look as if it had learnt nothing.
        """
        count = int(len(self._y) * BULK_SHARE)
        bulk = np.argsort(np.abs(self.loo_residuals), axis=0)[:count]
        residuals, y = (np.take_along_axis(a, bulk, axis=0) for a in (self.loo_residuals, self._y))
        share = np.mean(residuals**2, axis=0) / y.var(0).clip(1e-300)
        return np.asarray(np.minimum(share, self.unexplained))

    def guides(self) -> list[tuple[Member, Floats]]:
        """``members``, with the plain surrogate's weight given to each output's best emulator.

        Only kriging can say what a further run would teach, even where it predicts less well.
        """
        if not self._candidates:
            return []
        weights, outputs = self._weights[1:].copy(), np.arange(self._y.shape[1])
        weights[_loo_errors(self._candidates, len(outputs)).argmin(0), outputs] += self._weights[0]
        pairs = zip(self._candidates, weights, strict=True)
        return [(member, row[member.fit_columns]) for member, row in pairs if row.any()]

    def for_means(self) -> Fit:
        """The same with more of the plain surrogate, in inverse proportion to the two errors.

        Their errors in a mean are partly independent, so there a mixture beats the better one.
        """
        error = np.mean(self.loo_residuals**2, axis=0)
        share = error / (error + self._plain_error).clip(1e-300)
        weights = self._weights * (1 - share)
        weights[0] += share
        return Fit(self._y, self._ridge, self._plain, self._candidates, weights)

    def _blend(self, plain: Floats, of_emulator: Callable[[Emulator, Integers], Floats]) -> Floats:
        """The weighted mean of a quantity. ``of_emulator`` gives it for an emulator's columns."""
        total = plain * self._weights[0]
        for (emulator, fit_columns, emulator_columns), weights in self.members:
            total[..., fit_columns] += weights * of_emulator(emulator, emulator_columns)
        return np.asarray(total)

    def predict(self, points: Points | None = None) -> Floats:
        """At these points, or at every draw of the chain."""
        where = self._ridge.chain.scales if points is None else points
        plain = np.zeros((len(where[0]), len(self._signs)))
        if self._weights[0].any():
            plain = self._ridge.predict(self._plain, where)
        values = self._blend(
            plain,
            lambda e, at: e.values(e.chain_scores if points is None else e.scores(points), at),
        )
        # An output that is mostly modelled by its logarithm keeps its sign.
        crossed = (np.abs(self._signs) >= 0.5) & (values * self._signs <= 0)
        return np.where(crossed, np.sign(self._signs) * np.abs(self._y).min(0) / 2, values)

    def averages(self) -> Floats:
        """The surrogate's `Chain.average`."""
        average = self._ridge.chain.average
        plain = np.zeros((1 + self._ridge.chain.posterior.batch_count, len(self._signs)))
        if self._weights[0].any():
            plain = self._ridge.averages(self._plain)
        return self._blend(plain, lambda e, at: average(e.values(e.chain_scores, at)))

    def predictive_sd(self, predicted: Floats, points: Points | None = None) -> Floats:
        """At these points or at every draw of the chain, given the surrogate's values there."""
        if points is None:
            return self._sd(predicted, lambda emulator: emulator.chain_variances)
        return self._sd(predicted, lambda emulator: emulator.relative_variances(points))

    def loo_sd(self) -> Floats:
        """The predictive sd at each run, when that run is left out."""
        return self._sd(self._y - self.loo_residuals, lambda emulator: emulator.loo_variances)

    def _sd(self, values: Floats, relative_variances: Callable[[Emulator], Floats]) -> Floats:
        total = np.tile(self._weights[0] * self._plain_error, (len(values), 1))
        for (emulator, fit_columns, emulator_columns), weights in self.members:
            total[:, fit_columns] += weights * emulator.variances(
                relative_variances(emulator), values[:, fit_columns], emulator_columns
            )
        return np.asarray(np.sqrt(total).clip(1e-12))
