"""The corrected target: a weight for each draw, under which the Stein features average to 0."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp._utils.blas import single_threaded_blas
from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.memory import require_memory
from mcmc_psp._utils.parallel import spans, thread_count, thread_map
from mcmc_psp._utils.warning_classes import CorrectionWarning, warn
from mcmc_psp.correction.stein import tuning
from mcmc_psp.correction.stein.discrete import can_be_held, held_features
from mcmc_psp.correction.stein.features import SteinFeatures
from mcmc_psp.correction.stein.identity import check_identity
from mcmc_psp.preprocess.valid_draws import padding_rows

_BLOCK_ROWS = 1024


@dataclass(frozen=True)
class Gradients:
    """(N, p) draws, the gradient of the log posterior at each, and each column's variable.

    ``discrete`` has the (N, k) draws of any discrete parameters. ``doubt`` is a reason not to use
    the gradients even if they pass their test.
    """

    points: Floats
    values: Floats
    names: Sequence[Hashable]
    discrete: np.ndarray | None = None
    doubt: str | None = None

    def take(self, rows: Integers) -> Gradients:
        """Those of some draws."""
        discrete = None if self.discrete is None else self.discrete[rows]
        return replace(self, points=self.points[rows], values=self.values[rows], discrete=discrete)


def warn_of_fallback(reason: str) -> None:
    """The one warning for gradients that cannot be used."""
    warn(
        CorrectionWarning,
        f"{reason}. The gradients were not used, so the draws stand for the chain as it is.",
    )


def require_room_for_gradients(count: int, width: int) -> None:
    """Refuse a correction whose arrays would not fit in memory."""
    features = min(count, tuning.MOST_FEATURES)
    require_memory(
        8 * count * (4 * width + 4 * tuning.MOST_OTHERS)
        + 8 * features * (features + _BLOCK_ROWS) * (2 + 4 * thread_count()),
        f"Correcting {count:,} draws of {width:,} parameters by their gradients",
        "Leave out model= and gradients=, or pass a stride of the chain.",
    )


def usable_rows(gradients: Gradients) -> Integers | None:
    """The rows that are not padding, if the identity holds for them. Otherwise warn."""
    rows = np.flatnonzero(~padding_rows(gradients.points))
    if len(rows) < tuning.FEWEST_DRAWS:
        fewest = tuning.FEWEST_DRAWS
        warn_of_fallback(f"{len(rows)} draws are too few to test the gradients; it takes {fewest}")
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        failure = check_identity(gradients.points[rows], gradients.values[rows])
    if failure is not None:
        names = dict.fromkeys(repr(gradients.names[j]) for j in failure.columns)
        warn_of_fallback(f"The gradients of {listing(names, most=4)} {failure.symptom}")
        return None
    # This comes after the test, whose warning can name the variable.
    if gradients.doubt is not None:
        warn_of_fallback(gradients.doubt)
        return None
    if gradients.discrete is not None and not can_be_held(gradients.discrete[rows]):
        warn_of_fallback(
            f"The model has too many discrete values for {len(rows):,} draws, and the correction "
            "would add noise to their shares. Sum them out of the model, as pm.Mixture does"
        )
        return None
    return rows


class SteinCorrection:
    """The ridge regression on the Stein features of some rows.

    With features H of mean m and covariance V, the weights are ``(1 - (H - m) (V + R)^-1 m) / N``
    for the ridge R. A weighted mean is then the intercept of a regression on H. The weights add up
    to 1, and a few are negative.

    Functions of discrete parameters join H with a mean of 0, so the weights leave their means be.
    """

    kind = "gradients"

    def __init__(self, gradients: Gradients, others: np.ndarray, rows: Integers) -> None:
        self._gradients, self._others = gradients, others
        self._size, self.rows = len(gradients.points), rows
        # Each feature that is fitted adds noise, and a draw that the sampler repeats adds no data.
        moves = 1 + np.count_nonzero(np.diff(gradients.points[rows, :8], axis=0).any(axis=1))
        self._held = np.empty((len(rows), 0))
        if gradients.discrete is not None:
            self._held = held_features(gradients.discrete[rows])
        each = tuning.FEATURES_PER_DRAW_IF_DISCRETE if self._held.size else tuning.FEATURES_PER_DRAW
        budget = min(int(each * moves), tuning.MOST_FEATURES - self._held.shape[1])
        most, width = max(1, budget // tuning.FEWEST_EACH), len(gradients.names)
        if width > most:
            # The features' noise also falls on the parameters that are left out. So the more of
            # those there are, the fewer are corrected.
            most = min(most, max(tuning.ALWAYS_CORRECTED, most**3 // width**2))
            budget = most * tuning.FEWEST_EACH
        columns = _columns_to_correct(gradients.names, most)
        x, s = (array[np.ix_(rows, columns)] for array in (gradients.points, gradients.values))
        scale = x.std(0).clip(1e-300)
        spread = np.linspace(0, others.shape[1] - 1, min(others.shape[1], tuning.MOST_OTHERS))
        extra = others[np.ix_(rows, spread.round().astype(int))].astype(float)
        extra = extra[:, np.isfinite(extra).all(axis=0)]
        rng = np.random.default_rng(0)  # The target belongs to the chain, whatever the user's seed.
        with single_threaded_blas():
            self._features = SteinFeatures((x - x.mean(0)) / scale, s * scale, extra, budget, rng)
        self._blocks = [
            (slice(fold.start + span.start, fold.start + span.stop), k)
            for k, fold in enumerate(self._features.folds)
            for span in spans(fold.stop - fold.start, _BLOCK_ROWS)
        ]

    def weights(self) -> Floats:
        """A weight for each row of the whole matrix; 0 for those that were not used."""
        weights = np.zeros(self._size)
        weights[self.rows] = self.with_residual_means(np.zeros(len(self.rows), np.int64))[0]
        return weights

    def replicates(self) -> tuple[Floats, Floats]:
        """The weights of each half of the chain by itself.

        Each has half the features too, so their difference overstates the error of the whole.
        """
        first, second = (
            SteinCorrection(self._gradients, self._others, half).weights()
            for half in np.array_split(self.rows, 2)
        )
        return first, second

    def with_residual_means(self, batch: Integers) -> tuple[Floats, Floats]:
        """The weights of the rows, and a (batches, rows) matrix for the error of a weighted mean.

        Row b of it takes a series to the sum over batch b of its regression's residuals, over N.
        """
        from scipy.linalg import cho_factor, cho_solve

        count, stein = len(self.rows), len(self._features.ridges)
        ridges = np.append(self._features.ridges, np.full(self._held.shape[1], tuning.HELD_RIDGE))
        member = batch == np.arange(batch.max() + 1)[:, None]

        def sums(block: tuple[slice, int]) -> tuple[Floats, Floats]:
            values = self._regressors(*block)
            return member[:, block[0]].astype(float) @ values, values.T @ values

        parts, covariance = np.zeros((len(member), len(ridges))), np.zeros((len(ridges),) * 2)
        with single_threaded_blas():
            for totals, products in thread_map(sums, self._blocks):
                parts += totals / count
                covariance += products
            # The held means keep the chain's error, so they must not explain a batch's residuals.
            parts[:, stein:] = 0
            mean, shares = parts.sum(0), member.mean(axis=1, keepdims=True)
            covariance = covariance / count - np.outer(mean, mean)
            scale = np.sqrt(np.diagonal(covariance).clip(1e-12))
            factor = cho_factor(covariance / np.outer(scale, scale) + np.diag(ridges))
            slopes = cho_solve(factor, (np.vstack([mean, parts - shares * mean]) / scale).T)
            slopes /= scale[:, None]
            fitted = thread_map(lambda block: self._regressors(*block) @ slopes, self._blocks)
            excess = np.vstack(list(fitted))
        excess = (excess - excess.mean(0)).T
        centred = member - shares
        residuals = centred - excess[1:]
        # Fitted residuals are smaller than new ones. The fit shrinks the batches' own indicators by
        # the same factor, and a weighted mean's variance is larger by that factor again.
        kept = np.sum(residuals * centred) / np.sum(centred**2) if len(member) > 1 else 1
        return (1 - excess[0]) / count, residuals / (count * max(kept, 0.2))

    def _regressors(self, rows: slice, fold: int) -> Floats:
        values = self._features(rows, fold)
        return np.hstack([values, self._held[rows]]) if self._held.size else values


def _columns_to_correct(names: Sequence[Hashable], most: int) -> Integers:
    """All columns if they fit, or else the smallest variables first. The rest are held fixed."""
    numbers: dict[Hashable, int] = {}
    variables = np.array([numbers.setdefault(name, len(numbers)) for name in names])
    return np.sort(np.argsort(np.bincount(variables)[variables], kind="stable")[:most])
