"""The public functions for plain arrays of shape (N, p)."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp._utils.checks import (
    Seed,
    check_matrix,
    check_option,
    check_rows,
    check_size,
    listing,
    warn,
)
from mcmc_psp._utils.progress import progress
from mcmc_psp.kernels.discrepancy import distinct_nearest, squared_discrepancy
from mcmc_psp.kernels.spin import SpInKernel, check_kernel, for_columns
from mcmc_psp.preprocess.valid_draws import Survey, survey
from mcmc_psp.reduction.run import Job
from mcmc_psp.reduction.settings import Settings
from mcmc_psp.reduction.subset.search import require_room


def select_draws(
    draws: ArrayLike,
    n: int,
    *,
    weights: ArrayLike | None = None,
    keep: ArrayLike | None = None,
    kernel: SpInKernel | None = None,
    effort: str = "balanced",
    random_seed: Seed = 0,
    progressbar: bool | None = None,
) -> Integers:
    """Choose the ``n`` rows that best stand for all of them.

    Parameters
    ----------
    draws : array_like of shape (N, p) or (N,)
        A row for each draw. Rows that are NaN throughout are never chosen, and a column that
        holds NaN or infinity elsewhere does not steer.
    n : int
        How many rows to choose.
    weights : array_like of shape (N,), optional
        The rows then stand for the weighted draws, and count equally themselves. A row can
        repeat only if its share of the weight is above ``1 / n``.
    keep : array_like of int, optional
        Rows that must be among the ``n``, such as an earlier result.
    kernel : SpInKernel, optional
        The SpIn term of the kernel, which keeps the margins.
    effort : {"balanced", "fast", "thorough"}
        How long to search.
    random_seed : int, Generator or None
        The same seed gives the same rows, with any number of threads.
    progressbar : bool, optional
        By default a bar appears when the work is long.

    Returns
    -------
    ndarray of shape (n,)
        Sorted row numbers.

    Examples
    --------
    >>> draws = np.random.default_rng(0).normal(size=(4000, 3))
    >>> rows = select_draws(draws, 100)
    >>> bool(abs(draws[rows].mean(0) - draws.mean(0)).max() < 0.01)
    True
    """
    matrix = check_matrix(draws)
    job = Job(check_size(n, len(matrix)), Settings.checked(kernel, effort, random_seed))
    kept = None if keep is None else check_rows(keep, len(matrix))
    require_room(len(matrix), matrix.shape[1], job.n, effort)
    with progress(progressbar) as advance:
        outcome = job.run(matrix, advance, None if weights is None else np.asarray(weights), kept)
    nonfinite = listing(np.flatnonzero(outcome.nonfinite))
    if outcome.nonfinite.any() and not outcome.steered:
        raise ValueError(
            f"There is nothing to steer by: columns {nonfinite} hold NaN or infinity, and no other "
            "varies. Drop those draws, or replace those values."
        )
    if outcome.nonfinite.any():
        warn(f"These columns hold NaN or infinity, and did not steer the choice: {nonfinite}.")
    elif not outcome.steered and len(matrix) > job.n:
        warn("Every column is constant, so the rows are evenly spaced.")
    return outcome.result


def psp_mm(
    draws: ArrayLike,
    n: int,
    *,
    weights: ArrayLike | None = None,
    keep: ArrayLike | None = None,
    kernel: SpInKernel | None = None,
    effort: str = "balanced",
    random_seed: Seed = 0,
    progressbar: bool | None = None,
) -> Floats:
    """Projected support points, all placed at once: the paper's Algorithm 1.

    The arguments are those of `select_draws`, except that ``keep`` holds (m, p) points, which
    come first in the result, unmoved.

    Returns
    -------
    ndarray of shape (n, p)
        Points in the draws' units and within their range. They are not draws.

    Examples
    --------
    >>> psp_mm(np.random.default_rng(0).normal(size=(1000, 3)), 20).shape
    (20, 3)
    """
    settings = Settings.checked(kernel, effort, random_seed)
    return _place("mm", draws, n, weights, keep, settings, progressbar)


def psp_mm_seq(
    draws: ArrayLike,
    n: int,
    *,
    weights: ArrayLike | None = None,
    keep: ArrayLike | None = None,
    kernel: SpInKernel | None = None,
    effort: str = "balanced",
    random_seed: Seed = 0,
    progressbar: bool | None = None,
) -> Floats:
    """Projected support points, placed one at a time: the paper's Algorithm 2.

    The arguments and the result are those of `psp_mm`. The first m points are a good set of m.

    Examples
    --------
    >>> draws = np.random.default_rng(0).normal(size=(1000, 3))
    >>> first = psp_mm_seq(draws, 10)
    >>> np.array_equal(psp_mm_seq(draws, 20, keep=first)[:10], first)
    True
    """
    settings = Settings.checked(kernel, effort, random_seed)
    return _place("mm_seq", draws, n, weights, keep, settings, progressbar)


def support_points(
    draws: ArrayLike,
    n: int,
    *,
    weights: ArrayLike | None = None,
    effort: str = "balanced",
    random_seed: Seed = 0,
    progressbar: bool | None = None,
) -> Floats:
    """A baseline: the (n, p) points of least energy distance to the standardised draws.

    The arguments are those of `select_draws`.

    Examples
    --------
    >>> support_points(np.arange(101.0), 2).round(-1).ravel().sum().item()
    100.0
    """
    settings = Settings.checked(None, effort, random_seed)
    return _place("support_points", draws, n, weights, None, settings, progressbar)


def herding(
    draws: ArrayLike,
    n: int,
    *,
    weights: ArrayLike | None = None,
    effort: str = "balanced",
    random_seed: Seed = 0,
    progressbar: bool | None = None,
) -> Floats:
    """A baseline: (n, p) points by herding, with ``exp(-|x - y|**2)`` on standardised draws.

    The arguments are those of `select_draws`.

    Examples
    --------
    >>> herding(np.random.default_rng(0).normal(size=(1000, 2)), 5).shape
    (5, 2)
    """
    settings = Settings.checked(None, effort, random_seed)
    return _place("herding", draws, n, weights, None, settings, progressbar)


def nearest_rows(draws: ArrayLike, points: ArrayLike) -> Integers:
    """For each of (n, p) points, the number of a different row that is near it.

    Distances are between standardised values. Where two points have the same nearest row, the
    nearer point gets it, and the other its nearest free row.

    Examples
    --------
    >>> nearest_rows([0.0, 1.0, 2.0, 3.0], [2.9, 0.8, 1.1]).tolist()
    [3, 0, 1]
    """
    found, standard, targets = _standardized(draws, points)
    if len(targets) > len(standard):
        raise ValueError(
            f"{len(targets)} points cannot have distinct rows among {len(standard)} draws. "
            f"Pass at most {len(standard)} points."
        )
    return found.sample.rows[distinct_nearest(standard, targets)]


def discrepancy(
    draws: ArrayLike, points: ArrayLike, kernel: SpInKernel | str | None = None
) -> float:
    """The kernel discrepancy D (not its square) between (N, p) draws and (n, p) points.

    Both are first standardised by the draws' means and standard deviations. The cost grows as
    ``N**2``.

    Parameters
    ----------
    draws, points : array_like
    kernel : SpInKernel or {"gaussian", "distance"}, optional
        ``"gaussian"`` is ``exp(-|x - y|**2)``. With ``"distance"``, D squared is the energy
        distance. The default is ``SpInKernel()``.

    Examples
    --------
    >>> discrepancy([-1.0, 1.0], [1.0], "distance")
    1.0
    """
    found, standard, targets = _standardized(draws, points)
    if isinstance(kernel, str):
        check_option("kernel", kernel, ["gaussian", "distance"])
    else:
        kernel = for_columns(check_kernel(kernel), _differing(found, points), len(found.low))
    return float(np.sqrt(max(0.0, squared_discrepancy(standard, targets, kernel))))


def _finite_survey(matrix: np.ndarray) -> Survey:
    found = survey(matrix)
    if found.nonfinite.any():
        raise ValueError(
            f"Columns {listing(np.flatnonzero(found.nonfinite))} of draws hold NaN or infinity. "
            "Drop those columns or draws; select_draws can also carry them along."
        )
    return found


def _check_points(points: ArrayLike, width: int, name: str) -> Floats:
    matrix = check_matrix(points, name).astype(float)
    if matrix.shape[1] != width or not np.isfinite(matrix).all():
        raise ValueError(
            f"{name} must be finite points with the draws' {width} columns, and has shape "
            f"{np.shape(points)}. If these are row numbers, pass draws[rows]."
        )
    return matrix


def _differing(found: Survey, points: ArrayLike) -> Integers:
    """The columns in which the draws vary, or the points differ from them."""
    strays = (_check_points(points, len(found.low), "points") != found.low).any(axis=0)
    varying = np.flatnonzero(strays | (found.low < found.high))
    return varying if len(varying) else np.arange(1)


def _standardized(draws: ArrayLike, points: ArrayLike) -> tuple[Survey, Floats, Floats]:
    matrix = check_matrix(draws)
    found = _finite_survey(matrix)
    centre, scale = found.low.copy(), np.ones(len(found.low))
    if len(columns := found.sample.columns):
        fitted = found.standardizer()
        centre[columns], scale[columns] = fitted.mean, fitted.sd
    both = matrix[found.sample.rows], _check_points(points, len(scale), "points")
    standard, targets = (((rows - centre) / scale)[:, _differing(found, points)] for rows in both)
    return found, standard, targets


def _place(
    method: str,
    draws: ArrayLike,
    n: int,
    weights: ArrayLike | None,
    keep: ArrayLike | None,
    settings: Settings,
    progressbar: bool | None,
) -> Floats:
    matrix = check_matrix(draws)
    job = Job(check_size(n, len(matrix)), settings, method)
    require_room(len(matrix), matrix.shape[1], job.n, "fast")
    _finite_survey(matrix)
    no_keep = keep is None or not np.size(keep)
    kept = None if keep is None or no_keep else _check_points(keep, matrix.shape[1], "keep")
    with progress(progressbar) as advance:
        outcome = job.run(matrix, advance, None if weights is None else np.asarray(weights), kept)
    return outcome.result.view(complex) if np.iscomplexobj(draws) else outcome.result
