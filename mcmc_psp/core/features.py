"""The recipe: what selection sees of a draw, and how much each view of it counts.

docs/method.md says what each term keeps, and how the weights were found.
"""

from __future__ import annotations

import numpy as np

from mcmc_psp.core.jit import Floats, Integers, Singles, compiled
from mcmc_psp.core.kernels import (
    TOTAL_SHAPE,
    SpInKernel,
    for_columns,
    is_gamma_product,
    sample_omegas,
    shape_of,
)
from mcmc_psp.core.pairs import Blend, product_length
from mcmc_psp.core.scores import SCORE_LIMIT, NormalScores
from mcmc_psp.core.survey import Survey
from mcmc_psp.core.whiten import whitening_matrix

_PILOT_ROWS = 8192
_PILOT_VALUES = 2**23
_FOURIER_FEATURES = 1024
_RADIUS_SHARE = 0.3  # of the whole SpIn exponent
_WHITE_LIMIT = 1e3


def feature_count(width: int) -> int:
    """A bound on the length of a feature row, for planning memory."""
    return 5 * width + min(width, 768) + _FOURIER_FEATURES


class Features:
    """The map from draws to the feature rows that `Blend` describes, fitted to one sample."""

    def __init__(
        self, survey: Survey, shares: Floats, kernel: SpInKernel, n: int, rng: np.random.Generator
    ) -> None:
        sample = survey.sample
        width = len(sample.columns)
        self._order = np.argsort(shares, kind="stable")  # equal shares make long runs
        self._shares = shares / shares.sum()
        self._standardize = survey.standardizer()
        self._whiten = whitening_matrix(sample, self._standardize, shares, rng)
        self._whiten /= np.sqrt(self._whiten.shape[1])

        pilot_rows = int(np.clip(_PILOT_VALUES // width, 512, _PILOT_ROWS))
        pilot = sample.values(sample.typical_rows(pilot_rows, rng))
        standard = self._standardize(pilot)
        radius = np.linalg.norm(standard @ self._whiten, axis=1, keepdims=True)
        self._score, self._score_radius = NormalScores.fit(pilot), NormalScores.fit(radius)

        # More draws resolve a margin more finely, so the default kernel narrows with n.
        narrowing = np.clip(125 / n, 0.1, 1) if kernel == SpInKernel() else 1
        self._lam = float(kernel.lam * narrowing)
        self._waves: tuple[Floats, Floats] | None = None
        if not is_gamma_product(kernel):
            kernel = for_columns(kernel, sample.columns, sample.matrix.shape[1])
            omegas = sample_omegas(kernel, _FOURIER_FEATURES, width, rng)
            frequencies = np.sqrt(2 * omegas) * rng.normal(size=(_FOURIER_FEATURES, width))
            self._waves = frequencies.T, rng.uniform(0, 2 * np.pi, _FOURIER_FEATURES)

        size = 0.1 / np.sum(self._shares**2)  # the effective number of columns, over 10
        self._fit_linear(standard, radius, size)
        self.blend = self._weigh_terms(kernel, standard, radius, size)
        self.width = self.blend.linear_end + 1

    def _fit_linear(self, standard: Floats, radius: Floats, size: float) -> None:
        # Bounded powers let the few far draws of a heavy tail count, without ruling the rest.
        squashed = standard / np.sqrt(2 + standard**2)
        bounded = np.array([squashed, squashed**2])
        ones = np.ones(standard.shape[1])
        variances = [ones, np.maximum(self._standardize.kurtosis - 1, 0.5), *bounded.var(axis=1)]
        weights = np.outer([1, 0.3 * size**0.3, 0.15, 0.15], self._shares)
        self._centres = np.array([0 * ones, ones, *bounded.mean(axis=1)])
        self._gains = np.sqrt(weights / np.maximum(variances, 1e-4))
        powers = radius ** [1, 2]
        self._radius_centre = powers.mean(0)
        self._radius_gain = np.sqrt([0.015, 0.008] / np.maximum(powers.var(0), 1e-4))

    def _weigh_terms(
        self, kernel: SpInKernel, standard: Floats, radius: Floats, size: float
    ) -> Blend:
        width, directions = self._whiten.shape
        shares = self._shares[self._order]
        changes = np.flatnonzero(np.diff(shares)) + 1
        longest = product_length(2 * SCORE_LIMIT, self._lam)
        ends = np.unique([*changes, *range(longest, width, longest), width])
        run_shares = shares[ends - 1]

        closed = self._waves is None
        shape = shape_of(kernel, width) * width if closed else TOTAL_SHAPE
        waves = 0 if closed else _FOURIER_FEATURES
        white_end = 2 * width + 1 + directions
        weights = {
            "spin": 1 / -np.expm1(-4.3 * max(shape, 1e-3)),  # a centred diagonal of about 1
            "smooth": 2.5 * size**-0.5,
            "standard1": 0.6,
            "standard2": 0.4 * _tail_damping(standard**2 @ self._shares, 10 * size),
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
            white_end=white_end,
            linear_end=white_end + 3 * width + 2 + waves,
            **{name: np.float32(weight) for name, weight in weights.items()},
        )

    def __call__(self, values: Floats) -> Singles:
        """The feature rows of a contiguous block of draws."""
        standard, scores = self._standardize(values), self._score(values)
        white = np.clip(standard @ self._whiten, -_WHITE_LIMIT, _WHITE_LIMIT)
        squared_radius = np.einsum("ij,ij->i", white, white)
        radius = np.sqrt(squared_radius)
        width, blend = len(self._order), self.blend

        rows = np.empty((len(values), self.width), np.float32)
        unit = self._lam**-0.5
        fill_margins(
            standard, scores, self._order, unit, self._centres, self._gains, blend.white_end, rows
        )
        rows[:, width] = unit * self._score_radius(radius[:, None])[:, 0]
        rows[:, blend.standard_end : blend.white_end] = white
        at = blend.white_end + 3 * width
        for k, power in enumerate([radius, squared_radius]):
            rows[:, at + k] = (power - self._radius_centre[k]) * self._radius_gain[k]
        if self._waves is not None:  # a kernel with no closed form, as random Fourier features
            frequencies, phases = self._waves
            rows[:, at + 2 : -1] = np.cos(scores @ frequencies + phases) * np.sqrt(6 / len(phases))
        rows[:, -1] = squared_radius
        return rows


@compiled
def fill_margins(
    standard: Floats,
    scores: Floats,
    order: Integers,
    unit: float,
    centres: Floats,
    gains: Floats,
    linear: int,
    rows: Singles,
) -> None:
    """Write the features that depend on one column each: its score, and four functions of it."""
    width = len(order)
    for i in range(len(rows)):
        for j in range(width):
            rows[i, j] = unit * scores[i, order[j]]
        for j in range(width):
            z = standard[i, j]
            squashed = z / np.sqrt(2 + z * z)
            rows[i, width + 1 + j] = gains[0, j] * (z - centres[0, j])
            rows[i, linear + j] = gains[1, j] * (z * z - centres[1, j])
            rows[i, linear + width + j] = gains[2, j] * (squashed - centres[2, j])
            rows[i, linear + 2 * width + j] = gains[3, j] * (squashed * squashed - centres[3, j])


def _tail_damping(squared_norms: Floats, dimension: float) -> float:
    """1 for normal draws; less where a few far ones would rule a squared inner product."""
    normal = 1 + 2 / dimension
    return float(normal / max(normal, np.mean(squared_norms**2))) ** 1.25
