"""The recipe: what selection sees of a draw, and how much each view of it counts.

docs/method.md says what each term keeps, and how the weights were found.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcmc_psp._compiled.jit import compiled
from mcmc_psp._compiled.pair_sums import Blend, product_length
from mcmc_psp._utils.array_types import Floats, Singles
from mcmc_psp._utils.parallel import spans
from mcmc_psp.kernels.spin import (
    TOTAL_SHAPE,
    SpInKernel,
    for_columns,
    is_gamma_product,
    sample_omegas,
    shape_of,
)
from mcmc_psp.preprocess.normal_scores import SCORE_LIMIT, NormalScores
from mcmc_psp.preprocess.standardize import BLOCK_VALUES
from mcmc_psp.preprocess.valid_draws import Survey
from mcmc_psp.preprocess.whiten import whitening_matrix

# The terms that need pairs see this many columns at most, which keeps a tile in the cache.
_MOST_CLOSE = 768
_PILOT_ROWS = 8192
_PILOT_VALUES = 2**23
_FOURIER_FEATURES = 1024
_RADIUS_SHARE = 0.3  # of the whole SpIn exponent
_WHITE_LIMIT = 1e3


def feature_count(width: int) -> int:
    """A bound on the number of features of one draw, for planning memory."""
    return 2 * width + 8 * min(width, _MOST_CLOSE) + _FOURIER_FEATURES


class Rows(NamedTuple):
    """Draws as features. Their kernel is `Blend` on ``paired``, plus ``linear @ linear.T``."""

    paired: Singles
    linear: Singles


class Features:
    """The map from draws to `Rows`, fitted to one sample."""

    def __init__(
        self, survey: Survey, shares: Floats, kernel: SpInKernel, n: int, rng: np.random.Generator
    ) -> None:
        sample = survey.sample
        width = len(sample.columns)
        # The close columns are those of largest share, in runs of equal share.
        shuffled = rng.permutation(width) if width > _MOST_CLOSE else np.arange(width)
        self._close = shuffled[np.argsort(-shares[shuffled], kind="stable")][:_MOST_CLOSE]
        self._shares = shares[self._close] / shares[self._close].sum()
        self._standardize = survey.standardizer()
        self._whiten = whitening_matrix(sample, self._standardize, shares, rng)
        self._whiten /= np.sqrt(self._whiten.shape[1])

        typical = sample.typical_rows(int(np.clip(_PILOT_VALUES // width, 2048, _PILOT_ROWS)), rng)
        pieces = [
            self._views(sample.values(typical[span]))
            for span in spans(len(typical), 8 * BLOCK_VALUES // width)
        ]
        raw, standard, white = (np.vstack(parts) for parts in zip(*pieces, strict=True))
        radius = np.linalg.norm(white, axis=1, keepdims=True)
        self._score, self._score_radius = NormalScores.fit(raw), NormalScores.fit(radius)

        # More draws resolve a margin more finely, so the default kernel narrows with n.
        narrowing = np.clip(125 / n, 0.1, 1) if kernel == SpInKernel() else 1
        self._lam = float(kernel.lam * narrowing)
        self._waves: tuple[Floats, Floats] | None = None
        if not is_gamma_product(kernel):
            kernel = for_columns(kernel, sample.columns[self._close], sample.matrix.shape[1])
            omegas = sample_omegas(kernel, _FOURIER_FEATURES, len(self._close), rng)
            frequencies = np.sqrt(2 * omegas) * rng.normal(
                size=(_FOURIER_FEATURES, omegas.shape[1])
            )
            self._waves = frequencies.T, rng.uniform(0, 2 * np.pi, _FOURIER_FEATURES)

        self._fit_linear(shares / shares.sum(), standard, radius)
        self.blend = self._weigh_terms(kernel, standard, radius)
        self.paired_width = self.blend.white_end + 1
        self.linear_width = 2 * width + 2 * len(self._close) + 2
        self.linear_width += 0 if self._waves is None else _FOURIER_FEATURES

    def _views(self, values: Floats, standard: Floats | None = None) -> tuple[Floats, ...]:
        """The close columns, raw and standardised, and the whitened draws."""
        standard = self._standardize(values) if standard is None else standard
        white = np.clip(standard @ self._whiten, -_WHITE_LIMIT, _WHITE_LIMIT)
        if np.array_equal(self._close, np.arange(values.shape[1])):
            return values, standard, white
        return values.take(self._close, axis=1), standard.take(self._close, axis=1), white

    def _fit_linear(self, shares: Floats, standard: Floats, radius: Floats) -> None:
        size = _size(shares)
        mean_weight = 0.6 * (size / _size(self._shares)) ** 0.4
        square_weight = 0.3 * size**0.3 / np.maximum(self._standardize.kurtosis - 1, 0.5)
        if len(shares) > _MOST_CLOSE:  # small variables keep the larger say that they have there
            shares = shares.copy()
            small = self._shares > self._shares[-1]
            shares[self._close[small]] = self._shares[small]
        self._moment_gains = np.sqrt([mean_weight * shares, square_weight * shares])
        # Bounded powers let the few far draws of a heavy tail count, without ruling the rest.
        squashed = standard / np.sqrt(2 + standard**2)
        bounded = np.array([squashed, squashed**2])
        self._bounded_centres = bounded.mean(axis=1)
        self._bounded_gains = np.sqrt(0.15 * self._shares / np.maximum(bounded.var(axis=1), 1e-4))
        powers = radius ** np.array([1, 2])
        self._radius_centre = powers.mean(0)
        self._radius_gain = np.sqrt(np.array([0.015, 0.008]) / np.maximum(powers.var(0), 1e-4))

    def _weigh_terms(self, kernel: SpInKernel, standard: Floats, radius: Floats) -> Blend:
        shares, size = self._shares, _size(self._shares)
        width, directions = len(shares), self._whiten.shape[1]
        longest = product_length(2 * SCORE_LIMIT, self._lam)
        changes = np.flatnonzero(np.diff(shares)) + 1
        ends = np.unique([*changes, *range(longest, width, longest), width])
        run_shares = shares[ends - 1]

        closed = self._waves is None
        shape = shape_of(kernel, width) * width if closed else TOTAL_SHAPE
        weights = {
            "spin": 1 / -np.expm1(-4.3 * max(shape, 1e-3)),  # a centred diagonal of about 1
            "smooth": 2.5 * size**-0.5,
            "standard2": 0.4 * _tail_damping(standard**2 @ shares, 10 * size),
            "white1": 0.15 * size**0.4,
            "white2": 0.25 * _tail_damping(radius**2, directions),
            "distance": 1.5 * size**-0.5,
            "softening": 0.1,
        }
        return Blend(
            run_ends=np.append(ends, width + 1),
            nu=(shape * np.append(run_shares * closed, _RADIUS_SHARE)).astype(np.float32),
            rate=(0.45 * size**-0.3 * self._lam * np.append(run_shares, 0)).astype(np.float32),
            standard_end=2 * width + 1,
            white_end=2 * width + 1 + directions,
            **{name: np.float32(weight) for name, weight in weights.items()},
        )

    def __call__(self, values: Floats) -> Rows:
        """The features of a contiguous block of draws."""
        everything = self._standardize(values)
        raw, standard, white = self._views(values, everything)
        scores = self._score(raw)
        squared_radius = np.einsum("ij,ij->i", white, white)
        radius = np.sqrt(squared_radius)
        close, unit = len(self._close), self._lam**-0.5

        paired = np.empty((len(values), self.paired_width), np.float32)
        paired[:, :close] = unit * scores
        paired[:, close] = unit * self._score_radius(radius[:, None])[:, 0]
        paired[:, close + 1 : 2 * close + 1] = standard * np.sqrt(self._shares)
        paired[:, 2 * close + 1 : -1] = white
        paired[:, -1] = squared_radius

        linear = np.empty((len(values), self.linear_width), np.float32)
        bounded = self._bounded_centres, self._bounded_gains
        at = fill_powers(everything, self._moment_gains, standard, *bounded, linear)
        for k, power in enumerate([radius, squared_radius]):
            linear[:, at + k] = (power - self._radius_centre[k]) * self._radius_gain[k]
        if self._waves is not None:  # a kernel with no closed form, as random Fourier features
            frequencies, phases = self._waves
            linear[:, at + 2 :] = np.cos(scores @ frequencies + phases) * np.sqrt(6 / len(phases))
        return Rows(paired, linear)


@compiled
def fill_powers(
    everything: Floats, gains: Floats, close: Floats, centres: Floats, scales: Floats, out: Singles
) -> int:
    """Write two powers of every column, and two bounded ones of each close column; count them."""
    width, few = everything.shape[1], close.shape[1]
    for i in range(len(out)):
        for j in range(width):
            z = everything[i, j]
            out[i, j] = gains[0, j] * z
            out[i, width + j] = gains[1, j] * (z * z - 1)
        for j in range(few):
            squashed = close[i, j] / np.sqrt(2 + close[i, j] ** 2)
            out[i, 2 * width + j] = scales[0, j] * (squashed - centres[0, j])
            out[i, 2 * width + few + j] = scales[1, j] * (squashed * squashed - centres[1, j])
    return 2 * (width + few)


def _size(shares: Floats) -> float:
    """The effective number of columns, over 10."""
    return float(0.1 / np.sum(shares**2))


def _tail_damping(squared_norms: Floats, dimension: float) -> float:
    """1 for normal draws; less where a few far ones would rule a squared inner product."""
    normal = 1 + 2 / dimension
    return float(normal / max(normal, np.mean(squared_norms**2))) ** 1.25
