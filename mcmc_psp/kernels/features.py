"""The selection's kernel, as features of each draw.

The kernel is a weighted sum of terms, which docs/method.md lists and `recipe` weighs. Some terms
must be evaluated for each pair of draws; `Blend` gives their formula. The others are inner
products of features, so that their sum over many draws needs only the features' sum.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcmc_psp._compiled.pair_sums import Blend, product_length
from mcmc_psp._compiled.simd import SHALLOW_DEPTH
from mcmc_psp._utils.array_types import Floats, Integers, Singles
from mcmc_psp._utils.parallel import spans
from mcmc_psp.kernels import recipe
from mcmc_psp.kernels.spin import (
    SpInKernel,
    default_rate,
    for_columns,
    is_gamma_product,
    sample_omegas,
    shape_of,
)
from mcmc_psp.preprocess.normal_scores import SCORE_LIMIT, NormalScores
from mcmc_psp.preprocess.standardize import BLOCK_VALUES, Sample
from mcmc_psp.preprocess.valid_draws import ValidDraws
from mcmc_psp.preprocess.whiten import whitening_matrix

# How much of the posterior the kernel sees. More is more accurate, and slower.
MOST_PAIRWISE_COLUMNS = 768  # For the terms on pairs of draws. Means and variances see all columns.
PILOT_VALUES = 2**23  # Ranks and scales are fitted to a pilot sample of about this many values.
PILOT_ROWS = 2048, 8192  # The range of its number of rows.
FOURIER_FEATURES = 1024  # Random features that stand in for a SpIn kernel without a closed form.

_WHITE_LIMIT = 1e3  # Whitened values are clipped here, so that their powers fit in float32.
_VARIANCE_FLOOR = 1e-4  # A feature that hardly varies is not scaled up beyond this.


def feature_count(width: int) -> int:
    """A bound on the number of features of one draw, for planning memory."""
    return 2 * width + 10 * min(width, MOST_PAIRWISE_COLUMNS) + FOURIER_FEATURES


class FeatureRows(NamedTuple):
    """Draws as features. Their kernel is `Blend` on ``paired``, plus ``linear @ linear.T``."""

    paired: Singles
    linear: Singles


class _Scales(NamedTuple):
    """A block of draws on each scale. ``raw`` and ``pairwise`` have the pairwise columns only."""

    raw: Floats
    pairwise: Floats
    white: Floats


class Features:
    """The map from draws to `FeatureRows`, fitted to one chain and to the n that will be kept.

    The *pairwise columns* are those that the terms on pairs of draws see: all of them, unless the
    posterior is very wide. ``margins`` adds a term for each column's distribution function.
    """

    def __init__(
        self,
        valid: ValidDraws,
        column_weights: Floats,
        kernel: SpInKernel,
        n: int,
        rng: np.random.Generator,
        margins: bool = False,
    ) -> None:
        sample, self._margins = valid.sample, margins
        self._pairwise = _heaviest_columns(column_weights, rng)
        self._weights = column_weights[self._pairwise] / column_weights[self._pairwise].sum()
        self._standardize = valid.standardizer()
        self.kurtosis = self._standardize.kurtosis
        self._whiten = whitening_matrix(sample, self._standardize, column_weights, rng)
        self._whiten /= np.sqrt(self._whiten.shape[1])  # A typical draw then has a radius of 1.

        pilot = self._pilot(sample, rng)
        radius = np.linalg.norm(pilot.white, axis=1, keepdims=True)
        self._score, self._score_radius = NormalScores.fit(pilot.raw), NormalScores.fit(radius)
        self._lam = default_rate(n) if kernel == SpInKernel() else float(kernel.lam)
        self._fourier = _fourier_features(kernel, sample, self._pairwise, rng)
        self._fit_moments(column_weights / column_weights.sum())
        self._fit_tails(pilot.pairwise, radius)
        self.blend = self._weigh_pairwise_terms(kernel, pilot.pairwise, radius)

        centres = [
            np.zeros_like(column_weights),
            np.ones_like(column_weights),
            *self._bounded_centres,
        ]
        scales = [*self._moment_scales, *self._bounded_scales]
        self._power_centres, self._power_scales = (
            np.hstack(parts, dtype=np.float32) for parts in (centres, scales)
        )
        self.paired_width = self.blend.white_end + 1 + margins * len(self._pairwise)
        self.linear_width = 2 * len(column_weights) + 2 * len(self._pairwise) + 2
        self.linear_width += 0 if self._fourier is None else FOURIER_FEATURES
        # The features of one block of draws fit in the cache.
        widths = self.paired_width + self.linear_width
        self.block = 64 * int(np.clip(BLOCK_VALUES // widths // 64, 1, 32))

    def __call__(self, values: Floats) -> FeatureRows:
        """The features of a contiguous block of draws."""
        standard = self._standardize(values)
        scales = self._scales(values, standard)
        scores = self._score(scales.raw)
        squared_radius = np.einsum("ij,ij->i", scales.white, scales.white)
        return FeatureRows(
            self._paired(scales, scores, squared_radius),
            self._linear(standard, scales.pairwise, scores, squared_radius),
        )

    def whitened_and_scores(self, values: Floats) -> tuple[Floats, Floats]:
        """The whitened draws, and the normal scores of the pairwise columns and of the radius."""
        scales = self._scales(values, self._standardize(values))
        radius = np.sqrt(np.einsum("ij,ij->i", scales.white, scales.white))[:, None]
        return scales.white, np.hstack([self._score(scales.raw), self._score_radius(radius)])

    def _paired(self, scales: _Scales, scores: Floats, squared_radius: Floats) -> Singles:
        """Rows in the order that `Blend` describes."""
        width, unit = len(self._pairwise), self._lam**-0.5
        paired = np.empty((len(scores), self.paired_width), np.float32)
        paired[:, :width] = unit * scores
        paired[:, width] = unit * self._score_radius(np.sqrt(squared_radius)[:, None])[:, 0]
        paired[:, width + 1 : 2 * width + 1] = scales.pairwise * np.sqrt(self._weights)
        paired[:, 2 * width + 1 : self.blend.white_end] = scales.white
        paired[:, self.blend.white_end] = squared_radius
        if self._margins:
            # The kernel -|G(x) - G(y)| measures the squared error of a distribution function,
            # weighted by the slope of G. As in the Anderson-Darling test, the tails count most.
            stretched = scores * (1 + recipe.MARGIN_TAILS * scores**2)
            paired[:, -width:] = recipe.MARGINS * self._weights * stretched
        return paired

    def _linear(
        self, standard: Floats, pairwise: Floats, scores: Floats, squared_radius: Floats
    ) -> Singles:
        """Powers of the columns, then powers of the radius, then any Fourier features."""
        linear = np.empty((len(scores), self.linear_width), np.float32)
        z, near = standard.astype(np.float32), pairwise.astype(np.float32)
        squashed = near / np.sqrt(recipe.BOUNDED_KNEE + near**2)
        powers = np.hstack([z, z**2, squashed, squashed**2])
        powers -= self._power_centres
        at = powers.shape[1]
        np.multiply(powers, self._power_scales, out=linear[:, :at])
        for k, power in enumerate([np.sqrt(squared_radius), squared_radius]):
            linear[:, at + k] = (power - self._radius_centres[k]) * self._radius_scales[k]
        if self._fourier is not None:
            frequencies, phases = self._fourier
            # sqrt(2 / count) would give the kernel itself. This gives it a weight of 3, which is
            # about what the closed form has.
            linear[:, at + 2 :] = np.cos(scores @ frequencies + phases) * np.sqrt(6 / len(phases))
        return linear

    def _scales(self, values: Floats, standard: Floats) -> _Scales:
        white = np.clip(standard @ self._whiten, -_WHITE_LIMIT, _WHITE_LIMIT)
        if np.array_equal(self._pairwise, np.arange(values.shape[1])):
            return _Scales(values, standard, white)
        return _Scales(values.take(self._pairwise, 1), standard.take(self._pairwise, 1), white)

    def _pilot(self, sample: Sample, rng: np.random.Generator) -> _Scales:
        """A sample of equally weighted draws, to which ranks and scales are fitted."""
        width = len(sample.columns)
        count = int(np.clip(PILOT_VALUES // width, *PILOT_ROWS))
        rows = sample.resample(count, rng)
        blocks = (sample.values(rows[span]) for span in spans(len(rows), 8 * BLOCK_VALUES // width))
        pieces = [self._scales(block, self._standardize(block)) for block in blocks]
        return _Scales(*(np.vstack(parts) for parts in zip(*pieces, strict=True)))

    def _fit_moments(self, weights: Floats) -> None:
        """Scale ``z`` and ``z**2 - 1`` of each column. The latter has variance kurtosis - 1."""
        size = _size(weights)
        means = recipe.MEANS(size / _size(self._weights))
        square_variances = np.maximum(self.kurtosis - 1, recipe.SQUARE_VARIANCE_FLOOR)
        variances = recipe.VARIANCES(size) / square_variances
        if self._margins:
            variances *= recipe.CORRECTED_VARIANCES
        if len(weights) > MOST_PAIRWISE_COLUMNS:
            # Use the pairwise weights here too, so that a long vector cannot outweigh a scalar.
            weights = weights.copy()
            heavier = self._weights > self._weights[-1]
            weights[self._pairwise[heavier]] = self._weights[heavier]
        self._moment_scales = np.sqrt([means * weights, variances * weights])

    def _fit_tails(self, standard: Floats, radius: Floats) -> None:
        """Centre the bounded powers and the radius's, and scale each variance to its weight."""
        columns = np.ascontiguousarray(standard.T)  # NumPy sums along rows far faster.
        squashed = columns / np.sqrt(recipe.BOUNDED_KNEE + columns**2)
        self._bounded_centres, variances = _means_and_variances(squashed)
        self._bounded_scales = np.sqrt(recipe.BOUNDED_POWERS * self._weights / variances)
        self._radius_centres, variances = _means_and_variances(radius[:, 0])
        self._radius_scales = np.sqrt(np.array(recipe.RADIUS_POWERS) / variances)

    def _weigh_pairwise_terms(self, kernel: SpInKernel, standard: Floats, radius: Floats) -> Blend:
        weights, size = self._weights, _size(self._weights)
        width, directions = len(weights), self._whiten.shape[1]
        ends = _run_ends(weights, product_length(2 * SCORE_LIMIT, self._lam))
        closed_form = self._fourier is None
        shape = shape_of(kernel, width) * width if closed_form else recipe.SPIN_TOTAL_SHAPE
        # `nu` and `rate` have an entry for each run of equally weighted columns.
        nu = shape * weights[ends - 1] * closed_form
        rate = recipe.GAUSSIAN_RATE(size) * self._lam * weights[ends - 1]
        total_nu = shape * (closed_form + recipe.SPIN_RADIUS_SHAPE)
        depth = total_nu * np.log2(1 + (2 * SCORE_LIMIT) ** 2 / self._lam)
        terms = {
            "radius_nu": shape * recipe.SPIN_RADIUS_SHAPE,
            # The term then differs by about 1 between two equal draws and two typical ones.
            "spin": 1 / -np.expm1(-recipe.SPIN_DECAY * max(shape, 1e-3)),
            "gaussian": recipe.GAUSSIAN(size),
            "covariances": recipe.COVARIANCES * _tail_damping(standard**2 @ weights, 10 * size),
            "white_means": recipe.WHITE_MEANS(size),
            "white_covariances": recipe.WHITE_COVARIANCES * _tail_damping(radius**2, directions),
            "distance": recipe.DISTANCE(size),
            "softening": recipe.DISTANCE_SOFTENING,
        }
        return Blend(
            run_ends=ends,
            nu=nu.astype(np.float32),
            rate=rate.astype(np.float32),
            standard_end=2 * width + 1,
            white_end=2 * width + 1 + directions,
            shallow=bool(depth <= SHALLOW_DEPTH),
            **{name: np.float32(weight) for name, weight in terms.items()},
        )


def _means_and_variances(values: Floats) -> tuple[Floats, Floats]:
    """Along the last axis: of the values, and then of their squares."""
    both = values, values**2
    variances = np.maximum([power.var(-1) for power in both], _VARIANCE_FLOOR)
    return np.array([power.mean(-1) for power in both]), variances


def _heaviest_columns(weights: Floats, rng: np.random.Generator) -> Integers:
    """The pairwise columns, by falling weight. If some must be left out, ties fall at random."""
    width, most = len(weights), MOST_PAIRWISE_COLUMNS
    order = rng.permutation(width) if width > most else np.arange(width)
    return order[np.argsort(-weights[order], kind="stable")][:most]


def _run_ends(weights: Floats, longest: int) -> Integers:
    """Where each run of at most ``longest`` columns of equal weight ends."""
    changes = np.flatnonzero(np.diff(weights)) + 1
    return np.unique([*changes, *range(longest, len(weights), longest), len(weights)])


def _fourier_features(
    kernel: SpInKernel, sample: Sample, pairwise: Integers, rng: np.random.Generator
) -> tuple[Floats, Floats] | None:
    """Frequencies and phases of random Fourier features, for a kernel that has no closed form.

    With ``f ~ N(0, 2 Omega)`` and a uniform phase b, ``2 cos(f.x + b) cos(f.y + b)`` has the mean
    ``exp(-(x - y)' Omega (x - y))`` (Rahimi and Recht, 2007). Each feature draws its own Omega.
    """
    if is_gamma_product(kernel):
        return None
    kernel = for_columns(kernel, sample.columns[pairwise], sample.matrix.shape[1])
    count = FOURIER_FEATURES
    omegas = sample_omegas(kernel, count, len(pairwise), rng)
    frequencies = np.sqrt(2 * omegas) * rng.normal(size=(count, len(pairwise)))
    return frequencies.T, rng.uniform(0, 2 * np.pi, count)


def _size(weights: Floats) -> float:
    """The effective number of columns, ``1 / sum(weights**2)``, over 10."""
    return float(0.1 / np.sum(weights**2))


def _tail_damping(squared_norms: Floats, dimension: float) -> float:
    """1 for normal draws, and less for heavier tails.

    If a normal vector's squared norm has mean 1, its square has mean ``1 + 2 / dimension``.
    """
    normal = 1 + 2 / dimension
    return float(normal / max(normal, np.mean(squared_norms**2))) ** recipe.TAIL_DAMPING
