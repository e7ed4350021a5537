"""Which correction a call asks for, and fitting it. A new kind of correction is added here."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from mcmc_psp._utils.array_types import Floats, Integers
from mcmc_psp._utils.options import option
from mcmc_psp._utils.progress import Advance, silent
from mcmc_psp.correction.density import correct_by_densities
from mcmc_psp.correction.density.densities import (
    Densities,
    UnusableDensityError,
    warn_of_unused_density,
)
from mcmc_psp.correction.stein.target import Gradients, correct_by_gradients

CorrectionData = Gradients | Densities
"""What is known of the posterior at each draw. ``take(rows)`` gives that of some draws."""


class Correction(Protocol):
    """Weights for some ``rows`` of the draws, under which they stand for the posterior.

    ``kind`` names it in the record of a result.
    """

    kind: str
    rows: Integers

    def weights(self) -> Floats:
        """A weight for every row; 0 outside ``rows``. They add up to 1."""

    def weights_and_batch_errors(self, batch: Integers) -> tuple[Floats, Floats]:
        """The weights of ``rows``, and a (batches, rows) matrix for a weighted mean's error."""

    def replicates(self) -> tuple[Floats, Floats]:
        """Two sets of weights, whose means differ by about twice the error of a weighted mean."""


@dataclass(frozen=True)
class Request:
    """The options of a call that ask for a correction."""

    model: Any = None
    gradients: Any = None
    log_density: Any = None

    def __bool__(self) -> bool:
        return any(given is not None for given in (self.model, self.gradients, self.log_density))

    def check(self, *, weighted: bool, joint: bool = True, points: bool = False) -> None:
        """Refuse a correction that the call's other options do not allow."""
        if self.gradients is not None and self.model is not None:
            raise ValueError(
                "model= computes the gradients itself. Pass model= or gradients=, not both."
            )
        if self.gradients is not None and self.log_density is not None:
            raise ValueError(
                "Pass gradients= or log_density=, not both. The gradients usually correct more."
            )
        if weighted:
            conflict = (
                f"{option('weights')}, because the correction is made for equally weighted draws"
            )
        elif not joint:
            conflict = (
                f"{option('by')} or {option('per_variable', True)}, because the correction is for "
                "joint draws only"
            )
        elif points:
            conflict = "free points, because only real draws can be chosen for the corrected target"
        else:
            return
        for name in "log_density", "model", "gradients":
            if getattr(self, name) is not None:
                raise ValueError(
                    f"{option(name)} cannot be used with {conflict}. Leave one of them out."
                )


def fit_correction(
    data: CorrectionData | None, others: np.ndarray, advance: Advance = silent
) -> Correction | None:
    """The correction; or None, after a warning. ``others`` has the columns of interest."""
    if data is None:
        return None
    if isinstance(data, Gradients):
        return correct_by_gradients(data, others)
    try:
        return correct_by_densities(data, others, advance)
    except UnusableDensityError as error:
        warn_of_unused_density(str(error))
        return None
