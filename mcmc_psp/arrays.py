"""The public functions that choose and judge rows of plain arrays of shape (N, p)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp._utils.checks import Seed, check_matrix, check_option, check_rows, check_size, listing
from mcmc_psp._utils.progress import progress
from mcmc_psp._utils.warning_classes import InputWarning, warn
from mcmc_psp.correction.choice import CorrectionData, Request, fit_correction
from mcmc_psp.correction.density.densities import Densities
from mcmc_psp.correction.stein.target import Gradients, require_room_for_gradients
from mcmc_psp.kernels.discrepancy import distinct_nearest, squared_discrepancy
from mcmc_psp.kernels.spin import SpInKernel, check_kernel, for_columns
from mcmc_psp.preprocess.valid_draws import ValidDraws, find_valid_draws
from mcmc_psp.reduction.run import Outcome, Reduction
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
    gradients: ArrayLike | None = None,
    log_density: ArrayLike | None = None,
) -> Integers:
    """Choose the ``n`` rows that best stand for all of them.

    Parameters
    ----------
    draws : array_like of shape (N, p) or (N,)
        A row for each draw. Rows that are NaN throughout are never chosen, and a column that
        holds NaN or infinity elsewhere is not used for the selection.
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
    gradients : array_like, optional
        The gradient of the log posterior with respect to each row of ``draws``, in the same shape.
        The rows, which must be in the sampler's order, are then chosen to stand for the posterior
        itself. The density must fall to 0 at any bound; if the gradients fail their test, a
        warning says so and they are not used.
    log_density : array_like of shape (N,), optional
        In place of ``gradients``: the log posterior of each row, up to a constant. Any derived
        columns must come after the parameters.

    Returns
    -------
    ndarray of shape (n,)
        Sorted row numbers.

    References
    ----------
    S. Mak and V. R. Joseph (2017). Projected support points: a new method for high-dimensional
    data reduction. https://arxiv.org/abs/1708.06897

    Examples
    --------
    >>> draws = np.random.default_rng(0).normal(size=(4000, 3))
    >>> rows = select_draws(draws, 100)
    >>> bool(abs(draws[rows].mean(0) - draws.mean(0)).max() < 0.01)
    True
    """
    reduction = Reduction.checked(n, "draws", kernel, effort, random_seed)
    request = Request(gradients=gradients, log_density=log_density)
    request.check()
    if request:
        matrix = check_matrix(draws)
        check_size(n, len(matrix))
        data = _correction_data(matrix, request)
        if weights is not None:
            data = replace(data, counts=np.asarray(weights))
        with progress(progressbar, "Correcting") as advance:
            correction = fit_correction(data, matrix[:, :0], advance)
        if correction is not None:
            reduction = replace(reduction, target=correction.weights(), correction=correction.kind)
    return reduce_array(reduction, draws, weights, keep, progressbar)


def nearest_rows(draws: ArrayLike, points: ArrayLike) -> Integers:
    """For each of (n, p) points, the number of a different row that is near it.

    Distances are between standardised values. Where two points have the same nearest row, the
    nearer point gets it, and the other its nearest free row.

    Parameters
    ----------
    draws : array_like of shape (N, p)
    points : array_like of shape (n, p)

    Returns
    -------
    ndarray of shape (n,)
        Distinct row numbers, in the order of the points.

    Examples
    --------
    >>> nearest_rows([0.0, 1.0, 2.0, 3.0], [2.9, 0.8, 1.1]).tolist()
    [3, 0, 1]
    """
    valid, _, standard, targets = _standardized(draws, points)
    if len(targets) > len(standard):
        raise ValueError(
            f"{len(targets)} points cannot have distinct rows among {len(standard)} draws. "
            f"Pass at most {len(standard)} points."
        )
    return valid.sample.rows[distinct_nearest(standard, targets)]


def discrepancy(
    draws: ArrayLike, points: ArrayLike, kernel: SpInKernel | str | None = None
) -> float:
    """The kernel discrepancy D (not its square) between (N, p) draws and (n, p) points.

    Both are first standardised by the draws' means and standard deviations. The cost grows as
    ``N**2``.

    Parameters
    ----------
    draws : array_like of shape (N, p)
    points : array_like of shape (n, p)
    kernel : SpInKernel or {"gaussian", "distance"}, optional
        ``"gaussian"`` is ``exp(-|x - y|**2)``. With ``"distance"``, D squared is the energy
        distance. The default is ``SpInKernel()``.

    Returns
    -------
    float

    References
    ----------
    S. Mak and V. R. Joseph (2017). Projected support points: a new method for high-dimensional
    data reduction. https://arxiv.org/abs/1708.06897

    Examples
    --------
    >>> discrepancy([-1.0, 1.0], [1.0], "distance")
    1.0
    """
    valid, columns, standard, targets = _standardized(draws, points)
    if isinstance(kernel, str):
        check_option("kernel", kernel, ["gaussian", "distance"])
    else:
        kernel = for_columns(check_kernel(kernel), columns, len(valid.low))
    return float(np.sqrt(max(0.0, squared_discrepancy(standard, targets, kernel))))


def reduce_array(
    reduction: Reduction,
    draws: ArrayLike,
    weights: ArrayLike | None,
    keep: ArrayLike | None,
    progressbar: bool | None,
) -> np.ndarray:
    """Check the arrays, run the reduction, and tell the user of columns that it could not use."""
    matrix, points = check_matrix(draws), reduction.gives_points
    count, width = matrix.shape
    check_size(reduction.n, count)
    kept = None
    if keep is not None and np.size(keep):
        kept = _check_points(keep, width, "keep") if points else check_rows(keep, count)
    require_room(count, width, reduction.n, "fast" if points else reduction.effort)
    valid = find_valid_draws(matrix, None if weights is None else np.asarray(weights))
    if points:
        _require_finite(valid)
    with progress(progressbar) as advance:
        outcome = reduction.run_valid(valid, advance, kept)
    if points:
        return outcome.result.view(complex) if np.iscomplexobj(draws) else outcome.result
    _report_unused_columns(outcome, all_kept=count == reduction.n)
    return outcome.result


def _correction_data(matrix: np.ndarray, request: Request) -> CorrectionData:
    names = [f"column {j}" for j in range(matrix.shape[1])]
    if request.gradients is None:
        values = check_matrix(request.log_density, "log_density")
        if values.shape != (len(matrix), 1):
            raise ValueError(
                f"log_density has shape {np.shape(request.log_density)}, and draws has "
                f"{len(matrix)} rows. Pass one value for each row."
            )
        chain, named = np.zeros(len(matrix), np.int64), np.ones(len(names), bool)
        return Densities(matrix.astype(float), values[:, 0].astype(float), names, chain, named)
    values = check_matrix(request.gradients, "gradients")
    if values.shape != matrix.shape:
        raise ValueError(
            f"gradients has shape {values.shape}, and draws {matrix.shape}. Pass the gradient with "
            "respect to each column at each draw."
        )
    require_room_for_gradients(*matrix.shape)
    return Gradients(matrix.astype(float), values.astype(float), names)


def _report_unused_columns(outcome: Outcome, all_kept: bool) -> None:
    nonfinite = listing(np.flatnonzero(outcome.nonfinite))
    if outcome.nonfinite.any() and not outcome.informed:
        raise ValueError(
            f"There is nothing to steer by: columns {nonfinite} hold NaN or infinity, and no other "
            "varies. Drop those draws, or replace those values."
        )
    if outcome.nonfinite.any():
        warn(
            InputWarning,
            f"These columns hold NaN or infinity, and did not steer the choice: {nonfinite}.",
        )
    elif not outcome.informed and not all_kept:
        warn(InputWarning, "Every column is constant, so the rows are evenly spaced.")


def _require_finite(valid: ValidDraws) -> None:
    if valid.nonfinite.any():
        raise ValueError(
            f"Columns {listing(np.flatnonzero(valid.nonfinite))} of draws hold NaN or infinity. "
            "Drop those columns or draws; select_draws can also carry them along."
        )


def _check_points(points: ArrayLike, width: int, name: str) -> Floats:
    matrix = check_matrix(points, name).astype(float)
    if matrix.shape[1] != width or not np.isfinite(matrix).all():
        raise ValueError(
            f"{name} must be finite points with the draws' {width} columns, and has shape "
            f"{np.shape(points)}. If these are row numbers, pass draws[rows]."
        )
    return matrix


def _standardized(
    draws: ArrayLike, points: ArrayLike
) -> tuple[ValidDraws, Integers, Floats, Floats]:
    """The valid draws; the columns that matter; and in those, the draws and points standardised.

    A column matters unless it has one and the same value in all the draws and points.
    """
    matrix = check_matrix(draws)
    valid = find_valid_draws(matrix)
    _require_finite(valid)
    targets = _check_points(points, matrix.shape[1], "points")
    differs = (targets != valid.low).any(axis=0) | (valid.low < valid.high)
    columns = np.flatnonzero(differs) if differs.any() else np.arange(1)
    centre, scale = valid.centre_and_scale()
    both = matrix[valid.sample.rows], targets
    standard, targets = (((rows - centre) / scale)[:, columns] for rows in both)
    return valid, columns, standard, targets
