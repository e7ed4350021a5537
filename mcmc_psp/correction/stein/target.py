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
from mcmc_psp.correction.stein.features import SteinFeatures, can_be_held, held_features
from mcmc_psp.correction.stein.identity import MIN_DRAWS, check_identity
from mcmc_psp.preprocess.valid_draws import padding_rows

_FEATURES_PER_DRAW = 0.45  # Each removes some of the chain's error, and its slope adds some noise.
# Whatever depends on a discrete variable gains little from a feature, and takes all of its noise.
_FEATURES_PER_DRAW_IF_DISCRETE = 0.15
_MAX_FEATURES = 1800  # The time grows as the square of this.
_FEATURES_PER_PARAMETER = 6  # A parameter is corrected only if the budget has this many for it.
_ALWAYS_CORRECTED = 32  # However many parameters there are, if the budget allows.
_MAX_OTHERS = 256  # Further margins are sought among this many of the user's other quantities.
_HELD_RIDGE = 1e-6  # Almost 0, so that the held means hardly move.
_BLOCK_ROWS = 1024


@dataclass(frozen=True)
class Gradients:
    """(N, p) draws, the gradient of the log posterior at each, and each column's variable.

    ``discrete`` has the (N, k) draws of any discrete parameters. ``known_fault`` is a reason not
    to use the gradients even if they pass their test. ``counts`` says how often each draw repeats.
    """

    points: Floats
    values: Floats
    names: Sequence[Hashable]
    discrete: np.ndarray | None = None
    known_fault: str | None = None
    counts: Floats | None = None

    def take(self, rows: Integers) -> Gradients:
        """The same for some of the draws."""
        discrete = None if self.discrete is None else self.discrete[rows]
        counts = None if self.counts is None else self.counts[rows]
        points, values = self.points[rows], self.values[rows]
        return replace(self, points=points, values=values, discrete=discrete, counts=counts)


def warn_of_fallback(reason: str) -> None:
    """The one warning for gradients that cannot be used."""
    warn(
        CorrectionWarning,
        f"{reason}. The gradients were not used, so the draws stand for the chain as it is.",
    )


def require_room_for_gradients(count: int, width: int) -> None:
    """Refuse a correction whose arrays would not fit in memory."""
    features = min(count, _MAX_FEATURES)
    require_memory(
        8 * count * (4 * width + 4 * _MAX_OTHERS)
        + 8 * features * (features + _BLOCK_ROWS) * (2 + 4 * thread_count()),
        f"Correcting {count:,} draws of {width:,} parameters by their gradients",
        "Leave out model= and gradients=, or pass a stride of the chain.",
    )


def correct_by_gradients(gradients: Gradients, others: np.ndarray) -> SteinCorrection | str:
    """The correction of the rows that are not padding; or the reason why there is none."""
    rows = np.flatnonzero(~padding_rows(gradients.points))
    return _reason_to_refuse(gradients, rows) or SteinCorrection(gradients, others, rows)


def _reason_to_refuse(gradients: Gradients, rows: Integers) -> str | None:
    if len(rows) < MIN_DRAWS:
        return f"{len(rows)} draws are too few to test the gradients; it takes {MIN_DRAWS}"
    with np.errstate(over="ignore", invalid="ignore"):
        failure = check_identity(
            gradients.points[rows], gradients.values[rows], gradients.known_fault
        )
    if failure is not None:
        names = dict.fromkeys(repr(gradients.names[j]) for j in failure.columns)
        return f"The gradients of {listing(names, most=4)} {failure.symptom}"
    # This comes after the test, whose warning can name the variable.
    if gradients.known_fault is not None:
        return gradients.known_fault
    if gradients.discrete is not None and not can_be_held(gradients.discrete[rows]):
        return (
            f"The model has too many discrete values for {len(rows):,} draws, and the correction "
            "would add noise to their shares. Sum them out of the model, as pm.Mixture does"
        )
    return None


class SteinCorrection:
    """The ridge regression on the Stein features of some rows.

    With features H of mean m and covariance V, the weights are ``(1 - (H - m) (V + R)^-1 m) / N``
    for the ridge R. A weighted mean is then the intercept of a regression on H. The weights add up
    to 1, and a few are negative.

    Functions of discrete parameters join H with a mean of 0, so their means do not move.
    """

    kind = "gradients"
    share = 1.0

    def __init__(self, gradients: Gradients, others: np.ndarray, rows: Integers) -> None:
        self._gradients, self._others = gradients, others
        self._size, self.rows = len(gradients.points), rows
        self.mass_beyond: Floats = np.zeros(len(rows))  # Gradients do not tell.
        self._held = np.empty((len(rows), 0))
        if gradients.discrete is not None:
            self._held = held_features(gradients.discrete[rows])
        self._features = _choose_features(gradients, others, rows, self._held.shape[1])
        self._blocks = [
            (slice(fold.start + span.start, fold.start + span.stop), k)
            for k, fold in enumerate(self._features.folds)
            for span in spans(fold.stop - fold.start, _BLOCK_ROWS)
        ]

    def weights(self) -> Floats:
        """A weight for each row of the whole matrix; 0 for those that were not used."""
        weights = np.zeros(self._size)
        weights[self.rows] = self.weights_and_batch_errors(np.zeros(len(self.rows), np.int64))[0]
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

    def weights_and_batch_errors(self, batch: Integers) -> tuple[Floats, Floats]:
        """The weights of the rows, and a (batches, rows) matrix for the error of a weighted mean.

        Row b of it takes a series to the sum over batch b of its regression's residuals, over N.
        """
        from scipy.linalg import cho_factor, cho_solve

        count, stein = len(self.rows), len(self._features.ridges)
        ridges = np.append(self._features.ridges, np.full(self._held.shape[1], _HELD_RIDGE))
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
        shrinkage = np.sum(residuals * centred) / np.sum(centred**2) if len(member) > 1 else 1
        return (1 - excess[0]) / count, residuals / (count * max(shrinkage, 0.2))

    def _regressors(self, rows: slice, fold: int) -> Floats:
        values = self._features(rows, fold)
        return np.hstack([values, self._held[rows]]) if self._held.size else values


def _choose_features(
    gradients: Gradients, others: np.ndarray, rows: Integers, held: int
) -> SteinFeatures:
    """As many Stein features as these rows can support, beside ``held`` held features."""
    # Each feature that is fitted adds noise, and a draw that the sampler repeats adds no data.
    moves = 1 + np.count_nonzero(np.diff(gradients.points[rows, :8], axis=0).any(axis=1))
    per_draw = _FEATURES_PER_DRAW_IF_DISCRETE if held else _FEATURES_PER_DRAW
    budget = min(int(per_draw * moves), _MAX_FEATURES - held)
    corrected, width = max(1, budget // _FEATURES_PER_PARAMETER), len(gradients.names)
    if width > corrected:
        # The features' noise also falls on the parameters that are left out. So the more of
        # those there are, the fewer are corrected.
        corrected = min(corrected, max(_ALWAYS_CORRECTED, corrected**3 // width**2))
        budget = corrected * _FEATURES_PER_PARAMETER
    columns = _columns_to_correct(gradients.names, corrected)
    x, s = (array[np.ix_(rows, columns)] for array in (gradients.points, gradients.values))
    scale = x.std(0).clip(1e-300)
    spaced = np.linspace(0, others.shape[1] - 1, min(others.shape[1], _MAX_OTHERS))
    extra = others[np.ix_(rows, spaced.round().astype(int))].astype(float)
    extra = extra[:, np.isfinite(extra).all(axis=0)]
    rng = np.random.default_rng(0)  # The weights belong to the chain, whatever the user's seed.
    with single_threaded_blas():
        return SteinFeatures((x - x.mean(0)) / scale, s * scale, extra, budget, rng)


def _columns_to_correct(names: Sequence[Hashable], limit: int) -> Integers:
    """All columns if they fit, or else the smallest variables first. The rest are held fixed."""
    numbers: dict[Hashable, int] = {}
    variables = np.array([numbers.setdefault(name, len(numbers)) for name in names])
    return np.sort(np.argsort(np.bincount(variables)[variables], kind="stable")[:limit])
