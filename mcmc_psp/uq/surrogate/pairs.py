"""The posterior and the random inputs together: each draw, paired with several values of those.

The inputs' scores are Sobol' points of a *proposal*, and each pair has an importance weight. The
proposal is wider than a standard normal, and can be moved to where a rare event lies, as in the
cross-entropy method (Rubinstein and Kroese, 2004). The posterior's part stays the chain's draws.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.spatial.distance import cdist
from scipy.special import ndtri
from scipy.stats import qmc

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp._utils.batch_means import batch_sums
from mcmc_psp._utils.memory import require_memory
from mcmc_psp.preprocess.resampling import inverse_cdf, systematic_sample
from mcmc_psp.uq.surrogate.chain import Chain, Points
from mcmc_psp.uq.surrogate.convergence import Fault
from mcmc_psp.uq.surrogate.random_inputs import MAX_SCORE, RandomInputs

PAIRS = 2**15  # At least this many give the means and quantiles, and guide the runs.
_FIRST_PAIR_ROW = 2**40  # The pairs' row numbers lie beyond those of any run.


class Proposal(NamedTuple):
    """A mixture of normals for the scores, each with its share, its centre and its one sd."""

    shares: Floats
    centres: Floats
    sds: Floats

    @classmethod
    def plain(cls, width: int) -> Proposal:
        """The inputs' own distribution."""
        return cls(np.ones(1), np.zeros((1, width)), np.ones(1))

    @classmethod
    def wide(cls, width: int) -> Proposal:
        """One that also reaches far out in every direction."""
        return cls(np.array([0.5, 0.25, 0.25]), np.zeros((3, width)), np.array([1, 2, 3.0]))

    def sample(self, count: int, seed: int) -> tuple[Floats, Floats]:
        """Scores, and their importance weights. Any stretch of them is balanced by itself."""
        sobol = qmc.Sobol(self.centres.shape[1] + 1, rng=np.random.default_rng(seed))
        uniforms = sobol.random_base2(int(count - 1).bit_length())[:count].clip(1e-12)
        part = inverse_cdf(self.shares, uniforms[:, 0])
        scores = self.centres[part] + self.sds[part, None] * ndtri(uniforms[:, 1:])
        squares = cdist(scores, self.centres, "sqeuclidean") / self.sds**2
        logs = np.log(self.shares) - scores.shape[1] * np.log(self.sds) - squares / 2
        ratios = np.exp((logs + np.sum(scores**2, axis=1)[:, None] / 2).clip(max=700))
        weights = 1 / ratios.sum(axis=1)
        return scores.clip(-MAX_SCORE, MAX_SCORE), weights


class Pairs(Chain):
    """A `Chain` whose draws are pairs, and whose last columns are the inputs.

    Attributes
    ----------
    draws
        Each pair's position in the ``posterior``.
    input_values, scores
        Its inputs, and their normal scores.
    shares
        Its weight given its draw. They add up to about 1 for each draw.
    """

    def __init__(
        self,
        posterior: Chain,
        inputs: RandomInputs,
        draws: Integers,
        input_values: Floats,
        scores: Floats,
        shares: Floats,
        rows: Integers | None = None,
    ) -> None:
        self.posterior, self.inputs, self.draws = posterior, inputs, draws
        self.input_values, self.scores, self.shares = input_values, scores, shares
        self.rows = _FIRST_PAIR_ROW + np.arange(len(draws)) if rows is None else rows
        self.width = posterior.width + inputs.width
        self.columns = np.hstack([posterior.columns, np.arange(posterior.width, self.width)])
        self.scales = self._joined(posterior.points(draws), input_values)
        self.weights, self.plain_weights = (
            _normalised(weights[draws] * shares)
            for weights in (posterior.weights, posterior.plain_weights)
        )
        self.correction, self.has_equal_weights = posterior.correction, False

    @classmethod
    def sample(
        cls,
        posterior: Chain,
        inputs: RandomInputs,
        proposal: Proposal,
        count: int = PAIRS,
        *,
        draws: Integers | None = None,
        instead: RandomInputs | None = None,
        seed: int = 0,
    ) -> Pairs:
        """At least ``count`` pairs of all draws or of some, with inputs drawn as ``instead``."""
        if draws is None:
            draws = np.argsort(posterior.batches.numbers, kind="stable")
        each = 2 ** int(-(-count // len(draws)) - 1).bit_length()
        require_memory(
            64 * each * len(draws) * (len(posterior.columns) + inputs.width),
            f"Pairing draws of {len(posterior.columns):,} parameters with the inputs",
            "Name the variables that the function uses in var_names.",
        )
        scores, weights = proposal.sample(each * len(draws), seed)
        values = (instead or inputs).values(scores)
        return cls(posterior, inputs, np.repeat(draws, each), values, scores, weights / each)

    def with_runs(self, rows: Integers, draws: Integers, values: Floats) -> Pairs:
        """The same after some pairs without weight, which have these rising row numbers."""
        return Pairs(
            self.posterior,
            self.inputs,
            np.hstack([draws, self.draws]),
            np.vstack([values, self.input_values]),
            np.vstack([self.inputs.scores(values), self.scores]),
            np.hstack([np.zeros(len(rows)), self.shares]),
            np.hstack([rows, self.rows]),
        )

    def _joined(self, points: Points, input_values: Floats) -> Points:
        known = len(self.posterior.columns)  # A posterior that never varies has a column of zeros.
        pairs = zip((points[0], points[-1]), self.inputs.scales(input_values), strict=True)
        return [np.hstack([of_draws[:, :known], of_inputs]) for of_draws, of_inputs in pairs]

    def points_of(self, values: Floats) -> Points:
        """See `Chain.points_of`."""
        known = len(self.posterior.columns)
        return self._joined(self.posterior.points_of(values[:, :known]), values[:, known:])

    def values(self, positions: Integers) -> Floats:
        """See `Chain.values`."""
        return np.hstack(
            [self.posterior.values(self.draws[positions]), self.input_values[positions]]
        )

    def typical_points(self, draws: Integers) -> Points:
        """Some of the posterior's draws, with the inputs at their medians."""
        medians = self.inputs.values(np.zeros((len(draws), self.inputs.width)))
        return self._joined(self.posterior.points(draws), medians)

    @cached_property
    def geometry(self) -> Floats:
        """See `Chain.geometry`. The inputs go by their scores, one for each discrete value."""
        of_draws = self.scales[-1][:, : len(self.posterior.columns)]
        return np.hstack([of_draws, self.inputs.scores(self.input_values)])

    @cached_property
    def whitening(self) -> Floats | None:
        """None, as the inputs are uncorrelated already."""
        return None

    @cached_property
    def fault(self) -> Fault | None:
        """The posterior's."""
        return self.posterior.fault

    @cached_property
    def inverse_ess(self) -> float:
        """The posterior's."""
        return self.posterior.inverse_ess

    def given_draw(self, series: Floats) -> Floats:
        """(posterior's draws, columns): the mean of (pairs, columns) over the inputs."""
        means = np.zeros((len(self.posterior.rows), series.shape[1]))
        means[: self.draws.max() + 1] = batch_sums(self.draws, self.shares, series)
        return means

    def average(self, series: Floats) -> Floats:
        """See `Chain.average`. The batches also show the error of the integral over the inputs."""
        mean = self.weights @ series
        return np.vstack([mean, self.posterior.average(self.given_draw(series - mean))[1:]])

    def averaging_matrix(self, span: slice | Integers) -> Floats:
        """See `Chain.averaging_matrix`."""
        errors = self.posterior.averaging_matrix(self.draws[span])[1:] * self.shares[span]
        return np.vstack([self.weights[span], errors - self._errors_of_one * self.weights[span]])

    @cached_property
    def _errors_of_one(self) -> Floats:
        return self.posterior.average(self.given_draw(np.ones((len(self.draws), 1))))[1:]


def _normalised(weights: Floats) -> Floats:
    return np.asarray(weights / weights.sum())


_ADAPTING_STEPS = 2
_ADAPTING_DRAWS = 2**14  # Each step has this many pairs, each with a draw of its own.
_HEAVIEST = 32  # No pair counts for more than the lightest of this many, or one could rule a step.
_CLUSTERS = 6  # There may be several ways to fail.
_WIDE_SHARE = 0.3  # This much of the wide proposal stays, in case a way to fail was missed.


def adapted_proposal(
    pairs: Pairs, importance: Callable[[Pairs], Floats], instead: RandomInputs | None = None
) -> Proposal:
    """One that goes where pairs have much ``importance``, which includes their weight."""
    proposal = wide = Proposal.wide(pairs.inputs.width)
    draws = systematic_sample(pairs.posterior.plain_weights, _ADAPTING_DRAWS)
    for step in range(_ADAPTING_STEPS):
        trial = Pairs.sample(
            pairs.posterior, pairs.inputs, proposal, 1, draws=draws, instead=instead, seed=step + 1
        )
        # The draws were sampled by their weights, which must not count twice.
        weights = importance(trial) / pairs.posterior.plain_weights[trial.draws]
        if not (weights > 0).any():
            break
        cap = np.sort(weights[weights > 0])[-_HEAVIEST:][0]
        scores = trial.scores[systematic_sample(weights.clip(0, cap), 512)]
        with warnings.catch_warnings(action="ignore"):  # A cluster may be empty.
            centres, cluster = kmeans2(
                scores, scores[:: len(scores) // _CLUSTERS][:_CLUSTERS], minit="matrix"
            )
        sizes = np.bincount(cluster, minlength=len(centres)).astype(float)
        proposal = Proposal(
            np.hstack(
                [_WIDE_SHARE * wide.shares, (1 - _WIDE_SHARE) * _normalised(sizes[sizes > 0])]
            ),
            np.vstack([wide.centres, centres[sizes > 0]]),
            np.hstack([wide.sds, np.ones(np.count_nonzero(sizes))]),
        )
    return proposal
