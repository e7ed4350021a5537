"""The corrected target: a weight for each draw, under which features have their corrected means."""

from __future__ import annotations

import math

import numpy as np

from mcmc_psp._utils.array_types import Floats, Integers, Singles
from mcmc_psp._utils.batch_means import BATCHES, batch_numbers
from mcmc_psp._utils.blas import single_threaded_blas
from mcmc_psp._utils.memory import require_memory
from mcmc_psp._utils.parallel import spans, thread_map
from mcmc_psp._utils.progress import Advance, portion
from mcmc_psp.correction.density import checks, tuning
from mcmc_psp.correction.density.agreement import trusted_share
from mcmc_psp.correction.density.calibration import Calibration
from mcmc_psp.correction.density.densities import Densities, Distinct
from mcmc_psp.correction.density.features import Features, main_directions
from mcmc_psp.correction.density.fitting import centred_values
from mcmc_psp.correction.density.integration import Integration
from mcmc_psp.correction.density.parameters import parameter_columns
from mcmc_psp.preprocess.resampling import systematic_sample
from mcmc_psp.preprocess.valid_draws import padding_rows
from mcmc_psp.preprocess.whiten import Whitening

_BLOCK_ROWS = 1024


class DensityCorrection:
    """The correction of draws without padding. It raises `UnusableDensityError` if there is none.

    A feature g has the target ``mean(g) - b mean(r (g - E_q[g]))``. The slope ``b = mean(r) /
    mean(r**2)`` leaves the least variance, and is near 0 if the stand-in is poor. ``others`` has
    the draws' further quantities that matter to the user.
    """

    kind = "log_density"

    def __init__(self, densities: Densities, others: np.ndarray, advance: Advance) -> None:
        self._size, self.rows = len(others), np.flatnonzero(~padding_rows(densities.points))
        densities = densities.take(self.rows)
        checks.check_values(densities)
        rng = np.random.default_rng(0)  # The target belongs to the chain, whatever the user's seed.
        self._distinct = distinct = Distinct.of(densities)
        segment = densities.chain[distinct.rows] * densities.constant_per_chain
        columns = parameter_columns(densities, distinct, segment, rng)
        require_memory(
            len(distinct.rows) * (4 * tuning.MOST_FEATURES + 80 * len(columns)),
            f"Correcting {len(self.rows):,} draws by their log densities",
            "Leave out log_density=, or pass a stride of the chain.",
        )
        points = densities.points[np.ix_(distinct.rows, columns)]
        values = centred_values(densities.values[distinct.rows], segment, len(columns))
        whitening = Whitening.of(points)
        checks.check_sign(whitening(points), values)

        found = Integration.of(
            points, values, segment, distinct, whitening, rng, portion(advance, 0.7)
        )
        trust = trusted_share(found, distinct, [densities.names[j] for j in columns], rng)
        self._outermost, strips = found.outer_strips(distinct.fold)
        self._unseen = np.minimum(tuning.UNSEEN_OF_STRIP * strips, tuning.MOST_UNSEEN)
        found.add_unseen_tails(distinct.fold)
        slope = trust * (distinct.shares @ found.ratios) / (distinct.shares @ found.ratios**2)
        # Each draw keeps a part of its own weight, and the stand-in replaces the rest.
        self._left = 1 - slope * found.ratios
        node_weights = found.node_weights() * (1 - distinct.shares @ self._left)

        some = slice(None, None, math.ceil(len(points) / tuning.FIT_DRAWS))
        pilot = found.nodes.points[systematic_sample(node_weights, tuning.FIT_DRAWS)]
        budget = min(tuning.MOST_FEATURES, len(points) // tuning.DRAWS_PER_FEATURE)
        other_values = others[self.rows[distinct.rows[some]]]
        directions = main_directions(whitening(points[some]), points[some], other_values, budget)
        features = Features(pilot, whitening, directions, budget, rng)
        self._node_parts = _node_parts(features, found.nodes.points, node_weights)
        self._calibration = Calibration(
            _evaluate(features, points), distinct.shares, np.hstack([0, features.ridges])
        )
        targets = self._calibration.sums(distinct.shares * self._left) + self._node_parts.sum(0)
        self._weights = self._by_row(self._calibration.solve(targets, portion(advance, 0.3)))

    def weights(self) -> Floats:
        """A weight for every row; 0 for padding. They add up to 1, and none is negative."""
        return self._with_padding(self._weights)

    def replicates(self) -> tuple[Floats, Floats]:
        """The weights plus and minus one random instance of their own error."""
        weights, parts = self.with_residual_means(batch_numbers(len(self.rows)))
        # Neighbouring batches may be correlated, so they share a sign.
        signs = np.random.default_rng(0).choice([-1, 1], len(parts))[np.arange(len(parts)) // 4]
        return self._with_padding(weights + signs @ parts), self._with_padding(
            weights - signs @ parts
        )

    def with_residual_means(self, batch: Integers) -> tuple[Floats, Floats]:
        """The weights of the rows, and a matrix from a series to each batch's part of its error.

        The features explain a share of the series, whose error is that of the targets. The rest of
        the series keeps the chain's own error.
        """
        count, calibration, of_row = len(batch), self._calibration, self._distinct.of_row
        weights = self._weights
        member = batch == np.arange(batch.max() + 1)[:, None]
        # A bias does not show in the batches. A share of the chain's own error stands in for it.
        left = self._left[of_row] + tuning.UNSEEN_ERROR
        gaps = np.array(
            [
                np.bincount(of_row[own], (left / count - weights)[own], len(self._left))
                for own in member
            ]
        )
        # Of the nodes' sums only the departures from their mean are error.
        nodes = self._node_parts - self._node_parts.mean(0)
        with single_threaded_blas():
            response = calibration.response(calibration.sums(gaps) + nodes)
        parts = member * weights + self._by_row(response)
        # Beyond each side of the box lies an unknown mass, for which the outermost draw stands.
        outermost = self._distinct.rows[self._outermost]
        np.add.at(parts, (batch[outermost], outermost), self._unseen)
        parts -= parts.sum(axis=1, keepdims=True) * weights
        return weights, parts - parts.mean(0)

    def _with_padding(self, weights: Floats) -> Floats:
        padded = np.zeros(self._size)
        padded[self.rows] = weights
        return padded

    def _by_row(self, values: Floats) -> Floats:
        """Share the values of distinct draws among their repeats."""
        distinct = self._distinct
        return np.asarray((values / (distinct.shares * len(distinct.of_row)))[..., distinct.of_row])


def _evaluate(features: Features, points: Floats) -> Singles:
    """The features, after a column of ones."""
    values = np.ones((len(points), 1 + len(features.ridges)), np.float32)

    def fill(rows: slice) -> None:
        values[rows, 1:] = features(points[rows])

    list(thread_map(fill, spans(len(points), _BLOCK_ROWS)))
    return values


def _node_parts(features: Features, nodes: Floats, weights: Floats) -> Floats:
    """The nodes' part of each target, for each batch of consecutive nodes."""

    def of_batch(rows: Integers) -> Floats:
        return np.hstack([weights[rows].sum(), weights[rows] @ features(nodes[rows])])

    return np.array(list(thread_map(of_batch, np.array_split(np.arange(len(nodes)), BATCHES))))
