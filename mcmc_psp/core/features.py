"""The recipe: what selection sees of a draw, and how much each view of it counts.

docs/method.md says what each term keeps, and how the weights were found.
"""

from __future__ import annotations

import numpy as np

from mcmc_psp.core.jit import Floats, Singles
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
        spread = np.maximum(self._standardize.kurtosis - 1, 0.5)
        squashed = _squash(standard)
        # Bounded powers let the few far draws of a heavy tail count, without ruling the rest.
        self._centres = [np.ones(len(spread)), squashed.mean(0), (squashed**2).mean(0)]
        self._gains = [
            np.sqrt(0.3 * size**0.3 * self._shares / spread),
            np.sqrt(0.15 * self._shares / np.maximum(squashed.var(0), 1e-4)),
            np.sqrt(0.15 * self._shares / np.maximum((squashed**2).var(0), 1e-4)),
        ]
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
        squared_radius = np.einsum("ij,ij->i", white, white)[:, None]
        radius = np.sqrt(squared_radius)
        squashed = _squash(standard)
        margins = zip([standard**2, squashed, squashed**2], self._centres, self._gains, strict=True)
        parts = [
            scores.take(self._order, axis=1) / np.sqrt(self._lam),
            self._score_radius(radius) / np.sqrt(self._lam),
            standard * np.sqrt(self._shares),
            white,
            *((power - centre) * gain for power, centre, gain in margins),
            (np.hstack([radius, squared_radius]) - self._radius_centre) * self._radius_gain,
        ]
        if self._waves is not None:  # a kernel with no closed form, as random Fourier features
            frequencies, phases = self._waves
            parts.append(np.cos(scores @ frequencies + phases) * np.sqrt(6 / len(phases)))
        return np.hstack([*parts, squared_radius], dtype=np.float32)


def _squash(standard: Floats) -> Floats:
    return standard / np.sqrt(2 + standard**2)


def _tail_damping(squared_norms: Floats, dimension: float) -> float:
    """1 for normal draws; less where a few far ones would rule a squared inner product."""
    normal = 1 + 2 / dimension
    return float(normal / max(normal, np.mean(squared_norms**2))) ** 1.25
