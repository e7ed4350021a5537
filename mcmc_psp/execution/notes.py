"""Warnings that many slices may each have cause for, gathered so that each is given once."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field

from mcmc_psp._utils.checks import listing
from mcmc_psp._utils.warning_classes import InputWarning, warn
from mcmc_psp.adapters.inputs.columns import Columns
from mcmc_psp.reduction.run import Outcome


@dataclass
class Notes:
    """The variables that hold NaN or infinity, and the slices with no usable column."""

    nonfinite: set[Hashable] = field(default_factory=set)
    uninformed: list[str] = field(default_factory=list)

    def add(self, outcome: Outcome, columns: Columns, label: str) -> None:
        """Note one outcome, of the slice or the data that ``label`` names."""
        self.nonfinite.update(columns.owners(outcome.nonfinite))
        if not outcome.informed:
            self.uninformed.append(label)

    def tell(self) -> None:
        """Give the warnings."""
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
