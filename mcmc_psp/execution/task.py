"""What a reduction reads, how one matrix of that is reduced, and what the user is told of it."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from mcmc_psp._utils.array_types import Integers
from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.options import option
from mcmc_psp._utils.progress import Advance
from mcmc_psp._utils.warning_classes import InputWarning, warn
from mcmc_psp.adapters.inputs.columns import Columns
from mcmc_psp.adapters.inputs.correction_data import LabelledCorrectionData
from mcmc_psp.adapters.inputs.draws import Draws
from mcmc_psp.adapters.inputs.layout import Layout
from mcmc_psp.adapters.inputs.reading import is_dask, read_all, read_rows
from mcmc_psp.correction.choice import Refusals
from mcmc_psp.correction.protocol import Correction
from mcmc_psp.reduction.run import Outcome, Reduction


@dataclass(frozen=True)
class Task:
    """What one reduction reads: some columns of the draws, and what it must keep.

    Attributes
    ----------
    draws, columns
        The draws, and the variables that make up the matrix of one slice.
    keep
        What must be in the result. It has the dimensions of the slices, then ``KEPT``, and then
        ``COLUMN`` if it holds points and not row numbers.
    values
        The result of `read`, if a correction has needed it already.
    correction_data
        What each slice's correction needs.
    may_pool_chains
        Whether the user left it to us to return one chain.
    """

    draws: Draws
    columns: Columns
    keep: xr.Variable | None = None
    values: tuple[np.ndarray, np.ndarray | None] | None = None
    correction_data: LabelledCorrectionData | None = None
    may_pool_chains: bool = False

    @classmethod
    def of(cls, draws: Draws, names: list[Hashable]) -> Task:
        """The task of choosing rows by the named variables."""
        return cls(draws, Columns.for_selection(draws.numbers, names, draws.layout, draws.by))

    def inputs(self) -> list[xr.Variable]:
        """Everything that runs along the draws: the columns' variables, then any weights."""
        draws = self.draws
        variables = self.columns.data(draws.numbers, (*draws.layout.dims, *draws.by))
        return variables + ([] if draws.weights is None else [draws.weights])

    def read(self, rows: Integers | None = None) -> tuple[np.ndarray, np.ndarray | None]:
        """The matrix and any weights, of some rows or of all."""
        layout, variables = self.draws.layout, self.inputs()
        sources = variables if rows is None else [read_rows(v, layout, rows) for v in variables]
        if any(map(is_dask, variables)):
            import dask

            sources = list(dask.compute(*sources))  # Together, so that shared work is done once.
        arrays: list[Any] = [read_all(v, layout) for v in sources] if rows is None else sources
        weights = None if self.draws.weights is None else arrays.pop()
        return self.columns.join(arrays), weights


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


def toward(correction: Correction | None, reduction: Reduction) -> Reduction:
    """The reduction with a correction's weights as its target, if there is a correction."""
    if correction is None:
        return reduction
    target, kind, share = correction.weights(), correction.kind, correction.share
    return replace(reduction, target=target, correction=kind, correction_share=share)


# Chains overlap, so the selection makes up for a smaller gap between a share and its quota.
_MOST_UNEVEN_CHAINS = 0.3


def upsets_chains(reduction: Reduction, layout: Layout) -> bool:
    """Whether equal shares for the chains would undo the correction, as with a stuck walker."""
    if reduction.target is None or reduction.correction != "log_density":
        return False
    shares = np.bincount(layout.chain_of(np.arange(layout.count)), reduction.target)
    return bool(np.abs(shares * len(shares) - 1).max() > _MOST_UNEVEN_CHAINS)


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


@dataclass
class Notes:
    """Causes for warnings, gathered over all the slices so that each warning is given once."""

    nonfinite: set[Hashable] = field(default_factory=set)
    uninformed: list[str] = field(default_factory=list)
    refusals: Refusals = field(default_factory=Refusals)

    def add(self, outcome: Outcome, columns: Columns, label: str) -> None:
        """Note one outcome, of the slice or the data that ``label`` names."""
        self.nonfinite.update(columns.owners(outcome.nonfinite))
        if not outcome.informed:
            self.uninformed.append(label)

    def tell(self) -> None:
        """Give the warnings."""
        self.refusals.tell()
        if self.nonfinite:
            names = listing(sorted(map(repr, self.nonfinite)))
            warn(
                InputWarning,
                f"Columns that hold NaN or infinity did not steer the choice, in: {names}.",
            )
        if self.uninformed:
            warn(
                InputWarning,
                f"There is nothing to steer by in {listing(dict.fromkeys(self.uninformed))}: no "
                "finite column varies, so the draws there are evenly spaced.",
            )
