"""The plain surrogate: an average of kernel ridge regressions, which learn no lengths.

The regressions differ in the scale of the inputs, the length of a Matern 5/2 kernel, and the ridge.
Each output weighs them by their leave-one-out errors, which have a closed form: with
``A = (K + ridge)^-1``, the residual of run i is ``(A y)[i] / A[i, i]`` (Dubrule, 1983).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp._utils.parallel import spans, thread_map
from mcmc_psp.uq.surrogate.chain import Chain, Points
from mcmc_psp.uq.surrogate.kriging import matern_correlation
from mcmc_psp.uq.surrogate.screening import relevance

# The kernels' lengths, in typical distances between draws. More choices fit better, and slower.
LENGTHS = 1, 2.5, 8, 30
# From interpolation, for a smooth function, to the plain mean, for pure noise.
RIDGES = 1e-11, 1e-8, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1, 100
# A regression's weight is its mean squared error to the power of -SHARPNESS * runs. A higher value
# picks the single best, whose error is then optimistic. A lower one lets poor regressions in.
SHARPNESS = 0.15
RELEVANCE_POWER = 0.2  # A screened parameter's axis is stretched by its relevance to this power.
OPTIMISM = 3  # Each screened parameter raises the squared error by this share, over the runs.
_LEAST_WEIGHT = 1e-3  # Beside the best. Each kernel that is used must be computed along the chain.
_BLOCK_VALUES = 2**17  # Entries of a kernel matrix that are computed at once.


class RidgeFit(NamedTuple):
    """The surrogate of some outputs. All arrays have the outputs along their last axis.

    The surrogate is ``level + sum(K[k] @ slopes[k])`` over the kernels. The residuals are the
    leave-one-out ones, and those of the fit to all the runs.
    """

    level: Floats
    slopes: Floats
    loo_residuals: Floats
    fit_residuals: Floats


@dataclass
class _Kernel:
    """One kernel among the runs, in the eigenvectors that are orthogonal to a constant."""

    space: int
    length: float
    row_means: Floats
    values: Floats
    vectors: Floats
    averages: Floats | None = None  # Its `Chain.average` for each run, once that is needed.


class KernelRidge:
    """All that can be prepared for a set of runs, whatever their outputs are.

    ``outputs`` is only used to find the relevant parameters.
    """

    def __init__(self, chain: Chain, runs: Integers, outputs: Floats) -> None:
        self.chain, self._runs = chain, runs
        self.relevance = relevance(chain.scales[-1][runs], outputs)
        self._whitening = chain.whitening if chain.scales[0].shape[1] > 1 else None
        self._first_screened = len(chain.scales) + (self._whitening is not None)
        self._along_chain = spaces = self._spaces(chain.scales)
        # In each space, two typical draws are then a distance of about 1 apart.
        self._sizes = [np.sqrt(2 * np.mean(np.sum(x**2, axis=1)) + 1e-300) for x in spaces]
        self._at_runs = [x[runs] for x in spaces]
        self._contrasts = np.linalg.qr(np.ones((len(runs), 1)), "complete")[0][:, 1:]
        pairs = [(k, length) for k in range(len(spaces)) for length in LENGTHS]
        self._kernels = list(thread_map(lambda pair: self._prepare(*pair), pairs))

    def _spaces(self, points: Points) -> list[Floats]:
        """The points on each scale, whitened, and with the relevant parameters alone."""
        spaces = list(points)
        if self._whitening is not None:
            spaces.append(points[-1] @ self._whitening)
        if len(relevant := np.flatnonzero(self.relevance)):
            stretch = self.relevance[relevant] ** RELEVANCE_POWER
            spaces += [scale[:, relevant] * stretch for scale in points]
        return spaces

    def _matrix(self, space: int, length: float, x: Floats) -> Floats:
        """The Matern 5/2 kernel between points and the runs."""
        y = self._at_runs[space]
        squares = np.sum(x**2, axis=1)[:, None] + np.sum(y**2, axis=1) - 2 * x @ y.T
        return matern_correlation(np.sqrt(squares.clip(0) * 5) / (length * self._sizes[space]))

    def _blocks(self, count: int) -> list[slice]:
        return spans(count, max(64, _BLOCK_VALUES // len(self._runs)))

    def _prepare(self, space: int, length: float) -> _Kernel:
        gram = self._matrix(space, length, self._at_runs[space])
        values, vectors = np.linalg.eigh(self._contrasts.T @ gram @ self._contrasts)
        return _Kernel(space, length, gram.mean(0), values.clip(0), self._contrasts @ vectors)

    def _averages_of(self, kernel: _Kernel) -> Floats:
        if kernel.averages is None:
            x = self._along_chain[kernel.space]
            parts = (
                self.chain.averaging_matrix(b) @ self._matrix(kernel.space, kernel.length, x[b])
                for b in self._blocks(len(x))
            )
            kernel.averages = np.asarray(sum(parts))
        return kernel.averages

    def fit(self, y: Floats) -> RidgeFit:
        """The surrogate of (runs, outputs)."""
        count, ridges = len(y), np.array(RIDGES)
        centred = y - y.mean(0)

        def regressions(kernel: _Kernel) -> tuple[Floats, Floats]:
            """For each ridge: the slopes, and the diagonal of A."""
            inverse = 1 / (kernel.values + ridges[:, None])
            slopes = kernel.vectors @ (inverse[:, :, None] * (kernel.vectors.T @ centred))
            return slopes, (inverse @ kernel.vectors.T**2)[:, :, None]

        errors = np.array([np.mean(np.divide(*regressions(k)) ** 2, axis=1) for k in self._kernels])
        # Chosen parameters fit the runs a little better than they would fit new ones.
        is_screened = np.array([kernel.space >= self._first_screened for kernel in self._kernels])
        optimism = 1 + OPTIMISM * np.count_nonzero(self.relevance) / count
        errors[is_screened] *= optimism
        logs = -count * SHARPNESS * np.log(errors.clip(1e-300))
        weights = np.exp(logs - logs.max(axis=(0, 1)))
        weights[weights < _LEAST_WEIGHT] = 0
        weights /= weights.sum(axis=(0, 1))

        slopes = np.zeros((len(self._kernels), *y.shape))
        level = y.mean(0)
        loo_residuals, fit_residuals = np.zeros(y.shape), np.zeros(y.shape)
        for kernel, ridge_weights, out in zip(self._kernels, weights, slopes, strict=True):
            if ridge_weights.any():
                each, diagonal = regressions(kernel)
                each *= ridge_weights[:, None]
                out[:] = each.sum(0)
                level -= kernel.row_means @ out
                loo_residuals += (each / diagonal).sum(0)
                fit_residuals += np.tensordot(ridges, each, 1)
        screened = weights[is_screened].sum(axis=(0, 1))
        loo_residuals *= np.sqrt(1 + (optimism - 1) * screened)
        return RidgeFit(level, slopes, loo_residuals, fit_residuals)

    def averages(self, fit: RidgeFit) -> Floats:
        """The surrogate's `Chain.average`, without evaluating it at each draw."""
        pairs = list(zip(self._kernels, fit.slopes, strict=True))
        used = [pair for pair in pairs if pair[1].any()] or pairs[:1]
        averages = np.sum(list(thread_map(lambda u: self._averages_of(u[0]) @ u[1], used)), axis=0)
        averages[0] += fit.level
        return np.asarray(averages)

    def predict(self, fit: RidgeFit, points: Points) -> Floats:
        """The surrogate at these points."""
        used = [pair for pair in zip(self._kernels, fit.slopes, strict=True) if pair[1].any()]

        def of_block(rows: slice) -> Floats:
            spaces = self._spaces([scale[rows] for scale in points])
            parts = (self._matrix(k.space, k.length, spaces[k.space]) @ b for k, b in used)
            return sum(parts, np.tile(fit.level, (rows.stop - rows.start, 1)))

        return np.vstack(list(thread_map(of_block, self._blocks(len(points[0])))))
