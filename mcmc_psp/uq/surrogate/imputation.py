"""Filling the scattered gaps of a field, so that all its cells can share one surrogate.

Each output is taken as normal across the runs, with a covariance that all outputs share. A gap gets
its conditional mean, and the covariance is estimated afresh from the filled outputs (Mohan and
Fazel, 2012). It starts as a smooth kernel of the parameters, whose weight falls from step to step.
Some known values are hidden, to find the best step and to measure its error.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist

from mcmc_psp._utils.array_types import Floats, Mask

KERNEL_WEIGHTS = np.geomspace(1e2, 1e-6, 33)  # Beside the outputs' own covariance.
HIDDEN_SHARE = 0.1  # Of the known values.
NOISE = 0.02  # The kernel's share of variance that no parameter explains.
MAX_RUNS = 256  # More runs are filled in several groups, since the cost is cubic in them.


def impute(values: Floats, points: Floats) -> tuple[Floats, Floats]:
    """(runs, outputs) without NaN, and for each output the rms error of a value that was filled in.

    ``points`` are the runs' standardised parameters. Each output has two known values at least.
    """
    is_known, low = ~np.isnan(values), np.nanmin(values, axis=0)
    scale = np.nanmax(values, axis=0) - low
    y = (values - low) / np.where(scale > 0, scale, 1)
    centre, sd = np.nanmean(y, axis=0), np.nanstd(y, axis=0)
    y = np.nan_to_num((y - centre) / np.where(sd > 0, sd, 1))
    is_hidden = is_known & (np.random.default_rng(0).random(y.shape) < HIDDEN_SHARE)

    errors, groups = np.zeros(y.shape), -(-len(y) // MAX_RUNS)
    for runs in (slice(k, None, groups) for k in range(groups)):
        hidden, known = is_hidden[runs], is_known[runs]
        trials = [(f - y[runs])[hidden] for f in _steps(y[runs], known & ~hidden, points[runs])]
        best = int(np.argmin([error @ error for error in trials]))
        errors[runs][hidden] = trials[best]
        *_, y[runs] = _steps(y[runs], known, points[runs], best + 1)

    # One further error of the usual size steadies an output that had few values hidden.
    usual = np.mean(errors[is_hidden] ** 2) if is_hidden.any() else 1
    variance = (np.sum(errors**2, axis=0) + usual) / (is_hidden.sum(0) + 1)
    variance = np.where(
        is_known.mean(0) < 0.5, np.maximum(variance, 1 - is_known.mean(0)), variance
    )
    filled = low + scale * (centre + sd * y)
    return np.where(is_known, values, filled), np.sqrt(variance) * sd * scale


def _steps(y: Floats, is_known: Mask, points: Floats, count: int | None = None) -> Iterator[Floats]:
    """The filled outputs after each step."""
    squares = cdist(points, points, "sqeuclidean")
    kernel = 1 + 4 * np.exp(-squares / (4 * squares.mean() + 1e-300)) + NOISE * np.eye(len(y))
    known = filled = np.where(is_known, y, 0)
    gap_counts = np.sum(~is_known, axis=0)
    for weight in KERNEL_WEIGHTS[:count]:
        precision = np.linalg.inv(filled @ filled.T / y.shape[1] + weight * kernel)
        pull, filled = precision @ known, known.copy()
        # Outputs with equally many gaps are solved for together.
        for size in np.unique(gap_counts[gap_counts > 0]):
            columns = np.flatnonzero(gap_counts == size)[:, None]
            gaps = np.nonzero(~is_known[:, columns[:, 0]].T)[1].reshape(-1, size)
            among_gaps = precision[gaps[:, :, None], gaps[:, None, :]]
            solved = np.linalg.solve(among_gaps, -pull[gaps, columns][..., None])
            filled[gaps, columns] = solved[..., 0]
        yield filled
