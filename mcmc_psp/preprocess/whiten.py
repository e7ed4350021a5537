"""PCA whitening: maps under which the draws are uncorrelated, with variance 1.

`whitening_matrix` is for distances between draws. It takes weighted draws of any width, block by
block, and may drop directions. `Whitening` is for fitting a density to a few columns in memory, so
it must be one-to-one and may not drop any.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mcmc_psp._utils.array_types import Floats, Mask
from mcmc_psp._utils.parallel import spans, thread_map
from mcmc_psp.preprocess.standardize import Sample

# Beyond this many columns, a full eigendecomposition would take longer than all the other work,
# and Ctrl-C could not interrupt it. Only `_SKETCH_WIDTH` leading directions are then sought.
_EXACT_WIDTH = 768
_SKETCH_WIDTH = 96
# A direction with less variance than this is only rounding error, from float32 or six-digit text.
_NULL_VARIANCE = 1e-10


def whitening_matrix(
    sample: Sample,
    standardize: Callable[[Floats], Floats],
    column_weights: Floats,
    rng: np.random.Generator,
) -> Floats:
    """A (p, q) matrix that takes standardised draws to q uncorrelated unit directions.

    This is PCA whitening: for the covariance ``V diag(d) V'``, the matrix is ``V diag(d**-0.5)``.
    Directions without variance are dropped. Where the draws are too few to measure every
    direction, or the columns very many, the leading directions of the weighted columns are kept.
    """
    width = len(column_weights)
    emphasis = np.sqrt(column_weights / column_weights.mean())
    blocks = spans(len(sample), max(sample.blocks()[0].stop, 2**21 // max(width, 512)))

    def weighted(span: slice) -> Floats:
        block = standardize(sample.values(span))
        block *= np.sqrt(sample.weights[span, None])
        return block

    def covariance_times(basis: Floats) -> Floats:
        def of_block(span: slice) -> Floats:
            block = weighted(span)
            return block.T @ (block @ basis)

        return np.asarray(sum(thread_map(of_block, blocks)))

    def covariance_in(basis: Floats | None) -> Floats:
        def of_block(span: slice) -> Floats:
            block = weighted(span) if basis is None else weighted(span) @ basis
            return block.T @ block

        return np.asarray(sum(thread_map(of_block, blocks)))

    if width <= _EXACT_WIDTH:
        basis = np.diag(emphasis)
        covariance = covariance_in(None) * np.outer(emphasis, emphasis)
    else:
        basis = rng.normal(size=(width, _SKETCH_WIDTH))
        for _ in range(2):  # Randomised subspace iteration (Halko, Martinsson and Tropp, 2011).
            image = emphasis[:, None] * covariance_times(basis)
            basis = emphasis[:, None] * np.linalg.qr(image)[0]
        covariance = covariance_in(basis)

    variances, axes = np.linalg.eigh(covariance)
    effective_draws = 1 / np.sum(sample.weights**2)
    count = max(1, min(int(np.sum(variances > _NULL_VARIANCE)), int(effective_draws / 4)))
    leading = np.maximum(variances[-count:], _NULL_VARIANCE)
    return np.asarray(basis @ (axes[:, -count:] / np.sqrt(leading)))


@dataclass(frozen=True)
class Whitening:
    """A map to uncorrelated columns of variance 1, which keeps every direction.

    A positive column is first replaced by its logarithm, if that is less skewed.
    """

    logged: Mask
    centre: Floats
    matrix: Floats

    @classmethod
    def of(cls, points: Floats, *, logarithms: bool = True) -> Whitening:
        """The map for these (draws, p) points."""
        from scipy.stats import skew  # SciPy is slow to import.

        logged = np.asarray((points > 0).all(axis=0) & logarithms)
        plain = points[:, logged] / points[:, logged].max(axis=0)
        logs = np.log(plain)
        logged[logged] = np.abs(skew(logs - logs.mean(0))) < np.abs(skew(plain - plain.mean(0)))
        values = _with_logarithms(points, logged)
        centre, scale = values.mean(0), values.std(0).clip(1e-300)
        standard = (values - centre) / scale
        variances, axes = np.linalg.eigh(standard.T @ standard / len(points))
        return cls(logged, centre, axes / np.sqrt(variances.clip(1e-14)) / scale[:, None])

    def __call__(self, points: Floats) -> Floats:
        return (_with_logarithms(points, self.logged) - self.centre) @ self.matrix


def _with_logarithms(points: Floats, logged: Mask) -> Floats:
    values = points.copy()
    values[:, logged] = np.log(points[:, logged])
    return values
