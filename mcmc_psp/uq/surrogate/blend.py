"""The surrogate: for each output, a blend of the plain surrogate and the emulators.

They are weighed by their errors on runs that were left out. So where kriging learns nothing, as on
a step or on noise, the plain surrogate is what remains.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp._utils.parallel import thread_map
from mcmc_psp.uq.surrogate import tuning
from mcmc_psp.uq.surrogate.candidates import emulators, families
from mcmc_psp.uq.surrogate.chain import Chain, Points
from mcmc_psp.uq.surrogate.emulator import Emulator
from mcmc_psp.uq.surrogate.kernel_ridge import KernelRidge

_MOST_SCREENED_OUTPUTS = 512


class Surrogate:
    """All that is learnt from (runs, outputs) at distinct draws.

    ``variables`` numbers the variable of each output. Without it, no emulator is fitted.
    """

    def __init__(self, chain: Chain, runs: Integers, y: Floats, variables: Integers | None) -> None:
        self.chain, self._y = chain, y
        self.ridge = KernelRidge(
            chain, runs, y[:, :: math.ceil(y.shape[1] / _MOST_SCREENED_OUTPUTS)]
        )
        found = [] if variables is None else families(y, variables)
        tried = thread_map(lambda at: emulators(chain, runs, y[:, at], self.ridge.relevance), found)
        self._emulators = [
            (outputs, emulator)
            for outputs, own in zip(found, tried, strict=True)
            for emulator in own
        ]

    def fit(self, outputs: Integers) -> Fit:
        """The surrogate of some outputs."""
        members = []
        for family, emulator in self._emulators:
            _, here, there = np.intersect1d(outputs, family, return_indices=True)
            if len(here):
                members.append(Member(emulator, here, there, np.empty(0)))
        return Fit(self.ridge, self._y[:, outputs], members)


@dataclass
class Member:
    """An emulator's ``weights`` for the outputs that are ``here`` in a fit and ``there`` in it."""

    emulator: Emulator
    here: Integers
    there: Integers
    weights: Floats


class Fit:
    """The surrogate of a few outputs. All arrays have the outputs along their last axis.

    Attributes
    ----------
    residuals, misfit
        Those of the runs when each is left out, and when it is not.
    unexplained
        The share of the runs' variance that is left in the first.
    members
        The emulators that have any weight.
    """

    def __init__(self, ridge: KernelRidge, y: Floats, members: list[Member]) -> None:
        self._ridge, self._plain, self._y = ridge, ridge.fit(y), y
        errors = np.full((1 + len(members), y.shape[1]), np.inf)
        errors[0] = self._plain_error = np.mean(self._plain.residuals**2, axis=0)
        for row, member in zip(errors[1:], members, strict=True):
            row[member.here] = np.mean(member.emulator.residuals[:, member.there] ** 2, axis=0)
        errors[1:] *= tuning.KRIGING_MARGIN
        logs = -len(y) * tuning.BLEND_SHARPNESS * np.log(errors.clip(1e-300))
        weights = np.exp(logs - logs.max(0))
        weights[weights < tuning.LEAST_WEIGHT] = 0
        self._weigh(weights / weights.sum(0), members)

    def _weigh(self, weights: Floats, members: list[Member]) -> None:
        """``weights`` has a row for the plain surrogate, and then one for each member."""
        y, members = self._y, [replace(member) for member in members]
        self._weights, self._tried = weights, members
        self._plain_weights, self._signs = weights[0], np.zeros(y.shape[1])
        for row, member in zip(weights[1:], members, strict=True):
            member.weights = row[member.here]
            self._signs[member.here] += member.weights * member.emulator.signs[member.there]
        self.members = [member for member in members if member.weights.any()]
        self.residuals = self._blend(self._plain.residuals, lambda e, at: e.residuals[:, at])
        self.misfit = self._blend(self._plain.misfit, lambda e, at: e.misfit[:, at])
        self.unexplained = np.minimum(np.mean(self.residuals**2, axis=0) / y.var(0).clip(1e-300), 1)

    def unexplained_in_bulk(self) -> Floats:
        """``unexplained``, or the same without the worst residuals if that is less.

        A few runs far out in a tail can make a good surrogate look as if it had learnt nothing.
        """
        count = int(len(self._y) * tuning.BULK_SHARE)
        bulk = np.argsort(np.abs(self.residuals), axis=0)[:count]
        residuals, y = (np.take_along_axis(a, bulk, axis=0) for a in (self.residuals, self._y))
        share = np.mean(residuals**2, axis=0) / y.var(0).clip(1e-300)
        return np.asarray(np.minimum(share, self.unexplained))

    def for_means(self) -> Fit:
        """The same with more of the plain surrogate, in inverse proportion to the two errors.

        Their errors in a mean are partly independent, so there a mixture beats the better one.
        """
        error = np.mean(self.residuals**2, axis=0)
        share = error / (error + self._plain_error).clip(1e-300)
        weights = self._weights * (1 - share)
        weights[0] += share
        hedged = copy.copy(self)
        hedged._weigh(weights, self._tried)
        return hedged

    def _blend(self, plain: Floats, of: Callable[[Emulator, Integers], Floats]) -> Floats:
        total = plain * self._plain_weights
        for member in self.members:
            total[:, member.here] += member.weights * of(member.emulator, member.there)
        return np.asarray(total)

    def predict(self, points: Points | None = None) -> Floats:
        """At these points, or at every draw of the chain."""
        where = self._ridge.chain.scales if points is None else points
        plain = np.zeros((len(where[0]), len(self._signs)))
        if self._plain_weights.any():
            plain = self._ridge.predict(self._plain, where)
        values = self._blend(
            plain,
            lambda e, at: e.values(e.chain_scores if points is None else e.scores(points), at),
        )
        # An output that is mostly modelled by its logarithm keeps its sign.
        crossed = (np.abs(self._signs) >= 0.5) & (values * self._signs <= 0)
        return np.where(crossed, np.sign(self._signs) * np.abs(self._y).min(0) / 2, values)

    def averages(self) -> Floats:
        """The surrogate's `Chain.averages`."""
        average = self._ridge.chain.average
        plain = self._ridge.averages(self._plain)
        return self._blend(plain, lambda e, at: average(e.values(e.chain_scores, at)))

    def doubts(self, predicted: Floats) -> Floats:
        """The sd of the surrogate's error at every draw of the chain, given its values there."""
        return self._sds(predicted, lambda emulator: emulator.chain_doubts)

    def run_doubts(self) -> Floats:
        """The same at each run, when it is left out."""
        return self._sds(self._y - self.residuals, lambda emulator: emulator.run_doubts)

    def _sds(self, values: Floats, doubts: Callable[[Emulator], Floats]) -> Floats:
        total = np.tile(self._plain_weights * self._plain_error, (len(values), 1))
        for member in self.members:
            emulator, here = member.emulator, member.here
            own = emulator.variances(doubts(emulator), values[:, here], member.there)
            total[:, here] += member.weights * own
        return np.asarray(np.sqrt(total).clip(1e-12))
