"""The labelled draws that a reduction will read, and how one matrix of them is reduced."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.options import option
from mcmc_psp._utils.progress import Advance
from mcmc_psp.adapters.inputs.columns import Columns
from mcmc_psp.adapters.inputs.layout import Dims, Layout
from mcmc_psp.reduction.run import Outcome, Reduction

COLUMN = "__column__"
"""The last dimension of a Variable of free points."""


@dataclass(frozen=True)
class LabelledDraws:
    """The group that is to be reduced. None of its values need have been read yet.

    Attributes
    ----------
    dataset, layout, where
        The group, how its draws are numbered, and its name for messages.
    by
        The dimensions whose slices each get their own draws.
    columns
        The variables that make up the matrix of one slice.
    weights
        A weight for each draw, if there are any.
    keep
        What must be in the result. It has the dimensions of the slices, then ``KEPT``, and then
        ``COLUMN`` if it holds points and not row numbers.
    matrix
        The columns' values, if they have been read already.
    """

    dataset: xr.Dataset
    layout: Layout
    where: str
    by: Dims
    columns: Columns
    weights: xr.Variable | None
    keep: xr.Variable | None = None
    matrix: np.ndarray | None = None

    @property
    def outer_dims(self) -> Dims:
        """The dimensions that number draws and slices. All others number the matrix's columns."""
        return (*self.layout.dims, *self.by)

    def inputs(self) -> list[xr.Variable]:
        """Everything that runs along the draws: the columns' variables, then any weights."""
        variables = self.columns.data(self.dataset, self.outer_dims)
        return variables + ([] if self.weights is None else [self.weights])


def reduce_matrix(
    reduction: Reduction,
    columns: Columns,
    matrix: np.ndarray,
    advance: Advance,
    weights: np.ndarray | None,
    keep: np.ndarray | None,
) -> Outcome:
    """Run a reduction, and refuse by name any variable that free points cannot represent."""
    if reduction.gives_points:
        whole = columns.owners(_whole_valued(matrix))
        refuse_points(reduction, whole, "takes whole values only, which points would not")
    outcome = reduction.run(matrix, advance, weights, keep)
    if reduction.gives_points:
        refuse_points(reduction, columns.owners(outcome.nonfinite), "holds NaN or infinity")
    return outcome


def refuse_points(reduction: Reduction, names: Sequence[Hashable], fault: str) -> None:
    """Say why the named variables can have no free points, if any are named."""
    if names:
        raise ValueError(
            f"{option('method', reduction.method)} cannot reduce {listing(map(repr, names))}, "
            f"which {fault}. Use the default {option('method', 'draws')}, or leave it out with "
            f"{option('var_names', f'~{names[0]}')}."
        )


def _whole_valued(matrix: np.ndarray) -> np.ndarray:
    """The columns that are counts or flags stored as floats, as they are in Stan's files."""
    rows = matrix[:: max(1, len(matrix) // 2048)].astype(float)
    # A large enough float is always whole, so only small whole values are a sign of a count.
    whole = ((rows == np.rint(rows)) & (np.abs(rows) < 2**20) | np.isnan(rows)).all(axis=0)
    return np.asarray(whole & (np.fmin.reduce(rows) < np.fmax.reduce(rows)))
