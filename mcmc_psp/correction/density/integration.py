"""The stand-in beside the chain: its ratio to the density at each draw, and its mass at nodes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mcmc_psp._utils.array_types import Floats, Integers, Mask
from mcmc_psp._utils.progress import Advance, portion
from mcmc_psp.correction.density import tuning
from mcmc_psp.correction.density.checks import check_fit
from mcmc_psp.correction.density.densities import Distinct, UnusableDensityError
from mcmc_psp.correction.density.fitting import cross_fit, draws_to_fit, fit_stand_in
from mcmc_psp.correction.density.proposal import Proposal
from mcmc_psp.correction.density.support import near_draws
from mcmc_psp.preprocess.whiten import Whitening


@dataclass(frozen=True)
class Sample:
    """Points with their normal scores, and the stand-in's log density at each."""

    points: Floats
    scores: Floats
    log_density: Floats


@dataclass
class Integration:
    """``ratios`` is q / p at each of the ``draws``, by the stand-in that was fitted without it.

    Row k of ``masses`` integrates the stand-in of the chain's stretch k over the ``nodes``, up to
    a constant. ``fold_shares`` has each stretch's share of the ratios.
    """

    draws: Sample
    ratios: Floats
    nodes: Sample
    masses: Floats
    fold_shares: Floats

    @classmethod
    def of(
        cls,
        points: Floats,
        values: Floats,
        segment: Integers,
        distinct: Distinct,
        whitening: Whitening,
        rng: np.random.Generator,
        advance: Advance,
    ) -> Integration:
        """Fit the stand-in to distinct draws, and integrate it."""
        fold = distinct.fold
        z, fitted = whitening(points), draws_to_fit(values, tuning.FIT_DRAWS, rng)
        arrays = z[fitted], values[fitted], segment[fitted]
        whole, damping = fit_stand_in(*arrays, tuning.STEPS, rng, portion(advance, 0.7))
        fits = cross_fit(whole, damping, *arrays, fold[fitted], portion(advance, 0.2))
        log_q, log_p = np.empty((2, len(z)))
        for k, fit in enumerate(fits):
            own = fold == k
            log_q[own], log_p[own] = fit(z[own]), values[own] - fit.constants[segment[own]]

        proposal = Proposal(points, rng)
        nodes, node_scores = proposal.sample(tuning.NODES, rng)
        node_z = whitening(nodes)
        at_nodes = np.array([fit(node_z) for fit in fits])
        # Where q is far above the proposal, too few nodes and draws could check it.
        under_draws, under_nodes = map(proposal.log_density, (proposal.scores, node_scores))
        usual = np.median(log_q - under_draws)
        cap = np.log(tuning.MOST_OVER_PROPOSAL)
        masses = np.exp(np.minimum(at_nodes - under_nodes - usual, cap))
        log_ratios = np.minimum(log_q, under_draws + usual + cap) - log_p
        ratios = np.exp(np.minimum(log_ratios, tuning.MOST_LOG_RATIO))
        check_fit(ratios, distinct.shares)
        fold_shares = np.bincount(fold, distinct.shares * ratios)
        draws = Sample(points, proposal.scores, log_q)
        found = cls(
            draws,
            ratios,
            Sample(nodes, node_scores, at_nodes.mean(0)),
            masses,
            fold_shares / fold_shares.sum(),
        )
        found.keep_nodes(near_draws(node_z, z[fitted], fold[fitted]) & (masses.max(0) > 1e-4))
        if (found.masses.sum(axis=1) <= 0).any():
            raise UnusableDensityError(
                "The log density could not be predicted from the draws, which lie on a thin "
                "surface. The likely cause is a derived column"
            )
        advance(0.1)
        return found

    def keep_nodes(self, kept: Mask) -> None:
        """Make the stand-in 0 at the other nodes."""
        nodes = self.nodes
        self.nodes = Sample(nodes.points[kept], nodes.scores[kept], nodes.log_density[kept])
        self.masses = self.masses[:, kept]

    def add_unseen_tails(self, fold: Integers) -> None:
        """Make up for the mass beyond the draws' box, whose loss would shrink the variances.

        This is Quenouille's jackknife. Without the stretch that reached furthest, a side of the box
        would lose a further strip. So that strip counts for more, and stands for the tail beyond.
        """
        weights, stretches = self.node_weights(), np.unique(fold)
        factors = np.ones(len(weights))
        for sign in 1, -1:
            second_furthest = _reaches(sign * self.draws.points, fold)[-2]
            strips = sign * self.nodes.points > second_furthest
            # A heavy strip is no tail, but a mode that only one stretch has found.
            parts = np.minimum(tuning.HEAVIEST_TAIL / (weights @ strips).clip(1e-300), 1)
            factors += (1 - 1 / len(stretches)) * (strips @ parts)
        self.masses = self.masses * factors

    def outer_strips(self, fold: Integers) -> tuple[Integers, Floats]:
        """For each side of the draws' box: the draw on it, and the mass that some stretch missed.

        That mass is slight at a bound, which every stretch comes close to, and not so in a tail.
        """
        weights, furthest, masses = self.node_weights(), [], []
        for sign in 1, -1:
            points, nodes = sign * self.draws.points, sign * self.nodes.points
            shortest = _reaches(points, fold)[0]
            furthest.append(points.argmax(0))
            masses.append(weights @ (nodes > shortest))
        return np.hstack(furthest), np.hstack(masses)

    def node_weights(self) -> Floats:
        """The weights, adding up to 1, of the mixture of the stretches' stand-ins."""
        return np.asarray(self.fold_shares / self.masses.sum(axis=1) @ self.masses)


def _reaches(points: Floats, fold: Integers) -> Floats:
    """For each column, how far up each stretch of the chain came, from the least to the most."""
    return np.sort([points[fold == k].max(0) for k in np.unique(fold)], axis=0)
