"""A reduction of labelled draws, described before any of them is read."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr

from mcmc_psp._utils.checks import listing, warn
from mcmc_psp._utils.progress import Advance
from mcmc_psp.adapters.columns import Columns
from mcmc_psp.adapters.layout import Layout
from mcmc_psp.reduction.run import Job, Outcome

COLUMN = "__column__"
"""The last dimension of a Variable of free points."""


@dataclass
class Notes:
    """What the user must hear, gathered so that each thing is said once."""

    nonfinite: set[Hashable] = field(default_factory=set)
    unsteered: list[str] = field(default_factory=list)

    def add(self, outcome: Outcome, columns: Columns, label: str) -> None:
        """Note one outcome, of the slice or the data that ``label`` names."""
        self.nonfinite.update(columns.owners(outcome.nonfinite))
        if not outcome.steered:
            self.unsteered.append(label)

    def tell(self) -> None:
        """Give the warnings."""
        if self.nonfinite:
            names = listing(sorted(map(repr, self.nonfinite)))
            warn(f"Columns that hold NaN or infinity did not steer the choice, in: {names}.")
        if self.unsteered:
            warn(
                f"There is nothing to steer by in {listing(dict.fromkeys(self.unsteered))}: no "
                "finite column varies, so the draws there are evenly spaced."
            )


@dataclass(frozen=True)
class Reducer:
    """A job that knows its matrix's variables. It holds no draws, so it is cheap to send."""

    job: Job
    columns: Columns

    def __call__(
        self,
        matrix: np.ndarray,
        advance: Advance,
        weights: np.ndarray | None,
        keep: np.ndarray | None,
    ) -> Outcome:
        """Run the job, refusing by name what free points cannot represent."""
        if self.job.method != "draws":
            self._refuse(_whole_valued(matrix), "takes whole values only, which points would not")
        outcome = self.job.run(matrix, advance, weights, keep)
        if self.job.method != "draws" and outcome.nonfinite.any():
            self._refuse(outcome.nonfinite, "holds NaN or infinity")
        return outcome

    def _refuse(self, mask: np.ndarray, fault: str) -> None:
        if names := self.columns.owners(mask):
            raise ValueError(refusal(self.job.method, names, fault))


def refusal(method: str, names: Sequence[Hashable], fault: str) -> str:
    """Why a variable can have no free points."""
    return (
        f"method={method!r} cannot reduce {listing(map(repr, names))}, which {fault}. Use the "
        f"default method='draws', or leave it out with var_names='~{names[0]}'."
    )


def _whole_valued(matrix: np.ndarray) -> np.ndarray:
    """Columns of counts or flags stored as floats, as they are in Stan's files."""
    head = matrix[:: max(1, len(matrix) // 2048)].astype(float)
    whole = ((head == np.rint(head)) & (np.abs(head) < 2**20) | np.isnan(head)).all(axis=0)
    return np.asarray(whole & (np.fmin.reduce(head) < np.fmax.reduce(head)))


@dataclass(frozen=True)
class Plan:
    """A reducer with its data: one variable for each field, and the weights and kept draws.

    ``keep`` has the dimensions of the slices, then ``KEPT``, then ``COLUMN`` if it holds points.
    """

    reducer: Reducer
    layout: Layout
    variables: list[xr.Variable]
    weights: xr.Variable | None
    keep: xr.Variable | None
    slices: dict[Hashable, pd.Index]

    @property
    def inputs(self) -> list[xr.Variable]:
        """Everything that runs along the draws."""
        return self.variables + ([] if self.weights is None else [self.weights])
