"""Reducing all the draws as one matrix in memory."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mcmc_psp._utils.progress import Advance
from mcmc_psp.adapters.inputs.reading import is_dask, read_all
from mcmc_psp.correction.choice import CorrectionData, fit_correction
from mcmc_psp.execution.draws import LabelledDraws, reduce_matrix
from mcmc_psp.reduction.run import Outcome, Reduction
from mcmc_psp.reduction.subset.search import require_room


def reduce_whole(reduction: Reduction, draws: LabelledDraws, advance: Advance) -> Outcome:
    """Read every draw of the columns, and reduce them."""
    matrix, weights = _read(reduction, draws)
    keep = None if draws.keep is None else draws.keep.values
    return reduce_matrix(reduction, draws.columns, matrix, advance, weights, keep)


def with_corrected_target(
    reduction: Reduction, draws: LabelledDraws, evidence: CorrectionData | None, advance: Advance
) -> tuple[Reduction, LabelledDraws]:
    """The reduction toward the corrected target, if there is evidence and it can be trusted.

    The draws come back with the matrix that this has read.
    """
    if evidence is None:
        return reduction, draws
    matrix, _ = _read(reduction, draws)
    if (correction := fit_correction(evidence, matrix, advance)) is not None:
        reduction = replace(reduction, target=correction.weights(), correction=correction.kind)
    return reduction, replace(draws, matrix=matrix)


def _read(reduction: Reduction, draws: LabelledDraws) -> tuple[np.ndarray, np.ndarray | None]:
    if draws.matrix is not None and draws.weights is None:
        return draws.matrix, None
    count, width = draws.layout.count, draws.columns.width
    require_room(count, width, reduction.n, reduction.effort, 16 * count * width)
    variables = draws.inputs()
    if any(map(is_dask, variables)):
        import dask

        variables = list(dask.compute(*variables))  # Together, so that shared work is done once.
    arrays = [read_all(variable, draws.layout) for variable in variables]
    weights = None if draws.weights is None else arrays.pop()
    return draws.columns.join(arrays), weights
