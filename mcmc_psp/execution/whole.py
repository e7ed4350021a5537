"""Reducing all the draws as one matrix in memory."""

from __future__ import annotations

from mcmc_psp._utils.progress import Advance
from mcmc_psp.adapters.reading import is_dask, read_all
from mcmc_psp.execution.draws import LabelledDraws, reduce_matrix
from mcmc_psp.reduction.run import Outcome, Reduction
from mcmc_psp.reduction.subset.search import require_room


def reduce_whole(reduction: Reduction, draws: LabelledDraws, advance: Advance) -> Outcome:
    """Read every draw of the columns, and reduce them."""
    count, width = draws.layout.count, draws.columns.width
    require_room(count, width, reduction.n, reduction.effort, 16 * count * width)
    variables = draws.inputs()
    if any(map(is_dask, variables)):
        import dask

        variables = list(dask.compute(*variables))  # Together, so that shared work is done once.
    arrays = [read_all(variable, draws.layout) for variable in variables]
    weights = None if draws.weights is None else arrays.pop()
    keep = None if draws.keep is None else draws.keep.values
    matrix = draws.columns.join(arrays)
    return reduce_matrix(reduction, draws.columns, matrix, advance, weights, keep)
